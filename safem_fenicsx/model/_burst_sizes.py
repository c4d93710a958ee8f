"""A few whole sizes, with chances, that have the first four moments of a geometric burst.

The smallest sizes have their true chances. A burst that is larger exceeds the next size by another
such burst, for which a quadrature rule stands: the tail. So the sizes 0 and 1 are always there, and
reach the same states as the burst does.
"""

import functools
import itertools
import math
from fractions import Fraction

_STEP = 2**0.5  # the ratio of the greatest and the least mean that share their sizes
_FIRST_BREAK = 2**-2.25  # no break is then near a round number
_MARGIN = 1.2  # widens the means that the sizes are chosen for, so that no chance comes near zero
TAIL = 5  # sizes, for the moments of orders 0 to 4


@functools.lru_cache(maxsize=256)
def sizes_and_chances(mean: float, exact: int = 1) -> tuple[tuple[int, float], ...]:
    """The sizes below ``exact``, then the tail. Between breaks, the mean changes only chances."""
    nodes, more = _nodes(mean), mean / (1 + mean)
    head = ((size, more**size / (1 + mean)) for size in range(exact))
    weights = (float(_weight(node, nodes, Fraction(mean))) for node in nodes)
    return *head, *((exact + n, more**exact * w) for n, w in zip(nodes, weights, strict=True))


def _nodes(mean: float) -> list[int]:
    """Zero, and whole numbers on either side of Radau's nodes, which keeps the weights positive."""
    if mean < _FIRST_BREAK:
        return list(range(TAIL))
    least = _FIRST_BREAK * _STEP ** math.floor(math.log(mean / _FIRST_BREAK, _STEP))
    nodes = [0]
    for low, high in zip(_radau(least / _MARGIN), _radau(_MARGIN * _STEP * least), strict=True):
        for node in (math.floor(low), math.ceil(high)):
            nodes.append(max(node, nodes[-1] + 1))
    nodes[-1] = max(nodes[-1], TAIL)  # 0 to 4 serve only up to a mean of 1/4
    return nodes


def _radau(b: float) -> tuple[float, float]:
    """The two nodes that, with zero, give four moments of the geometric law of mean b."""
    middle, half = 3 * b + 1.5, math.sqrt(3 * b * (b + 1) + 0.25)
    return middle - half, middle + half


def _weight(node: int, nodes: list[int], b: Fraction) -> Fraction:
    """The mean of a node's Lagrange polynomial, in exact arithmetic since its terms cancel."""
    others = [other for other in nodes if other != node]
    values = [math.prod(n - other for other in others) for n in range(len(nodes))]
    total = Fraction(0)
    for k in range(len(nodes)):  # Newton's series, in which "n choose k" has the mean b^k
        total += values[0] * b**k
        values = [after - before for before, after in itertools.pairwise(values)]
    return total / math.prod(node - other for other in others)
