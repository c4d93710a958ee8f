"""Vectors and matrices of size 3, as tuples that stay in registers. Unused axes hold zeros."""

import math

import numpy as np

from safem_fenicsx.kernels._compile import compiled

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

ORIGIN: Vector = (0.0, 0.0, 0.0)
ZERO: Matrix = (ORIGIN, ORIGIN, ORIGIN)
IDENTITY: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@compiled
def row(array: np.ndarray, i: int) -> Vector:
    """The first three entries of a row."""
    return array[i, 0], array[i, 1], array[i, 2]


@compiled
def store(array: np.ndarray, i: int, x: Vector) -> None:
    """Write ``x`` to a row."""
    array[i, 0], array[i, 1], array[i, 2] = x


@compiled
def add(x: Vector, a: float, y: Vector) -> Vector:
    """The vector x + a y."""
    return x[0] + a * y[0], x[1] + a * y[1], x[2] + a * y[2]


@compiled
def dot(x: Vector, y: Vector) -> float:
    """The scalar product."""
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@compiled
def apply(A: Matrix, x: Vector) -> Vector:
    """The vector A x."""
    return dot(A[0], x), dot(A[1], x), dot(A[2], x)


@compiled
def combine(A: Matrix, b: float, B: Matrix) -> Matrix:
    """The matrix A + b B."""
    return add(A[0], b, B[0]), add(A[1], b, B[1]), add(A[2], b, B[2])


@compiled
def add_outer(A: Matrix, b: float, x: Vector) -> Matrix:
    """The matrix A + b x xᵀ."""
    return add(A[0], b * x[0], x), add(A[1], b * x[1], x), add(A[2], b * x[2], x)


@compiled
def transpose(A: Matrix) -> Matrix:
    """The matrix Aᵀ."""
    return (A[0][0], A[1][0], A[2][0]), (A[0][1], A[1][1], A[2][1]), (A[0][2], A[1][2], A[2][2])


@compiled
def product(A: Matrix, B: Matrix) -> Matrix:
    """The matrix A B."""
    columns = transpose(B)
    return apply(columns, A[0]), apply(columns, A[1]), apply(columns, A[2])


@compiled
def solve(A: Matrix, b: Vector) -> Vector:
    """The solution of A x = b by elimination with pivoting; not finite if A is singular."""
    (p, q, r), (u, v, w) = A, b
    if abs(q[0]) > abs(p[0]):
        p, q, u, v = q, p, v, u
    if abs(r[0]) > abs(p[0]):
        p, r, u, w = r, p, w, u
    q, v = add(q, -q[0] / p[0], p), v - q[0] / p[0] * u
    r, w = add(r, -r[0] / p[0], p), w - r[0] / p[0] * u
    if abs(r[1]) > abs(q[1]):
        q, r, v, w = r, q, w, v
    z = (w - r[1] / q[1] * v) / (r[2] - r[1] / q[1] * q[2])
    y = (v - q[2] * z) / q[1]
    return (u - p[1] * y - p[2] * z) / p[0], y, z


@compiled
def fastest_rate(J: Matrix) -> float:
    """About the spectral radius of J, whatever the scales of the axes."""
    single = max(abs(J[0][0]), abs(J[1][1]), abs(J[2][2]))
    pairs = abs(J[0][1] * J[1][0]) + abs(J[0][2] * J[2][0]) + abs(J[1][2] * J[2][1])
    loops = abs(J[0][1] * J[1][2] * J[2][0]) + abs(J[0][2] * J[2][1] * J[1][0])
    return single + math.sqrt(pairs) + (loops ** (1 / 3) if loops > 0 else 0.0)


@compiled
def trapezoidal_step(J: Matrix, h: float) -> tuple[int, float, Matrix]:
    """Split h into 2ⁿ steps s that resolve J, with n >= 1. Returns n, s and (I - s J / 2)⁻¹."""
    n, s, rate = 1, 0.5 * h, fastest_rate(J)
    while s * rate > 0.2 and n < 200:
        n, s = n + 1, 0.5 * s
    A = combine(IDENTITY, -0.5 * s, J)
    return n, s, transpose((solve(A, IDENTITY[0]), solve(A, IDENTITY[1]), solve(A, IDENTITY[2])))


@compiled
def responses(J: Matrix, n: int, s: float, inverse: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """How dx/dt = f + J x responds over the 2ⁿ steps of a ``trapezoidal_step``.

    The steps are composed by doubling, so stiffness costs only its logarithm.

    Returns:
        The matrices that take f to the move over half of the time and over all of it, and the
        one that takes the nonlinear part of the velocity at the end to a correction of the move.
    """
    half = whole = combine(ZERO, s, inverse)
    change = product(whole, J)  # the propagator less I, which keeps the digits of slow modes
    for _ in range(n):
        half = whole
        whole = combine(product(change, whole), 2.0, whole)
        change = combine(product(change, change), 2.0, change)
    # The correction tends to h / 3 for slow modes, giving order 3, and to -J⁻¹ for fast ones.
    return half, whole, combine(half, 1 / 3, combine(half, -1.0, whole))
