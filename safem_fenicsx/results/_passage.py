"""The answer to a first-passage question."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx._lazy import on_demand
from safem_fenicsx._pickling import Picklable
from safem_fenicsx.fields import AnyField, box_of, cell_peaks, discrete_of
from safem_fenicsx.model import Condition, Frame, Network, condition_of, constants_of, listed
from safem_fenicsx.results._arguments import whole_states
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._kinds import sized
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._passage_times import PassageTimes
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results._statistics import factor_of, numbers, stated
from safem_fenicsx.results.plots import draw_function, legend, one_or_all, panels
from safem_fenicsx.results.trust import trust_row

if TYPE_CHECKING:
    import xarray

_PLAIN = ("network", "target", "before", "mean", "std", "probability", "model_error", "diagnostics")
_POINTS, _LAST = 400, 0.999  # times in a figure or a table, and the quantile that they reach
_MOST_SKEW = 0.02  # in a survival; a larger shift is that of a rare passage, whose shape is safe
_LABELS = {"mean": "mean time", "std": "std. deviation", "probability": "probability"}


@dataclass(frozen=True, eq=False, repr=False)
class FirstPassage(Result, Picklable):
    """The time until a target is reached, from ``first_passage``. Every rank holds all of it.

    The tolerance holds at the start. From other states, the methods give NaN where the mesh or the
    lattice does not reach, or where the error may be over five times the tolerance.

    The time's whole distribution is worked out when it is first read, on this rank alone, to the
    same tolerance in any probability. With ``error=True``, its readers return their errors too.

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

    _KIND = "first passage"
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
    _options: Mapping[str, Any] = field(default_factory=dict)  # the keywords that it was asked with
    _known: list[PassageTimes] = field(default_factory=list)  # its distribution, once that is read
    _comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_SELF)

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

    def survival(self, times: ArrayLike, *, error: bool = False) -> Any:
        """The probability that the passage from the start takes longer than these times."""
        at = numbers(times, "times")
        if not self.mean:
            return stated((1.0 * (at < 0))[()], lambda: 0.0 * at, error)
        values = self._times.survival(at)

        def errors() -> np.ndarray:
            return (self._slack + np.abs(values - self._times.survival(at / self._slowing)))[()]

        return stated(values[()], errors, error)

    def pdf(self, times: ArrayLike, *, error: bool = False) -> Any:
        """The probability density of its time."""
        at, table = numbers(times, "times"), self._times
        values = table.pdf(at)

        def errors() -> np.ndarray:
            own = np.interp(at, table.times, table.density_errors, 0.0, 0.0) + self._slack * values
            return (own + np.abs(values - table.pdf(at / self._slowing) / self._slowing))[()]

        return stated(values[()], errors, error)

    def quantile(self, q: ArrayLike, *, error: bool = False) -> Any:
        """The time by which a share q of the runs have ended."""
        shares = numbers(q, "q", 0, 1)
        if not self.mean:
            return stated((0.0 * shares)[()], lambda: 0.0 * shares, error)
        values = self._times.quantile(shares)

        def errors() -> np.ndarray:
            slack = self._slack
            early, late = self._times.quantile(np.clip([shares - slack, shares + slack], 0, 1))
            with np.errstate(invalid="ignore"):
                return np.fmax(late * self._slowing - values, values - early / self._slowing)[()]

        return stated(values[()], errors, error)

    def plot_times(self, ax: Any = None, *, log: bool = False) -> np.ndarray:
        """Draw the density of the time and the survival, with their errors. Returns both axes."""
        times, axes = self._range, panels(ax, 2, self._heading)
        for one, read, label in zip(
            axes, (self.pdf, self.survival), ("probability density", "survival"), strict=True
        ):
            values, errors = read(times, error=True)
            (line,) = one.plot(times, values)
            band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
            one.fill_between(times, np.maximum(values - errors, 0), values + errors, **band)
            limits = 1.1 * values.max() * np.array([(1 - _LAST) / 10 if log else 0, 1])
            one.set(xlabel="time", ylabel=label, yscale="log" if log else "linear", ylim=limits)
        return axes

    def to_xarray(self, times: ArrayLike | None = None) -> "xarray.Dataset":
        """``survival`` and ``pdf`` by time, each with its error; and the moments as attributes."""
        at = self._range if times is None else np.ravel(numbers(times, "times"))
        variables: dict[str, Any] = {}
        for name in ("survival", "pdf")[: 2 if self.mean else 1]:
            values, errors = getattr(self, name)(at, error=True)
            variables |= {name: (("time",), values), f"{name}_error": (("time",), errors)}
        facts = attributes(self, "target", "before", "mean", "std", "probability")
        return dataset(variables, {"time": at}, self.network, self.diagnostics, **facts)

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
            return np.where(self._ended(points), -np.inf, self._at(quantity, points))

        box, names = (self._start, self._start + 1.0), self._frame.coordinates
        if self._fields and (sure := np.isfinite(cell_peaks(self._fields[0]))).any():
            box = box_of(self._fields[0], sure)
        heading, label = self._heading, _LABELS[quantity]
        groups, axes = draw_function(
            values_at, names, self._counted, box, ax, heading=heading, label=label, log=log
        )
        for group, one in zip(groups, axes, strict=True):
            place = [*self._start[group], getattr(self, quantity)][:2]
            marks = one.plot(*place, "o", color="crimson", markeredgecolor="white", label="start")
        legend(axes[0], marks, ["start"])
        return one_or_all(axes)

    @property
    def _times(self) -> PassageTimes:
        if not self.mean:
            raise SafemError("The start meets the condition, so the time is 0 and has no density.")
        if not self._known:
            self._known.append(on_demand("passage", "passage_times")(self))
        return self._known[0]

    @property
    def _range(self) -> np.ndarray:
        return np.linspace(0, self.quantile(_LAST), _POINTS if self.mean else 1)

    @property
    def _slack(self) -> float:
        """The error of any survival, but for the pace: the master equation's skew differs too."""
        table = self._times
        shifts = np.abs(table.survivals - table.survival(table.times / self._slowing))
        return table.error + table.grain + min(float(shifts.max()), _MOST_SKEW)

    @property
    def _slowing(self) -> float:
        """The factor by which the master equation's times may differ."""
        return factor_of(self.model_error)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return self._comm

    def _content(self) -> dict[str, Any]:
        own = attributes(self, *_PLAIN, "_frame", "_start", "_fields", "_options")
        return own | {"times": [asdict(table) for table in self._known]}

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        frame, constants = content["frame"], constants_of(content["network"])
        texts = filter(None, (content["target"], content["before"]))
        any_kind = np.ones(len(frame.coordinates), dtype=bool)
        return cls(
            *(content[name] for name in _PLAIN),
            **{f"_{name}": content[name] for name in ("frame", "start", "fields", "options")},
            _exits=[condition_of(text, frame, constants, any_kind) for text in texts],
            _known=[PassageTimes(**table) for table in content["times"]],
            _comm=comm,
        )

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
