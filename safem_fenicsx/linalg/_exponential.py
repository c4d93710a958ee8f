"""The solution of M dp/dt = −A p for a constant A, by the shift-and-invert Krylov exponential.

With Z = (M + γ A)⁻¹ M, the solution is exp((t / γ)(1 − Z⁻¹)) p. Arnoldi's method on Z converges at
a rate that does not depend on the stiffness, and one factorisation and one basis serve many times.

A derivative s by a parameter obeys M ds/dt = −A s − A′ p. With p it makes one triangular system,
whose Z takes no other factorisation.
"""

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from safem_fenicsx._errors import SolverError
from safem_fenicsx._parallel import concatenate
from safem_fenicsx._progress import stage
from safem_fenicsx.linalg._lifetimes import destroy
from safem_fenicsx.linalg._mass import l1_weights
from safem_fenicsx.linalg._solver import LinearSolver, Method
from safem_fenicsx.linalg._unknowns import Unknowns

_REACH = 16  # the longest step, in units of γ
_LARGEST_BASIS = 72  # beyond this, orthogonalising costs more than a shorter step
_CHECK = 4  # new vectors between looks at the error
_MOST_CUTS = 12  # of a step that makes no headway
_NEARLY_A_STEP = 0.6  # a wanted time so far into a step ends it, which saves a stop
_LEAST_ROOM = 0.2  # of the tolerance, however much the steps before have spent
_MOST_SHARES = 30.0  # of what is left, since later steps will be longer
# Each new length costs a factorisation. A step that fails is divided by the first of these. One
# that fails part way is cut to a little under that part, but by no more than the second.
_CUT, _PARTIAL_CUT, _MARGIN = 4, 3, 1.2
_LEAP, _STRIDE = 16, 3  # a step's growth if its basis was the smallest possible, or was small
_ALLOWED, _A_VECTOR, _AN_UNKNOWN = 60.0, 4e-4, 3e-7  # seconds
_ROUNDING = 1e-9  # of a step, so that a time at its very end is within it
_VANISHED = 1e-150  # the square of a smaller norm would underflow
_INVARIANT = 1e-13  # what is left of a new vector that the basis holds already


@dataclass(eq=False)
class Allowance:
    """A limit on the steps of one question, in predicted seconds, for when none can be foreseen."""

    bounded: bool
    spent: float = 0.0

    def charge(self, unknowns: int) -> None:
        """For one more vector of a basis."""
        self.spent += _A_VECTOR + _AN_UNKNOWN * unknowns
        if self.bounded and self.spent > _ALLOWED:
            raise SolverError(
                "The time steps would take minutes, which only a tol given explicitly allows."
            )


class Exponential:
    """Advances densities with adaptive steps. Collective; use it as a context manager.

    Args:
        space: The unknowns.
        nodes: (size, d) the counts at which each lies.
        M: The mass matrix.
        A: The operator, with the same pattern of entries.
        method: How to factorise.
        step: The length of the first step to try.
        slopes: A′ for each of some parameters, or None for zero. The unknowns are then those of p,
            followed by those of each derivative.
        work: What the steps are charged to.
    """

    def __init__(
        self,
        space: Unknowns,
        nodes: np.ndarray,
        M: PETSc.Mat,
        A: PETSc.Mat,
        method: Method,
        step: float,
        slopes: Sequence[PETSc.Mat | None] = (),
        work: Allowance | None = None,
    ) -> None:
        self._allowance = work or Allowance(False)
        self._space, self._M, self._A, self._method = space, M, A, method
        self._slopes, self._blocks = slopes, 1 + len(slopes)
        self._weights = np.tile(l1_weights(space, M)[space.owned], self._blocks)
        self._powers = _power_integrals(space, nodes, M)
        self._work = space.vector(), space.vector(), space.vector()
        self._held = ExitStack()
        self._factorise(step)

    def __enter__(self) -> "Exponential":
        return self

    def __exit__(self, *failure: Any) -> None:
        self._held.__exit__(*failure)

    def advance(
        self, starts: np.ndarray, since: float, times: np.ndarray, tols: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns (n, k, size) from n starts at k increasing times, and their L1 errors (n,).

        The errors are about ``tols``. The first start sets the steps.
        """
        states = starts.reshape(len(starts), self._blocks, -1)[..., self._space.owned]
        states, left = states.reshape(len(starts), -1), times - since
        found: list[np.ndarray] = []
        total, cuts = np.zeros(len(starts)), 0
        while len(left):
            step = self._step * (1 + _ROUNDING)
            within = np.count_nonzero(left <= step)
            whole = within == len(left) or (within and left[within - 1] > _NEARLY_A_STEP * step)
            stops = left[:within] if whole else np.append(left[:within], step)
            room = np.maximum(tols - total, _LEAST_ROOM * tols)
            allowed = room / np.clip(left[-1] / step, 1.0, _MOST_SHARES)
            with stage("stepping"):
                first, errors, size = self._arnoldi(states[0], stops, allowed[0], leading=True)
                self._size = size
                good = int(np.argmin(np.append(errors <= allowed[0], False)))
                others = [
                    self._arnoldi(state, stops[:good], tol)
                    for state, tol in zip(states[1:] if good else [], allowed[1:], strict=False)
                ]
            if good:
                cuts, reached = 0, np.array([first[:good], *(other[0] for other in others)])
                found += list(reached.transpose(1, 0, 2)[:within])
                states, left = reached[:, -1], left[min(good, within) :] - stops[good - 1]
                total += [errors[:good].max(), *(other[1].max() for other in others)]
            elif (cuts := cuts + 1) > _MOST_CUTS:
                raise SolverError(
                    "The time steps do not converge, however short, as when some reactions are a "
                    "million times faster than the rest. Slow those down, which changes the "
                    "density little; or ask for a looser tol, or leave the settings unset."
                )
            if not good:
                self._factorise(min(self._step / _CUT, _CUT * stops[0]))
            elif good < len(stops):
                self._factorise(max(stops[good - 1], self._step / _PARTIAL_CUT) / _MARGIN)
            elif len(left) and size <= 2 * _REACH and left[-1] > _STRIDE * step:
                growth = _LEAP if size <= _REACH + _CHECK else _STRIDE
                self._factorise(min(left[-1], self._step * growth))
        wholes = [[self._whole(part) for part in parts] for parts in found]
        return np.array(wholes).transpose(1, 0, 2), total

    def _whole(self, part: np.ndarray) -> np.ndarray:
        return concatenate(self._space.comm, part.reshape(self._blocks, -1).T).T.ravel()

    def _times_mass(self, vector: np.ndarray) -> np.ndarray:
        (x, y, _), products = self._work, np.empty_like(vector).reshape(self._blocks, -1)
        for block, product in zip(vector.reshape(products.shape), products, strict=True):
            x.array[:] = block
            self._M.mult(x, y)
            product[:] = y.array_r
        return products.ravel()

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        """(M + γ A)⁻¹ times them."""
        (x, y, p), blocks = self._work, loads.reshape(self._blocks, -1).copy()
        for number, (block, slope) in enumerate(zip(blocks, (None, *self._slopes), strict=True)):
            if slope is not None:
                slope.mult(p, y)
                block -= self._step / _REACH * y.array_r
            if self._space.comm.size > 1 or block.any():
                y.array[:] = block
                solution = x if number else p
                solution.zeroEntries()
                self._solver.solve(y, solution)
                block[:] = solution.array_r
        return blocks.ravel()

    def _factorise(self, step: float) -> None:
        self._held.close()
        self._step, self._size = step, 0
        shifted = self._A.copy()
        shifted.aypx(step / _REACH, self._M)
        self._solver = self._held.enter_context(LinearSolver(shifted, self._method))

    def _arnoldi(
        self, start: np.ndarray, stops: np.ndarray, tol: float, *, leading: bool = False
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """This rank's part of the states at the stops, their errors, and the size of the basis."""
        total = self._space.comm.allreduce
        # Orthogonal in M, which keeps the projected problem as stable as the whole one.
        basis, duals = np.empty((2, _LARGEST_BASIS + 1, len(start)))
        H, spans = np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS)), stops * (_REACH / self._step)

        def append(size: int, vector: np.ndarray) -> float:
            dual = self._times_mass(vector)
            length = np.sqrt(abs(total(vector @ dual)))
            basis[size], duals[size] = vector / length, dual / length
            return length

        @functools.cache
        def coefficients(size: int, every: bool) -> np.ndarray:
            return norm * _coefficients(H[:size, :size], spans if every else spans[-1:])

        def errors_at(size: int, every: bool) -> np.ndarray:
            change = coefficients(size, every).copy()
            change[:, :-_CHECK] -= coefficients(size - _CHECK, every)
            errors = total(np.abs(change @ basis[:size]) @ self._weights)
            if leading:
                powers = total(self._powers @ basis[:size, : self._powers.shape[2]].T)
                shifts = _variance_errors(powers @ coefficients(size, every).T, powers @ change.T)
                errors = np.maximum(errors, shifts)
            return np.where(np.isfinite(errors), errors, np.inf)

        # Too small a basis damps everything away, and so only seems to have converged.
        least = max(spans[-1], 2 * _CHECK, self._size - _CHECK if leading else 0)
        with np.errstate(all="ignore"):
            norm = append(0, start)
            if not norm > _VANISHED:
                return np.zeros((len(stops), len(start))), np.zeros(len(stops)), 0
            for size in range(1, _LARGEST_BASIS + 1):
                self._allowance.charge(self._space.size)
                new = self._solved(duals[size - 1])
                for _ in range(2):  # Gram-Schmidt loses orthogonality, and once more restores it
                    along = total(duals[:size] @ new)
                    new -= along @ basis[:size]
                    H[:size, size - 1] += along
                H[size, size - 1] = append(size, new)
                if H[size, size - 1] < _INVARIANT:  # the basis holds the exact solution
                    exact = coefficients(size, True) @ basis[:size]
                    finite = total(np.abs(exact).sum(axis=1)) < np.inf
                    return exact, np.where(finite, 0.0, np.inf), size
                due = size >= least and not size % _CHECK
                if due and errors_at(size, False)[0] <= tol and errors_at(size, True).max() <= tol:
                    break
            return coefficients(size, True) @ basis[:size], errors_at(size, True), size


def _power_integrals(space: Unknowns, nodes: np.ndarray, M: PETSc.Mat) -> np.ndarray:
    """(3, d, owned) the integrals of 1, x and x² against the basis, about the nodes' centre."""
    centred = (nodes - np.median(nodes, axis=0)).T
    return np.array(
        [[space.product(M, x**power)[space.owned] for x in centred] for power in range(3)]
    )


def _variance_errors(sums: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(k,) what changes (3, d, k) in the sums of powers do to the variances, relative to them.

    The basis also holds the density's shape at other times. A trace of one that lies far off is
    nothing in L1, and yet would spoil the moments.
    """
    mean = sums[1] / sums[0]
    variance = np.abs(sums[2] / sums[0] - mean**2) + 1
    change = changes[2] - 2 * mean * changes[1] + mean**2 * changes[0]
    return np.nan_to_num(np.abs(change) / variance).max(axis=0)


def _coefficients(H: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """(k, m) the first column of exp(span (1 − H⁻¹)) for each of k spans."""
    size = len(H)
    try:
        generator = np.eye(size) - np.linalg.inv(H)
    except np.linalg.LinAlgError:
        return np.full((len(spans), size), np.nan)
    exponential = SLEPc.FN().create(PETSc.COMM_SELF)
    exponential.setType(SLEPc.FN.Type.EXP)
    argument = PETSc.Mat().createDense((size, size), comm=PETSc.COMM_SELF)
    argument.setUp()
    argument.getDenseArray()[:] = generator
    argument.assemble()
    column, columns = argument.createVecRight(), np.empty((len(spans), size))
    for row, span in zip(columns, spans, strict=True):
        exponential.setScale(span, 1.0)
        row[:] = exponential.evaluateFunctionMatVec(argument, column).array_r
    destroy(exponential, argument, column)
    return columns
