"""Where and when an evolution starts."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError, holding_warnings, warn
from safem_fenicsx._parallel import communicator, shared_failure
from safem_fenicsx._settings import Settings, require_plain
from safem_fenicsx.analysis.evolution._deposits import NEGLIGIBLE, Portion, pooled
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._mesh_densities import mass_beyond_walls, signed_moments
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.discretisation import (
    Discrete,
    Problem,
    checked_discrete,
    pose,
    reduce_counting,
    require_agreement,
)
from safem_fenicsx.model import (
    Network,
    System,
    acting_channels,
    in_force,
    listed,
    quoted,
    starting_at,
)
from safem_fenicsx.results import Density, field_of, joint_of

Start = Density | Mapping[str, float] | Literal["stationary"] | None

_INSTANT = 1e-100  # nothing happens in less time than this, and the steps would underflow
_STRAY = 1e-3  # of a start's probability, which may lie beyond the walls
_ROUNDING = 1e-9  # of a conserved total, and of the whole probability
_STATIONARY_ONLY = ("starts", "T", "Q", "B", "samples")


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """A checked question. The clock of ``problem.system`` starts at ``origin``.

    Attributes:
        problem: The problem.
        system: The network on the user's clock.
        origin: The time of the start, on that clock.
        times: The times as the user gave them.
        living: The probability that is not absorbed at the start.
        absorbed: The rest, if there is any.
        start: The density that they come from, if any.
    """

    problem: Problem
    system: System
    origin: float
    times: np.ndarray
    living: LivingPart
    absorbed: Portion | None
    start: Density | None = None

    @property
    def distinct(self) -> np.ndarray:
        """The times in increasing order, without repeats."""
        return np.unique(self.times)

    @property
    def wanted(self) -> np.ndarray:
        """The same on the problem's clock."""
        spans = self.distinct - self.origin
        return np.where(spans < _INSTANT, 0.0, spans)


class RevivalError(SafemError):
    """A start's absorbed probability would move on, and cannot be followed."""


def pose_evolution(
    network: Network,
    times: Any,
    start: Start,
    discrete: Discrete,
    tol: float | None,
    seed: int,
    settings: Settings | None,
    comm: MPI.Intracomm | None,
    origin: float = 0.0,
) -> InitialValueProblem:
    """Check the arguments of ``evolve``, whose clock starts at ``origin`` unless a density says.

    The question is of the network that is in force then. Collective.
    """
    comm = communicator(comm)
    with shared_failure(comm):
        require_plain("times", times)
        require_plain("start", start)
        if not isinstance(start, Density | Mapping | None):
            raise SafemError(
                'start must be a density, a dict of counts or "stationary", not '
                f"{quoted(start) if isinstance(start, str) else 'a ' + type(start).__name__}. "
                "To go on from an evolution, pass its last density."
            )
        origin = (start.time or 0.0) if isinstance(start, Density) else origin
        times = checked_times(times, origin)
        if isinstance(start, Mapping) and isinstance(network, Network):
            network = network.replace(initial=start)
        if isinstance(start, Density) and start.time is not None:
            network = in_force(network, origin, start.mean)
        elif isinstance(network, Network):
            network = network.before_events()
        reduction = _reduction(network, start, checked_discrete(discrete))
    problem = pose(network, tol, seed, settings, comm, discrete=discrete, **reduction)
    place = (
        joint_of(start).mean.tobytes()
        if isinstance(start, Density)
        else problem.system.initial.tobytes()
    )
    require_agreement(comm, (times.tobytes(), place), "times or starts")
    unused = [name for name in _STATIONARY_ONLY if getattr(problem.settings, name) is not None]
    if unused:
        raise SafemError(
            f"evolve makes its own runs, so it has no use for {listed(unused)}. Leave that unset; "
            "start= sets where the density begins."
        )
    system = problem.system
    living, absorbed = LivingPart(0.0, system.initial), None
    if isinstance(start, Density):
        living, absorbed = _from_density(system, start)
    shifted = dataclasses.replace(problem, system=starting_at(system, origin) if origin else system)
    density = start if isinstance(start, Density) else None
    return InitialValueProblem(shifted, system, origin, times, living, absorbed, density)


def require_settled(schedule: Schedule, absorbed: Portion, points: np.ndarray, tol: float) -> None:
    """Refuse a start whose absorbed probability would move on. Only its moments are known."""
    states = [one.nearest(points) for one in schedule.absorbing]
    settled = all(schedule.is_inert(at[schedule.system.allows(at)]).all() for at in states)
    if absorbed.mass > NEGLIGIBLE * tol and not (states and settled):
        raise RevivalError(
            f"{absorbed.mass:.2g} of the start's probability is absorbed, and would not stay put "
            "in this network. Evolve from before it was absorbed, with all the times in one call."
        )


def warn_if_absorbed(schedule: Schedule, point: np.ndarray) -> None:
    """Warn of exact counts that are absorbed, if other species live on there."""
    if schedule.absorbs(point) and not schedule.is_inert(point[None])[0]:
        system = schedule.system
        scarce = (system.counts(point) < 1) & system.species_matrix.any(axis=1)
        lost = [system.species[i] for i in np.flatnonzero(scarce)]
        warn(
            f"The start is already absorbed: {listed(lost or system.species, 'or')} can "
            "never change. So there is no density, and the moments come from runs. Give that "
            "species a count with initial=, or hold it with fixed=."
        )


def checked_times(times: Any, origin: float) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(times))
    except ValueError:
        values = np.empty(0)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not len(values):
        raise SafemError(f"times must be a list of one or more numbers, not {times!r:.60}.")
    wrong = values[~(np.isfinite(values) & (values >= origin))]
    if len(wrong):
        remedy = "The clock goes on from the start's time." if origin else "solve gives the limit."
        raise SafemError(
            f"times must be finite, and no earlier than {origin:g}, but one is {wrong[0]:g}. "
            + (remedy if origin or wrong[0] > 0 else "Leave it out.")
        )
    return values.astype(float)


def _reduction(network: Network, start: Start, discrete: Discrete) -> dict[str, Any]:
    """Products that only accumulate are kept, unless the start or the dimension rules it out."""
    coordinates = start.coordinates if isinstance(start, Density) else None

    def reduced(counted: Discrete, **question: bool) -> System:
        keywords: dict[str, Any] = {"coordinates": coordinates, **question}
        with holding_warnings():  # posing the problem gives them
            return reduce_counting(network, counted, Settings(), **keywords)[0]

    try:
        # Products multiply the states, so they are not what a lattice is chosen for.
        reduced(() if discrete == "auto" else discrete, keep_products=True)
    except ModelError as refusal:
        try:
            aside = reduced(discrete, from_start=True).set_aside
        except SafemError:
            if isinstance(start, Density):
                raise _unsuited(network, start, refusal) from None
            aside = ()
        if aside and coordinates:
            warn(f"The start does not hold {listed(aside)}, so the evolution leaves it out too.")
        if aside:
            return {"coordinates": coordinates}
    return {"keep_products": True, "coordinates": coordinates}


def _unsuited(network: Network, start: Density, refusal: ModelError) -> SafemError:
    _require_still_constant(network, start)
    return SafemError(
        f"The start is a density of {listed(start.coordinates)}, which does not suit this "
        f"network. {refusal}"
    )


def _require_still_constant(network: Network, start: Density) -> None:
    """Refuse a start that has no spread in a species which this network changes."""
    if not isinstance(network, Network):
        return
    frame = joint_of(start).frame
    changed = {name for c in acting_channels(network, start.coordinates) for name, _ in c.change}
    if freed := [s for s in frame.species if s in changed and not frame.independent([s])]:
        raise SafemError(
            f"The start has {listed(freed)} constant, which this network changes, and a density "
            "cannot gain a dimension. Give start= a dict of counts. Or evolve one network from "
            "the beginning, with an event that switches the rate on, as in "
            "events=[Event(time=50, set={'k': 2})]."
        ) from None


def _from_density(system: System, start: Density) -> tuple[LivingPart, Portion | None]:
    frame = joint_of(start).frame
    real = [row for row, name in enumerate(system.species) if name not in system.observables]
    rows = [row for row in real if system.species[row] in frame.species]
    matrix, offset = frame.map_to([system.species[row] for row in rows])
    # A constant that the start does not hold keeps its initial count.
    if system.species_matrix[np.setdiff1d(real, rows)].any() or not (
        np.allclose(matrix, system.species_matrix[rows])
        and np.allclose(offset, system.species_offset[rows], rtol=_ROUNDING)
    ):
        raise SafemError(
            "The start has other species or other conserved totals than the network. Give the "
            "network the reactions and the initial counts of the one that the start came from."
        )
    whole = Portion(1.0, *joint_of(start).moments_of(system.coordinates))
    if not whole.covariance.any():
        if not system.allows(whole.mean):
            raise SafemError("The start lies beyond a wall of the network. Move the wall.")
        return LivingPart(0.0, whole.mean), None
    alive, field = 1 - start.absorbed, field_of(start).normalised()
    beyond = mass_beyond_walls(system, field)
    if beyond > _STRAY:
        raise SafemError(f"{beyond:.2g} of the start lies beyond a wall of the network. Move it.")
    living = LivingPart(0.0, field.with_values(alive * field.values), alive)
    if start.absorbed < _ROUNDING:
        return living, None
    return living, pooled([whole, Portion(-alive, *signed_moments(field))])
