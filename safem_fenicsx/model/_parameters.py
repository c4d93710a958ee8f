"""The quantities of a network that an analysis may vary, and the network at other values."""

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._idle import laws_from_idleness
from safem_fenicsx.model._names import quoted, suggestion
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.formulas import _expression


def value_of(network: Network, name: object) -> float:
    """The value of a parameter, of the volume, or of a count that is fixed or sets a total.

    Raises:
        ModelError: The name is none of these.
    """
    scope = network._scope
    laws = (*network.conservation_laws, *laws_from_idleness(network))
    conserved = {species for law in laws for species in law.coefficients}
    known = [
        *network.parameters,
        *(rule for rule, tree in scope.rules.items() if not _changes(network, tree)),
        *(s for s in network.species if s in conserved or s not in network._varying),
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
    if name in network.species:
        return network.replace(initial={name: value})
    if ("name", name) in network._scope.values:
        return network.replace(parameters={name: value})
    return network.replace(volume=value)


def _changes(network: Network, tree: _expression.Tree) -> bool:
    return any(
        leaf == _expression.TIME_LEAF or (leaf[0] == "name" and leaf[1] in network._varying)
        for leaf in _expression.leaves(tree)
    )
