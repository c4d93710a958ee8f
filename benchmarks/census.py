"""A default ``solve`` of each of some published models, against long simulations.

    ./run python benchmarks/census.py FOLDER [NUMBER ...]

The folder holds SBML files, and a models.tsv with the columns "file" and "system_size". A result is
clean if it comes with no warning of its accuracy or of the approximation. The targets: within 30 s
and 4 GB if it is clean, and within 60 s if not.

"Off by" is the largest difference of a mean or a standard deviation from the runs', over what is
allowed: four of their standard errors, and three standard deviations times the stated errors.
"""

import argparse
import csv
import math
import time
import warnings
from pathlib import Path

import numpy as np
from common import forget_peak, memory, print_table

import safem_fenicsx as safem

DOUBTS = safem.AccuracyWarning, safem.ApproximationWarning
RUNS = 8


def against_runs(p: safem.Density) -> tuple[str, float]:
    """The sampler of runs that start where the result lies, and how far off it is."""
    draws = p.sample(RUNS, seed=1)
    starts = [{name: math.floor(draws[name][k]) for name in p.coordinates} for k in range(RUNS)]
    runs = safem.sampling.simulate(p.network, starts=starts, seed=1)
    seen, found = runs.moments(), p.diagnostics
    mean, std = (np.array([each[x] for x in runs.coordinates]) for each in (p.mean, p.std))
    stated = 3 * std * (found.error_estimate + found.trust.error) + 1e-9
    of_mean = np.abs(mean - seen.mean) / (4 * seen.mean_error + stated)
    of_std = np.abs(std - np.sqrt(seen.variance)) / (2 * seen.variance_error / std + stated)
    return runs.sampler, float(max(*of_mean, *of_std))


def row(path: Path, size: float) -> tuple:
    with warnings.catch_warnings(record=True, action="always") as given:
        network = safem.load_model(path, system_size=size)
        forget_peak()
        start = time.perf_counter()
        try:
            p = safem.solve(network)
        except safem.SafemError as error:
            return path.stem, type(error).__name__, time.perf_counter() - start, memory(), *[""] * 5
        cost, found = (time.perf_counter() - start, memory()), p.diagnostics
        doubts = sorted({w.category.__name__ for w in given if issubclass(w.category, DOUBTS)})
        try:
            check = ("", "") if doubts else against_runs(p)
        except safem.SafemError as error:
            check = type(error).__name__, ""
    errors = found.dofs, found.error_estimate, found.trust.error
    return path.stem, ", ".join(doubts) or "clean", *cost, *errors, *check


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("numbers", type=int, nargs="*", help="of the models; all by default")
    arguments = parser.parse_args()
    with open(arguments.folder / "models.tsv", encoding="utf-8") as file:
        sizes = {r["file"]: float(r["system_size"]) for r in csv.DictReader(file, delimiter="\t")}
    wanted = tuple(f"{number:010d}.xml" for number in arguments.numbers) or ""
    for warm_up in (safem.models.birth_death, safem.models.brusselator, safem.models.linear_chain):
        safem.solve(warm_up())
    header = "Model", "Outcome", "Seconds", "GB", "Unknowns", "Error", "Trust", "Runs", "Off by"
    rows = (row(arguments.folder / f, size) for f, size in sizes.items() if f.endswith(wanted))
    print_table(header, rows)


if __name__ == "__main__":
    main()
