"""How the cost grows: with the ranks, with the unknowns stage by stage, and with the tree.

    ./run python benchmarks/scaling.py [ranks] [stages] [tree]

The targets: two ranks 1.5 times as fast as one; every stage but the factorisation linear; tree and
closure under 2 s for a million tetrahedra. A stage's memory is the peak of the process during it,
less what the process held before the solve.
"""

import ctypes
import json
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from statistics import median_low

from mpi4py import MPI

from common import forget_peak, from_tests, in_new_process, memory, print_table, timed

import safem_fenicsx as safem
from safem_fenicsx import _progress, models
from safem_fenicsx.analysis._first import for_long_run, look_ahead
from safem_fenicsx.analysis._stationary import attempt_stationary
from safem_fenicsx.discretisation._problem import pose
from safem_fenicsx.meshing._layout import build

NETWORKS = {
    "Oregonator": models.oregonator,
    "linear chain": models.linear_chain,
    "random linear": lambda: from_tests("exact").random_linear(3, 1).network(),
}
LONG = [
    ("Oregonator", 2e-3),
    ("Oregonator", 4e-4),
    ("linear chain", 1.5e-5),
    ("random linear", 1e-5),
]
ROUNDS = 3
RANK_ROUNDS = 9  # a single round's ratio varies by a fifth, and a median of five by a tenth
STAGES = ["sampling", "tree", "closure", "mesh", "assembly", "factorisation", "solve", "estimate"]


class Timings(dict):
    """Seconds by stage, which also notes the peak memory as each stage ends."""

    def __init__(self) -> None:
        self.peaks: dict[str, float] = {}
        ctypes.CDLL(None).malloc_trim(0)  # or what the warm-up freed would hide a small solve
        self.before = memory("VmRSS")
        forget_peak()

    def __setitem__(self, name: str, seconds: float) -> None:
        super().__setitem__(name, seconds)
        self.peaks[name] = max(self.peaks.get(name, 0.0), memory() - self.before)
        forget_peak()


def warm_up(network: safem.Network) -> None:
    """Load what is compiled, by small solves."""
    for settings in (safem.Settings(H=2, degree=1), safem.Settings(H=3)):
        safem.solve(network, settings=settings)


def long_solve(name: str, tol: str, comm: MPI.Intracomm = MPI.COMM_WORLD) -> dict:
    """A whole solve."""
    warm_up(network := NETWORKS[name]())
    seconds, p = timed(lambda: safem.solve(network, tol=float(tol), comm=comm))
    return {"seconds": seconds, "dofs": p.diagnostics.dofs, "timings": dict(p.diagnostics.timings)}


def separate_solves(name: str, tol: str) -> float:
    """The seconds until every rank has done the whole solve by itself."""
    return MPI.COMM_WORLD.allreduce(long_solve(name, tol, MPI.COMM_SELF)["seconds"], op=MPI.MAX)


def by_stage(finer: str) -> dict:
    """The chain on its first mesh, with cuboids so many times smaller."""
    warm_up(models.linear_chain())
    problem = pose(models.linear_chain(), None, 0, None, MPI.COMM_SELF)
    _progress._TIMINGS.set(timings := Timings())
    preview = look_ahead(problem)
    first = for_long_run(problem, preview)
    layout = first.layout.replace(spacing=first.layout.spacing / float(finer))
    attempt = attempt_stationary(replace(first, layout=layout), preview.wells)
    return {"dofs": attempt.dofs, "timings": timings, "peaks": timings.peaks}


def ranks() -> None:
    """One rank against two, in turn: the round of the median ratio, and the range of all.

    The machine's own gain is that of two solves side by side, which share nothing but the machine.
    It is timed once, since it takes as long as a round, and twice the memory: up to 14 GB.
    """

    def row(name: str, tol: float) -> tuple:
        rounds = [
            [in_new_process(__file__, "--", "long_solve", name, tol, ranks=n) for n in (1, 2)]
            for _ in range(RANK_ROUNDS)
        ]
        side_by_side = in_new_process(__file__, "--", "separate_solves", name, tol, ranks=2)
        machine = 2 * median_low(one["seconds"] for one, _ in rounds) / side_by_side
        ratios = [one["seconds"] / two["seconds"] for one, two in rounds]
        one, two = rounds[ratios.index(ratio := median_low(ratios))]
        slowest = sorted(one["timings"], key=lambda stage: -one["timings"][stage])[:3]
        parts = ", ".join(f"{s} {one['timings'][s]:.1f} → {two['timings'][s]:.1f}" for s in slowest)
        times = one["seconds"], two["seconds"]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        return name, tol, one["dofs"], *times, ratio, spread, machine, parts

    header = ["Model", "tol", "Unknowns", "1 rank, s", "2 ranks, s", "Ratio", "Range", "Machine"]
    print_table([*header, "Stages, s"], (row(*case) for case in LONG))


def stages() -> None:
    """Ten times the unknowns, on two meshes that take the same solvers: the quickest rounds."""
    rounds = [
        [in_new_process(__file__, "--", "by_stage", finer) for finer in (3.0, 6.8)]
        for _ in range(ROUNDS)
    ]
    small, large = (
        min(runs, key=lambda run: sum(run["timings"].values()))
        for runs in zip(*rounds, strict=True)
    )
    rows: list[tuple] = [
        ("unknowns", small["dofs"], large["dofs"], large["dofs"] / small["dofs"], "", "")
    ]
    for name in STAGES:
        few, many = small["timings"][name], large["timings"][name]
        rows.append(
            (name, few, many, many / few, *(round(1e3 * r["peaks"][name]) for r in (small, large)))
        )
    print_table(["Stage", "Small, s", "Large, s", "Ratio", "Small, MB", "Large, MB"], rows)


def tree() -> None:
    """The paper's tree about the chain's samples, with its closure."""

    def rows() -> Iterator[tuple]:
        for H in (6, 7, 8):
            settings = safem.Settings.paper(H=H, T=1e4, Q=1, B=100)
            problem = pose(models.linear_chain(), None, 0, settings, MPI.COMM_SELF)
            preview = look_ahead(problem)
            parts = for_long_run(problem, preview).layout, MPI.COMM_SELF, preview.wells
            seconds, meshed = timed(lambda parts=parts: build(*parts), 3)
            yield H, len(meshed.cuboids), seconds, seconds / len(meshed.cuboids) * 1e6

    print_table(["H", "Tetrahedra", "Seconds", "Seconds per million"], rows())


def main() -> None:
    """Print the tables that are named, or all."""
    if sys.argv[1:2] == ["--"]:
        warnings.simplefilter("ignore", safem.ApproximationWarning)
        tasks = {task.__name__: task for task in (long_solve, separate_solves, by_stage)}
        found = tasks[sys.argv[2]](*sys.argv[3:])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
        return
    for table in (ranks, stages, tree):
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()


if __name__ == "__main__":
    main()
