"""What a user waits for in a new process, and how that compares with another release.

    ./run python benchmarks/startup.py [CHECKOUT]

CHECKOUT is a folder that holds the ``safem_fenicsx`` of the other release. The two take turns.

The targets: a script for a new network takes 2.2 times a bare import of the solvers, and its first
run 1.15 times its second. Against the first release, a solve with an empty cache takes half the
time, and no warm solve of a built-in model takes 15% more.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from common import ROOT, print_table

ROUNDS, COLD_ROUNDS, WARM_ROUNDS = 9, 3, 3
SEEDS = 4  # whether the Oregonator needs a second mesh depends on its samples
MODELS = (
    "birth_death dimerisation schloegl gene_expression toggle_switch brusselator linear_chain "
    "oregonator"
).split()

BARE = "from mpi4py import MPI; import dolfinx.fem.petsc; from slepc4py import SLEPc"
# A gene that represses itself. Each size of burst makes it a network that was never seen before.
NEW_NETWORK = """
import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction
network = Network([
    Reaction("-> M", propensity="100 / (1 + (P / 1000)^2)"),
    Reaction("M ->", rate=1),
    Reaction("M -> M + {burst} P", rate=4 / {burst}),
    Reaction("P ->", rate=0.2),
])
print(safem.solve(network).mean)
"""
FIRST_SOLVE = "import safem_fenicsx as safem; print(safem.solve(safem.models.{name}()).mean)"
WARM_SOLVES = f"""
import json, time
import safem_fenicsx as safem
times = {{}}
for name in {MODELS}:
    safem.solve(getattr(safem.models, name)())
    start = time.perf_counter()
    for seed in range({SEEDS}):
        safem.solve(getattr(safem.models, name)(), seed=seed)
    times[name] = (time.perf_counter() - start) / {SEEDS}
print(json.dumps(times))
"""


def run(script: str, checkout: Path, cache: str) -> tuple[float, subprocess.CompletedProcess]:
    """The seconds that a whole new process takes, on one thread, and what it printed."""
    paths = os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])
    own = {"PYTHONPATH": paths, "SAFEM_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
    environment = os.environ | own | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command, start = [sys.executable, "-c", script], time.perf_counter()
    done = subprocess.run(command, env=environment, cwd=cache, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done


def new_networks(releases: dict[str, tuple[Path, str]]) -> Iterator[tuple]:
    """The median of each time, and of each round's own ratios."""
    rounds: dict[str, list] = {name: [] for name in releases}
    for burst in range(1, ROUNDS + 2):
        script = NEW_NETWORK.format(burst=burst)
        for name, release in releases.items():
            bare, first, second = (run(each, *release)[0] for each in (BARE, script, script))
            rounds[name].append((bare, first, second, first / bare, first / second))
    for name, found in rounds.items():  # the first round has filled the cache
        yield name, *map(median, zip(*found[1:], strict=True))


def empty_caches(checkouts: list[Path]) -> Iterator[tuple]:
    """The first solve on a machine, and how many things it said that it compiles."""

    def cold(name: str, checkout: Path) -> tuple[float, int]:
        with tempfile.TemporaryDirectory() as cache:
            seconds, done = run(FIRST_SOLVE.format(name=name), checkout, cache)
        return seconds, done.stderr.count("compiling")

    for name in ("schloegl", "gene_expression", "linear_chain"):
        rounds = [[cold(name, checkout) for checkout in checkouts] for _ in range(COLD_ROUNDS)]
        times = [median(seconds for seconds, _ in each) for each in zip(*rounds, strict=True)]
        yield name, rounds[0][0][1], *compared(times)


def warm_solves(releases: dict[str, tuple[Path, str]]) -> Iterator[tuple]:
    """The mean over some seeds, in the quickest round."""
    rounds = [
        [json.loads(run(WARM_SOLVES, *release)[1].stdout) for release in releases.values()]
        for _ in range(WARM_ROUNDS)
    ]
    for name in MODELS:
        times = [min(found[name] for found in each) for each in zip(*rounds, strict=True)]
        yield name, *compared(times)


def compared(times: list[float]) -> list[float]:
    """This release's time; and, if there is another, its time and the ratio."""
    return [*times, times[0] / times[1]] if len(times) > 1 else times


def main() -> None:
    """Print the tables."""
    checkouts = [ROOT, *(Path(path).resolve() for path in sys.argv[1:2])]
    columns = ["Seconds", *["Other release", "Ratio"] * (len(checkouts) - 1)]
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        places = zip(checkouts, (ours, theirs), strict=False)
        releases = dict(zip(("this", "other"), places, strict=False))
        header = ["Bare import, s", "First run, s", "Second, s", "First / bare", "First / second"]
        print_table(["Release", *header], new_networks(releases))
        print_table(["Empty cache", "Lines on compiling", *columns], empty_caches(checkouts))
        print_table(["Warm solve", *columns], warm_solves(releases))


if __name__ == "__main__":
    main()
