"""From a network to its first layout: find the wells, run the simulations, place the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import AccuracyWarning, SafemError, SafemWarning, warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import note, stage
from safem_fenicsx._settings import Settings
from safem_fenicsx.meanfield import (
    PhasePortrait,
    Ranking,
    phase_portrait,
    rank_wells,
    without_rare_loops,
)
from safem_fenicsx.meshing._layout import Box, Layout
from safem_fenicsx.meshing._placement import place
from safem_fenicsx.model import System, check_laws, require_autonomous
from safem_fenicsx.sampling import Samples, explore, start_points

CHECKED_SAMPLES = 20_000  # at which the laws are checked; more would show nothing new


@dataclass(frozen=True, eq=False)
class Preview:
    """What is known of a stationary problem before it is solved.

    Attributes:
        portrait: The mean field's attractors.
        samples: The runs; None if the user gave bare points instead.
        points: (n, d) the samples' positions.
        extremes: The least and the greatest counts (d,) of the runs.
        paths: Lines (k, d) that must be covered too, such as the ways between wells.
        wells: (w, d) a point in each well that the mesh can reach.
        warnings: The warnings given.
        decided: False if a well was left out although it may hold the probability.
        contested: Whether the master equation may put the probability in a well that was left out.
        incomplete: Whether a well of unknown weight was left out, by the ranking or by the box.
        left_out: The wells that surely have no weight, in words.
        parting: The coordinates to count, if the wells' weights are known to need it.
        placed: The first mesh of all the coordinates, once ``with_layout`` has placed it.
    """

    portrait: PhasePortrait
    samples: Samples | None
    points: np.ndarray
    extremes: Box
    paths: tuple[np.ndarray, ...]
    wells: np.ndarray
    warnings: tuple[str, ...]
    decided: bool = True
    contested: bool = False
    incomplete: bool = False
    left_out: tuple[str, ...] = ()
    parting: tuple[int, ...] = ()
    placed: Layout | None = None

    @property
    def layout(self) -> Layout:
        """The first mesh."""
        assert self.placed is not None
        return self.placed


def preview_of(
    system: System, settings: Settings, tol: float, seed: int, comm: MPI.Intracomm
) -> Preview:
    """Survey, sample and place. Collective. ``settings`` come from ``with_defaults``."""
    return with_layout(survey(system, settings, tol, seed, comm), system, settings, tol, comm)


def survey(
    system: System,
    settings: Settings,
    tol: float,
    seed: int,
    comm: MPI.Intracomm,
    *,
    every_well: bool = False,
) -> Preview:
    """Find the wells and sample them, in any number of species. Collective.

    Wells of no weight are left out, unless ``every_well`` is set or the settings say where to look.
    """
    require_autonomous(system)
    with stage("starts"):
        note("finding steady states and cycles")
        portrait = on_root(comm, lambda: without_rare_loops(system, phase_portrait(system)))
        ranking = Ranking(portrait)
        own = settings.samples is not None or settings.starts is not None
        if not (every_well or own or settings.box is not None):
            ranking = on_root(comm, lambda: rank_wells(system, portrait, tol))
            for well in ranking.left_out:
                note(f"  leaving out {well}")
    with stage("sampling"):
        samples, points, extremes = sample(system, ranking.portrait, settings, seed, comm)
        check_laws(system, thinned(points, CHECKED_SAMPLES))
    # A well that the user's samples or starts missed still has its weight.
    paths = (*portrait.paths, *portrait.cycles, *portrait.wells[:, None])
    paths = paths if own else ranking.portrait.paths
    warnings = []
    if portrait.absorbing:
        warnings.append(
            f"{', '.join(portrait.absorbing)} can be lost for good, though no run was. This is "
            "the density until then, with a reflecting wall. safem.quasi_stationary gives the "
            "rate of extinction; walls= rules it out."
        )
        warn(warnings[-1])
    if ranking.notice:
        warn(ranking.notice, SafemWarning if ranking.decided else AccuracyWarning)
        warnings.append(ranking.notice)
    wells = ranking.portrait.wells
    wells = wells if len(wells) else np.median(points, axis=0)[None]
    doubts = ranking.decided, ranking.contested, ranking.contested or not ranking.decided
    return Preview(
        portrait,
        samples,
        points,
        extremes,
        paths,
        wells,
        tuple(warnings),
        *doubts,
        ranking.left_out,
        ranking.parting,
    )


def with_layout(
    preview: Preview, system: System, settings: Settings, tol: float, comm: MPI.Intracomm
) -> Preview:
    """The preview with a first mesh of all the coordinates. Collective."""
    with stage("placement"):
        layout = place(system, preview.points, preview.extremes, preview.paths, settings, tol, comm)
    return replace(within_box(preview, system, layout.limits), placed=layout)


def within_box(preview: Preview, system: System, box: Box) -> Preview:
    """The preview without the wells that lie beyond these limits, of which it warns."""
    wells = preview.wells
    inside = ((wells >= box[0]) & (wells <= box[1])).all(axis=1)
    if inside.all():
        return preview
    where = np.round(wells[~inside][0], 1).tolist()
    message = (
        f"The box leaves out a well, near {dict(zip(system.coordinates, where, strict=True))}. "
        "The density is that of the process kept within the box, and its error estimate does "
        "not count the missing well. Widen the box, or leave it, beta2 and the starts unset."
    )
    warn(message)
    wells = wells[inside] if inside.any() else np.median(preview.points, axis=0)[None]
    return replace(preview, wells=wells, warnings=(message, *preview.warnings), incomplete=True)


def sample(
    system: System,
    portrait: PhasePortrait,
    settings: Settings,
    seed: int,
    comm: MPI.Intracomm,
    *,
    survive: bool = False,
) -> tuple[Samples | None, np.ndarray, Box]:
    """The runs, if any; the points; and the least and greatest counts. Collective."""
    samples = settings.samples
    if samples is None:
        note("simulating")
        starts = None if settings.starts is None else start_points(system, settings.starts)
        runs = {name: getattr(settings, name) for name in ("T", "Q", "B", "sampler")}
        samples = explore(
            system, portrait, starts=starts, **runs, seed=seed, comm=comm, survive=survive
        )
        note(f"  {len(samples.points):,} samples from {samples.events:,} {samples.sampler} steps")
    elif not isinstance(samples, Samples):
        points = _given_points(system, samples)
        return None, points, (points.min(axis=0), points.max(axis=0))
    elif tuple(samples.coordinates) != system.coordinates:
        raise SafemError(
            f"The samples are of {', '.join(samples.coordinates)}, but the mesh spans "
            f"{', '.join(system.coordinates)}. Give samples of this network."
        )
    return samples, samples.points, (samples.minimum, samples.maximum)


def _given_points(system: System, samples: Any) -> np.ndarray:
    """The user's own samples as an array (n, d)."""
    try:
        if isinstance(samples, Mapping) or hasattr(samples, "columns"):
            samples = np.column_stack([samples[name] for name in system.coordinates])
        points = np.asarray(samples, dtype=float)
    except (KeyError, TypeError, ValueError):
        points = np.empty((0, 0))
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] != (system.dimension,) or len(points) < 10:
        raise SafemError(
            f"samples must hold at least 10 counts of each of {', '.join(system.coordinates)}: "
            "a dict of arrays by species, or an array with one column for each."
        )
    if not (np.isfinite(points).all() and system.allows(points).all()):
        raise SafemError("Some samples are negative, beyond a wall or not finite. Leave them out.")
    return points
