"""What each sampler would cost, counted in Gillespie events so that no clock is involved.

The unit is an event of a network of a few reactions, which takes about 25 ns.
"""

import numpy as np

from safem_fenicsx.kernels import Kinetics, kinetics_of, propensities
from safem_fenicsx.meanfield import has_switch, jacobian
from safem_fenicsx.model import System
from safem_fenicsx.sampling._leaping import LEAST_MOVE, RELAXATION_SHARE, WALL_SHARE
from safem_fenicsx.sampling._partition import SCARCE

# As measured, for a small network.
_STEP = {"gillespie": 1.0, "tau": 40.0, "langevin": 60.0, "partitioned": 90.0}
_SMALL = 8  # terms that one unit pays for; an instruction takes as long as two

# Distances from the nearest wall, in jumps.
_FEW = 30  # below this the Langevin equation is a poor model, so an exact sampler may cost more
VERY_FEW = 3  # below this its reflections at zero shift even the long run's means
_MANY = 1e4  # above this, leaping gains nothing on it
OVERRUNS = 4.5, 22.5  # times the budget that a more exact sampler may cost; the last if few
_OFTEN = 0.1  # of a time course; a count that only passes through few molecules is there less

# A network's own loop takes about 1.5 s to compile, and saves 15 ns on an event.
_REPAYING_EVENTS = 1e8
_TELLING_EVENTS = 4e6  # from which to predict the rest
_LARGEST_COMPILED = 60  # rows and coordinates; beyond, compiling takes longer and gains less


def step_cost(kinetics: Kinetics, sampler: str) -> float:
    """Of one event or step."""
    d, rows = kinetics.jumps.shape[1], len(kinetics.terms) + 2 * len(kinetics.program)
    if sampler == "gillespie":
        return max(1.0, rows / _SMALL)
    # Rates and drift for each column of the Jacobian; Langevin's steps then multiply matrices.
    products = d**3 / 2 if sampler != "tau" else 0
    return max(_STEP[sampler], (d + 4) * (d + 2) * rows / (2 * _SMALL) + products)


def repays_compiling(kinetics: Kinetics, events: float, events_left: float) -> bool:
    """Whether a Gillespie loop of this network's own would save more time than it takes to make."""
    size = len(kinetics.terms) + len(kinetics.program) + kinetics.jumps.shape[1]
    is_long = events >= _TELLING_EVENTS and events_left >= _REPAYING_EVENTS
    return is_long and size <= _LARGEST_COMPILED


def scarce_species(system: System, points: np.ndarray, few: float = _FEW) -> list[str]:
    """Those that are often present at the points (n, d), but within ``few`` jumps of zero."""
    counts, steps = system.counts(points), np.abs(system.jumps @ system.species_matrix.T)
    shares = ((counts > 0) & (counts < few * steps.max(axis=0))).mean(axis=0)
    pairs = zip(system.species, shares, strict=True)
    return [name for name, share in pairs if share > _OFTEN and name not in system.observables]


def suits_partition(system: System, points: np.ndarray) -> bool:
    """Whether firing the reactions near a wall one by one would help at typical states (n, d).

    It would not if an abundant species presses on a wall that the user has set.
    """
    reach = SCARCE * np.abs(system.jumps).max(axis=0)
    near = (points - system.lower < reach) | (system.upper - points < reach)
    pressed = near & np.isin(system.coordinates, system.walled) & (points > _FEW * reach)
    return bool(near.any() and not pressed.any())


def choose_sampler(
    system: System, points: np.ndarray, duration: float, budget: float, cheapest: str
) -> str:
    """The most exact sampler that covers ``duration`` for about ``budget`` events.

    Args:
        system: What is to be simulated, with constant rates.
        points: (n, d) states at which the runs spend about equal time.
        duration: The time to cover, summed over the runs.
        budget: In Gillespie events.
        cheapest: "partitioned" or "langevin", for when neither of the others does.
    """
    kinetics, (normals, offsets) = kinetics_of(system), system.walls
    rates = np.nan_to_num(propensities(system, points), posinf=0.0)
    steps = np.abs(system.jumps @ normals.T)  # (m, w)
    gaps, totals = points @ normals.T + offsets, rates.sum(axis=1)
    # The same limits on a leap as in the kernel, and single events where a leap would not pay.
    fastest = [np.abs(np.linalg.eigvals(jacobian(system, x, drift_only=True))) for x in points]
    near_walls = (rates @ steps**2 / np.maximum(WALL_SHARE * gaps, LEAST_MOVE) ** 2).max(axis=1)
    leaps = np.minimum(np.maximum(np.max(fastest, axis=1) / RELAXATION_SHARE, near_walls), totals)
    costs = {
        "gillespie": duration * totals.mean() * step_cost(kinetics, "gillespie"),
        "tau": duration * leaps.mean() * step_cost(kinetics, "tau"),
    }
    room = float((gaps / np.maximum(steps.max(axis=0), 1)).min())
    is_poor = room < _FEW and not (cheapest == "partitioned" and has_switch(system))
    for overrun in OVERRUNS if is_poor else OVERRUNS[:1]:
        if costs["gillespie"] <= overrun * budget:
            return "gillespie"
        if costs["tau"] <= overrun * budget and room < _MANY:
            return "tau"
    return cheapest
