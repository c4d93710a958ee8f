"""Discrete species: a two-state gene, a three-stage gene against its peers, a switch, a lattice.

    ./run python benchmarks/counts.py [--seconds 15]

The targets: the two-state gene under 0.1 s; the three-stage gene within a factor 3 of its time at
1e3 proteins, in under 1 GB, and at 1e4 twenty times faster than both peers; the switch under 5 s;
and a lattice's cost in proportion to its states, but for the factorisation. A figure marked * is
extrapolated.
"""

import argparse
import sys
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import rebop
import scipy.ndimage
import scipy.sparse
from common import ROOT, forget_peak, memory, print_table, timed
from petsc4py import PETSc

import safem_fenicsx as safem

sys.path.append(str(ROOT / "tests"))
import genes

GOAL, PROTEINS = 2e-2, 1e4
LEFT_OUT = GOAL / 10  # by the peer's box, on each of its three open sides
STAGES = ("sampling", "placement", "assembly", "factorisation", "solve", "estimate")


def solves(networks: dict[str, safem.Network]) -> Iterator[tuple]:
    """The best of three default solves of each."""
    for name, network in networks.items():
        safem.solve(network)
        forget_peak()
        seconds, p = timed(lambda network=network: safem.solve(network), 3)
        found = p.diagnostics
        errors = found.error_estimate, found.trust.error
        yield name, " ".join(p.discrete), seconds, found.dofs, memory(), *errors


def master_equation(shape: tuple[int, int, int], least: int) -> np.ndarray:
    """The three-stage gene's law on a box of G, M and P, whose proteins begin at ``least``."""
    G, M, P = places = np.indices(shape).reshape(3, -1)
    channels = [
        ((1, 0, 0), 4 * (1 - G)),
        ((-1, 0, 0), 2 * G),
        ((0, 1, 0), 150 * G),
        ((0, -1, 0), 10 * M),
        ((0, 0, 1), PROTEINS / 10 * M),
        ((0, 0, -1), least + P),
    ]
    pin = np.ravel_multi_index((1, 10, int(PROTEINS) - least), shape)
    matrix = scipy.sparse.csr_array(([PROTEINS], ([pin], [pin])), (G.size,) * 2)
    for jump, rates in channels:
        ends = places.T + jump
        (sources,) = np.nonzero(((ends >= 0) & (ends < shape)).all(axis=1) & (rates > 0))
        rows = np.append(sources, np.ravel_multi_index(ends[sources].T, shape))
        entries = np.append(rates[sources], -rates[sources]), (rows, np.tile(sources, 2))
        matrix += scipy.sparse.csr_array(entries, matrix.shape, dtype=float)
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    A = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
    (law, source), solver = A.createVecs(), PETSc.PC().create(MPI.COMM_SELF)
    source.array[pin] = 1.0
    solver.setOperators(A)
    solver.setType("lu")
    solver.setFactorSolverType("mumps")
    solver.apply(source, law)
    return np.pad(law.array.reshape(shape) / law.array.sum(), [(0, 0), (0, 0), (least, 0)])


def off_by(law: np.ndarray, exact: np.ndarray) -> float:
    """The L1 distance of a law on a box from one on a larger box."""
    gaps = [(0, outer - inner) for inner, outer in zip(law.shape, exact.shape, strict=True)]
    return float(np.abs(np.pad(law, gaps) - exact).sum())


def histogram(exact: np.ndarray, budget: float) -> tuple[float, bool]:
    """rebop's seconds, with P smoothed as is best in hindsight; and whether they are a guess."""
    peer = rebop.Gillespie()
    for rate, left, right in [
        (4, "F", "G"),
        (2, "G", "F"),
        (150, "G", "GM"),
        (10, "M", ""),
        (PROTEINS / 10, "M", "MP"),
        (1, "P", ""),
    ]:
        peer.add_reaction(float(rate), list(left), list(right))
    start, T = {"F": 0, "G": 1, "M": 10, "P": int(PROTEINS)}, 500.0
    T *= budget / timed(lambda: peer.run(start, T, int(100 * T), rng=0))[0]
    seconds, run = timed(lambda: peer.run(start, T, int(100 * T), rng=1))
    samples = np.column_stack([run[name] for name in "GMP"]).clip(0, np.array(exact.shape) - 1)
    places = np.ravel_multi_index(samples.T, exact.shape)

    def error(share: float) -> float:
        counts = np.bincount(places[: int(share * len(places))], minlength=exact.size)
        law = counts.reshape(exact.shape) / counts.sum()
        smoothed = (scipy.ndimage.uniform_filter1d(law, width) for width in (301, 601, 1001, 1501))
        return min(off_by(one, exact) for one in smoothed)

    shares = np.array([1 / 16, 1 / 4, 1])
    slope, level = np.polyfit(np.log([error(share) for share in shares]), np.log(shares), 1)
    share = np.exp(level + slope * np.log(GOAL))
    return seconds * share, bool(share > 1)


def peers(budget: float) -> Iterator[tuple]:
    """The time to the joint law of the three-stage gene. The peer's box is cut in hindsight."""
    exact = master_equation((2, 42, int(2.4 * PROTEINS)), 0)
    ours, p = timed(lambda: safem.solve(genes.three_stage(PROTEINS), tol=GOAL), 3)
    law = p.pdf(dict(zip("GMP", np.indices(exact.shape), strict=True)))
    yield "ours", ours, off_by(law, exact), 1
    messengers, proteins = (np.cumsum(exact.sum(axis=others)) for others in ((0, 2), (0, 1)))
    least, most = np.searchsorted(proteins, [LEFT_OUT, 1 - LEFT_OUT])
    shape = (2, np.searchsorted(messengers, 1 - LEFT_OUT) + 1, most - least)
    seconds, law = timed(lambda: master_equation(shape, least))
    yield f"master equation, {np.prod(shape):,} states", seconds, off_by(law, exact), seconds / ours
    seconds, guessed = histogram(exact, budget)
    yield "rebop", f"{seconds:.1f}{'*' * guessed}", GOAL, seconds / ours


def scaling() -> Iterator[tuple]:
    """Two species counted, at two copy numbers."""
    found = []
    for mean in (1e3, 1e4):
        network = genes.network({"-> X": mean, "X -> Y": 1, "Y ->": 1})
        before = memory("VmRSS")
        forget_peak()
        seconds, p = timed(lambda network=network: safem.solve(network, discrete="all"))
        stages = [p.diagnostics.timings[name] for name in STAGES]
        found.append(
            [p.diagnostics.dofs, p.diagnostics.meshes, seconds, *stages, memory() - before]
        )
    for name, small, large in zip(
        ("states", "lattices", "seconds", *STAGES, "GB"), *found, strict=True
    ):
        yield name, small, large, large / small


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=15, help="of simulation by rebop")
    budget = parser.parse_args().seconds
    networks = {
        f"Two-state gene, switching at {on:g}, up to {k:,} mRNAs": genes.two_state(on, on, k)
        for on, k in ((1, 30), (0.01, 1000), (1, 1000), (100, 1000))
    }
    networks |= {f"Three-stage gene, 1e{n} proteins": genes.three_stage(10**n) for n in (3, 5, 7)}
    networks["Toggle switch with promoters, 1e4 proteins"] = genes.toggle(1e4)
    header = ["Network", "Counted", "Seconds", "Unknowns", "Peak GB", "Error estimate", "Trust"]
    print_table(header, solves(networks))
    print_table(["Lattice", "Small", "Large", "Ratio"], scaling())
    print_table(["Method", "Seconds", "L1 error", "Over ours"], peers(budget))


if __name__ == "__main__":
    main()
