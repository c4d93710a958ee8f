"""``safem info``: what a model holds, with no solve."""

import argparse
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from safem_fenicsx._errors import SafemError
from safem_fenicsx.cli._command import Command
from safem_fenicsx.model import Network, reduce

if TYPE_CHECKING:
    from safem_fenicsx.sampling import SteadyState


@dataclass(frozen=True)
class Description:
    """A model, its independent species and its steady states, or why those cannot be had."""

    network: Network
    coordinates: tuple[str, ...] | None
    steady_states: "tuple[SteadyState, ...] | None"
    obstacle: str | None

    def __str__(self) -> str:
        lines = [str(self.network)]
        if not self.network.conservation_laws:
            lines.append("Conserved: nothing")
        if self.coordinates is not None:
            lines.append(f"Independent species: {', '.join(self.coordinates)}")
        if self.steady_states is None:
            return "\n".join([*lines, f"No stationary solve: {self.obstacle}"])
        lines.append("Steady states:" if self.steady_states else "Steady states: none found")
        for state in self.steady_states:
            counts = ", ".join(f"{name} = {count:.7g}" for name, count in state.counts.items())
            lines.append(f"  {'stable' if state.stable else 'unstable':<8}   {counts}")
        return "\n".join(lines)


def _describe(network: Network, options: argparse.Namespace) -> Description:
    from safem_fenicsx._parallel import communicator, on_root
    from safem_fenicsx.meshing import require_surveyable
    from safem_fenicsx.sampling import steady_states

    def describe() -> Description:
        coordinates = None
        try:
            coordinates = reduce(network.before_events(), quiet=True).coordinates
            require_surveyable(network)
            return Description(network, coordinates, steady_states(network), None)
        except SafemError as error:  # the reactions are still worth seeing
            return Description(network, coordinates, None, str(error))

    return on_root(communicator(None), describe)


def _data(description: Description) -> dict[str, Any]:
    network, states = description.network, description.steady_states
    laws = network.conservation_laws
    return {
        "species": network.species,
        "coordinates": description.coordinates,
        "fixed": network.fixed,
        "initial": network.initial,
        "parameters": network.parameters,
        "volume": network.volume,
        "walls": network.walls,
        "reactions": [{"reaction": c.label, "propensity": c.text} for c in network._as_written()],
        "events": [asdict(event) for event in network.events],
        "conservation_laws": [
            {"coefficients": law.coefficients, "total": law.total} for law in laws
        ],
        "steady_states": states and [{"counts": s.counts, "stable": s.stable} for s in states],
        "obstacle": description.obstacle,
    }


INFO = Command(
    "info", "show species, propensities, conservation laws and steady states", _describe, _data
)
