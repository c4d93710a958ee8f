"""How a disturbance of the stationary density dies away, as a sum of exponentials.

The covariance of x at a lag with y is that of x under the density which starts as (y − μ) p.
Arnoldi's method on (A + σ M)⁻¹ M turns this into a few modes. Its inner product is about that of
L²(1/p), in which no mode can grow.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.analysis.spectrum._eigenmodes import Eigenmode, Sought, rare_modes
from safem_fenicsx.discretisation import Discretisation, Function, Space
from safem_fenicsx.linalg import LinearSolver, destroy, l1_weights, with_quick_solves
from safem_fenicsx.results import Decays

_CHECK, _LARGEST_BASIS = 6, 180  # new vectors between looks at the change, and all of them
_FLOOR = 1e-14  # of the density's peak, under which it is taken to be rounding
_INVARIANT = 1e-12  # what is left of a new vector that the basis holds already
_SETTLED = 0.02  # of the tolerance: the change at which the basis is large enough


def decays_in(
    discretisation: Discretisation,
    space: Space,
    density: Function,
    sought: Sought,
    rows: np.ndarray,
) -> tuple[Decays, Decays]:
    """Those of the coordinates, and the same with a smaller basis. Collective.

    ``rows`` (s, d) are the sums of them whose autocorrelations must settle.
    """
    A, M = discretisation.generator(space), discretisation.mass(space)
    p, nodes = space.unknowns(density), space.nodes()
    loads = space.product(M, p)
    centred = (nodes - loads @ nodes / loads.sum()).T
    readers = np.array([space.product(M, x) for x in centred])
    rare = [(0.0, p / loads.sum(), space.cell_loads())]
    if modes := rare_modes(discretisation, space, sought, A, M):
        rare = [(mode.value.real, *_pair(space, M, mode)) for mode in modes]
    weights = _weights(space, M, p)
    A.axpy(sought.shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    method = discretisation.method(space, many_solves=True)
    method = with_quick_solves(method, space.size) if space.comm.size == 1 else method
    with LinearSolver(A, method) as solver:
        bases = [_Basis(space, solver, M, weights, rare, x * p) for x in centred]
        found = _decays(bases, readers, sought.shift)
        for _ in range(_LARGEST_BASIS // _CHECK):
            for basis in bases:
                basis.grow(_CHECK)
            rough, found = found, _decays(bases, readers, sought.shift)
            if all(basis.whole for basis in bases):
                return found, found
            if len(rough.rates) > len(rare) * len(bases):
                if difference(found, rough, rows) < _SETTLED * discretisation.problem.tol:
                    break
    return found, rough


def difference(found: Decays, rough: Decays, rows: np.ndarray) -> float:
    """The largest in any autocorrelation; or a third of that in any power, against its peak."""
    if not len(found.telling(rows)):
        return np.inf
    lags, frequencies, gaps = found.lags(rows), found.frequencies(rows), []
    for row in rows:
        own, other = (each.at_lags(row, row, lags) for each in (found, rough))
        gaps.append(np.abs(own / own[0] - other / other[0]).max())
        own, other = (each.power(row, frequencies) for each in (found, rough))
        gaps.append(np.abs(own - other).max() / own.max() / 3)
    return float(np.nan_to_num(gaps, nan=np.inf).max())


class _Basis:
    """Arnoldi's, from one start less its part in the modes that rounding would hide."""

    def __init__(
        self,
        space: Space,
        solver: LinearSolver,
        M: PETSc.Mat,
        weights: np.ndarray,
        rare: Sequence[tuple[float, np.ndarray, np.ndarray]],
        start: np.ndarray,
    ) -> None:
        self._space, self._solver, self._M, self._weights = space, solver, M, weights
        self._rights, self._lefts = (np.array([mode[k] for mode in rare]) for k in (1, 2))
        self.rare = [(rate, right * (left @ start)) for rate, right, left in rare[1:]]
        start = self._without_rare(start)
        self.norm, self.whole = self._length(start), False
        self.vectors, self.H = [start / self.norm], np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS))
        self.size = 0

    def grow(self, count: int) -> None:
        space = self._space
        for _ in range(0 if self.whole else count):
            solution = space.vector()
            self._solver.solve(
                loads := space.vector(space.product(self._M, self.vectors[-1])), solution
            )
            new, basis = self._without_rare(space.gather(solution)), np.array(self.vectors)
            destroy(loads, solution)
            before = self._length(new)
            for _ in range(2):  # Gram-Schmidt loses orthogonality, and once more restores it
                along = space.comm.bcast(basis @ (self._weights * new))
                new -= along @ basis
                self.H[: len(basis), self.size] += along
            self.size, length = self.size + 1, self._length(new)
            self.whole = length < _INVARIANT * before
            if self.whole:
                return
            self.H[self.size, self.size - 1] = length
            self.vectors.append(new / length)

    def _without_rare(self, vector: np.ndarray) -> np.ndarray:
        return vector - (self._lefts @ vector) @ self._rights

    def _length(self, vector: np.ndarray) -> float:
        return self._space.comm.bcast(float(np.sqrt(self._weights @ vector**2)))


def _decays(bases: Sequence[_Basis], readers: np.ndarray, shift: float) -> Decays:
    rates, amplitudes, sources = list[complex](), list[np.ndarray](), list[int]()
    for source, basis in enumerate(bases):
        own = [(complex(rate), readers @ part + 0j) for rate, part in basis.rare]
        if size := basis.size:
            values, vectors = np.linalg.eig(basis.H[:size, :size])
            shares = basis.norm * np.linalg.solve(vectors, np.eye(size)[0])
            read = (readers @ np.transpose(basis.vectors[:size]) @ vectors * shares).T
            with np.errstate(divide="ignore", invalid="ignore"):
                poles = np.nan_to_num(shift - 1 / values.astype(complex), nan=-1e300)
            # One that grows is the mesh's own, or is too fast for the rounding to give it a sign.
            own += zip(-np.abs(poles.real) - 1e-300 + 1j * poles.imag, read, strict=True)
        rates += [rate for rate, _ in own]
        amplitudes += [amplitude for _, amplitude in own]
        sources += [source] * len(own)
    shape = len(rates), len(readers)
    return Decays(
        np.array(rates, dtype=complex),
        np.reshape(amplitudes, shape) + 0j,
        np.array(sources, dtype=int),
    )


def _pair(space: Space, M: PETSc.Mat, mode: Eigenmode) -> tuple[np.ndarray, np.ndarray]:
    """A real mode's unknowns, and the loads that take its share of others."""
    right, left = (
        space.unknowns(x.with_values(x.values.real)) for x in (mode.right, mode.left.field)
    )
    return right, space.product(M, left)


def _weights(space: Space, M: PETSc.Mat, p: np.ndarray) -> np.ndarray:
    """(size,) each unknown's volume over the largest density in its cells."""
    sizes = np.abs(p)
    if space.degree:
        np.maximum.at(sizes, space.dofs, sizes[space.dofs].max(axis=1, keepdims=True))
    return l1_weights(space, M) / np.maximum(sizes, _FLOOR * sizes.max())
