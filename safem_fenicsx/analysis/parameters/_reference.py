"""A full solve whose mesh, forms and factorisations serve networks with nearby values."""

import dataclasses

import numpy as np

from safem_fenicsx._errors import warn
from safem_fenicsx._parallel import on_root
from safem_fenicsx._progress import stage, stopwatch
from safem_fenicsx.analysis._adapt import Attempt, Outcome
from safem_fenicsx.analysis._stationary import Solution, climb, conclude
from safem_fenicsx.discretisation._problem import Problem, within_memory
from safem_fenicsx.fem.estimates._degrees import compared_degrees
from safem_fenicsx.fem.solvers._hierarchy import factorisations
from safem_fenicsx.fem.solvers._reuse import Reuse
from safem_fenicsx.fields import Field, touching
from safem_fenicsx.linalg._lifetimes import petsc_scope
from safem_fenicsx.meanfield import PhasePortrait, phase_portrait, rank_wells, wide_seeds
from safem_fenicsx.meshing import Preview
from safem_fenicsx.model import Network, System, check_laws, invaders, reduce
from safem_fenicsx.results import Density

_ALIKE = 0.02  # a survey stands while no propensity, at any scale of counts, changes by more
_NODES = 6  # earlier solutions that a first guess is extrapolated from


class Anchor:
    """Solves on the mesh of a full solve, while that meets the tolerance. Collective; close it."""

    def __init__(self, problem: Problem, preview: Preview, outcome: Outcome[Solution]) -> None:
        self._study, self._preview, self._outcome = problem, preview, outcome
        self._mesh = outcome.meshed.simplices
        self._reuse = Reuse(roomy=problem.fits(4 * len(self._mesh.cells)))
        self._surveys = [(problem.system, preview.portrait)]
        self._solutions: dict[float, dict[int, Field]] = {}

    def solve(self, network: Network, value: float) -> tuple[Density, PhasePortrait] | None:
        """The density of the network, whose parameter has this value; None if the mesh fails."""
        first, meshed = self._study, self._outcome.meshed
        # A mesh that the user fixed is placed anew for each value, as solve would place it. Of
        # the scout's warnings, only the one that a species can be lost holds for other values.
        doubts = len(self._preview.warnings) - bool(self._preview.portrait.absorbing)
        if not first.settings.adapt or self._outcome.warnings or doubts > 0:
            return None
        with stopwatch() as timings:
            with stage("model"):
                if invaders(network) != invaders(first.network):
                    return None
                system = reduce(network, coordinates=first.system.coordinates)
                problem = dataclasses.replace(first, network=network, system=system)
                if not self._has_same_domain(system):
                    return None
                points = self._preview.points
                check_laws(system, points[:: 1 + len(points) // 20_000])
            with stage("starts"):
                portrait = self._portrait(system)
                wells = self._wells(system, portrait)
            if wells is None:
                return None
            attempt = self._attempt(problem, wells, value)
        if not attempt.error <= problem.tol:
            return None
        for message in self._preview.warnings:
            warn(message)
        preview = dataclasses.replace(self._preview, portrait=portrait, samples=None)
        return conclude(problem, preview, Outcome(attempt, meshed, 1, ()), timings), portrait

    def close(self) -> None:
        """Free the matrices and factorisations."""
        self._reuse.close()

    def _attempt(self, problem: Problem, wells: np.ndarray, value: float) -> Attempt[Solution]:
        meshed, degrees, fields = self._outcome.meshed, compared_degrees(problem.degree), {}
        if len(wells) == len(self._preview.wells) == 1:
            wells = self._preview.wells  # the same pin keeps the matrices close
        rungs = factorisations(problem, meshed, wells, degrees, reused=False, earlier=self._reuse)
        guesses = _extrapolated(self._solutions, value)
        with within_memory(), petsc_scope(problem.comm):
            attempt = climb(
                problem, meshed, rungs, lambda _, K, p, __: fields.update({p.degree: p}), guesses
            )
        self._solutions[value] = fields
        return attempt

    def _has_same_domain(self, new: System) -> bool:
        """Whether the equation has the same structure, and no wall on the mesh has moved."""
        old = self._study.system
        if (old.laws, old.supports, old.jumps.tolist()) != (
            new.laws,
            new.supports,
            new.jumps.tolist(),
        ):
            return False
        met = (np.column_stack(s.walls)[touching(s, self._mesh).any(axis=0)] for s in (old, new))
        return np.array_equal(*met)

    def _portrait(self, system: System) -> PhasePortrait:
        comm = self._study.comm
        points = self._preview.points
        everywhere = wide_seeds(system, points, 200)
        probes = np.vstack([points[:: 1 + len(points) // 200], everywhere])
        rates = system.propensities(probes)
        for other, portrait in reversed(self._surveys):
            if np.allclose(rates, other.propensities(probes), rtol=_ALIKE, atol=0):
                return portrait
        self._surveys.append((system, on_root(comm, lambda: phase_portrait(system))))
        return self._surveys[-1][1]

    def _wells(self, system: System, portrait: PhasePortrait) -> np.ndarray | None:
        """The wells (w, d) that have weight; None if one of them is not on the mesh."""
        if self._covers(portrait):
            return portrait.wells
        if len(self._preview.wells) == len(self._preview.portrait.wells):
            return None
        # The full solve left out a well of no weight. Barriers are too touchy for an old survey.
        ranking = on_root(self._study.comm, lambda: rank_wells(system, phase_portrait(system)))
        settled = not ranking.notice and self._covers(ranking.portrait)
        return ranking.portrait.wells if settled else None

    def _covers(self, portrait: PhasePortrait) -> bool:
        """Whether the mesh holds every well and the ways between them, and no run is needed.

        The error estimate cannot see a well that has appeared outside the mesh.
        """
        if portrait.doomed or portrait.unbounded or portrait.escapes:
            return False
        if portrait.absorbing != self._preview.portrait.absorbing:
            return False
        if portrait.absorbing and touching(self._study.system, self._mesh).any():
            return False  # so near to a wall, only runs can tell whether the process survives
        points = np.vstack([portrait.wells, *portrait.cycles, *portrait.paths])
        return bool((self._outcome.attempt.result.field.locate(points)[0] >= 0).all())


def _extrapolated(solutions: dict[float, dict[int, Field]], value: float) -> dict[int, Field]:
    """By degree, the polynomial through the solutions at the nearest values."""
    nodes = np.array(sorted(solutions, key=lambda known: abs(known - value))[:_NODES])
    while len(nodes) > 1:
        others = (np.delete(nodes, i) for i in range(len(nodes)))
        weights = [
            np.prod((value - rest) / (x - rest)) for x, rest in zip(nodes, others, strict=True)
        ]
        if np.abs(weights).sum() < 200:
            return {
                degree: field.with_values(
                    np.tensordot(weights, [solutions[x][degree].values for x in nodes], 1)
                )
                for degree, field in solutions[nodes[0]].items()
            }
        nodes = nodes[:-1]
    return {}
