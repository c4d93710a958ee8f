"""The master equation on a box of states, by methods that share nothing with the package's.

The box grows until its rim holds less than RIM of the probability.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numba
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.stats

RIM = 1e-6
MOST_STATES = 250_000


class Process(NamedTuple):
    """A jump process. Its functions read counts and parameters as attributes of one argument."""

    species: tuple
    channels: list  # of (jump, propensity)
    values: dict
    start: tuple
    upper: tuple | None = None  # a first box from zero; by default, one around a stable start
    ends: Callable | None = None  # which states end a run
    deep: bool = False  # whether rare events call for elimination without subtraction

    def at(self, states):
        counts = dict(zip(self.species, np.asarray(states, dtype=float).T, strict=True))
        return SimpleNamespace(**self.values, **counts)

    def rates(self, states):
        here = self.at(states)
        return np.array([np.broadcast_to(rate(here), len(states)) for _, rate in self.channels])

    def ended(self, states):
        return self.ends(self.at(states)) if self.ends else np.zeros(len(states), dtype=bool)


class Law(NamedTuple):
    """Probabilities on a grid of states, and that of the runs that have ended."""

    lower: np.ndarray
    table: np.ndarray
    absorbed: float = 0.0
    stride: int | np.ndarray = 1

    def states(self):
        return (
            self.lower + self.stride * np.indices(self.table.shape).reshape(len(self.lower), -1).T
        )

    def covering(self, lower, upper):
        """The same law on a grid widened towards these counts, by its own width at most."""
        shape = np.array(self.table.shape)
        below = (self.lower - np.maximum(lower, 0)) // self.stride
        above = (upper - self.lower) // self.stride + 1 - shape
        margins = np.clip([below, above], 0, shape).astype(int)
        return self._replace(
            lower=self.lower - self.stride * margins[0], table=np.pad(self.table, margins.T)
        )


def stationary(process):
    """The stationary law."""

    def attempt(chain):
        p = _pinned(chain)[0]
        return chain.law(p), chain.on_rim(p)

    return _on_enough_states(process, attempt)


def slowest_rate(process):
    """The decay rate of the eigenvalue nearest to zero, zero aside."""

    def attempt(chain):
        p, inverse = _pinned(chain)

        def deflated(v):
            x = inverse(v - p * v.sum())
            return x - p * x.sum()

        value, _ = _dominant(deflated, p * np.random.default_rng(0).normal(size=len(p)))
        return float((1 / value).real), chain.on_rim(p)

    return _on_enough_states(process, attempt)


def mean_time(process):
    """The mean time from the start until a run ends."""

    def attempt(chain):
        stay = _occupation(chain.moves, chain.ending, process.deep)(chain.start)
        return float(stay.sum()), np.maximum(chain.on_rim(stay), chain.on_rim(stay * chain.ending))

    return _on_enough_states(process, attempt)


def quasi_stationary(process):
    """The long-run law of the runs that have not ended, and the rate at which they end."""

    def attempt(chain):
        p = _dominant(_occupation(chain.moves, chain.ending, process.deep), chain.start)[1].real
        p /= p.sum()
        # One more step makes the tail that sets the rate accurate relative to itself.
        stay = _occupation(chain.moves, chain.ending, process.deep)(np.maximum(p, 0))
        rim = np.maximum(chain.on_rim(stay), chain.on_rim(stay * chain.ending))
        return (chain.law(stay / stay.sum()), float(1 / stay.sum())), rim

    return _on_enough_states(process, attempt)


def transient(process, times):
    """The law at each of some rising times. The rim's share is all that ever crossed it."""

    def attempt(chain):
        size = len(chain.start)
        sinks = np.vstack([chain.ending, chain.leaving.reshape(-1, size)])
        inside = chain.moves.T - scipy.sparse.diags(chain.moves @ np.ones(size) + sinks.sum(0))
        matrix = scipy.sparse.vstack([inside, scipy.sparse.csr_matrix(sinks)]).tocsc()
        matrix.resize(size + len(sinks), size + len(sinks))
        rows = _propagated(matrix, np.pad(chain.start, (0, len(sinks))), times)
        laws = [chain.law(row[:size], float(row[size])) for row in rows]
        return laws, rows[-1][size + 1 :].reshape(2, -1)

    return _on_enough_states(process, attempt)


def product_poisson(means):
    """The law of an open, complex-balanced network, at three or more states to a deviation."""
    means = np.asarray(means)
    lower, upper = (scipy.stats.poisson.ppf(q, means).astype(int) for q in (RIM / 10, 1 - RIM / 10))
    stride = np.maximum(np.sqrt(means) // 3, 1).astype(int)
    table = np.ones(())
    for mean, first, last, step in zip(means, lower, upper, stride, strict=True):
        counts = np.arange(first, last + step, step)
        table = np.multiply.outer(table, step * scipy.stats.poisson.pmf(counts, mean))
    return Law(lower, table, stride=stride)


class _Chain:
    """The states of a box that the start leads to, in an order that keeps moves short."""

    def __init__(self, process, lower, upper):
        self.lower, self.shape, self.deep = lower, tuple(upper - lower + 1), process.deep
        size = np.prod(self.shape)
        if size > MOST_STATES:
            raise RuntimeError(f"The box from {lower} to {upper} has too many states.")
        states = Law(lower, np.empty(self.shape)).states()
        moves = scipy.sparse.csr_matrix((size, size))
        ending, leaving = np.zeros(size), np.zeros((2, len(lower), size))
        for (jump, _), rate in zip(process.channels, process.rates(states), strict=True):
            to = states + jump
            ended = process.ended(to)
            outside = np.array([(to < lower).T, (to > upper).T]) & ~ended
            ending += rate * ended
            leaving += rate * outside
            (rows,) = np.nonzero((rate > 0) & ~ended & ~outside.any(axis=(0, 1)))
            moves += scipy.sparse.csr_matrix(
                (rate[rows], (rows, self._index(to[rows]))), moves.shape
            )
        first = self._index(np.array(process.start))
        kept = scipy.sparse.csgraph.breadth_first_order(moves, first, return_predecessors=False)
        kept = kept[scipy.sparse.csgraph.reverse_cuthill_mckee(moves[kept][:, kept])]
        self.kept, self.moves, self.start = kept, moves[kept][:, kept], 1.0 * (kept == first)
        self.ending, self.leaving = ending[kept], leaving[..., kept]

    def _index(self, states):
        return np.ravel_multi_index((states - self.lower).T, self.shape)

    def on_rim(self, weights):
        """The share of the weights in states that can jump out, by side and species."""
        return (self.leaving > 0) @ np.abs(weights) / weights.sum()

    def law(self, p, absorbed=0.0):
        table = np.zeros(self.shape)
        table.flat[self.kept] = p
        return Law(self.lower, table, absorbed)


def _on_enough_states(process, attempt):
    lower, upper = _first_box(process)
    while True:
        chain = _Chain(process, lower, upper)
        if process.ends and chain.leaving.any() and not chain.ending.any():
            answer, rim = None, 1.0 * chain.leaving.any(axis=-1)  # the end lies beyond the box
        else:
            answer, rim = attempt(chain)
        if not np.isfinite(rim).all():
            raise RuntimeError("The master equation's solution is not finite.")
        if rim.sum() < RIM:
            return answer
        excess = np.log10(np.maximum(rim * rim.size / RIM, 1))
        growth = np.ceil((excess > 0) * (0.1 + 0.08 * excess) * (upper - lower + 1)).astype(int)
        lower, upper = np.maximum(lower - growth[0], 0), upper + growth[1]


def _first_box(process):
    start = np.array(process.start)
    if process.upper is not None:
        return 0 * start, np.maximum(np.ceil(process.upper).astype(int), start)
    # The linear noise approximation.
    jumps = np.array([jump for jump, _ in process.channels]).T
    rates = process.rates(np.vstack([start, start + 1e-3 * np.eye(len(start))]))
    slopes = jumps @ (rates[:, 1:] - rates[:, :1]) * 1e3
    covariance = scipy.linalg.solve_continuous_lyapunov(slopes, -jumps * rates[:, 0] @ jumps.T)
    reach = np.ceil(5.2 * np.sqrt(np.diag(covariance))).astype(int)
    return np.maximum(start - reach, 0), start + reach + 6 * np.abs(jumps).max(axis=1)


def _pinned(chain):
    """The stationary law, and an inverse of minus the generator on vectors that sum to zero."""
    free = chain.start == 0
    solve = _occupation(chain.moves[free][:, free], chain.moves[free] @ chain.start, chain.deep)

    def inverse(v):
        x = np.zeros(len(v))
        x[free] = solve(v[free])
        return x

    p = chain.start + inverse(chain.start @ chain.moves)
    return p / p.sum(), inverse


def _occupation(moves, ending, deep):
    """The map from a starting law to the mean time spent in each state before the end."""
    entries = moves.tocoo()
    width = np.abs(entries.row - entries.col).max()
    if not deep and width > 30:
        matrix = scipy.sparse.diags(moves @ np.ones(len(ending)) + ending) - moves.T
        on_diagonal = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **on_diagonal).solve
    band = np.zeros((len(ending), 2 * width + 1))
    band[entries.row, width + entries.col - entries.row] = entries.data
    _eliminate(band, ending.copy())
    return lambda v: _substitute(band, np.array(v, dtype=float))


@numba.njit
def _eliminate(band, ending):
    """Grassmann, Taksar and Heyman's elimination: each pivot is a sum of rates."""
    size, width = len(band), band.shape[1] // 2
    for k in range(size):
        onward = band[k, width + 1 :].copy()
        band[k, width] = pivot = ending[k] + onward.sum()
        used = width
        while used and onward[used - 1] == 0:
            used -= 1
        for d in range(1, min(width + 1, size - k)):
            share = band[k + d, width - d] / pivot
            if share:
                ending[k + d] += share * ending[k]
                row = band[k + d, width - d + 1 :]
                for j in range(used):
                    row[j] += share * onward[j]


@numba.njit
def _substitute(band, x):
    size, width = len(band), band.shape[1] // 2
    for k in range(size):
        x[k] /= band[k, width]
        for d in range(1, min(width + 1, size - k)):
            x[k + d] += x[k] * band[k, width + d]
    for k in range(size - 1, -1, -1):
        for d in range(1, min(width + 1, size - k)):
            x[k] += x[k + d] * band[k + d, width - d] / band[k, width]
    return x


def _dominant(apply, guess):
    operator = scipy.sparse.linalg.LinearOperator((len(guess),) * 2, apply, dtype=float)
    values, vectors = scipy.sparse.linalg.eigs(operator, 1, v0=guess, tol=1e-10)
    return values[0], vectors[:, 0]


def _exponential(matrix):
    """By squaring, with the columns kept at a sum of 1, so that rare switches survive rounding."""
    squarings = int(np.log2(1 - matrix.diagonal().min()))
    power = np.maximum(scipy.linalg.expm(matrix.toarray() / 2**squarings), 0)
    for _ in range(squarings):
        power[power < 1e-100] = 0  # subnormal numbers are slow
        power = power @ power
        power /= power.sum(axis=0)
    return power


def _propagated(matrix, p, times):
    steps = np.diff(times, prepend=0)
    if -matrix.diagonal().min() * times[-1] < 3000:
        return [p := scipy.sparse.linalg.expm_multiply(step * matrix, p) for step in steps]
    if len(p) < 700:
        return [p := _exponential(step * matrix) @ p for step in steps]
    run = scipy.integrate.solve_ivp(
        lambda _, y: matrix @ y, (0, times[-1]), p, "BDF", times, jac=matrix, rtol=1e-5, atol=1e-9
    )
    if not run.success:
        raise RuntimeError(run.message)
    return run.y.T
