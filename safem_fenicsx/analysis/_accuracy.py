"""The paper's test of accuracy: solve again with more of everything, and compare."""

from typing import Any

from mpi4py import MPI

from safem_fenicsx._errors import SafemError
from safem_fenicsx._progress import note, showing
from safem_fenicsx._settings import Settings
from safem_fenicsx.analysis._first import look_ahead
from safem_fenicsx.analysis._stationary import solve
from safem_fenicsx.discretisation import Problem, pose
from safem_fenicsx.model import Network
from safem_fenicsx.results import DOUBLED, AccuracyTest, distance


def accuracy_test(
    network: Network,
    settings: Settings,
    *,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> AccuracyTest:
    """Compare a solve on a fixed mesh with one that has more of everything. Collective.

    The finer solve doubles T, Q, B and beta1, and adds one to H. As in the paper, both use the
    box of the longer runs, unless the settings give one. So the test cannot tell whether the box
    is too small: ``diagnostics.wall_mass`` does. Nor does it bound the error: once the meshes
    resolve the density, the difference is about 3/4 of the coarse one's error at degree 1.

    Args:
        network: The model.
        settings: Those of the coarser solve, such as ``Settings.paper(H=6)``. They must give H
            and beta1. T, Q and B are chosen automatically if unset.
        seed: Seed of the runs.
        comm: The ranks that share the solves; ``MPI.COMM_WORLD`` if unset.
        progress: Whether to report on stderr as the work goes on.

    Raises:
        SafemError: The settings leave nothing to double, or a solve failed.
    """
    problem = pose(network, None, seed, settings, comm)
    _require_fixed_mesh(problem.settings)
    with showing(problem.comm, progress):
        given = _with_runs(problem)
        note("the finer solve")
        fine = solve(network, seed=seed, settings=_doubled(given), comm=problem.comm)
        note("the coarser solve")
        used = fine.diagnostics.settings
        given = given.replace(box=used.box, starts=used.starts, sampler=used.sampler)
        coarse = solve(network, seed=seed, settings=given, comm=problem.comm)
    return AccuracyTest(coarse, fine, distance(fine, coarse, "L2"))


def _require_fixed_mesh(settings: Settings) -> None:
    """Refuse settings under which the two solves could agree for the wrong reason."""
    if settings.H is None or settings.beta1 is None or settings.adapt:
        raise SafemError(
            "The accuracy test refines a fixed mesh, so it needs H and beta1, and no adaptation. "
            "Pass Settings.paper(...). An adaptive solve has diagnostics.error_estimate instead."
        )
    if settings.samples is not None:
        raise SafemError(
            "The accuracy test doubles the length of the runs, which given samples do not allow. "
            "Leave samples unset."
        )
    if settings.max_cuboids is not None:
        raise SafemError(
            "max_cuboids could make both meshes of the accuracy test the same. Leave it unset."
        )


def _with_runs(problem: Problem) -> Settings:
    """The settings, with T, Q and B as a solve would choose them where they are unset."""
    settings = problem.settings
    if None not in (settings.T, settings.Q, settings.B):
        return settings
    samples = look_ahead(problem).samples
    assert samples is not None
    runs = {name: getattr(samples, name) for name in ("T", "Q", "B", "sampler")}
    return settings.replace(**runs, starts=samples.starts.tolist())


def _doubled(settings: Settings) -> Settings:
    H: Any = settings.H
    deeper = tuple(levels + 1 for levels in H) if isinstance(H, tuple) else H + 1
    return settings.replace(H=deeper, **{name: 2 * getattr(settings, name) for name in DOUBLED})
