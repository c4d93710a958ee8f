"""Random numbers from SplitMix64, whose whole state is one word, so each run carries its own."""

import math
from typing import Any

import numpy as np

from safem_fenicsx.kernels import compiled, inlined

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def _ziggurat() -> np.ndarray:
    """Widths of 256 layers of equal area that cover exp(-x), the lowest with the tail folded in."""
    tail = 7.69711747013105
    area, widths = (tail + 1) * math.exp(-tail), [tail + 1, tail]
    while len(widths) < 256:
        widths.append(-math.log(area / widths[-1] + math.exp(-widths[-1])))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_FLOORS = np.exp(np.diff(_WIDTHS))  # the height of each layer's floor, relative to its top


@inlined
def _scramble(state: np.uint64) -> tuple[float, np.uint64]:
    """The uniform number in (0, 1) that belongs to a state, and eight more random bits.

    States advance by ``_STRIDE``.
    """
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return float(np.int64((z >> np.uint64(11)) | np.uint64(1))) * 2.0**-53, z & np.uint64(255)


@inlined
def exponential(state: np.uint64) -> tuple[float, np.uint64]:
    """An exponential number, by Marsaglia and Tsang's ziggurat, and the state after it.

    It calls nothing, not even exp: a call would push the caller's state out of the registers.
    """
    passed = 0.0
    while True:
        state += _STRIDE
        u, layer = _scramble(state)
        x = u * _WIDTHS[layer]
        beyond = x - _WIDTHS[layer + np.uint64(1)]
        if beyond < 0:
            return passed + x, state
        if layer == 0:
            passed += _WIDTHS[1]
            continue
        height, order = 1.0, 16
        while order:  # exp(-beyond) to rounding, since beyond < 1
            height, order = 1 - height * (beyond / order), order - 1
        state += _STRIDE
        if _FLOORS[layer] + _scramble(state)[0] * (1 - _FLOORS[layer]) < height:
            return passed + x, state


@inlined
def uniform_after(state: np.uint64) -> tuple[float, np.uint64]:
    """A uniform number in (0, 1), and the state after it."""
    return _scramble(state + _STRIDE)[0], state + _STRIDE


@inlined
def uniform(run: Any) -> float:
    """A uniform number in (0, 1)."""
    number, run.stream = uniform_after(run.stream)
    return number


@compiled
def normal_pair(run: Any) -> tuple[float, float]:
    """Two independent standard normal numbers, by the polar method."""
    while True:
        u, v = 2 * uniform(run) - 1, 2 * uniform(run) - 1
        square = u * u + v * v
        if square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            return u * scale, v * scale


@compiled
def poisson(run: Any, mean: float) -> float:
    """A Poisson number: by inversion for small means, else by Hörmann's transformed rejection."""
    if mean < 10:
        count, term = 0.0, math.exp(-mean)
        left = uniform(run) - term
        while left > 0 and term > 0:
            count += 1
            term *= mean / count
            left -= term
        return count if term > 0 else 0.0
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(run) - 0.5, uniform(run)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count < 0 or (edge < 0.013 and v > edge):
            continue
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if count < 30:
            log_mass = count * math.log(mean) - mean - math.lgamma(count + 1)
        else:  # Stirling's series, arranged so that huge means do not cancel
            log_mass = count - mean - count * math.log1p((count - mean) / mean) - 1 / (12 * count)
            height *= math.sqrt(2 * math.pi * count)
        if math.log(height) <= log_mass:
            return count


@compiled
def negative_binomial(run: Any, count: float, mean: float) -> float:
    """The sum of ``count`` geometric numbers of this mean. The count need not be whole."""
    return poisson(run, mean * _gamma(run, count))


@inlined
def _gamma(run: Any, shape: float) -> float:
    """A gamma number of scale 1, by Marsaglia and Tsang's method."""
    factor = uniform(run) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    while True:
        z = normal_pair(run)[0]
        e = z / math.sqrt(9 * d)
        if e > -1:  # (1 + e)³ is the proposal, in terms that huge shapes do not cancel
            log_ratio = 0.5 * z * z + d * (3 * math.log1p(e) - e * (3 + e * (3 + e)))
            if math.log(uniform(run)) < log_ratio:
                return factor * d * (1 + e) ** 3
