"""The system of a network in given coordinates."""

import dataclasses

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model._conservation import dependencies, stoichiometry
from safem_fenicsx.model._names import quoted
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import Tree, number
from safem_fenicsx.model.formulas._simplify import simplified
from safem_fenicsx.model.reduction import _state_space
from safem_fenicsx.model.reduction._bursts import bursts_of
from safem_fenicsx.model.reduction._laws import Constants, linear_form, linear_tree, snapped
from safem_fenicsx.model.reduction._species import Essentials, changes_of
from safem_fenicsx.model.reduction._system import System

# Relative. Tighter than for thresholds, since a small step in a large total must survive it.
_START_ROUNDING = 1e-14


def build_system(network: Network, essentials: Essentials, coordinates: tuple[str, ...]) -> System:
    """The system whose coordinates are these independent species, without its observables."""
    species, channels, set_aside = essentials
    axes = {name: axis for axis, name in enumerate(coordinates)}
    eliminated = [name for name in species if name not in axes]
    links = dependencies([*coordinates, *eliminated], changes_of(channels))
    matrix = np.zeros((len(species), len(coordinates)))
    for row, name in zip(matrix, species, strict=True):
        for other, weight in links.get(name, {name: 1}).items():
            row[axes[other]] = weight

    def start(names: tuple[str, ...]) -> np.ndarray:
        return snapped(
            np.array([network._scope.values["name", name] for name in names]), _START_ROUNDING
        )

    offset = start(species) - matrix @ start(coordinates)
    # The first constants are the offsets of the eliminated species.
    values = [shift for name, shift in zip(species, offset, strict=True) if name in links]
    counts = {name: linear_tree(row) for name, row in zip(species, matrix, strict=True)}
    for j, name in enumerate(eliminated):
        counts[name] = _expression.total(("constant", j), counts[name])
    constants, laws = Constants(counts, len(eliminated)), []
    for channel in channels:
        first = len(constants.trees)
        laws.append(constants.law(channel))
        values += [_value(tree, network, channel) for tree in constants.trees[first:]]
    oblique = {name for name, link in links.items() if len(link) > 1}
    lower, upper, normals, offsets = _state_space.walls(network, channels, species, matrix, offset)
    jumps = stoichiometry(coordinates, changes_of(channels))
    system = System(
        coordinates=coordinates,
        species=species,
        species_matrix=matrix,
        species_offset=offset,
        jumps=jumps,
        laws=tuple(laws),
        supports=tuple(_support(channel, counts, oblique) for channel in channels),
        labels=tuple(channel.label for channel in channels),
        constants=np.array(values, dtype=float),
        initial=start(coordinates),
        lower=lower,
        upper=upper,
        wall_normals=normals,
        wall_offsets=offsets,
        set_aside=set_aside,
        mass_action=tuple(channel.orders is not None for channel in channels),
        walled=tuple(network.walls),
        bursts=bursts_of(channels, coordinates, jumps),
    )
    return dataclasses.replace(system, initial=_state_space.nearest_state(system))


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


def with_observables(system: System, network: Network) -> System:
    """The system with the observables that are linear in its species among them."""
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
