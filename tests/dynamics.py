"""Stiff, oscillating and deep networks, and their answers by methods of their own."""

from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats

from safem_fenicsx import Network, Reaction


def network(rates, **others):
    return Network([Reaction(text, rate=rate) for text, rate in rates.items()], **others)


def exchange(fast, size=100, start=1.0):
    """In the long run A and B are independent and Poisson, of means about ``size``."""
    rates = {"-> A": size, "A <-> B": (fast, fast), "B ->": 1}
    return network(rates, initial=dict.fromkeys("AB", round(start * size)))


def dimerisation(fast, size=200):
    """The same, by detailed balance."""
    rates = {"-> A": size, "2 A <-> B": (fast / size, fast), "A ->": 1}
    return network(rates, initial=dict.fromkeys("AB", size))


def from_poisson(p, **means):
    """The L1 distance of a result from independent Poisson laws."""
    axes = [np.arange(max(int(m - 6 * m**0.5), 0), m + 6 * m**0.5) for m in means.values()]
    counts = dict(zip(means, np.meshgrid(*axes), strict=True))
    law = np.prod([scipy.stats.poisson.pmf(counts[name], m) for name, m in means.items()], axis=0)
    return float(np.abs(p.pdf(counts) - law).sum())


def ridge():
    """X + Y is negative binomial (21, 0.02), and is split binomially."""
    reactions = [Reaction("-> X", rate=0.49), Reaction("X ->", propensity="X / (20 + X + Y)")]
    return Network([*reactions, Reaction("X <-> Y", rate=(1e4, 1e4))])


def ridge_eigenvalues(count):
    """Those of the master equation of X + Y, in the limit of fast exchange."""
    deaths = np.arange(1, 6000) / 2 / (20 + np.arange(1, 6000))
    diagonal = np.append(0.0, deaths) + np.append(np.full(len(deaths), 0.49), 0.0)
    wanted = {"select": "i", "select_range": (0, count - 1)}
    return -scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(0.49 * deaths), **wanted)


def two_wells(size, threshold):
    """A bistable X beside an independent Y, and the master equation's P(X < K)."""
    reactions = [Reaction("-> X", propensity="0.12 * N + N * X^6 / (K^6 + X^6)")]
    reactions += [Reaction(e, rate=k) for e, k in {"X ->": 1, "-> Y": 500, "Y ->": 1}.items()]
    x = np.arange(2.0 * size)
    up = 0.12 * size + size * x**6 / (threshold**6 + x**6)
    law = scipy.special.softmax(np.append(0, np.cumsum(np.log(up[:-1] / x[1:]))))
    return Network(reactions, {"N": size, "K": threshold}), float(law[x < threshold].sum())


def predator_and_prey(size):
    """A focus at (500, 800) times the size, out of which extinction spirals."""
    rates = {"X -> 2 X": 1, "2 X -> X": 4e-4 / size, "X + Y -> 2 Y": 1e-3 / size, "Y ->": 0.5}
    return network(rates, initial={"X": round(500 * size), "Y": round(800 * size)})


def repressilator(molecules):
    """Three proteins, each of about this many molecules on average."""
    reactions = [Reaction(f"{name} ->", rate=1) for name in "ABC"]
    for name, repressor in zip("ABC", "CAB", strict=True):
        reactions.append(Reaction(f"-> {name}", propensity=f"10 * K / (1 + ({repressor} / K)^3)"))
    initial = {"A": round(molecules), "B": round(molecules / 3), "C": round(molecules / 5)}
    return Network(reactions, {"K": molecules / 2.5}, initial=initial)


class Cycle(NamedTuple):
    """An oscillator's mean and variance (d,), and its slowest eigenvalue, in weak noise."""

    mean: np.ndarray
    variance: np.ndarray
    eigenvalue: complex


def repressilator_cycle(molecules):
    def rates(x):
        return np.append(10 / (1 + np.roll(x, 1) ** 3), x)

    return floquet(np.vstack([np.eye(3), -np.eye(3)]), rates, [2.5, 0.8, 0.5], molecules / 2.5)


def brusselator_cycle(volume):
    def rates(x):
        return np.array([1, x[0], 2.3 * x[0], x[0] ** 2 * x[1]])

    return floquet(np.array([[1, 0], [-1, 0], [-1, 1], [1, -1]]), rates, [1.5, 2.0], volume)


def floquet(jumps, rates, start, volume):
    """The ``Cycle`` of rate equations in concentrations. Noise moves its phase by the adjoint."""
    d, exact = len(start), {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}

    def drift(_, x):
        return rates(x) @ jumps

    def peak(_, x):
        return drift(_, x)[0]

    def with_variations(_, state):
        x, variations = state[:d], state[d:].reshape(d, d)
        slopes = np.transpose([drift(_, x + 1e-30j * step).imag / 1e-30 for step in np.eye(d)])
        return np.append(drift(_, x), slopes @ variations)

    peak.direction = -1
    settled = scipy.integrate.solve_ivp(drift, (0, 200), start, events=peak, **exact)
    period, first = np.diff(settled.t_events[0])[-1], settled.y_events[0][-1]
    times = np.linspace(0, period, 401)
    turn = scipy.integrate.solve_ivp(
        with_variations, (0, period), np.append(first, np.eye(d)), t_eval=times, **exact
    ).y.T
    points, variations = turn[:-1, :d], turn[:, d:].reshape(-1, d, d)
    multipliers, lefts = np.linalg.eig(variations[-1].T)
    adjoint = lefts[:, np.abs(multipliers - 1).argmin()].real
    adjoint = adjoint / (adjoint @ drift(0, first)) @ np.linalg.inv(variations[:-1])
    noise = np.mean([rates(x) @ (jumps @ z) ** 2 / 2 for x, z in zip(points, adjoint, strict=True)])
    frequency = 2 * np.pi / period
    eigenvalue = complex(-(frequency**2) * noise / volume, frequency)
    return Cycle(volume * points.mean(axis=0), volume**2 * points.var(axis=0), eigenvalue)
