"""The solution of M dp/dt = −A(t) p, by PETSc's adaptive implicit Runge-Kutta steps."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx._progress import stage
from safem_fenicsx.linalg._lifetimes import destroy, owned
from safem_fenicsx.linalg._mass import l1_weights
from safem_fenicsx.linalg._options import by_name, configured
from safem_fenicsx.linalg._solver import Method
from safem_fenicsx.linalg._unknowns import Unknowns

# Iterations after which a new factorisation is cheaper than going on with the old, by dimension.
_STALE = {1: 3, 2: 6, 3: 12}
# Unknowns up to which PETSc's own LU beats MUMPS, whose every solve has a high fixed cost.
_PLAIN_LU = {1: np.inf, 2: 20_000}
# A step is controlled by its embedded solution of third order. The one that is kept is of fourth
# order, and has at most this share of that error.
_KEPT = 0.1
_USUAL_STEPS = 60  # among which the tolerance is shared
_FIRST_STEP = 0.02  # of the way to the first stop; the control soon lengthens it
_MOST_RETRIES = 50  # of one step
_SAME_STEP = 2.5  # the factor by which a step may differ from the one that was factorised for
_JUST_INSIDE = 1e-9  # of the whole time, as a rate may jump at either end
_SAME_TIME = 1e-13  # of the whole time; PETSc cannot step so short a way
_MASSLESS = 1e-100  # the weight of an unknown that holds no probability, and follows the others
_SOLVE_SHARE, _SOLVE_TOLS = 0.03, (1e-12, 1e-5)  # of a step's error, for each solve; and its bounds
# The factors are those of an earlier step, and nothing checks a solve but the iteration itself.
_FIXED = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test")


class RungeKutta:
    """Advances densities under an operator that changes. Collective.

    Args:
        space: The unknowns.
        dimension: That of the mesh or lattice, on which the cost of factorising depends.
        M: The mass matrix.
        operator: Gives A at a time, with the pattern of M. It may reuse one matrix.
        method: Its options go to PETSc.
        stops: Times that no step may pass over.
    """

    def __init__(
        self,
        space: Unknowns,
        dimension: int,
        M: PETSc.Mat,
        operator: Callable[[float], PETSc.Mat],
        method: Method,
        stops: np.ndarray,
    ) -> None:
        self._space, self._M, self._operator = space, M, operator
        self._options = {k: v for k, v in by_name(method.options).items() if k not in _FIXED}
        self._stops, self._dimension = stops, dimension
        self._weights = np.maximum(l1_weights(space, M), _MASSLESS)

    def advance(
        self, starts: np.ndarray, since: float, times: np.ndarray, tols: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As ``Exponential.advance``."""
        stops = np.union1d(times, self._stops[(self._stops > since) & (self._stops < times[-1])])
        each = tols / (_KEPT * max(_USUAL_STEPS, 2 * len(stops)))
        runs = [
            self._run(start, since, stops, tol) for start, tol in zip(starts, each, strict=True)
        ]
        states, steps = map(np.array, zip(*runs, strict=True))
        return states[:, np.searchsorted(stops, times)], _KEPT * steps * each

    def _run(
        self, unknowns: np.ndarray, since: float, stops: np.ndarray, tol: float
    ) -> tuple[np.ndarray, int]:
        """The unknowns at the stops, and the number of steps. ``tol`` bounds each one's error."""
        space, M, length = self._space, self._M, stops[-1] - since
        state, J, P = space.vector(unknowns), owned(M.copy()), owned(M.copy())
        ts = owned(PETSc.TS().create(space.petsc_comm))
        latest: dict[float, PETSc.Mat] = {}
        factorised = [np.nan]

        # The clock runs from 0 to 1, since PETSc has absolute thresholds for time.
        def A(clock: float) -> PETSc.Mat:
            if clock not in latest:
                latest.clear()
                inside = min(max(clock, _JUST_INSIDE), 1 - _JUST_INSIDE)
                latest[clock] = self._operator(since + length * inside)
            return latest[clock]

        def residual(_: PETSc.TS, t: float, p: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
            A(t).mult(p, out)
            out.scale(length)
            M.multAdd(rate, out, out)

        def jacobian(
            _: PETSc.TS, t: float, p: object, rate: object, shift: float, *__: object
        ) -> None:
            same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            A(t).copy(J, same)
            J.scale(length)
            J.axpy(shift, M, same)
            slow = ts.getSNES().getKSP().getIterationNumber() > _STALE[min(self._dimension, 3)]
            if slow or not 1 / _SAME_STEP < shift / factorised[0] < _SAME_STEP:
                J.copy(P, same)
                factorised[0] = shift

        ts.setIFunction(residual, space.vector())
        ts.setIJacobian(jacobian, J, P)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setMaxStepRejections(_MOST_RETRIES)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        # The root mean square of errors in these units is no less than their L1 norm.
        ts.setTolerances(rtol=0.0, atol=space.vector(tol / (space.size * self._weights)))
        ts.setTimeStep(_FIRST_STEP * (stops[0] - since) / length)
        found = []
        with (
            stage("stepping"),
            configured(ts, _defaults(space, self._dimension, tol), self._options),
        ):
            for stop in stops:
                if (stop - since) / length > ts.getTime() + _SAME_TIME:
                    ts.setMaxTime((stop - since) / length)
                    ts.solve(state)
                    _require_success(ts, stop)
                found.append(space.gather(state))
        steps = ts.getStepNumber()
        destroy(ts, J, P, state)
        return np.array(found), steps


def _defaults(space: Unknowns, dimension: int, tol: float) -> dict[str, object]:
    options: dict[str, object] = {
        "ts_type": "arkimex",
        "ts_arkimex_type": "4",
        "ts_max_steps": 10**8,
        "ts_max_snes_failures": _MOST_RETRIES,
        "ts_error_if_step_fails": False,
        "snes_type": "ksponly",
        "ksp_type": "gmres",
        "ksp_rtol": float(np.clip(_SOLVE_SHARE * tol, *_SOLVE_TOLS)),
        "ksp_max_it": 100,
        "pc_type": "lu",
    }
    small = space.comm.size == 1 and space.size <= _PLAIN_LU.get(dimension, 0)
    if PETSc.Sys.hasExternalPackage("mumps") and not small:
        options["pc_factor_mat_solver_type"] = "mumps"
    return options


def _require_success(ts: PETSc.TS, stop: float) -> None:
    if ts.getConvergedReason() <= 0:
        raise SolverError(
            f"The time steps failed before time {stop:g}. Check that the rates stay finite, or "
            "ask for a looser tol."
        )
