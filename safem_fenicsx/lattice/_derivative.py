"""The derivative of the stationary distribution by a parameter, on a lattice."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from safem_fenicsx._errors import NotCountableError
from safem_fenicsx.discretisation import Problem, Stencil
from safem_fenicsx.fields import CountField, States
from safem_fenicsx.lattice._graph import Graph, graph_of
from safem_fenicsx.lattice._space import CountSpace, applied
from safem_fenicsx.linalg import Mixture, Pinned, stationary_slope
from safem_fenicsx.model import System
from safem_fenicsx.results import Slope

_READING_STEP = 1e-6  # the relative change over which a result takes its differences
_SLIGHT = 1e-2  # of the tolerance


def derivatives(
    problem: Problem, space: CountSpace, K: Pinned, wells: Mixture, stencils: Sequence[Stencil]
) -> tuple[list[CountField], list[Slope]]:
    """As ``Discretisation.derivatives``. Each costs one more solve per well. Collective."""
    graph = graph_of(problem.system, space.graph.states, idle_too=True)
    density, integrals = space.field(wells.unknowns).normalised(), space.cell_loads()
    held, closed = density.values.ravel()[graph.sources], graph.rim[graph.rates[graph.rim] == 0]
    fields, slopes = [], []
    for stencil in stencils:
        changes = rate_slopes(graph, stencil)
        flows = np.abs(changes * held)
        if flows[closed].sum() > _SLIGHT * problem.tol * flows.sum():
            raise _refusal(stencil, "it opens states that no reaction reaches at this value")
        if _moves_a_wall(stencil, density, _SLIGHT * problem.tol):
            raise _refusal(stencil, "it sets a total or a wall, which moves by whole molecules")
        loads = np.array([applied(graph, changes, part) for part in wells.parts])
        fields.append(space.field(stationary_slope(K, wells, loads, integrals, 0 * integrals)))
        slopes.append(_slope(stencil, density, fields[-1]))
    return fields, slopes


def rate_slopes(graph: Graph, stencil: Stencil) -> np.ndarray:
    """(e,) the derivatives of the edges' rates."""
    own = {burst.stand_ins for burst in graph.system.bursts}

    def rates(system: System) -> np.ndarray:
        # A burst of mean zero has no stages. To first order its stand-ins are exact.
        bursts = tuple(burst for burst in system.bursts if burst.stand_ins in own)
        return graph.rates_of(dataclasses.replace(system, bursts=bursts))

    return stencil.slope(rates)


def beside_walls(system: System, states: States) -> np.ndarray:
    """(n, w) which states lie within a jump of which of ``System.walls``."""
    normals, offsets = system.walls
    return states.counts @ normals.T + offsets < np.abs(system.jumps @ normals.T).max(axis=0)


def _moves_a_wall(stencil: Stencil, density: CountField, negligible: float) -> bool:
    met = density.absolute_integrals() @ beside_walls(stencil.system, density.states) > negligible
    own = np.column_stack(stencil.system.walls)[met]
    others = (np.column_stack(system.walls) for system in stencil.systems)
    return not all((own[:, None] == walls).all(axis=2).any(axis=1).all() for walls in others)


def _refusal(stencil: Stencil, cause: str) -> NotCountableError:
    return NotCountableError(
        f"The distribution of whole counts has no derivative by {stencil.name} at "
        f"{stencil.value:g}: {cause}. Name the other parameters, or compare distributions with "
        "safem.sweep."
    )


def _slope(stencil: Stencil, density: CountField, field: CountField) -> Slope:
    offsets = stencil.slope(lambda system: system.species_offset)
    step = _READING_STEP / max(field.absolute_integrals().sum(), np.abs(offsets).max(), 1e-100)
    centred, changes = density.states.counts - density.moments()[0], field.integrals()
    mean, covariance = changes @ centred, (centred.T * changes) @ centred
    own = field.with_values(field.values[:, :1])
    return Slope(stencil.name, stencil.value, own, None, offsets, mean, covariance, step)
