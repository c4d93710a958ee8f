"""Time and true error of ``evolve``, on networks whose densities over time are known.

    ./run python benchmarks/evolution.py [--tol 1e-2]

Each case runs briefly first, so that compilation is left out. The errors are the worst over the
times, in L1.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import safem_fenicsx as safem

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import exact
import transient

Case = tuple[safem.Network, list[float], Callable[[safem.Density], float]]


def linear(model: exact.Linear, start: list[float], times: list[float]) -> Case:
    """A network whose reactions have at most one reactant."""
    network = model.network().replace(initial=dict(zip(model.names, start, strict=True)))
    return network, times, lambda p: transient.linear_table(model, start, p.time).l1_error(p)


def immigration(count: float) -> Case:
    """One species that relaxes to a mean of ``count`` from half of it."""
    model = exact.Linear(np.array([[1], [-1]]), np.array([-1, 0]), np.array([count, 1.0]))
    return linear(model, [count / 2], [0.5, 1, 10])


def oscillating() -> Case:
    """One species whose supply oscillates."""
    model = exact.Linear(np.array([[1], [-1]]), np.array([-1, 0]), np.array([200, 1.0]))
    supply = safem.Reaction("-> X1", propensity="200 * (1 + sin(3 * t) / 2)")
    network = safem.Network([supply, safem.Reaction("X1 ->", rate=1)], initial={"X1": 100})

    def error(p: safem.Density) -> float:
        table = transient.linear_table(model, [100], p.time, lambda t: [1 + np.sin(3 * t) / 2, 1])
        return table.l1_error(p)

    return network, [1, 2, 5, 10], error


def extinction() -> Case:
    """A population that dies out."""
    reactions = [safem.Reaction("X -> 2 X", rate=1), safem.Reaction("X ->", rate=1.1)]

    def error(p: safem.Density) -> float:
        table, extinct = transient.feller(1, 1.1, 100, p.time)
        return table.l1_error(p) + abs(p.absorbed - extinct)

    return safem.Network(reactions, initial={"X": 100}), list(range(1, 51)), error


def expression(count: float) -> Case:
    """A messenger with a mean of ``count``, and its protein."""
    jumps = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    model = exact.Linear(jumps, np.array([-1, 0, 0, 1]), np.array([count, 1, 2, 0.5]))
    return linear(model, [count / 2, count], [0.1, 1, 3, 20])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tol", type=float, default=1e-2)
    tol = parser.parse_args().tol
    cases = {
        **{f"Immigration and death, {n:.0e} molecules": immigration(n) for n in (2e2, 1e4, 1e8)},
        "Oscillating supply": oscillating(),
        "Extinction": extinction(),
        **{f"Gene expression, {n:.0e} messengers": expression(n) for n in (1e2, 1e6)},
        "Linear chain": linear(exact.chain(), [150, 90, 70], [0.5, 1, 2]),
    }
    print("| Network | Times | Seconds | Meshes | Most unknowns | Estimate | True error |")
    print("|---|---|---|---|---|---|---|")
    for name, (network, times, error) in cases.items():
        safem.evolve(network, times[0], discrete=[], tol=0.1)
        begin = time.perf_counter()
        result = safem.evolve(network, times, discrete=[], tol=tol)
        seconds, found = time.perf_counter() - begin, result.diagnostics
        print(
            f"| {name} | {len(times)} | {seconds:.1f} | {found.meshes} | {found.dofs:,} | "
            f"{found.error_estimate:.1e} | {max(map(error, result)):.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
