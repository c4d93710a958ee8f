"""The bifurcation diagram of the rate equations along one parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.meanfield._branches import Branch, branches, swing
from safem_fenicsx.model import Frame, Network, System, reduce, varied

_STEPS = 60  # of the parameter, at least, for a branch to look smooth


@dataclass(frozen=True, eq=False)
class BifurcationDiagram:
    """Steady states and cycles, in the counts of s species.

    Attributes:
        species: Their names.
        branches: The curves of steady states.
        swings: For each cycle, the parameter's value and the extreme counts (2, s).
    """

    species: tuple[str, ...]
    branches: Sequence[Branch]
    swings: Sequence[tuple[float, np.ndarray]]


def bifurcation_diagram(
    network: Network,
    parameter: str,
    values: np.ndarray,
    frame: Frame,
    cycles: Mapping[float, Sequence[Mapping[str, float]]],
) -> BifurcationDiagram:
    """The diagram over the range of the values, in steps that are even among them.

    Args:
        network: The model.
        parameter: What varies.
        values: (n,) in any order.
        frame: The species and coordinates. Branches leave out values at which those are others.
        cycles: By value, the counts at a point on each known cycle.
    """

    def system_at(value: float) -> System:
        system = reduce(varied(network, parameter, value), coordinates=frame.coordinates)
        if system.species != frame.species:
            raise SafemError(f"The species are others at {parameter} = {value:g}.")
        return system

    values = np.unique(values)
    gaps = len(values) - 1
    places = np.linspace(0, gaps, gaps * -(-_STEPS // max(gaps, 1)) + 1)
    curves = branches(system_at, np.interp(places, np.arange(len(values)), values).tolist())
    swings = []
    for value, points in cycles.items():
        for counts in points:
            extremes = swing(system_at(value), np.array([counts[x] for x in frame.coordinates]))
            if extremes is not None:
                swings.append((value, extremes))
    return BifurcationDiagram(frame.species, curves, swings)
