"""Wells that no mesh need weigh, or can, ranked by the heights of their barriers.

The chance of a transfer is about exp(-S), where S is the least action of a path from the well to
the saddle. Beyond S = 700 it underflows, and the mesh along the way grows with S to no purpose.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx._settings import DEFAULT_TOL
from safem_fenicsx.meanfield._attractors import Attractor
from safem_fenicsx.meanfield._barriers import Barrier, barriers, linear_noise
from safem_fenicsx.meanfield._noise_units import distances, noise_units
from safem_fenicsx.meanfield._portrait import PhasePortrait
from safem_fenicsx.model import System, describe

_DEEP = 700.0  # exp(-700) is the end of floating point
_DECISIVE = 100.0  # a difference of barriers that leaves a well no weight worth computing
_PREFACTOR = 7.0  # the most that a weight's logarithm owes to anything but barriers and volumes
_SLIGHT = 18.0  # a smaller difference may leave a weight of 1e-6, which results state in full
_DEAR, _MISWEIGHED = 100.0, 0.3  # a barrier too high to mesh just to see; and an L1 distance
_APART = 5.0  # in ``noise_units``, along a coordinate that tells two wells apart
_LASTING = 20.0  # a well with a higher barrier outlasts any experiment


@dataclass(frozen=True, eq=False)
class Ranking:
    """The wells that are worth a mesh.

    Attributes:
        portrait: The phase portrait, without the others.
        notice: What the user must be told, if anything.
        decided: False if a well was left out although it may hold the probability.
        contested: Whether the master equation may give weight to a well that has none here.
        left_out: The wells that surely have no weight, in words.
        parting: The coordinates in which wells differ, if the master equation weighs them far
            otherwise than the Fokker-Planck equation would.
    """

    portrait: PhasePortrait
    notice: str = ""
    decided: bool = True
    contested: bool = False
    left_out: tuple[str, ...] = ()
    parting: tuple[int, ...] = ()


def rank_wells(system: System, portrait: PhasePortrait, tol: float = DEFAULT_TOL) -> Ranking:
    """Leave out the wells that have no weight, or whose weight cannot be known. Not collective."""
    wells, home = list(portrait.living), portrait.home
    if len(wells) < 2 or len(wells) < len(portrait.wells):
        return Ranking(portrait)
    bounds = barriers(system, portrait, _SLIGHT)
    notice = contest = ""
    left_out, parting = [], np.zeros(system.dimension, dtype=bool)
    cheap = _DEEP if system.dimension == 1 else 0.0  # on a line, even a weight of 1e-200 is cheap

    def neighbours(well: Attractor) -> list[Attractor]:
        return [other for other in wells if (well, other) in bounds]

    # What flows into a dead end flows back, so its barrier and its neighbour's give its weight.
    for well in wells * len(wells):
        if not (well in wells and len(neighbours(well)) == 1):
            continue
        (other,) = neighbours(well)
        out, back = bounds[well, other], bounds[other, well]
        if not (math.isfinite(out.most) and back.least > cheap):
            continue
        slack = _PREFACTOR + _log_volumes(system, well, other)
        odds = out.most - back.least + slack
        counted_odds = odds + out.extra - back.extra * back.least / back.most
        if max(odds, counted_odds) < math.log(tol) and back.most - out.most > _SLIGHT:
            bound = math.ceil(max(odds, counted_odds) / math.log(10))
            left_out.append(f"the well near {describe(system, well.well)} (weight under 1e{bound})")
        elif back.least > out.most + _DECISIVE:
            contest, parting = _contested(system, well), parting | _parting(well, other)
        else:
            parting |= _is_misweighed(out, back) & _parting(well, other)
            continue
        wells.remove(well)
        if well is home:
            if out.least > _LASTING:
                notice = notice or _abandoned(system, well, out.least)
            home = other
    left = [bounds[pair] for pair in itertools.permutations(wells, 2) if pair in bounds]
    if not left or min(barrier.least for barrier in left) < _DEEP:
        found = bool(contest), tuple(left_out), tuple(np.flatnonzero(parting).tolist())
        return Ranking(_with_only(portrait, wells), contest or notice, True, *found)
    kept = home if home is not None and home in wells else wells[0]
    others = "; ".join(describe(system, well.well) for well in wells if well is not kept)
    notice = (
        "The wells switch too rarely for floating point to give their weights, so the stationary "
        f"density is not known. This is the density of the well near {describe(system, kept.well)} "
        f"alone. For another ({others}), start there with initial=."
    )
    return Ranking(_with_only(portrait, [kept]), notice, decided=False)


def _log_volumes(system: System, well: Attractor, other: Attractor) -> float:
    """The logarithm of how many times wider a well is than another; 0 if that is not known."""
    ours, theirs = linear_noise(system, well.well), linear_noise(system, other.well)
    if ours is None or theirs is None:
        return 0.0
    return float(np.linalg.slogdet(ours)[1] - np.linalg.slogdet(theirs)[1]) / 2


def _is_misweighed(out: Barrier, back: Barrier) -> bool:
    """Whether two deep wells' weights under the two equations are far apart."""
    odds = out.most - back.most + np.array([-1.0, 0.0, 1.0])  # for a usual prefactor
    changes = np.tanh((odds + out.extra - back.extra) / 2) - np.tanh(odds / 2)
    return min(out.most, back.most) > _DEAR and bool(np.abs(changes).max() > _MISWEIGHED)


def _parting(well: Attractor, other: Attractor) -> np.ndarray:
    gaps = np.abs(noise_units(well.well) - noise_units(other.well))
    return gaps >= min(_APART, gaps.max())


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
