"""Stiff networks, oscillators and deep wells, each against a value that is known otherwise.

    ./run python benchmarks/hard.py

"True" is an L1 distance for the fast reactions, and otherwise the largest relative difference from
the reference, which has errors of its own. The targets: fast reactions within a factor 2 of each
other; the Brusselator in 1.1 s, and at 1e8 within five times that; a repressilator in 17 s; the
Oregonator in 1.7 s, and its spectrum in 11 s; each of the last four in 10 s.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from common import from_tests, print_table, timed

import safem_fenicsx as safem
from safem_fenicsx import models

known = from_tests("dynamics")


def row(name: str, task: Callable[[], Any], reference: str, true: Callable[[Any], float]) -> tuple:
    with warnings.catch_warnings(record=True, action="always") as given:
        seconds, result = timed(task)
        if seconds < 4:
            seconds = min(seconds, timed(task, 2)[0])
    found, kinds = result.diagnostics, ", ".join(sorted({w.category.__name__ for w in given}))
    return name, seconds, found.dofs, found.error_estimate, true(result), reference, kinds


def off_by(found: Any, wanted: Any) -> float:
    return float(np.abs(np.asarray(found) / wanted - 1).max())


def moments_off_by(p: safem.Density, mean: np.ndarray, variance: np.ndarray) -> float:
    return off_by([*p.mean.values(), *p.variance.values()], np.append(mean, variance))


def eigenvalue_off_by(modes: Any, wanted: complex) -> float:
    found = modes.eigenvalues[1]
    return off_by([found.real, found.imag], np.array([wanted.real, wanted.imag]))


def fast_reactions() -> Iterator[tuple]:
    for model, size, made in (known.exchange, 100, 100), (known.dimerisation, 200, 0):
        for fast in (1e2, 1e5, 1e9):
            network, means = model(fast), {"A": size + made / fast, "B": size}
            yield row(
                f"Fast {model.__name__}, {fast:.0e}",
                lambda network=network: safem.solve(network),
                "Poisson",
                lambda p, means=means: known.from_poisson(p, **means),
            )


def oscillators() -> Iterator[tuple]:
    cases = [(models.brusselator, known.brusselator_cycle, size) for size in (1e6, 1e8)]
    cases += [(known.repressilator, known.repressilator_cycle, size) for size in (1e3, 1e6)]
    for model, theory, size in cases:
        name, network, cycle = f"{model.__name__.title()}, {size:.0e}", model(size), theory(size)
        yield row(
            name,
            lambda network=network: safem.solve(network),
            "the cycle's moments",
            lambda p, cycle=cycle: moments_off_by(p, cycle.mean, cycle.variance),
        )
        if (model, size) in ((models.brusselator, 1e6), (known.repressilator, 1e3)):
            yield row(
                f"{name}: spectrum",
                lambda network=network: safem.spectrum(network, 3),
                "Floquet",
                lambda modes, cycle=cycle: eigenvalue_off_by(modes, cycle.eigenvalue),
            )


def oregonator() -> Iterator[tuple]:
    network = models.oregonator()
    runs = safem.sampling.simulate(network, T=2e4, Q=0.2, sampler="gillespie")
    seen = runs.moments()
    yield row(
        "Oregonator",
        lambda: safem.solve(network),
        "Gillespie",
        lambda p: moments_off_by(p, seen.mean, seen.variance),
    )
    # After a period the faster modes are gone, and the autocorrelation is the slowest pair's.
    series = runs.points[:, 2].reshape(len(runs.starts), -1) - seen.mean[2]
    lags = np.array([np.mean(series[:, k:] * series[:, :-k]) for k in range(12, 72)])
    before = np.column_stack([lags[3:-3], lags[:-6]])
    root = np.roots([1, *-np.linalg.lstsq(before, lags[6:])[0]])[0]
    measured = complex(np.log(abs(root)), abs(np.angle(root))) * runs.Q / 3
    yield row(
        "Oregonator: spectrum",
        lambda: safem.spectrum(network, 3),
        "Gillespie",
        lambda modes: eigenvalue_off_by(modes, measured),
    )


def others() -> Iterator[tuple]:
    deep, low = known.two_wells(3000, 1538.39)
    yield row(
        "Two deep wells",
        lambda: safem.solve(deep),
        "product formula",
        lambda p: off_by(p.probability("X < K"), low),
    )
    yield row(
        "Predator and prey: extinction",
        lambda: safem.quasi_stationary(known.predator_and_prey(1)),
        "the predators' balance",
        lambda p: off_by(1e-3 * (p.covariance[0, 1] / p.mean["Y"] + p.mean["X"]), 0.5),
    )
    yield row(
        "Stiff ridge: spectrum",
        lambda: safem.spectrum(known.ridge(), 3),
        "the total's master equation",
        lambda modes: off_by(modes.eigenvalues[1:], known.ridge_eigenvalues(3)[1:]),
    )
    yield row(
        "Birth and death: 40 modes",
        lambda: safem.spectrum(models.birth_death(), 40),
        "whole numbers",
        lambda modes: off_by(modes.eigenvalues[1:], -np.arange(1, 40)),
    )


def main() -> None:
    for model in (models.birth_death, models.brusselator, models.linear_chain):
        safem.spectrum(model())
    header = "Work", "Seconds", "Unknowns", "Stated", "True", "Reference", "Warnings"
    print_table(
        header, (r for rows in (fast_reactions, oscillators, oregonator, others) for r in rows())
    )


if __name__ == "__main__":
    main()
