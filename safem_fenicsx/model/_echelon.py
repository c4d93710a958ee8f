"""Gauss-Jordan elimination of sparse vectors, in exact arithmetic."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction

SparseVector = dict[str, int | Fraction]


class Echelon:
    """The span of the vectors added so far, in reduced echelon form.

    Attributes:
        rows: For each pivot, the other entries of the vector in which it is 1. None is a pivot.
    """

    def __init__(self, priority: Callable[[str], int] | None = None) -> None:
        """A vector's pivot is its entry of highest priority; by default, of the least fill."""
        self.rows: dict[str, SparseVector] = {}
        self._users: defaultdict[str, set[str]] = defaultdict(set)
        self._priority = priority or (lambda name: -len(self._users[name]))

    def remainder(self, entries: Iterable[tuple[str, int | Fraction]]) -> SparseVector:
        """What is left of a vector without its pivots; empty if it lies in the span."""
        left: SparseVector = defaultdict(int)
        for name, value in entries:
            if name not in self.rows:
                left[name] += value
            for other, weight in self.rows.get(name, {}).items():
                left[other] -= value * weight
        return {name: value for name, value in left.items() if value}

    def add(self, entries: Iterable[tuple[str, int | Fraction]]) -> bool:
        """Add a vector, and tell whether the span grew."""
        new = self.remainder(entries)
        if not new:
            return False
        pivot = max(new, key=self._priority)
        lead = new.pop(pivot)
        inverse = lead if abs(lead) == 1 else 1 / Fraction(lead)  # whole numbers are far quicker
        new = {name: value * inverse for name, value in new.items()}
        for user in self._users.pop(pivot, ()):
            row = self.rows[user]
            factor = row.pop(pivot)
            for name, value in new.items():
                if entry := row.get(name, 0) - factor * value:
                    row[name] = entry
                    self._users[name].add(user)
                else:
                    del row[name]
                    self._users[name].remove(user)
        self.rows[pivot] = new
        for name in new:
            self._users[name].add(pivot)
        return True
