"""Which hills of a landscape stand out. It is any graph whose nodes have heights and masses."""

from collections.abc import Callable

import numpy as np

Passes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Edges (e,) of the graph: their two nodes, and the height of the pass between them."""

Summit = Callable[[int, float], tuple[np.ndarray, bool]]
"""From a hill's highest node and mass: where its top is, and whether it is piled against a rim."""


def hill_of_each(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(count,) the hill of each node, given the edges by which nodes lead uphill."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    links = coo_matrix((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]


def standing_out(
    hill: np.ndarray,
    heights: np.ndarray,
    masses: np.ndarray,
    edges: Passes,
    summit_at: Summit,
    prominence: float,
    min_mass: float,
) -> list[tuple[np.ndarray, float]]:
    """The position and mass of each peak, heaviest first.

    Hills are flooded from the top down. One joins a higher hill when the pass between them is
    above ``1 - prominence`` times its own height, when it weighs less than ``min_mass``, or when
    it is only probability piled against a rim.
    """
    (first, second, passes), count = edges, int(hill.max()) + 1
    summit = np.zeros(count, dtype=np.int64)
    rising = np.argsort(heights, kind="stable")
    summit[hill[rising]] = rising
    masses = np.bincount(hill, masses, count)

    between = np.flatnonzero((hill[first] != hill[second]) & (passes > 0))
    between = between[np.argsort(-passes[between], kind="stable")]
    pairs = np.column_stack([hill[first[between]], hill[second[between]]])
    highest = np.sort(np.unique(pairs[:, 0] * np.int64(count) + pairs[:, 1], return_index=True)[1])
    owner = list(range(count))

    def owner_of(member: int) -> int:
        while owner[member] != member:
            owner[member] = owner[owner[member]]
            member = owner[member]
        return member

    def flood(joins: Callable[[int, int, float], bool]) -> list[int]:
        for pair, height in zip(pairs[highest].tolist(), passes[between[highest]], strict=True):
            lower, higher = sorted(map(owner_of, pair), key=lambda h: heights[summit[h]])
            for guest, host in ((lower, higher), (higher, lower)):
                if guest != host and joins(guest, host, height):
                    owner[guest] = host
                    masses[host] += masses[guest]
                    break
        return [h for h in range(count) if owner[h] == h and masses[h] >= max(min_mass, 1e-300)]

    flood(lambda guest, _, height: height > (1 - prominence) * heights[summit[guest]])
    kept = flood(lambda guest, host, _: masses[guest] < min(min_mass, masses[host]))
    tops = {h: summit_at(summit[h], masses[h]) for h in kept}
    piled = {h for h in kept if tops[h][1]} - set(sorted(kept, key=lambda h: -masses[h])[:1])
    kept = [h for h in flood(lambda guest, *_: guest in piled) if h in tops and h not in piled]
    return [(tops[h][0], float(masses[h])) for h in sorted(kept, key=lambda h: -masses[h])]
