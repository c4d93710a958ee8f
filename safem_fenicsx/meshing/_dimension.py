"""The limits on the number of independent species: a mesh's three, and a survey's."""

from typing import Any

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model import Network, independent_species, listed

MOST_AXES = 3
_MOST_SURVEYED = 40  # with more, even finding out how many states there are takes long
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
        "can be continuous. Count the scarce ones with discrete=, hold some constant with fixed=, "
        "or reduce the model."
    )


def require_surveyable(network: Network, **question: Any) -> None:
    """Refuse, as quickly, a network that is too large to choose the counted species for."""
    if independent_species(network, _MOST_SURVEYED, **question) is None:
        raise ModelError(
            f"The network has more than {_MOST_SURVEYED} independent species once conservation "
            "laws are eliminated, which nearly always means too many states. Hold some constant "
            'with fixed=, or reduce the model. If it has very few molecules, try discrete="all".'
        )
