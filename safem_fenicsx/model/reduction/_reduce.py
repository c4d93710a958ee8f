"""From a network to its independent coordinates."""

from collections.abc import Sequence

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model._conservation import earliest_independent
from safem_fenicsx.model._names import listed, quoted, suggestion
from safem_fenicsx.model._network import Network
from safem_fenicsx.model._reaction import Side
from safem_fenicsx.model.formulas._expression import names
from safem_fenicsx.model.reduction._build import build_system, with_observables
from safem_fenicsx.model.reduction._law_checks import check_start, consumed_at_zero
from safem_fenicsx.model.reduction._long_run import long_run_counts
from safem_fenicsx.model.reduction._species import Essentials, changes_of, essentials, involved_in
from safem_fenicsx.model.reduction._state_space import require_room
from safem_fenicsx.model.reduction._system import System
from safem_fenicsx.model.reduction._thresholds import without_slivers

# Only a mesh gains from the choice of coordinates, and its cost grows as the cube of their number.
_MOST_COORDINATES_CHOSEN = 12


def reduce(
    network: Network,
    *,
    keep_products: bool = False,
    coordinates: Sequence[str] | None = None,
    starts: object = None,
    from_start: bool = False,
    quiet: bool = False,
) -> System:
    """Eliminate conservation laws and express the network in what remains. Not collective.

    With the same ``coordinates``, networks that differ only in their values have the same laws,
    and constants that are smooth functions of those values. The exception is a value at which
    some species or sum can never change. Such a species stays among ``System.species``, with a
    row of zeros in ``species_matrix``. The jumps of a burst's stand-ins change too, each time that
    its mean grows by a factor √2.

    Args:
        network: The network.
        keep_products: Keep species that only accumulate, as evolution in time needs.
        coordinates: The species to keep, in order. By default they are those nearest to zero in
            the long run of the mean field, so that the mesh can follow the walls that matter.
            Of very many, they are the earliest.
        starts: Where the caller will start, if not at the initial counts: a dict of counts, a
            list of them, or rows of coordinates. Reactions that are idle at the initial counts
            may fire from there.
        from_start: The question is what follows the start, and not the long run, so an absent
            species is constant even if it could invade. ``keep_products`` implies it, and given
            ``coordinates`` decide it.
        quiet: Give no warning, since another call for the same question gives it.
    """
    if coordinates is not None:
        coordinates = (coordinates,) if isinstance(coordinates, str) else tuple(coordinates)
    involved = involved_in(
        network,
        keep_products=keep_products,
        coordinates=coordinates,
        starts=starts,
        from_start=from_start,
    )
    species, channels, aside = essentials(network, involved)
    changed = {name for change in changes_of(channels) for name, _ in change}
    varying = tuple(name for name in species if name in changed)
    core = Essentials(species, without_slivers(channels, varying, network._scope.values), aside)
    placeholders = _placeholders(network, core)
    if coordinates is not None:
        _require_coordinates(coordinates, varying, changes_of(channels))
    system = build_system(network, core, coordinates or core.independent)
    choose = system.dimension < len(varying) and system.dimension <= _MOST_COORDINATES_CHOSEN
    if coordinates is None and (choose or placeholders):
        late = dict(zip(species, long_run_counts(system), strict=True))
        for name, label in placeholders.items():
            if late[name] < -0.5 and not keep_products:
                raise consumed_at_zero(label, name)
        # Whole molecules, so that rounding errors do not decide between equals.
        by_count = sorted(species, key=lambda name: round(late[name]))
        nearest = set(earliest_independent(by_count, changes_of(channels)))
        if nearest != set(system.coordinates):
            system = build_system(network, core, tuple(n for n in species if n in nearest))
    require_room(system, network, core.channels, placeholders)
    check_start(system)
    if coordinates is None and not quiet:
        _warn_of_omissions(network, system, keep_products)
    return with_observables(system, network)


def _placeholders(network: Network, core: Essentials) -> dict[str, str]:
    """The species without a wall that no rate depends on, each with a reaction that consumes it."""
    read = {name for channel in core.channels for name in names(channel.law)} | {*network.walls}
    return {
        name: channel.label
        for channel in core.channels
        for name, change in channel.change
        if change < 0 and name not in read
    }


def _require_coordinates(
    coordinates: tuple[str, ...], species: tuple[str, ...], changes: list[Side]
) -> None:
    for name in coordinates:
        if name not in species:
            raise ModelError(
                f"The coordinate {quoted(name)} is not a varying species. "
                + suggestion(name, species)
            )
    choice = earliest_independent(species, changes)
    if not len(choice) == len(coordinates) == len({*earliest_independent(coordinates, changes)}):
        raise ModelError(
            f"The coordinates must be {len(choice)} independent species, which "
            f"{listed(coordinates) or 'none'} are not. One choice is {listed(choice)}."
        )


def _warn_of_omissions(network: Network, system: System, keep_products: bool) -> None:
    if system.set_aside:
        warn(
            f"Set aside {listed(system.set_aside)}: no rate depends on it and it only "
            "accumulates, so it has no stationary density. The other species are unaffected."
        )
    given, whole = network.initial, zip(system.coordinates, system.initial, strict=True)
    if keep_products and (lost := [name for name, count in whole if count == 0 < given[name]]):
        warn(
            f"The initial count of {listed(lost)} is a fraction of a molecule, and is rounded "
            "to zero. Use a larger system, or set initial=."
        )
