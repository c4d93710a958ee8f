"""The probability current: the net flow of probability along each species.

A reaction with the flow q = α p carries U = q − ½ ν·∇q along its jump ν, as in the weak form. Among
whole counts that is shared out along the states which the jump passes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields import (
    AnyField,
    CountField,
    Field,
    LayeredField,
    Marginals,
    States,
    discrete_of,
    gradient,
    lagrange,
)
from safem_fenicsx.model import Frame, System, in_class

_RICHER = 2  # degrees, which hold a propensity of the second order times the density
_ROUGHER = 1.5  # the error is a degree higher than the part of the density that stands for it
_AT_THE_RIM = 3  # times the mean rates, where a lattice's error lies


@dataclass(frozen=True, eq=False)
class Current:
    """The current of a density, whose errors are those of the equation that was solved.

    Attributes:
        frame: That of the density.
        along: For each coordinate, the molecules that flow in a unit of time, as a density.
        errors: (d,) the L1 error of each.
    """

    frame: Frame
    along: Sequence[AnyField]
    errors: np.ndarray

    @classmethod
    def of(cls, system: System, density: AnyField, time: float, error: float) -> "Current":
        """That of a density with this L1 error, which need not integrate to 1."""
        if isinstance(density, CountField):
            rates = np.nan_to_num(system.propensities(density.states.counts.astype(float), time))
            gain = _AT_THE_RIM * np.abs(density.integrals()) @ rates @ np.abs(system.jumps)
        else:
            flat = density.stacked if isinstance(density, LayeredField) else density
            lower = flat.values.mean(axis=1, keepdims=True)
            if flat.degree > 1:
                lower = flat.of_degree(flat.degree - 1).of_degree(flat.degree).values
            probe = density.with_values(flat.values - lower)
            sizes = [each.absolute_integrals().sum() for each in _currents(system, probe, time)]
            gain = _ROUGHER * np.array(sizes) / max(probe.absolute_integrals().sum(), 1e-300)
        return cls(Frame.of(system), _currents(system, density, time), error * gain)

    def at(self, name: str, names: Sequence[str], points: np.ndarray) -> np.ndarray:
        """(...) that along one species, at counts (..., k) of independent ones."""
        rows = points.reshape(-1, len(names))
        values = Marginals(self._along(name))(*self.frame.map_to(names), rows)
        return values.reshape(points.shape[:-1])[()]

    def error(self, name: str) -> float:
        """Its L1 error."""
        return float(np.abs(self.frame.map_to([name])[0][0]) @ self.errors)

    def _along(self, name: str) -> AnyField:
        row = self.frame.map_to([name])[0][0]
        return self.along[0].with_values(np.tensordot(row, [each.values for each in self.along], 1))


def _currents(system: System, density: AnyField, time: float) -> list[AnyField]:
    counted, (rich, points, states) = discrete_of(density), _richer(density)
    rates = np.nan_to_num(system.propensities(points, time), posinf=0.0)
    total = np.zeros((system.dimension, *rich.values.shape))

    def carried(jump: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Add a flow (cells, nodes) along a jump to the total. Returns it where it arrives."""
        if jump[~counted].any():
            flat = rich.stacked if isinstance(rich, LayeredField) else rich
            flow = flow - gradient(flat.with_values(flow)) @ jump[~counted] / 2  # type: ignore[arg-type]
        passed, arrived = _passed(system, states, counted, jump, flow.reshape(len(states), -1))
        total[:] += np.multiply.outer(jump, passed.reshape(flow.shape))
        return arrived

    whole = [burst for burst in system.bursts if burst.step[counted].any()]
    stand_ins = [k for burst in whole for k in burst.stand_ins]
    for k in np.setdiff1d(np.arange(len(system.jumps)), stand_ins):
        carried(system.jumps[k], rates[..., k] * rich.values)
    for burst in whole:
        begun = rates[..., list(burst.stand_ins)].sum(axis=-1) / burst.share * rich.values
        going = _going_on(states, burst.step[counted], burst.mean, carried(burst.first, begun))
        carried(burst.step, going.reshape(begun.shape))
    return [rich.with_values(values) for values in total]


def _richer(density: AnyField) -> tuple[AnyField, np.ndarray, States]:
    """The same at a higher degree; the counts (cells, nodes, d) at its nodes; and its states."""
    if isinstance(density, CountField):
        counts = density.states.counts
        return (
            density.with_values(density.values[:, :1]),
            counts[:, None].astype(float),
            density.states,
        )
    flat = density.stacked if isinstance(density, LayeredField) else density
    rich = flat.of_degree(flat.degree + _RICHER)
    places = rich.mesh.points(lagrange(rich.mesh.dimension, rich.degree).points)
    if isinstance(density, Field):
        return rich, places, States(np.zeros((1, 0), dtype=np.int64))
    cells, nodes, _ = places.shape
    points = density.points(np.arange(cells).repeat(nodes), places.reshape(cells * nodes, -1))
    layered = LayeredField(density.discrete, density.states, density.mesh, rich.degree, rich.values)
    return layered, points.reshape(cells, nodes, -1), density.states


def _passed(
    system: System, states: States, counted: np.ndarray, jump: np.ndarray, flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A flow (S, k) from each state as its mean over the way of a jump, and at the jump's end."""
    move = np.rint(jump[counted]).astype(np.int64)
    if not move.any():
        return flow, flow
    steps, jumps = math.gcd(*move.tolist()), system.jumps[:, counted]
    steps = next(
        n for n in range(steps, 0, -1) if not steps % n and in_class(jumps, move[None] // n)[0]
    )
    origins, passed = np.flatnonzero(states.after(move) >= 0), np.zeros_like(flow)
    for step in range(steps + 1):
        ends, there = states.after(move // steps * step)[origins], np.zeros_like(flow)
        there[ends[ends >= 0]] = flow[origins[ends >= 0]]
        passed += there / steps / (2 if step in (0, steps) else 1)
    return passed, there


def _going_on(states: States, step: np.ndarray, mean: float, begun: np.ndarray) -> np.ndarray:
    """(S, k) the flow of the bursts that add a further molecule to each state."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    ends, chance = states.after(step), mean / (1 + mean)
    origins, size = np.flatnonzero(ends >= 0), len(states)
    onward = sparse.csc_array(
        (np.full(len(origins), chance), (ends[origins], origins)), (size, size)
    )
    return chance * splu(sparse.csc_matrix(sparse.identity(size) - onward)).solve(begun)
