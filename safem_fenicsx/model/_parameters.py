"""The quantities of a network that an analysis may vary, and the network at other values."""

from collections.abc import Mapping

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._idle import laws_from_idleness
from safem_fenicsx.model._names import quoted, suggestion
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.formulas import _expression


def value_of(network: Network, name: object, *, over_time: bool = False) -> float:
    """The value of a parameter, of the volume, or of a count that is fixed or sets a total.

    ``over_time``, any initial count matters.

    Raises:
        ModelError: The name is none of these.
    """
    scope = network._scope
    laws = (*network.conservation_laws, *laws_from_idleness(network))
    conserved = {species for law in laws for species in law.coefficients}
    known = [
        *network.parameters,
        *(rule for rule, tree in scope.rules.items() if not _changes(network, tree)),
        *(s for s in network.species if over_time or s in conserved or s not in network._varying),
    ]
    if not isinstance(name, str):
        raise ModelError(f"Give a parameter by its name, such as 'k1', not as {quoted(name)}.")
    if name in known:
        return scope.values["name", name]
    if name in network.species or name in scope.rules:
        raise ModelError(
            f"{name} is not a parameter: it changes as the reactions run, and its starting value "
            f"is forgotten. {suggestion('', known)}"
        )
    if name == "volume":
        network._require_volume_matters()
        return network.volume
    advice = suggestion(name, known) if known else "Name the rate constants in parameters=."
    raise ModelError(f"Unknown parameter {quoted(name)}. {advice}")


def varied(network: Network, name: str, value: float) -> Network:
    """The network with one quantity changed, and all that depends on it worked out anew."""
    return with_values(network, {name: value})


def with_values(network: Network, values: Mapping[str, float]) -> Network:
    """The same for any number of them."""
    initial = {name: value for name, value in values.items() if name in network.species}
    others = {name: value for name, value in values.items() if name not in initial}
    volume = None if ("name", "volume") in network._scope.values else others.pop("volume", None)
    return network.replace(parameters=others, initial=initial, volume=volume) if values else network


def _changes(network: Network, tree: _expression.Tree) -> bool:
    return any(
        leaf == _expression.TIME_LEAF or (leaf[0] == "name" and leaf[1] in network._varying)
        for leaf in _expression.leaves(tree)
    )
