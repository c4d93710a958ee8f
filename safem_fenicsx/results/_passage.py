"""The answer to a first-passage question."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import AnyField, box_of, cell_peaks, discrete_of
from safem_fenicsx.model import Condition, Frame, Network, listed
from safem_fenicsx.results._arguments import whole_states
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._kinds import sized
from safem_fenicsx.results._report import Report, Reported, titled
from safem_fenicsx.results.plots import draw_function, one_or_all
from safem_fenicsx.results.trust import trust_row

_LABELS = {"mean": "mean time", "std": "std. deviation", "probability": "probability"}


@dataclass(frozen=True, eq=False, repr=False)
class FirstPassage(Reported):
    """The time until a target is reached, from ``first_passage``. Every rank holds all of it.

    The tolerance holds at the start. From other states, the methods give NaN where the mesh or the
    lattice does not reach, or where the error may be over five times the tolerance.

    Attributes:
        network: The model.
        target: The condition that is waited for.
        before: A second condition that ends a run, or None.
        mean: The mean time from the start until either is met.
        std: That time's standard deviation.
        probability: Of meeting the target first; 1 without ``before``.
        model_error: About the logarithm of the factor by which the master equation's mean or
            probability differs; NaN below degree 3.
        diagnostics: The error estimate, which is relative, and the cost.
    """

    network: Network
    target: str
    before: str | None
    mean: float
    std: float
    probability: float
    model_error: float
    diagnostics: Diagnostics
    _: KW_ONLY
    _frame: Frame
    _start: np.ndarray
    _exits: Sequence[Condition]
    _fields: Sequence[AnyField] = ()  # the mean, the variance over ``mean``², and the probability

    def __post_init__(self) -> None:
        if self._fields:
            object.__setattr__(self, "diagnostics", sized(self.diagnostics, self._fields[0]))

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.diagnostics.discrete

    @property
    def start(self) -> Mapping[str, float]:
        """The count of each species at the start."""
        counts = self._frame.matrix @ self._start + self._frame.offset
        return dict(zip(self._frame.species, counts.tolist(), strict=True))

    def mean_from(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The mean time from other states, given as arrays of counts by species."""
        return self._from("mean", counts)

    def std_from(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The time's standard deviation from other states."""
        return self._from("std", counts)

    def probability_from(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The probability of meeting the target first, from other states."""
        return self._from("probability", counts)

    def plot(self, ax: Any = None, *, quantity: str | None = None, log: bool = False) -> Any:
        """Draw a quantity against the starting state; of more species, on cuts through ours.

        Args:
            ax: Matplotlib axes, one for each panel; by default those of a new figure.
            quantity: "mean", "std" or "probability"; by default the last with ``before``, and
                otherwise the first.
            log: Use a logarithmic scale.

        Returns:
            The axes if there is one panel, and otherwise an array of them.
        """
        if quantity is None:
            quantity = "mean" if self.before is None else "probability"
        if not isinstance(quantity, str) or quantity not in _LABELS:
            raise SafemError(f"quantity must be {listed(list(_LABELS), 'or')}, not {quantity!r}.")

        def values_at(group: list[int], counts: np.ndarray) -> np.ndarray:
            points = np.tile(self._start, (len(counts), 1))
            points[:, group] = counts
            return np.where(self._ended(points), np.nan, self._at(quantity, points))

        box, names = (self._start, self._start + 1.0), self._frame.coordinates
        if self._fields and (sure := np.isfinite(cell_peaks(self._fields[0]))).any():
            box = box_of(self._fields[0], sure)
        heading, label = self._heading, _LABELS[quantity]
        groups, axes = draw_function(
            values_at, names, self._counted, box, ax, heading=heading, label=label, log=log
        )
        for group, one in zip(groups, axes, strict=True):
            place = [*self._start[group], getattr(self, quantity)][:2]
            one.plot(*place, "o", color="crimson", markeredgecolor="white", label="start")
        axes[0].legend()
        return one_or_all(axes)

    @property
    def _heading(self) -> str:
        rival = "" if self.before is None else f" before {self.before}"
        return titled(self.network, f"first passage to {self.target}{rival}")

    @property
    def _counted(self) -> np.ndarray:
        if self._fields:
            return discrete_of(self._fields[0])
        return np.isin(self._frame.coordinates, self.discrete)

    def _report(self) -> Report:
        shown = list(_LABELS)[: 2 if self.before is None else 3]
        rows = [(_LABELS[name], f"{getattr(self, name):.6g}") for name in shown]
        start = ", ".join(f"{name} = {count:.10g}" for name, count in self.start.items())
        notes = [
            ("start", start),
            trust_row(self.model_error),
            *self.diagnostics.rows(masses=False),
        ]
        return Report(self._heading, ("quantity", "value"), rows, notes)

    def _from(self, quantity: str, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        points, possible = whole_states(self._frame, counts, self._counted)
        values = self._at(quantity, points.reshape(-1, points.shape[-1]))
        return np.where(possible, values.reshape(possible.shape), np.nan)[()]

    def _ended(self, points: np.ndarray) -> np.ndarray:
        return np.any([region.contains(points) for region in self._exits], axis=0)

    def _at(self, quantity: str, points: np.ndarray) -> np.ndarray:
        number = list(_LABELS).index(quantity)
        values = np.full(len(points), 1.0 if self.before is None and number == 2 else np.nan)
        if number < len(self._fields):
            values = np.maximum(self._fields[number](points, np.nan), 0.0)
        if quantity == "probability":
            values = np.where(self._ended(points), self._exits[0].contains(points), values)
            return np.minimum(values, 1.0)
        return np.where(self._ended(points), 0.0, self.mean * np.sqrt(values) if number else values)
