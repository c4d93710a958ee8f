"""From a network to its independent coordinates."""

import contextlib
import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from safem_fenicsx._errors import ModelError, SafemError, UnboundedGrowthError, warn
from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model._conservation import rank_exceeds, row_basis, stoichiometry
from safem_fenicsx.model._idle import acting_channels, invaders
from safem_fenicsx.model._names import listing, quoted, suggestion
from safem_fenicsx.model._network import Network
from safem_fenicsx.model._reaction import Side
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import Tree, number
from safem_fenicsx.model.formulas._parser import condition_names
from safem_fenicsx.model.formulas._simplify import simplified
from safem_fenicsx.model.reduction import _walls
from safem_fenicsx.model.reduction._law_checks import check_start, consumed_at_zero
from safem_fenicsx.model.reduction._laws import Constants, linear_form, linear_tree
from safem_fenicsx.model.reduction._long_run import long_run_counts
from safem_fenicsx.model.reduction._system import System
from safem_fenicsx.model.reduction._thresholds import without_slivers

_LARGEST_RANK_NAMED = 12


def reduce(
    network: Network,
    *,
    keep_products: bool = False,
    coordinates: Sequence[str] | None = None,
    starts: object = None,
    from_start: bool = False,
) -> System:
    """Eliminate conservation laws and express the network in what remains. Not collective.

    With the same ``coordinates``, networks that differ only in their values have the same laws,
    and constants that are smooth functions of those values. The exception is a value at which
    some species or sum can never change. Such a species stays among ``System.species``, with a
    row of zeros in ``species_matrix``.

    Args:
        network: The network. It remembers the result.
        keep_products: Keep species that only accumulate, as evolution in time needs.
        coordinates: The species to keep, in order. By default they are those nearest to zero in
            the long run of the mean field, so that the mesh can follow the walls that matter.
        starts: Where the caller will start, if not at the initial counts: a dict of counts, a
            list of them, or rows of coordinates. Reactions that are idle at the initial counts
            may fire from there.
        from_start: The question is what follows the start, and not the long run, so an absent
            species is constant even if it could invade. ``keep_products`` implies it, and given
            ``coordinates`` decide it.
    """
    if not isinstance(network, Network):
        raise ModelError(
            f"Expected a Network, not {quoted(network)}. Build one, take one from "
            "safem_fenicsx.models, or read a file with load_model."
        )
    if coordinates is not None:
        coordinates = (coordinates,) if isinstance(coordinates, str) else tuple(coordinates)
    displaced = _displaced(network, starts)
    if coordinates is None and not (from_start or keep_products):
        displaced |= invaders(network)
    if coordinates is None and _rows_need_more(network, keep_products, displaced, starts):
        displaced = frozenset(network._varying)
    key = (keep_products, coordinates, displaced)
    if key not in network._reductions:
        system = _reduce(network, keep_products, coordinates, displaced)
        if system.set_aside and coordinates is None:
            warn(
                f"Set aside {listing(system.set_aside)}: no rate depends on it and it only "
                "accumulates, so it has no stationary density. The other species are unaffected."
            )
        lost = [
            name
            for name, count in zip(system.coordinates, system.initial, strict=True)
            if count == 0 and network.initial[name] > 0
        ]
        if lost and keep_products and coordinates is None:
            warn(
                f"The initial count of {listing(lost)} is a fraction of a molecule, and is rounded "
                "to zero. Use a larger system, or set initial=."
            )
        network._reductions[key] = system
    return network._reductions[key]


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
        return len(_independent(*_essentials(network, keep_products, (), unknown)[:2]))

    try:
        width = np.array(rows, dtype=float).shape[-1]
        return width > 1 and dimension(displaced) < width == dimension(network._varying)
    except (TypeError, ValueError, OverflowError, SafemError):  # refused later, with the cause
        return False


def names_a_product(network: Network, conditions: Sequence[str], starts: object = None) -> bool:
    """Whether a condition reads a species that ``reduce`` would set aside or refuse."""
    if not isinstance(network, Network):
        return False
    try:
        aside = _essentials(network, False, (), _displaced(network, starts))[2]
    except UnboundedGrowthError:
        return True
    return any(name in aside for text in conditions for name in condition_names(text))


def require_low_rank(network: Network) -> None:
    """Refuse a network with no independent species, or with more than three."""
    with contextlib.suppress(UnboundedGrowthError):
        _essentials(network, False, ())


def _essentials(
    network: Network, keep_products: bool, wanted: tuple[str, ...], displaced: Collection[str] = ()
) -> tuple[tuple[str, ...], list[Channel], tuple[str, ...]]:
    """The species to solve for, the reactions that change them, and the products set aside."""
    channels = acting_channels(network, {*wanted, *displaced})

    def too_few() -> bool:
        return bool(wanted) and not rank_exceeds(wanted, _changes(channels), len(wanted) - 1)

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
    read = {name for channel in channels for name in _expression.names(channel.law)}
    # The rest are products that affect nothing and never fall.
    needed = read | {*wanted} | {name for c in channels for name, change in c.change if change < 0}
    needed |= {name for name, (_, upper) in network.walls.items() if upper < np.inf}
    needed |= {*network._varying} if keep_products else set()
    if rank_exceeds(needed, _changes(channels), _LARGEST_RANK_NAMED):
        raise _too_many(f"more than {_LARGEST_RANK_NAMED} independent species")
    aside = _accumulating(network, channels, needed)
    species = tuple(name for name in network._varying if name not in aside)
    channels = [c for c in channels if any(name not in aside for name, _ in c.change)]
    if not channels:
        raise UnboundedGrowthError(
            f"{listing(aside)} can only grow, without bound, so there is no stationary density. "
            "Add a reaction that removes it, or follow it in time with evolve."
        )
    independent = _independent(species, channels)
    if len(independent) > 3:
        raise _too_many(f"{len(independent)} independent species ({listing(independent)})")
    return species, channels, aside


def _changes(channels: list[Channel]) -> list[Side]:
    return [channel.change for channel in channels]


def _too_many(count: str) -> ModelError:
    return ModelError(
        f"The network has {count} once conservation laws are eliminated, and at most 3 can be "
        "solved. Hold some constant with fixed=, or reduce the model."
    )


def _reduce(
    network: Network,
    keep_products: bool,
    coordinates: tuple[str, ...] | None,
    displaced: Collection[str],
) -> System:
    species, channels, aside = _essentials(network, keep_products, coordinates or (), displaced)
    changed = {name for change in _changes(channels) for name, _ in change}
    varying = tuple(name for name in species if name in changed)
    channels = without_slivers(channels, varying, network._scope.values)
    independent = _independent(species, channels)
    read = {name for channel in channels for name in _expression.names(channel.law)}
    if coordinates is not None:
        _require_coordinates(coordinates, varying, channels, len(independent))
    system = _build(network, channels, species, coordinates or independent)
    unread = [name for name in species if name not in read and name not in network.walls]
    placeholders = {
        name: c.label
        for c in channels
        for name, change in c.change
        if change < 0 and name in unread
    }
    if coordinates is None and (len(varying) > len(independent) or placeholders):
        late = dict(zip(species, long_run_counts(system), strict=True))
        for name, label in placeholders.items():
            if late[name] < -0.5 and not keep_products:
                raise consumed_at_zero(label, name)
        # Whole molecules, so that rounding errors do not decide between equals.
        nearest = _independent(sorted(species, key=lambda name: round(late[name])), channels)
        system = _build(network, channels, species, tuple(n for n in species if n in nearest))
    _walls.require_room(system, network, channels, placeholders)
    check_start(system)
    return _with_observables(dataclasses.replace(system, set_aside=aside), network)


def _independent(species: Sequence[str], channels: list[Channel]) -> tuple[str, ...]:
    """The earliest species that determine all the others."""
    pivots, _ = row_basis(stoichiometry(species, _changes(channels)))
    return tuple(species[i] for i in pivots)


def _accumulating(network: Network, channels: list[Channel], needed: set[str]) -> tuple[str, ...]:
    """The species that are neither needed nor tied to those that are."""
    others = [name for name in network._varying if name in needed]
    products = [name for name in network._varying if name not in needed]
    if not products:
        return ()
    pivots, links = row_basis(stoichiometry(others + products, _changes(channels)))
    return tuple(
        name
        for name, link in zip(products, links[len(others) :], strict=True)
        if any(weight for pivot, weight in zip(pivots, link, strict=True) if pivot >= len(others))
    )


def _require_coordinates(
    coordinates: tuple[str, ...], species: tuple[str, ...], channels: list[Channel], rank: int
) -> None:
    for name in coordinates:
        if name not in species:
            raise ModelError(
                f"The coordinate {quoted(name)} is not a varying species. "
                + suggestion(name, species)
            )
    if len(coordinates) != rank or _independent(coordinates, channels) != coordinates:
        raise ModelError(
            f"The coordinates must be {rank} independent species, which "
            f"{listing(coordinates) or 'none'} are not. One choice is "
            f"{listing(_independent(species, channels))}."
        )


def _build(
    network: Network,
    channels: list[Channel],
    species: tuple[str, ...],
    coordinates: tuple[str, ...],
) -> System:
    index = {name: i for i, name in enumerate(species)}
    kept = tuple(index[name] for name in coordinates)
    eliminated = [i for i in range(len(species)) if i not in kept]
    order = [*kept, *eliminated]
    rows = stoichiometry([species[i] for i in order], _changes(channels))
    ordered_links = dict(zip(order, row_basis(rows)[1], strict=True))
    links = tuple(ordered_links[i] for i in range(len(species)))
    matrix = np.array(links, dtype=float)
    start = np.array([network._scope.values["name", name] for name in species])
    # A count that came from a concentration can miss a whole number by a rounding error.
    start = np.where(np.abs(start - start.round()) <= 1e-14 * start, start.round(), start)
    offset = start - matrix @ start[list(kept)]

    # The first constants are the offsets of the eliminated species.
    counts = {name: linear_tree(row) for name, row in zip(species, matrix, strict=True)}
    for j, i in enumerate(eliminated):
        counts[species[i]] = _expression.total(("constant", j), counts[species[i]])
    constants = Constants(counts, len(eliminated))
    laws, values = [], list(offset[eliminated])
    for channel in channels:
        first = len(constants.trees)
        laws.append(constants.law(channel))
        values += [_value(tree, network, channel) for tree in constants.trees[first:]]
    oblique = {species[i] for i in eliminated if np.count_nonzero(matrix[i]) > 1}
    lower, upper, normals, offsets = _walls.walls(network, channels, species, matrix, offset)
    system = System(
        coordinates=coordinates,
        species=species,
        species_matrix=matrix,
        species_offset=offset,
        jumps=np.ascontiguousarray(np.array(rows[: len(kept)], dtype=np.int64).T),
        laws=tuple(laws),
        supports=tuple(_support(channel, counts, oblique) for channel in channels),
        labels=tuple(channel.label for channel in channels),
        constants=np.array(values, dtype=float),
        initial=start[list(kept)],
        lower=lower,
        upper=upper,
        wall_normals=normals,
        wall_offsets=offsets,
        mass_action=tuple(channel.orders is not None for channel in channels),
        walled=tuple(network.walls),
    )
    return dataclasses.replace(system, initial=_walls.nearest_state(system))


def _value(tree: Tree, network: Network, channel: Channel) -> float:
    value = float(evaluate(tree, network._scope.values))
    # A branch of a piecewise law may be undefined as long as it is never taken.
    if not np.isfinite(value) and not _expression.contains(channel.law, "piecewise"):
        raise ModelError(
            f"The propensity of {quoted(channel.label)} is not finite: "
            f"{quoted(_expression.to_text(tree))} gives {value}. Check the parameters in it."
        )
    return value


def _support(channel: Channel, counts: dict[str, Tree], oblique: set[str]) -> tuple[Tree, ...]:
    """What must not be negative for the law to hold, beyond what the box already ensures."""
    least = {name: 0 for name in _expression.names(channel.law) if name in oblique}
    least |= {name: n - 1 for name, n in channel.orders or () if n > 1 and name in counts}
    return tuple(simplified(("+", counts[name], number(-count))) for name, count in least.items())


def _with_observables(system: System, network: Network) -> System:
    scope, forms = network._scope, {}
    for name in network._definition["observables"]:
        if not set(_expression.names(scope.rules[name])) & set(system.set_aside):
            form = linear_form(scope.rules[name], system.species, scope.values)
            if form is not None:
                forms[name] = form
    if not forms:
        return system
    weights, offsets = (np.array(column) for column in zip(*forms.values(), strict=True))
    return dataclasses.replace(
        system,
        species=(*system.species, *forms),
        species_matrix=np.vstack([system.species_matrix, weights @ system.species_matrix]),
        species_offset=np.append(system.species_offset, weights @ system.species_offset + offsets),
        observables=tuple(forms),
    )
