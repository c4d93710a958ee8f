"""The local shape of a cloud of samples: a few clusters, each roughly Gaussian."""

from dataclasses import dataclass

import numpy as np

# Halving a Gaussian leaves each half 0.36 of the covariance's determinant, and halving a uniform
# cloud 0.25. Less than that shows a gap or a bend.
_HALVED, _BENT = 0.36, np.log(0.22)
_FEWEST = 60  # samples that still give a usable covariance


@dataclass(frozen=True, eq=False)
class Clusters:
    """k clusters of n samples.

    Attributes:
        labels: (n,) the cluster of each sample.
        distances: (n,) its distance from that cluster's centre, in standard deviations.
        centres: (k, d).
        precisions: (k, d, d) the inverse covariances, as they would be had no cut narrowed them.
        widths: (k, d) the standard deviation along each axis with the others held fixed, which
            is the length that a mesh must resolve.
        volumes: (k,) the square root of the covariance's determinant.
        shares: (k,) the fraction of the samples in each.
    """

    labels: np.ndarray
    distances: np.ndarray
    centres: np.ndarray
    precisions: np.ndarray
    widths: np.ndarray
    volumes: np.ndarray
    shares: np.ndarray


def find_clusters(points: np.ndarray, resolution: np.ndarray) -> Clusters:
    """Halve the cloud (n, d) for as long as that reveals something thinner.

    No width is found to be below ``resolution`` (n, d), the spacing of the counts at each sample.
    """

    def covariance(members: np.ndarray) -> np.ndarray:
        centred = points[members] - points[members].mean(axis=0)
        floor = np.square(resolution[members]).mean(axis=0) / 12
        return centred.T @ centred / len(members) + np.diag(floor)

    def spread(members: np.ndarray) -> float:
        return len(members) * np.linalg.slogdet(covariance(members))[1]

    dimension = points.shape[1]
    pending = [(np.arange(len(points)), np.zeros(dimension, dtype=int))]
    final: list[tuple[np.ndarray, np.ndarray]] = []
    while pending:
        members, cuts = pending.pop()
        above = points[members] > points[members].mean(axis=0)
        halves = [(members[side], members[~side]) for side in above.T]
        spreads = [
            spread(a) + spread(b) if min(len(a), len(b)) >= _FEWEST else np.inf for a, b in halves
        ]
        axis = int(np.argmin(spreads))
        if spreads[axis] < spread(members) + _BENT * len(members):
            # A cut through a gap takes nothing from either side's width.
            gap = spreads[axis] < spread(members) + 2 * _BENT * len(members)
            pending += [
                (half, cuts + (np.arange(dimension) == axis) * (not gap)) for half in halves[axis]
            ]
        else:
            final.append((members, cuts))

    labels = np.empty(len(points), dtype=np.int64)
    for label, (members, _) in enumerate(final):
        labels[members] = label
    covariances = np.array([covariance(members) for members, _ in final])
    centres = np.array([points[members].mean(axis=0) for members, _ in final])
    offsets = points - centres[labels]
    squares = np.einsum("ni,nij,nj->n", offsets, np.linalg.inv(covariances)[labels], offsets)
    precisions = np.linalg.inv(
        [_uncut(c, cuts) for c, (_, cuts) in zip(covariances, final, strict=True)]
    )
    return Clusters(
        labels=labels,
        distances=np.sqrt(squares),
        centres=centres,
        precisions=precisions,
        widths=np.diagonal(precisions, axis1=1, axis2=2) ** -0.5,
        volumes=np.sqrt(np.linalg.det(covariances)),
        shares=np.bincount(labels) / len(points),
    )


def _uncut(covariance: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Undo the narrowing by cuts along each axis, keeping the spread of the others about it."""
    for axis, count in enumerate(np.minimum(cuts, 2)):
        along = np.outer(covariance[axis], covariance[axis]) / covariance[axis, axis]
        covariance = covariance + (_HALVED**-count - 1) * along
    return covariance
