"""Conservation laws, in exact integer arithmetic."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from safem_fenicsx.model._reaction import Side

Rows = tuple[tuple[int, ...], ...]
_Pivots = dict[str, dict[str, int]]

_MOST_CANDIDATES = 500


@dataclass(frozen=True)
class ConservationLaw:
    """A weighted sum of counts that no reaction changes.

    Attributes:
        coefficients: The whole-number weight of each species in the sum.
        total: Its value, from the initial counts.
    """

    coefficients: Mapping[str, int]
    total: float

    def __str__(self) -> str:
        terms = (
            f"{'-' if weight < 0 else '+'} {name if abs(weight) == 1 else f'{abs(weight)} {name}'}"
            for name, weight in self.coefficients.items()
        )
        return f"{' '.join(terms).removeprefix('+ ')} = {self.total:.12g}"


def stoichiometry(species: Sequence[str], changes: Iterable[Side]) -> Rows:
    """The matrix with a row for each species and a column for each reaction."""
    columns = [dict(change) for change in changes]
    return tuple(tuple(column.get(name, 0) for column in columns) for name in species)


def _transposed(rows: Rows) -> DomainMatrix:
    entries: dict[int, dict[int, object]] = {}
    for i, row in enumerate(rows):
        for k, value in enumerate(row):
            if value:
                entries.setdefault(k, {})[i] = sympy.QQ(value)
    return DomainMatrix(entries, (len(rows[0]), len(rows)), sympy.QQ)


@functools.lru_cache(maxsize=256)
def row_basis(rows: Rows) -> tuple[tuple[int, ...], tuple[tuple[sympy.Rational, ...], ...]]:
    """The earliest independent rows, and every row's exact coefficients in terms of them."""
    if not rows:
        return (), ()
    echelon, pivots = _transposed(rows).rref()
    table = [[sympy.S.Zero] * len(pivots) for _ in rows]
    for (k, i), value in echelon.to_dok().items():
        table[i][k] = sympy.QQ.to_sympy(value)
    return tuple(pivots), tuple(map(tuple, table))


def rank_exceeds(species: Iterable[str], changes: Iterable[Side], most: int) -> bool:
    """Whether more than ``most`` of the species are independent. Quick on large networks."""
    wanted = set(species)
    return len(_pivots(([t for t in change if t[0] in wanted] for change in changes), most)) > most


def within_span(changes: Iterable[Side], others: Iterable[Side], most: int) -> set[Side]:
    """The others that the changes span; none if those have a rank of more than ``most``."""
    pivots = _pivots(changes, most)
    return {side for side in others if len(pivots) <= most and not _remainder(side, pivots)}


def _pivots(changes: Iterable[Iterable[tuple[str, int]]], most: int) -> _Pivots:
    """An echelon form of the changes, left unfinished once its rank exceeds ``most``."""
    pivots: _Pivots = {}
    for change in changes:
        if column := _remainder(change, pivots):
            pivots[next(iter(column))] = column
            if len(pivots) > most:
                break
    return pivots


def _remainder(change: Iterable[tuple[str, int]], pivots: _Pivots) -> dict[str, int]:
    column = dict(change)
    for name, other in pivots.items():
        if name in column:
            a, b = other[name], column[name]
            mixed = {n: a * column.get(n, 0) - b * other.get(n, 0) for n in column | other}
            divisor = math.gcd(*mixed.values())
            column = {n: value // divisor for n, value in mixed.items() if value}
    return column


def conservation_laws(
    species: Sequence[str], changes: Iterable[Side], counts: Mapping[str, float]
) -> tuple[ConservationLaw, ...]:
    """Independent sums of the species that the changes leave at their value for these counts."""
    laws = []
    for weights in conserved_weights(stoichiometry(species, changes)):
        terms = {name: w for name, w in zip(species, weights, strict=True) if w}
        laws.append(ConservationLaw(terms, sum(w * counts[name] for name, w in terms.items())))
    return tuple(laws)


@functools.lru_cache(maxsize=64)
def conserved_weights(rows: Rows) -> Rows:
    """A basis of the w with w @ rows = 0, free of negative weights as far as can be."""
    pivots, coefficients = row_basis(rows)
    basis = []
    for i in sorted(set(range(len(rows))) - set(pivots)):
        scale = math.lcm(*(int(value.q) for value in coefficients[i]))
        weights = [0] * len(rows)
        weights[i] = scale
        for pivot, value in zip(pivots, coefficients[i], strict=True):
            weights[pivot] = int(-value * scale)
        sign = 1 if next(filter(None, weights)) > 0 else -1
        basis.append(tuple(sign * weight for weight in weights))
    if all(min(weights) >= 0 for weights in basis):
        return tuple(basis)
    columns = row_basis(tuple(zip(*rows, strict=True)))[0]
    candidates = (*_moieties([[row[k] for k in columns] for row in rows]), *basis)
    return tuple(candidates[i] for i in row_basis(candidates)[0])


def _moieties(rows: list[list[int]]) -> Rows:
    """The smallest laws without negative weights, by Farkas' algorithm; none if too many."""
    if len(rows) > _MOST_CANDIDATES:
        return ()
    width = len(rows[0])
    table = [(*row, *(int(i == j) for j in range(len(rows)))) for i, row in enumerate(rows)]
    for k in range(width):
        gains, losses = [r for r in table if r[k] > 0], [r for r in table if r[k] < 0]
        table = [r for r in table if r[k] == 0]
        if len(table) + len(gains) * len(losses) > _MOST_CANDIDATES:
            return ()
        for gain in gains:
            for loss in losses:
                mixed = [b * gain[k] - a * loss[k] for a, b in zip(gain, loss, strict=True)]
                divisor = math.gcd(*mixed)
                table.append(tuple(value // divisor for value in mixed))
        minimal: dict[frozenset[int], tuple[int, ...]] = {}
        for row in sorted(table, key=lambda r: np.count_nonzero(r[width:])):
            support = frozenset(i for i, weight in enumerate(row[width:]) if weight)
            if not any(other <= support for other in minimal):
                minimal[support] = row
        table = list(minimal.values())
    return tuple(row[width:] for row in table)
