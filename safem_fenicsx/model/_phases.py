"""The networks that are in force between the events of one."""

from collections.abc import Iterator, Mapping

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._events import Change, timed_events
from safem_fenicsx.model._network import Network, network_after


def phases(
    network: Network, moved: Mapping[int, Mapping[str, float]] | None = None
) -> Iterator[tuple[Change, Network]]:
    """Each event in turn, with the network that it leaves.

    Its initial counts are those before as the event changes them, which gives it the right
    conserved totals. Under an event's number, ``moved`` may say how far reactions have taken them.
    """
    current = network.before_events()
    for number, (time, event) in enumerate(timed_events(network)):
        change = Change.of(network, current, time, event)
        way = (moved or {}).get(number, {})
        met = {name: current.initial[name] + way.get(name, 0.0) for name in current._varying}
        current = network_after(change, current, change.of_counts(met))
        yield change, current


def in_force(network: Network, time: float, counts: Mapping[str, float]) -> Network:
    """The network without events that holds at a time, when it has some counts by species."""
    if not isinstance(network, Network):
        return network
    current, moved = network.before_events(), False
    for when, event in timed_events(network):
        if when <= time:
            change = Change.of(network, current, when, event)
            moved |= bool(change.formulas)
            current = network_after(change, current, counts if moved else None)
    return current


def require_counts(change: Change, counts: Mapping[str, np.ndarray], network: Network) -> None:
    """Refuse counts after an event that are undefined, or beyond the walls of the network."""
    for name in change.formulas.keys() & counts.keys():
        lower, upper = network.walls.get(name, (0.0, np.inf))
        wrong = np.extract(~((counts[name] >= lower) & (counts[name] <= upper)), counts[name])
        if len(wrong) or not np.isfinite(counts[name]).all():
            raise ModelError(
                f"The event {change.event} can leave {name} at {(*wrong, np.inf)[0]:g}, which is "
                f"no count that it may have. Keep it within its walls, as in 'max({name} - 5, 0)'."
            )
