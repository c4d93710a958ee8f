"""Which species and reactions a question about a network involves."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError, UnboundedGrowthError
from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model._conservation import dependencies, earliest_independent, rank_exceeds
from safem_fenicsx.model._events import events_refusal
from safem_fenicsx.model._idle import acting_channels, invaders
from safem_fenicsx.model._names import listed, quoted
from safem_fenicsx.model._network import Network
from safem_fenicsx.model._reaction import Side
from safem_fenicsx.model.formulas._expression import names
from safem_fenicsx.model.formulas._parser import condition_names


class Involved(NamedTuple):
    """The part of a network that matters.

    Attributes:
        channels: The reactions that can act.
        needed: The species that a rate reads, that can fall, or that were asked for.
    """

    channels: list[Channel]
    needed: set[str]


class Essentials(NamedTuple):
    """The species to solve for, the reactions that change them, and the products set aside."""

    species: tuple[str, ...]
    channels: list[Channel]
    set_aside: tuple[str, ...]

    @property
    def independent(self) -> tuple[str, ...]:
        """The earliest species that determine all the others."""
        return earliest_independent(self.species, changes_of(self.channels))


def changes_of(channels: list[Channel]) -> list[Side]:
    """What each reaction adds to the species."""
    return [channel.change for channel in channels]


def involved_in(
    network: Network,
    *,
    keep_products: bool = False,
    coordinates: Sequence[str] | None = None,
    starts: object = None,
    from_start: bool = False,
) -> Involved:
    """What matters for the question that these arguments of ``reduce`` describe."""
    if not isinstance(network, Network):
        raise ModelError(
            f"Expected a Network, not {quoted(network)}. Build one, take one from "
            "safem_fenicsx.models, or read a file with load_model."
        )
    if network.events:
        raise events_refusal(network)
    displaced = _displaced(network, starts)
    if coordinates is None and not (from_start or keep_products):
        displaced |= invaders(network)
    if coordinates is None and _rows_need_more(network, keep_products, displaced, starts):
        displaced = frozenset(network._varying)
    return _involved(network, keep_products, coordinates or (), displaced)


def independent_species(network: Network, most: int, **question: Any) -> tuple[str, ...] | None:
    """As many species as ``reduce`` would keep with these keywords, at a small part of its cost.

    None once it is clear that there are more than ``most``.
    """
    involved = involved_in(network, **question)
    if rank_exceeds(involved.needed, changes_of(involved.channels), most):
        return None
    return essentials(network, involved).independent


def any_coordinates(network: Network) -> tuple[str, ...]:
    """The earliest independent species, were every reaction to fire."""
    return earliest_independent(network._varying, changes_of(list(network._channels)))


def names_a_product(network: Network, conditions: Sequence[str], starts: object = None) -> bool:
    """Whether a condition reads a species that ``reduce`` would set aside or refuse."""
    if not isinstance(network, Network):
        return False
    try:
        aside = essentials(
            network, _involved(network, False, (), _displaced(network, starts))
        ).set_aside
    except UnboundedGrowthError:
        return True
    return any(name in aside for text in conditions for name in condition_names(text))


def essentials(network: Network, involved: Involved) -> Essentials:
    """Set aside the species that are neither needed nor tied to those that are."""
    channels, needed = involved
    products = [name for name in network._varying if name not in needed]
    others = [name for name in network._varying if name in needed]
    links = dependencies(others + products, changes_of(channels)) if products else {}
    aside = dict.fromkeys(
        name for name in products if not needed.issuperset(links.get(name, [name]))
    )
    channels = [c for c in channels if any(name not in aside for name, _ in c.change)]
    if not channels:
        raise UnboundedGrowthError(
            f"{listed(aside)} can only grow, without bound, so there is no stationary density. "
            "Add a reaction that removes it, or follow it in time with evolve."
        )
    species = tuple(name for name in network._varying if name not in aside)
    return Essentials(species, channels, tuple(aside))


def _involved(
    network: Network, keep_products: bool, wanted: Sequence[str], displaced: Collection[str]
) -> Involved:
    channels = acting_channels(network, {*wanted, *displaced})

    def too_few() -> bool:
        return bool(wanted) and not rank_exceeds(wanted, changes_of(channels), len(wanted) - 1)

    if too_few():  # an invader may be among the species that these coordinates eliminate
        channels = acting_channels(network, {*wanted, *displaced, *invaders(network)})
    if keep_products and too_few():
        # A density that is spread already can be carried on where nothing moves any more.
        channels = [channel for channel in network._channels if channel.change]
    if not channels:
        raise ModelError(
            "No reaction changes any species, so there is nothing to solve. Check the equations "
            "and which species are fixed."
        )
    read = {name for channel in channels for name in names(channel.law)}
    # The rest are products that affect nothing and never fall.
    needed = read | {*wanted} | {name for c in channels for name, change in c.change if change < 0}
    needed |= {name for name, (_, upper) in network.walls.items() if upper < np.inf}
    needed |= {*network._varying} if keep_products else set()
    return Involved(channels, needed)


def _displaced(network: Network, starts: object) -> frozenset[str]:
    """The species that some start gives another count than the initial one."""
    rows, initial = starts if isinstance(starts, list | tuple) else [starts], network.initial
    return frozenset(
        name
        for row in rows
        if isinstance(row, Mapping)
        for name, count in row.items()
        if name in initial and not np.array_equal(count, initial[name])
    )


def _rows_need_more(
    network: Network, keep_products: bool, displaced: Collection[str], starts: object
) -> bool:
    """Whether starts are rows with a column for each species that other counts would set free."""
    rows = starts if isinstance(starts, list | tuple) else [starts]
    rows = [row for row in rows if not isinstance(row, Mapping | None)]

    def dimension(unknown: Collection[str]) -> int:
        return len(essentials(network, _involved(network, keep_products, (), unknown)).independent)

    try:
        width = np.array(rows, dtype=float).shape[-1]
        return width > 1 and dimension(displaced) < width == dimension(network._varying)
    except (TypeError, ValueError, OverflowError, SafemError):  # refused later, with the cause
        return False
