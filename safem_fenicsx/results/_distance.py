"""Distances between densities that were computed in different ways."""

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import parted_rows
from safem_fenicsx.model import listed
from safem_fenicsx.results._density import Density, joint_of
from safem_fenicsx.results._joint import Joint

_POWERS = {"L1": 1, "L2": 2, "l1": 1, "l2": 2, 1: 1, 2: 2}
_POINTS = 1 << 17  # over the half molecules of a block of states, unless it has more states


def distance(p: Density, q: Density, norm: str | int = "L1") -> float:
    """The distance between two densities of the same species, on any meshes or lattices.

    A whole count's probability is read as a density over the half molecule on either side.
    Densities that differ in a constant species do not overlap, so their L1 distance is 2.

    Args:
        p: One density. The distance is measured in its coordinates.
        q: The other.
        norm: "L1", the integral of ``|p - q|``, from 0 to 2; or "L2", the square root of the
            integral of ``(p - q)**2``, to be set beside ``p.l2_norm``.
    """
    if not (isinstance(p, Density) and isinstance(q, Density)):
        kinds = f"{type(p).__name__} and {type(q).__name__}"
        raise SafemError(f"distance takes two densities, not {kinds}.")
    if not isinstance(norm, str | int) or norm not in _POWERS:
        raise SafemError(f"norm={norm!r} is not known. Use 'L1' or 'L2'.")
    first, second, power = joint_of(p), joint_of(q), _POWERS[norm]
    shared = [name for name in p.coordinates if name in q.species]
    if not len(second.frame.independent(shared)) == len(p.coordinates) == len(q.coordinates):
        raise SafemError(
            f"A density of {listed(p.coordinates)} has no distance from one of "
            f"{listed(q.coordinates)}. Compare densities of the same species."
        )
    first, second, apart = first.without_absorbed(), second.without_absorbed(), _lie_apart(p, q)
    shares = (
        _share(own, None if apart else other, p.coordinates, power)
        for own, other in ((first, second), (second, first))
    )
    return float(sum(shares) ** (1 / power))


def _lie_apart(p: Density, q: Density) -> bool:
    """Whether a species is constant in one density, and has other counts in the other."""
    names = [n for n in p.species if n in q.species and n in p.network.species]
    (rows, counts), (other_rows, other_counts) = (joint_of(x).frame.map_to(names) for x in (p, q))
    still, other_still = ~rows.any(axis=1), ~other_rows.any(axis=1)
    same = still & other_still & np.isclose(counts, other_counts, rtol=1e-9, atol=1e-6)
    return bool(((still | other_still) & ~same).any())


def _share(own: Joint, other: Joint | None, names: tuple[str, ...], power: int) -> float:
    """The integral of ``|own - other|**power * own / (own + other)`` over the species' counts.

    The two shares add up to the whole. Each is taken at the points that were made for the density
    in its numerator, so neither need cover or resolve the other. None stands for zero.
    """
    matrix, offset = own.frame.map_to(names)
    free = parted_rows(matrix, own.living.discrete)[0]
    stretch, total = abs(np.linalg.det(matrix[free][:, ~own.living.discrete])), 0.0
    # Within a count's half molecules, the other changes only if it does not count that species.
    level = ~free if other is None else np.isin(names, other.discrete(names))
    for points, volumes, values in own.living.quadrature((other or own).living):
        counts = points @ matrix.T + offset
        if (axes := ~free & ~level).any():
            each = max(_POINTS // len(counts), 1)
            counts, volumes, values = (
                np.repeat(x, each, 0) for x in (counts, volumes / each, values)
            )
            counts[:, axes] += _evenly_in_cube(len(counts), np.count_nonzero(axes)) - 0.5
        a = values * (own.alive / stretch)
        b = 0.0 if other is None else other.pdf(names, counts)
        share = np.divide(a, a + b, out=np.zeros_like(a), where=a > 0)
        total += stretch * (np.abs(a - b) ** power * share) @ volumes
    return total


def _evenly_in_cube(count: int, dimension: int) -> np.ndarray:
    """Points (count, dimension) of which any run fills the unit cube evenly."""
    # The root of x^(d+1) = x + 1 does for d dimensions what the golden ratio does for one.
    ratio = np.roots([1, *[0] * (dimension - 1), -1, -1]).real.max()
    return np.outer(np.arange(count) + 0.5, ratio ** -np.arange(1.0, dimension + 1)) % 1
