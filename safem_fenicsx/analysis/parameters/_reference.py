"""A full solve whose cells and factorisations serve networks with nearby values."""

import dataclasses

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import stage, stopwatch
from safem_fenicsx.analysis._adapt import Outcome
from safem_fenicsx.analysis._choice import doubt_of
from safem_fenicsx.analysis._stationary import StationarySolution, attempt_stationary, conclude
from safem_fenicsx.discretisation import Discretisation, Function, walls_reached, within_memory
from safem_fenicsx.linalg import petsc_scope
from safem_fenicsx.meanfield import PhasePortrait, phase_portrait, rank_wells, wide_seeds
from safem_fenicsx.meshing import CHECKED_SAMPLES, Preview
from safem_fenicsx.model import Network, System, check_laws, invaders, reduce
from safem_fenicsx.results import POOR, Density

_ALIKE = 0.02  # a phase portrait stands while no propensity, at any scale, changes by more
_PROBES = 200  # samples at which that is judged, and as many states of every scale
_NODES = 6  # earlier solutions that a first guess is extrapolated from
_STEADIEST = 200  # the most that extrapolating may magnify their errors by


def can_serve_others(preview: Preview, outcome: Outcome[StationarySolution]) -> bool:
    """Whether a full solve is fit to be a reference.

    A mesh that the user fixed is placed anew for each value, as ``solve`` would place it. So are
    counted states, since a value may change which can be reached. Of the preview's warnings, only
    the one that a species can be lost holds for other values.
    """
    doubts = len(preview.warnings) - bool(preview.portrait.absorbing)
    problem = outcome.attempt.discretisation.problem
    plain = bool(problem.settings.adapt) and not problem.counted.any()
    return plain and not outcome.warnings and doubts <= 0


class Reference:
    """Solves on the cells of a full solve, while those meet the tolerance. Collective.

    If the choice of what to count is ``automatic``, they must also give what can be trusted.
    """

    def __init__(self, preview: Preview, reusable: Discretisation, *, automatic: bool) -> None:
        self._automatic = automatic
        self._preview, self._cells, self._problem = preview, reusable, reusable.problem
        self._portraits = [(self._problem.system, preview.portrait)]
        self._solutions: dict[float, dict[int, Function]] = {}

    def solve(self, network: Network, value: float) -> tuple[Density, PhasePortrait] | None:
        """The density of the network, whose parameter has this value; None if the cells fail."""
        first = self._problem
        with stopwatch() as timings:
            with stage("model"):
                if invaders(network) != invaders(first.network):
                    return None
                system = reduce(network, coordinates=first.system.coordinates)
                if not self._has_same_domain(system):
                    return None
                check_laws(system, thinned(self._preview.points, CHECKED_SAMPLES))
            with stage("starts"):
                portrait = self._portrait(system)
                wells = self._wells(system, portrait)
            if wells is None:
                return None
            if len(wells) == len(self._preview.wells) == 1:
                wells = self._preview.wells  # the same pin keeps the matrices close
            cells = self._cells.for_problem(
                dataclasses.replace(first, network=network, system=system)
            )
            with within_memory(), petsc_scope(first.comm):
                attempt = attempt_stationary(cells, wells, _extrapolated(self._solutions, value))
        self._solutions[value] = dict(attempt.result.densities)
        if not attempt.error <= first.tol:
            return None
        for message in self._preview.warnings:
            warn(message)
        preview = dataclasses.replace(self._preview, portrait=portrait, samples=None)
        density = conclude(preview, Outcome(attempt), timings)
        doubtful = self._automatic and doubt_of(density.diagnostics) > POOR
        return None if doubtful else (density, portrait)

    def _has_same_domain(self, new: System) -> bool:
        """Whether the equation has the same structure, and no wall at the cells has moved."""
        old = self._problem.system
        same_laws = (old.laws, old.supports) == (new.laws, new.supports)
        met = (walls_reached(self._cells, each) for each in (old, new))
        return same_laws and np.array_equal(old.jumps, new.jumps) and np.array_equal(*met)

    def _portrait(self, system: System) -> PhasePortrait:
        points = self._preview.points
        probes = np.vstack([thinned(points, _PROBES), wide_seeds(system, points, _PROBES)])
        rates = system.propensities(probes)
        for other, portrait in reversed(self._portraits):
            if np.allclose(rates, other.propensities(probes), rtol=_ALIKE, atol=0):
                return portrait
        portrait = on_root(self._problem.comm, lambda: phase_portrait(system))
        self._portraits.append((system, portrait))
        return portrait

    def _wells(self, system: System, portrait: PhasePortrait) -> np.ndarray | None:
        """The wells (w, d) that have weight; None if one of them lies in no cell."""
        if self._covers(portrait):
            return portrait.wells
        if len(self._preview.wells) == len(self._preview.portrait.wells):
            return None
        # The full solve left out a well of no weight. Barriers are too touchy for an old portrait.
        ranking = on_root(
            self._problem.comm,
            lambda: rank_wells(system, phase_portrait(system), self._problem.tol),
        )
        settled = not ranking.notice and self._covers(ranking.portrait)
        return ranking.portrait.wells if settled else None

    def _covers(self, portrait: PhasePortrait) -> bool:
        """Whether the cells hold every well and the ways between them, and no run is needed.

        The error estimate cannot see a well that has appeared outside them.
        """
        if portrait.doomed or portrait.unbounded or portrait.escapes:
            return False
        if portrait.absorbing != self._preview.portrait.absorbing:
            return False
        if portrait.absorbing and self._cells.walls_met(self._problem.system).any():
            return False  # so near to a wall, only runs can tell whether the process survives
        points = np.vstack([portrait.wells, *portrait.cycles, *portrait.paths])
        return bool((self._cells.locate(points) >= 0).all())


def _extrapolated(solutions: dict[float, dict[int, Function]], value: float) -> dict[int, Function]:
    """By degree, the polynomial through the solutions at the nearest values."""
    nodes = np.array(sorted(solutions, key=lambda known: abs(known - value))[:_NODES])
    while len(nodes) > 1:
        others = (np.delete(nodes, i) for i in range(len(nodes)))
        weights = [
            np.prod((value - rest) / (x - rest)) for x, rest in zip(nodes, others, strict=True)
        ]
        if np.abs(weights).sum() < _STEADIEST:
            return {
                degree: field.with_values(
                    np.tensordot(weights, [solutions[x][degree].values for x in nodes], 1)
                )
                for degree, field in solutions[nodes[0]].items()
            }
        nodes = nodes[:-1]
    return {}
