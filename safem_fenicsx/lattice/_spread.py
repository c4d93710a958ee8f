"""Adding states to a lattice, outwards from some seeds along the reactions.

States come in *tiles*, about half a standard deviation wide, so that few rounds cover any width.
Each seed has a *credit*: the logarithm of the factor by which the probability should fall before
the lattice ends. A tile costs what the local drift says it falls by, so the spread goes far with
the drift and not far against it.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.fields import States, grouped, keys_of
from safem_fenicsx.lattice._graph import allowed, moves_of, rate_table
from safem_fenicsx.meanfield import reached
from safem_fenicsx.model import MAX_COUNT, Condition, System, in_class, remainders

_FIRST_ROUNDS = 3  # the seeds' tiles and two layers round them, however many states that takes
# After so many rounds, one that adds under this share of the states doubles the longest side.
_PATIENT, _SLOW = 16, 30
_MOST_ROUNDS = 2000


@dataclass(frozen=True, eq=False)
class Tiling:
    """How a lattice spreads.

    Attributes:
        widths: (d,) the least of a tile. It is never narrower than half of Poisson's deviation.
        least_cost: What a tile costs where the drift says less.
        stops: Sets of states that no reaction leaves.
    """

    widths: np.ndarray
    least_cost: float
    stops: Sequence[Condition] = ()

    def at(self, counts: np.ndarray) -> np.ndarray:
        """The whole widths (..., d) of the tiles about some counts (..., d)."""
        poisson = np.sqrt(np.maximum(counts, 0)) / 2
        return np.maximum(np.maximum(self.widths, poisson), 1).astype(np.int64)

    def volume(self, seeds: np.ndarray) -> float:
        """The number of whole counts in the tiles of some seeds (k, d)."""
        widths = self.at(np.median(seeds, axis=0))
        return len(np.unique(keys_of(seeds // widths))) * float(np.prod(widths, dtype=float))


def whole(system: System, points: np.ndarray) -> np.ndarray:
    """Whole states (j, d) beside the points (k, d), in the class of the initial state.

    Runs start at the wells with any parity, and leaps and paths keep to no whole counts.
    """
    counts = np.rint(points[np.isfinite(points).all(axis=1)].clip(0, MAX_COUNT)).astype(np.int64)
    away = counts - np.rint(system.initial)
    below, above = counts - remainders(system.jumps, away), counts + remainders(system.jumps, -away)
    return np.where(allowed(system, below)[:, None], below, above)


def spread(
    system: System,
    known: States,
    seeds: np.ndarray,
    credits: np.ndarray,
    tiling: Tiling,
    *,
    enough: float,
    most: float,
) -> States:
    """The known states and more, all within the walls and in the class of the initial state.

    Args:
        system: The jump process.
        known: The states so far.
        seeds: (k, d) whole counts.
        credits: (k,).
        tiling: The tiles.
        enough: A number of states at which to stop, whatever credit is left.
        most: One never to pass. The tiles with the most credit come first.
    """
    parts, seen = [known.counts], np.sort(keys_of(known.counts))
    stretch = 1
    for count in range(_MOST_ROUNDS):
        if not len(seeds) or (count >= _FIRST_ROUNDS and len(seen) >= enough):
            break
        widths = tiling.at(np.median(seeds, axis=0))
        if count > _PATIENT and _SLOW * len(parts[-1]) < len(seen):
            stretch = min(2 * stretch, len(seen))
        widths[widths.argmax()] *= stretch if widths.max() > 1 else 1
        counts, credits = _tiles(seeds, credits, widths, most - len(seen))
        new = allowed(system, counts) & ~_among(keys_of(counts), seen)
        new[new] = in_class(system.jumps, counts[new] - np.rint(system.initial))
        parts.append(counts[new])
        seen = np.sort(np.append(seen, np.sort(keys_of(parts[-1]))), kind="stable")
        seeds, credits = _onward(system, parts[-1], credits[new], widths, tiling)
        new = ~_among(keys_of(seeds), seen) & allowed(system, seeds)
        seeds, credits = seeds[new], credits[new]
    counts = np.concatenate(parts)
    return States(counts[np.lexsort(counts.T[::-1])])


def spread_in_classes(
    system: System,
    known: States,
    seeds: np.ndarray,
    credits: np.ndarray,
    tiling: Tiling,
    **limits: float,
) -> States:
    """The same from seeds that may lie in several classes, such as odd and even counts."""
    classes = grouped(remainders(system.jumps, seeds))[1] if len(seeds) else seeds[:, 0]
    for own in (classes == number for number in np.unique(classes)):
        within = dataclasses.replace(system, initial=seeds[own][0].astype(float))
        known = spread(within, known, seeds[own], credits[own], tiling, **limits)
    return known


def _among(keys: np.ndarray, increasing: np.ndarray) -> np.ndarray:
    if not len(increasing):
        return np.zeros(len(keys), dtype=bool)
    return increasing[np.minimum(np.searchsorted(increasing, keys), len(increasing) - 1)] == keys


def _tiles(
    seeds: np.ndarray, credits: np.ndarray, widths: np.ndarray, room: float
) -> tuple[np.ndarray, np.ndarray]:
    """The counts (n, d) in the seeds' tiles, each with the best credit (n,) of its tile."""
    order = np.argsort(-credits, kind="stable")
    tiles = seeds[order] // widths
    best = np.sort(np.unique(keys_of(tiles), return_index=True)[1])
    best = best[: int(max(min(room / np.prod(widths, dtype=float), len(best)), 0))]
    if not len(best):
        return seeds[:0], credits[:0]
    wide = np.flatnonzero(widths > 1)
    within = np.zeros((np.prod(widths), len(widths)), dtype=np.int64)
    within[:, wide] = np.indices(widths[wide]).reshape(len(wide), len(within)).T
    counts = (tiles[best] * widths)[:, None] + within
    return counts.reshape(-1, len(widths)), np.repeat(credits[order[best]], len(within))


def _onward(
    system: System, counts: np.ndarray, credits: np.ndarray, widths: np.ndarray, tiling: Tiling
) -> tuple[np.ndarray, np.ndarray]:
    """The states in other tiles to which jumps lead, and what credit is left on arrival."""
    running = rate_table(system, counts) > 0
    if tiling.stops:
        own = running.shape[1] - 2 * len(system.bursts)  # a burst goes on through them
        running[reached(tiling.stops, counts.astype(float)), :own] = False
    rising, falling = _decays(system, counts)
    places, found, left = counts % widths, [counts[:0]], [credits[:0]]
    for move, runs in zip(moves_of(system), running.T, strict=True):
        axes = np.flatnonzero(move)
        crossed = np.abs((places[:, axes] + move[axes]) // widths[axes]) * widths[axes]
        rows = np.flatnonzero(runs & crossed.any(axis=1))
        decays = np.where(move[axes] > 0, rising[rows][:, axes], falling[rows][:, axes])
        after = credits[rows] - (crossed[rows] * decays).max(axis=1, initial=tiling.least_cost)
        found.append(counts[rows[after > 0]] + move)
        left.append(after[after > 0])
    return np.concatenate(found), np.concatenate(left)


def _decays(system: System, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, d) about how fast the log of the probability falls per molecule, upwards and downwards.

    It is the drift over the diffusion, which errs on the low side, and never over 2 for a jump.
    """
    rates = np.nan_to_num(system.propensities(counts.astype(float)), posinf=0.0)
    up, down = (np.maximum(sign * system.jumps, 0.0) for sign in (1, -1))
    gain, loss = rates @ up + 1e-300, rates @ down + 1e-300
    bias = 2 * (loss - gain) / (loss + gain)
    sizes = np.maximum(rates @ up**2 / gain, 1.0), np.maximum(rates @ down**2 / loss, 1.0)
    return bias / sizes[0], -bias / sizes[1]
