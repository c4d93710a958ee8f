"""Fits: their speed on measured cells, and their honesty on simulated ones.

    ./run python benchmarks/fitting.py speed DUSP1_Dex_100nM_Rep1_Rep2.csv
    ./run python benchmarks/fitting.py coverage [--sets 200]
    ./run python benchmarks/fitting.py bias [--sets 20]

The file is among the example data of the Stochastic System Identification Toolkit. The targets:
the stationary fits in 2 s; the time course in 30 s, and in a fifth of the time of SciPy alone; ten
times the cells in twice the time; and 92% to 98% of the intervals round the truth.
"""

import argparse
import functools
import sys
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.integrate
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from common import ROOT, from_tests, print_table, timed

import safem_fenicsx as safem

sys.path.append(str(ROOT / "tests"))
cells, genes = from_tests("cells"), from_tests("genes")
COUNTS, PATIENCE = 1000, 300  # that SciPy's master equation keeps, and the seconds that it may take


def generator(on: float, off: float, make: float, decay: float) -> scipy.sparse.csc_array:
    """That of the two-state gene, with the promoter as the faster index."""
    counts, kron, diagonal = np.arange(COUNTS), scipy.sparse.kron, scipy.sparse.diags_array
    moves = kron(scipy.sparse.eye_array(COUNTS), np.array([[0, off], [on, 0]]))
    moves += kron(diagonal(np.full(COUNTS - 1, make), offsets=-1), np.diag([0, 1]))
    moves += kron(diagonal(decay * counts[1:], offsets=1), np.eye(2))
    return scipy.sparse.csc_array(moves - diagonal(np.ravel(moves.sum(axis=0))))


def by_scipy(table: pd.DataFrame, goal: float) -> tuple[float, float, int]:
    """Finite differences over a sparse master equation, until they reach a log-likelihood."""
    times, rows = np.unique(table["time"], return_inverse=True)
    found, began = [], time.perf_counter()

    def cost(logs: np.ndarray) -> float:
        on, induced, *others = np.exp(logs)
        before, after = generator(on, *others), generator(induced, *others)
        p = np.append(1, scipy.sparse.linalg.spsolve(before[1:, 1:], -before[1:, [0]].toarray()))
        options = {"t_eval": times, "jac": after, "rtol": 1e-7, "atol": 1e-12}
        laws = scipy.integrate.solve_ivp(
            lambda _, p: after @ p, (0, times[-1]), p / p.sum(), "BDF", **options
        ).y
        chances = (laws[::2] + laws[1::2])[table["RNA_total"], rows]
        found.append(np.log(np.maximum(chances, 1e-12)).sum())
        if found[-1] >= goal or time.perf_counter() > began + PATIENCE:
            raise StopIteration
        return -found[-1] / len(table)

    try:
        guess, options = [*cells.stimulated().parameters.values()], {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(
            cost, np.log(guess), method="L-BFGS-B", options=options | {"eps": 1e-5}
        )
    except StopIteration:
        pass
    return time.perf_counter() - began, max(found), len(found)


def speed(path: str) -> Iterator[tuple]:
    table, fit = pd.read_csv(path), functools.partial(safem.fit, observed={"M": "RNA_total"})
    first, course = table[table["time"] == 0], {"time": "time", "start": "stationary"}
    for name, network, data, options in [
        ("Bursts", cells.bursts(), first, {}),
        ("Two states", genes.two_state(1, 1, 100), first, {}),
        (
            "Two states, each cell ten times",
            genes.two_state(1, 1, 100),
            pd.concat([first] * 10),
            {},
        ),
        ("Time course, each cell ten times", cells.stimulated(), pd.concat([table] * 10), course),
        ("Time course", cells.stimulated(), table, course),
    ]:
        seconds, found = timed(
            functools.partial(fit, network, data, **options), 1 if options else 3
        )
        open_ones = " ".join(found.undetermined)
        yield name, len(data), seconds, f"{found.log_likelihood:.2f}", found.evaluations, open_ones
    seconds, best, count = by_scipy(table, found.log_likelihood - 0.1)
    yield "Time course, by SciPy alone", len(table), seconds, f"{best:.2f}", count, ""


def coverage(sets: int) -> Iterator[tuple]:
    truth, covered = {"on": 0.8, "off": 1.5, "k": 40.0}, []
    for seed in range(sets):
        data = {"M": cells.two_state_cells(*truth.values(), 1000, seed)}
        ends = safem.fit(genes.two_state(1, 1, 30), data).intervals()
        covered.append([ends[name][0] < value < ends[name][1] for name, value in truth.items()])
    for name, share in zip(truth, np.mean(covered, axis=0), strict=True):
        yield name, truth[name], f"{share:.1%}"


def bias(sets: int) -> Iterator[tuple]:
    guess, found = cells.induced_gene(transcription=4, translation=4, decay=0.6), []
    for seed in range(sets):
        data = cells.induced_cells([1, 2, 3.5, 7], 300, seed)
        found.append(safem.fit(guess, data, list(cells.INDUCED), time="time"))
    for name, truth in cells.INDUCED.items():
        values, stated = [x.values[name] for x in found], np.mean([x.std[name] for x in found])
        spread = np.std(values, ddof=1)
        yield name, truth, f"{np.mean(values):.4f} ± {spread / sets**0.5:.4f}", spread, stated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "coverage", "bias"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--sets", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", safem.SafemWarning)
    if given.part == "speed":
        header = "Fit", "Cells", "Seconds", "Log-likelihood", "Evaluations", "Undetermined"
        print_table(header, speed(given.file or parser.error("speed needs the file")))
    elif given.part == "coverage":
        print_table(("Parameter", "Truth", "Intervals round it"), coverage(given.sets or 200))
    else:
        header = "Parameter", "Truth", "Mean estimate", "Their spread", "Mean stated error"
        print_table(header, bias(given.sets or 20))


if __name__ == "__main__":
    main()
