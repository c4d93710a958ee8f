"""The limit of three independent species, which is the mesh's alone."""

from typing import Any

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model import Network, independent_species, listed

MOST_AXES = 3
_MOST_NAMED = 12  # the exact rank of a large network can take long to find


def require_meshable(network: Network, **question: Any) -> None:
    """Refuse a network that has too many coordinates once reduced with these keywords.

    It is quick for any network, so it comes before ``reduce``.
    """
    species = independent_species(network, _MOST_NAMED, **question)
    if species is None:
        count = f"more than {_MOST_NAMED} independent species"
    elif len(species) > MOST_AXES:
        count = f"{len(species)} independent species ({listed(species)})"
    else:
        return
    raise ModelError(
        f"The network has {count} once conservation laws are eliminated, and at most {MOST_AXES} "
        "can be solved. Hold some constant with fixed=, or reduce the model."
    )
