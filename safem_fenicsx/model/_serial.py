"""A network as plain JSON data, for saved files."""

import dataclasses
import json
from typing import Any

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._events import Event
from safem_fenicsx.model._network import Network
from safem_fenicsx.model._reaction import Reaction

_VERSION = 1


def to_dict(network: Network) -> dict[str, Any]:
    """The network's definition, formulas included, in dictionaries, lists, texts and numbers."""
    reactions = [
        {key: value for key, value in dataclasses.asdict(reaction).items() if value is not None}
        for reaction in network.reactions
    ]
    data = {"version": _VERSION, **network._definition, "reactions": reactions}
    # Without the entry, releases that know no events can read it.
    if events := data.pop("events"):
        data["events"] = [dataclasses.asdict(event) for event in events]
    return json.loads(json.dumps(data))


def from_dict(data: object) -> Network:
    """The network that ``to_dict`` described. The data is checked as a user's input would be."""
    if not isinstance(data, dict) or type(data.get("version")) is not int:
        raise ModelError("The saved model is damaged: it has no version. Save it again.")
    if data["version"] > _VERSION:
        raise ModelError("The model was saved by a newer release. Upgrade safem_fenicsx.")
    fields = {key: value for key, value in data.items() if key not in ("version", "reactions")}
    try:
        fields["events"] = [Event(**event) for event in data.get("events", ())]
        return Network([Reaction(**reaction) for reaction in data["reactions"]], **fields)
    except (KeyError, TypeError) as error:
        raise ModelError(f"The saved model is damaged ({error}). Save it again.") from error
