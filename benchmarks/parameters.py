"""What derivatives and sweeps cost, in plain solves of the same model.

    ./run python benchmarks/parameters.py [--repeats 3]

Each call is whole, at the default tolerance, and keeps its best processor time. Compilation is
left out. The targets: five parameters in under 2 solves, and 20 close values in under 10.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

import safem_fenicsx as safem
from safem_fenicsx import models

# A model, five parameters, and the one that is swept from 3% below its value to 3% above.
CASES = [
    (models.schloegl, ["k1", "k2", "k3", "k4", "volume"], "k1"),
    (models.toggle_switch, ["basal", "alpha_u", "alpha_v", "K", "decay"], "K"),
    (
        models.gene_expression,
        ["transcription", "translation", "mrna_decay", "protein_decay", "volume"],
        "translation",
    ),
    (models.linear_chain, ["k1", "k2", "k3", "k4", "k5"], "k1"),
]


def best_times(tasks: list[Callable[[], object]], repeats: int) -> np.ndarray:
    """The least processor time of each task. They take turns, so that all meet the same load."""
    times = np.empty((repeats, len(tasks)))
    for repeat, task in np.ndindex(times.shape):
        start = time.process_time()
        tasks[task]()
        times[repeat, task] = time.process_time() - start
    return times.min(axis=0)


def row(model: Callable[[], safem.Network], five: list[str], swept: str, repeats: int) -> str:
    """One line of the table."""
    values = model().parameters[swept] * np.linspace(0.97, 1.03, 20)
    tasks = [
        lambda: safem.solve(model()),
        lambda: safem.sensitivity(model(), five),
        lambda: safem.sweep(model(), swept, values),
    ]
    dimension = len(safem.sensitivity(model(), swept).density.coordinates)  # and it compiles
    solve, derivatives, sweep = best_times(tasks, repeats)
    ratios = f"{derivatives / solve:.1f} | {sweep / solve:.1f}"
    return f"| {model().name} | {dimension} | {solve:.2f} | {ratios} |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print("| Model | Species | One solve, s | Five parameters, solves | 20 values, solves |")
    print("|---|---|---|---|---|")
    for case in CASES:
        print(row(*case, repeats), flush=True)


if __name__ == "__main__":
    main()
