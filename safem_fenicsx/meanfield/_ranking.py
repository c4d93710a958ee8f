"""Wells so deep that no mesh can weigh them, ranked by the heights of their barriers.

The chance of a transfer is about exp(-S), where S is the least action of a path from the well to
the saddle. Beyond S = 700 it underflows, and the mesh along the way grows with S to no purpose.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.meanfield._attractors import Attractor
from safem_fenicsx.meanfield._barriers import barriers
from safem_fenicsx.meanfield._noise_units import distances
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.model import System, describe

_DEEP = 700.0  # exp(-700) is the end of floating point
_DECISIVE = 100.0  # a difference of barriers that no prefactor makes up for
_LASTING = 20.0  # a well with a higher barrier outlasts any experiment


@dataclass(frozen=True, eq=False)
class Ranking:
    """The wells that are worth a mesh.

    Attributes:
        portrait: The phase portrait, without the others.
        notice: What the user must be told, if anything.
        decided: False if a well was left out although it may hold the probability.
        contested: Whether the master equation may give weight to a well that has none here.
    """

    portrait: PhasePortrait
    notice: str = ""
    decided: bool = True
    contested: bool = False


def rank_wells(system: System, portrait: PhasePortrait) -> Ranking:
    """Leave out the wells that have no weight, or whose weight cannot be known. Not collective."""
    wells, home = list(portrait.living), portrait.home
    if len(wells) < 2 or len(wells) < len(portrait.wells):
        return Ranking(portrait)
    bounds = barriers(system, portrait, _DECISIVE)
    notice = contest = ""
    cheap = _DEEP if system.dimension == 1 else 0.0  # on a line, even a weight of 1e-200 is cheap

    def neighbours(well: Attractor) -> list[Attractor]:
        return [other for other in wells if (well, other) in bounds]

    # What flows into a dead end flows back, so its barrier and its neighbour's give its weight.
    for well in wells * len(wells):
        if well in wells and len(neighbours(well)) == 1:
            (other,) = neighbours(well)
            out, back = bounds[well, other], bounds[other, well]
            if back.least > max(cheap, out.most + _DECISIVE):
                wells.remove(well)
                kept_out = back.least * (1 + back.extra / back.most)
                if kept_out < out.most + out.extra + _LASTING:
                    contest = _contested(system, well)
                if well is home:
                    if out.least > _LASTING:
                        notice = notice or _abandoned(system, well, out.least)
                    home = other
    left = [bounds[pair] for pair in itertools.permutations(wells, 2) if pair in bounds]
    if not left or min(barrier.least for barrier in left) < _DEEP:
        return Ranking(_with_only(portrait, wells), contest or notice, contested=bool(contest))
    kept = home if home is not None and home in wells else wells[0]
    others = "; ".join(describe(system, well.well) for well in wells if well is not kept)
    notice = (
        "The wells switch too rarely for floating point to give their weights, so the stationary "
        f"density is not known. This is the density of the well near {describe(system, kept.well)} "
        f"alone. For another ({others}), start there with initial=."
    )
    return Ranking(_with_only(portrait, [kept]), notice, decided=False)


def _abandoned(system: System, well: Attractor, barrier: float) -> str:
    return (
        f"The initial counts lead to a well near {describe(system, well.well)}, which has no "
        "weight in the stationary density. But it lasts for some "
        f"1e{barrier / np.log(10):.0f} relaxation times or more, so a simulation stays there. "
        "For the density of that well, give a box around it with Settings(box=...)."
    )


def _contested(system: System, well: Attractor) -> str:
    return (
        f"The well near {describe(system, well.well)} has no weight under the Fokker-Planck "
        "equation, but the master equation's barriers differ by enough to give it some, or all. "
        "For the density of that well, give a box around it with Settings(box=...)."
    )


def _with_only(portrait: PhasePortrait, wells: list[Attractor]) -> PhasePortrait:
    if len(wells) == len(portrait.living):
        return portrait
    points = np.array([attractor.well for attractor in wells])
    nearest = np.unique(distances(portrait.starts, points).argmin(axis=0))
    return replace(
        portrait,
        wells=points,
        living=tuple(wells),
        cycles=tuple(attractor.points for attractor in wells if attractor.period),
        saddle_paths=tuple(path for path in portrait.saddle_paths if {*path.ends} <= {*wells}),
        starts=portrait.starts[nearest],
    )
