"""How far a hybrid density may be from the master equation's distribution."""

import numpy as np

from safem_fenicsx.fem.hybrid._defect import whole_states
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fields import LayeredField, draw_with_cells, layered_moments
from safem_fenicsx.model import switches
from safem_fenicsx.results import (
    GOOD,
    MOST_STATES,
    Trust,
    distance_on,
    stopped_by,
    stuck_share,
    wall_heights,
    wall_mass,
    with_measurement,
)

_DRAWS = 8192  # that stand for a density, so that a probability of 1% is known to a tenth
_LONG = 4  # states along a counted species, from which it costs a solve as a dimension does


def judge_layers(
    layers: Layers,
    density: LayeredField,
    jumps: float,
    *,
    error: float,
    stationary: bool,
    lasting: bool,
    time: float = 0.0,
    wells: float | None = None,
    unjudged: str | None = None,
) -> Trust:
    """Judge a density. Not collective.

    Args:
        layers: Its cells.
        density: It may have negative values.
        jumps: The L1 change that the dropped terms of the jumps make.
        error: That of the solve, which is no fault of the equation.
        stationary: Whether it is the null vector, which the master equation's can be compared with.
        lasting: Whether it is of the long run, with or without exits.
        time: Otherwise, its time.
        wells: ``Trust.wells``.
        unjudged: ``Trust.unjudged``.
    """
    system, counted, positive = layers.moves.system, layers.moves.counted, density.cut_off()
    cells, places = draw_with_cells(positive.stacked, _DRAWS, np.random.default_rng(0))
    points, weights = density.points(cells, places), np.full(_DRAWS, 1 / _DRAWS)
    heights = wall_heights(system, points)
    inexact = system.walls[0][:, ~counted].any(axis=1)  # the walls of counts alone are exact
    heights[:, ~inexact] = np.inf
    walls, wall = wall_mass(system, points, weights, heights)
    # What piles up within a molecule of a wall belongs on the wall, and is not in its place at all.
    piled = (weights @ (heights < 1) - weights @ ((heights >= 1) & (heights < 2))).max()
    stuck, worst = stuck_share(system, *layered_moments(positive), inexact) if lasting else (0.0, 0)
    if stuck > max(piled, walls):
        wall = stopped_by(system, worst, points[[heights[:, worst].argmin()]])
        stationary &= 2 * stuck < GOOD  # the mesh may stop short of what that wall holds
    trust = Trust(
        jumps=float(min(jumps + _on_steps(layers, points, time), 2.0)),
        walls=walls,
        wall=wall,
        amplified=float(2 * max(piled, stuck)),
        wells=wells,
        unjudged=unjudged,
    )

    def measure() -> float | None:
        axes = layers.mesh.dimension + np.count_nonzero(
            np.ptp(layers.states.counts, axis=0) >= _LONG
        )
        most = MOST_STATES[min(axes, max(MOST_STATES))]
        states = whole_states(layers, density, system.initial, most)
        return None if states is None else distance_on(states, states.values(positive.stacked))

    return with_measurement(trust, measure if stationary else None, error, stepped=layers.stepped)


def _on_steps(layers: Layers, points: np.ndarray, time: float) -> float:
    """The share of the points (n, d) within half a molecule of where a law jumps."""
    system, counted = layers.moves.system, layers.moves.counted
    if not layers.stepped:
        return 0.0
    tests = tuple(test for law in system.laws for test in switches(law))
    halves = np.eye(len(counted))[~counted, None] / 2
    ahead, behind = (system.evaluate(tests, points + each, time) for each in (halves, -halves))
    return float((ahead != behind).any(axis=(0, 2)).mean())
