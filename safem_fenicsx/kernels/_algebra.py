"""Small dense vectors and matrices. Results go to arrays that the caller provides.

NumPy's own functions would allocate, and take Numba far longer to compile than these loops.
"""

import math

import numpy as np

from safem_fenicsx.kernels._compile import compiled, inlined

# What ``linear_response`` keeps in its stack of matrices.
HALF, WHOLE, COVARIANCE, RAMP, _SINGLE, _CHANGE, _SPARE = range(7)
RESPONSE_MATRICES = 7

_RESOLVED = 0.2  # of the fastest time scale, in one trapezoidal step
_MOST_DOUBLINGS = 200


@inlined
def add(x: np.ndarray, a: float, y: np.ndarray, out: np.ndarray) -> None:
    """Write the vector x + a y to ``out``, which may be one of the two."""
    for i in range(len(x)):
        out[i] = x[i] + a * y[i]


@inlined
def copy(x: np.ndarray, out: np.ndarray) -> None:
    """Write the vector x to ``out``."""
    for i in range(len(x)):
        out[i] = x[i]


@inlined
def row_times(A: np.ndarray, i: int, x: np.ndarray) -> float:
    """Entry i of A x."""
    total = 0.0
    for j in range(len(x)):
        total += A[i, j] * x[j]
    return total


@compiled
def solve(A: np.ndarray, B: np.ndarray) -> None:
    """Replace B (d, n) by A⁻¹ B, destroying A. It is not finite if A is singular."""
    d = len(A)
    for j in range(d):
        pivot = j
        for i in range(j + 1, d):
            if abs(A[i, j]) > abs(A[pivot, j]):
                pivot = i
        scale = 1 / A[pivot, j]
        for k in range(j, d):
            A[pivot, k], A[j, k] = A[j, k], scale * A[pivot, k]
        for k in range(B.shape[1]):
            B[pivot, k], B[j, k] = B[j, k], scale * B[pivot, k]
        for i in range(d):
            factor = A[i, j]
            if i != j and factor != 0:
                for k in range(j, d):
                    A[i, k] -= factor * A[j, k]
                for k in range(B.shape[1]):
                    B[i, k] -= factor * B[j, k]


@compiled
def fastest_rate(J: np.ndarray) -> float:
    """About the spectral radius of J, whatever the scales of the axes, from its short loops."""
    single = pairs = triples = 0.0
    for i in range(len(J)):
        if not abs(J[i, i]) <= single:
            single = abs(J[i, i]) + 0.0 * single  # what is not a number stays so
        for j in range(i):
            pairs += abs(J[i, j] * J[j, i])
            for k in range(j):
                triples += abs(J[i, j] * J[j, k] * J[k, i]) + abs(J[i, k] * J[k, j] * J[j, i])
    return single + math.sqrt(pairs) + (triples ** (1 / 3) if triples > 0 else 0.0)


@compiled
def linear_response(J: np.ndarray, h: float, error: float, out: np.ndarray) -> int:
    """How dx/dt = f + J x responds over a time h, by 2ⁿ trapezoidal steps that resolve J. Gives n.

    The steps are composed by doubling, so stiffness costs only its logarithm. ``out[HALF]`` and
    ``out[WHOLE]`` take f to the move over half of the time and over all of it, to within the
    relative ``error`` or better.
    """
    d, n, s, rate = len(J), 1, 0.5 * h, fastest_rate(J)
    while (s * rate > _RESOLVED or s * rate * s * rate > 12 * error) and n < _MOST_DOUBLINGS:
        n, s = n + 1, 0.5 * s
    half, whole, single, spare = out[HALF], out[WHOLE], out[_SINGLE], out[_SPARE]
    change = out[_CHANGE]  # the propagator less I, which keeps the digits of slow modes
    for i in range(d):
        for j in range(d):
            spare[i, j], whole[i, j] = (i == j) - 0.5 * s * J[i, j], (i == j) * s
    solve(spare, whole)
    _copy_matrix(whole, single)
    _product(whole, J, 0.0, change)
    for _ in range(n):
        _copy_matrix(whole, half)
        _copy_matrix(change, spare)
        _product(spare, half, 2.0, whole)
        _product(spare, spare, 2.0, change)
    return n


@compiled
def gathered_noise(J: np.ndarray, D: np.ndarray, h: float, n: int, out: np.ndarray) -> None:
    """After ``linear_response``, write the noise that its steps gather to ``out[COVARIANCE]``."""
    single, spare, change, C = out[_SINGLE], out[_SPARE], out[_CHANGE], out[COVARIANCE]
    _product(single, J, 0.0, change)
    _product(single, D, 0.0, spare)
    scale = 2 * 2.0**n / h
    for i in range(len(J)):
        for j in range(len(J)):
            C[i, j] = scale * _rows(spare, i, single, j)
    for _ in range(n):
        _product(change, C, 1.0, spare)
        for i in range(len(J)):
            for j in range(len(J)):
                C[i, j] += spare[i, j] + _rows(spare, i, change, j)
        _copy_matrix(change, spare)
        _product(spare, spare, 2.0, change)


@compiled
def ramp_response(J: np.ndarray, n: int, out: np.ndarray) -> None:
    """After ``linear_response``, write to ``out[RAMP]`` what takes a steady rise in f to its move.

    That is the mean of the response over the time: h / 2 for slow modes, and -J⁻¹ for fast ones.
    It overwrites ``out[COVARIANCE]``, so it comes before ``gathered_noise``.
    """
    mean, change, spare, response = out[RAMP], out[_CHANGE], out[_SPARE], out[COVARIANCE]
    _product(out[_SINGLE], J, 0.0, change)
    _copy_matrix(out[_SINGLE], response)
    for i in range(len(J)):
        for j in range(len(J)):
            mean[i, j] = 0.5 * response[i, j]
    for _ in range(n):
        _product(change, mean, 2.0, spare)
        for i in range(len(J)):
            for j in range(len(J)):
                mean[i, j] = 0.5 * (spare[i, j] + response[i, j])
        _copy_matrix(response, spare)
        _product(change, spare, 2.0, response)
        _copy_matrix(change, spare)
        _product(spare, spare, 2.0, change)


@inlined
def _copy_matrix(A: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            out[i, j] = A[i, j]


@inlined
def nonlinear_correction(response: np.ndarray, i: int, excess: np.ndarray) -> float:
    """Entry i of what a move gains from the velocity's ``excess`` over its linear part at the end.

    The factor tends to h / 3 for slow modes, which gives order 3, and to -J⁻¹ for fast ones.
    """
    total = 0.0
    for j in range(len(excess)):
        total += (4 * response[HALF, i, j] - response[WHOLE, i, j]) * excess[j]
    return total / 3


@inlined
def _rows(A: np.ndarray, i: int, B: np.ndarray, j: int) -> float:
    """Entry (i, j) of A Bᵀ."""
    total = 0.0
    for k in range(len(A)):
        total += A[i, k] * B[j, k]
    return total


@compiled
def _product(A: np.ndarray, B: np.ndarray, b: float, out: np.ndarray) -> None:
    """Write (A + b I) B to ``out``, which is neither."""
    for i in range(len(A)):
        for j in range(len(A)):
            total = b * B[i, j]
            for k in range(len(A)):
                total += A[i, k] * B[k, j]
            out[i, j] = total
