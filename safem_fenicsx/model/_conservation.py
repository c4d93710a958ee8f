"""Conservation laws, in exact arithmetic."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.model._echelon import Echelon, SparseVector
from safem_fenicsx.model._reaction import Side

_MOST_CANDIDATES = 500  # for laws without negative weights, whose number can grow exponentially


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


def stoichiometry(species: Sequence[str], changes: Sequence[Side]) -> np.ndarray:
    """The integer matrix with a row for each reaction and a column for each of these species."""
    column = {name: i for i, name in enumerate(species)}
    matrix = np.zeros((len(changes), len(species)), dtype=np.int64)
    for k, change in enumerate(changes):
        for name, count in change:
            if name in column:
                matrix[k, column[name]] = count
    return matrix


def rank_exceeds(species: Iterable[str], changes: Iterable[Side], most: int) -> bool:
    """Whether more than ``most`` of the species are independent. Quick on large networks."""
    return len(_span(_restricted(changes, species), most).rows) > most


def within_span(changes: Iterable[Side], others: Iterable[Side], most: int) -> set[Side]:
    """The others that the changes span; none if those have a rank of more than ``most``."""
    span = _span(changes, most)
    return {side for side in others if len(span.rows) <= most and not span.remainder(side)}


def _restricted(changes: Iterable[Side], species: Iterable[str]) -> tuple[Side, ...]:
    """The distinct changes of these species alone."""
    wanted = set(species)
    parts = (tuple(term for term in change if term[0] in wanted) for change in changes)
    return tuple(dict.fromkeys(filter(None, parts)))


def _span(changes: Iterable[Side], most: float = math.inf) -> Echelon:
    """An echelon form of the changes, left unfinished once its rank exceeds ``most``."""
    span = Echelon()
    for change in changes:
        if span.add(change) and len(span.rows) > most:
            break
    return span


def dependencies(species: Sequence[str], changes: Iterable[Side]) -> dict[str, SparseVector]:
    """The species whose changes follow from those of earlier ones, in order.

    Each has the weights with which it follows the earliest independent species.
    """
    laws = Echelon({name: i for i, name in enumerate(species)}.__getitem__)
    for law in _null_space(frozenset(species), _restricted(changes, species)):
        laws.add(law.items())
    return {
        name: {other: -weight for other, weight in laws.rows[name].items()}
        for name in species
        if name in laws.rows
    }


def earliest_independent(species: Sequence[str], changes: Iterable[Side]) -> tuple[str, ...]:
    """The earliest species that determine all the others."""
    dependent = dependencies(species, changes)
    return tuple(name for name in species if name not in dependent)


@functools.lru_cache(maxsize=64)
def _null_space(species: frozenset[str], changes: tuple[Side, ...]) -> list[SparseVector]:
    """Some basis of the conserved sums. It is the costly part, and needs no order of species."""
    rows = _span(sorted(changes, key=len)).rows
    laws: dict[str, SparseVector] = {name: {name: 1} for name in sorted(species - rows.keys())}
    for pivot, row in rows.items():
        for name, value in row.items():
            laws[name][pivot] = -value
    return list(laws.values())


def conservation_laws(
    species: Sequence[str], changes: Iterable[Side], counts: Mapping[str, float]
) -> tuple[ConservationLaw, ...]:
    """Independent sums of the species that the changes leave at their value for these counts."""
    return tuple(
        ConservationLaw(dict(terms), sum(weight * counts[name] for name, weight in terms))
        for terms in _conserved_sums(tuple(species), _restricted(changes, species))
    )


@functools.lru_cache(maxsize=64)
def _conserved_sums(species: tuple[str, ...], changes: tuple[Side, ...]) -> list[Side]:
    """A basis of the conserved sums, free of negative weights as far as can be."""
    place = {name: i for i, name in enumerate(species)}

    def in_whole_numbers(law: Mapping[str, Any]) -> Side:
        names = sorted(law, key=place.__getitem__)
        scale = math.lcm(*(weight.denominator for weight in law.values()))
        scale = scale if law[names[0]] > 0 else -scale
        return tuple((name, int(law[name] * scale)) for name in names)

    links = dependencies(species, changes)
    basis = [in_whole_numbers({name: -1, **link}) for name, link in links.items()]
    if all(weight > 0 for law in basis for _, weight in law):
        return basis
    span = Echelon()
    candidates = [*map(in_whole_numbers, _moieties(species, changes)), *basis]
    return [law for law in candidates if span.add(law)]


def _moieties(species: tuple[str, ...], changes: tuple[Side, ...]) -> list[dict[str, int]]:
    """The smallest laws without negative weights, by Farkas' algorithm; none if too many."""
    if len(species) > _MOST_CANDIDATES:
        return []
    laws = [{name: 1} for name in species]
    for change in changes:
        steps = [(law, sum(law.get(name, 0) * n for name, n in change)) for law in laws]
        gains, losses = [s for s in steps if s[1] > 0], [s for s in steps if s[1] < 0]
        laws = [law for law, step in steps if step == 0]
        if len(laws) + len(gains) * len(losses) > _MOST_CANDIDATES:
            return []
        mixes = [
            _mixed(first, -loss, second, gain) for first, gain in gains for second, loss in losses
        ]
        for mix in sorted(mixes, key=len):
            if not any(law.keys() <= mix.keys() for law in laws):
                laws.append(mix)
        laws.sort(key=len)
    return laws


def _mixed(first: dict[str, int], a: int, second: dict[str, int], b: int) -> dict[str, int]:
    """a times the first law and b times the second, in lowest terms."""
    mix = {name: a * first.get(name, 0) + b * second.get(name, 0) for name in first | second}
    divisor = math.gcd(*mix.values())
    return {name: weight // divisor for name, weight in mix.items()}
