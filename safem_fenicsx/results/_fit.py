"""Rate constants that were fitted to measured cells."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import SafemError
from safem_fenicsx._lazy import on_demand
from safem_fenicsx._pickling import Picklable
from safem_fenicsx.model import Network, listed, quoted, suggestion
from safem_fenicsx.results._arguments import as_names
from safem_fenicsx.results._diagnostics import Diagnostics, discrete_rows
from safem_fenicsx.results._labelled import dataset
from safem_fenicsx.results._measured import CellGroup, Comparison, FitQuestion
from safem_fenicsx.results._report import Report, titled
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results.plots import draw_comparison, legend, one_or_all, panels

if TYPE_CHECKING:
    import xarray

LEVEL = 0.95  # of an interval, unless another is asked for
_MOST_PANELS = 24
_PLAIN = (
    *("network", "values", "std", "covariance", "log_likelihood", "undetermined", "at_bounds"),
    *("combinations", "outliers", "model_shift", "starts", "evaluations", "diagnostics"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, Picklable):
    """The values of greatest likelihood, from ``fit``. Every rank holds all of it.

    Attributes:
        network: The model at those values.
        values: The estimate of each parameter.
        std: Its standard error; infinite if it is undetermined, and NaN at a bound.
        covariance: (P, P), in their order; NaN for those that have no standard error.
        log_likelihood: That of all the cells.
        undetermined: The parameters that the data leave open, on one side or on both.
        at_bounds: Those that ended at a bound.
        combinations: What the data do determine of the undetermined ones, such as "make / off",
            each with its value and its standard error.
        outliers: The number of cells that the model does not explain, and which have no say.
        model_shift: The most that the model's own error could move an estimate, in standard errors.
        starts: The log-likelihood that each start led to; NaN if it failed.
        evaluations: How many likelihoods the search took.
        diagnostics: Those of the least accurate density, with the cost and warnings of the fit.
    """

    _KIND = "fit"
    network: Network
    values: Mapping[str, float]
    std: Mapping[str, float]
    covariance: np.ndarray
    log_likelihood: float
    undetermined: tuple[str, ...]
    at_bounds: tuple[str, ...]
    combinations: Mapping[str, tuple[float, float]]
    outliers: int
    model_shift: float
    starts: tuple[float, ...]
    evaluations: int
    diagnostics: Diagnostics
    _: KW_ONLY
    _question: FitQuestion
    _comparisons: tuple[Comparison, ...]
    _intervals: dict[tuple[str, float], tuple[float, float]] = field(default_factory=dict)
    _comm: MPI.Intracomm

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that were fitted."""
        return self._question.names

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self._question.cells

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.diagnostics.discrete

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of models of the same cells, the lowest is the best."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian one, which weighs each parameter by the logarithm of the number of cells."""
        return math.log(self.cells) * len(self.parameters) - 2 * self.log_likelihood

    def interval(self, name: str, level: float = LEVEL) -> tuple[float, float]:
        """The profile-likelihood interval of a parameter.

        An end that the data leave open is the parameter's bound, such as 0 or infinity. The first
        call for each interval fits the other parameters anew at several values, on this rank alone.
        """
        if not isinstance(name, str) or name not in self.parameters:
            raise SafemError(f"{quoted(name)} was not fitted. {suggestion(name, self.parameters)}")
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise SafemError(f"level must lie between 0 and 1, such as 0.95, not {level!r:.40}.")
        if (key := (name, float(level))) not in self._intervals:
            self._intervals[key] = on_demand("fitting", "profile_interval")(self, *key)
        return self._intervals[key]

    def intervals(self, level: float = LEVEL) -> dict[str, tuple[float, float]]:
        """That of each parameter. The summary shows those at 95% once they are known."""
        return {name: self.interval(name, level) for name in self.parameters}

    def plot(
        self, ax: Any = None, *, species: str | Sequence[str] | None = None, log: bool = False
    ) -> Any:
        """Draw the model over a histogram of each species, time and condition; of many, over 24.

        Returns the axes if there is one panel, and otherwise a flat array of them.
        """
        seen = list(dict.fromkeys(each.species for each in self._comparisons))
        names = seen if species is None else as_names(species)
        if not names or not all(name in seen for name in names):
            raise SafemError(f"Name species that were observed: {listed(seen)}.")
        shown = [each for each in self._comparisons if each.species in names]
        shown = [
            shown[round(k)] for k in np.linspace(0, len(shown) - 1, min(len(shown), _MOST_PANELS))
        ]
        axes = panels(ax, len(shown), titled(self.network, "fit"))
        for each, one in zip(shown, axes, strict=True):
            drawn = draw_comparison(one, self._question.groups[each.group], each, log)
        legend(axes[min(len(axes), 2 if len(axes) == 4 else 3) - 1], drawn, ["cells", "model"])
        return one_or_all(axes)

    def to_xarray(self) -> "xarray.Dataset":
        """By parameter: ``value``, ``std``, and the ends of the 95% intervals worked out so far."""
        names = self.parameters
        ends = np.array([self._intervals.get((name, LEVEL), (np.nan, np.nan)) for name in names])
        columns = {"value": [*self.values.values()], "std": [*self.std.values()]}
        columns |= {"lower": ends[:, 0], "upper": ends[:, 1]}
        variables = {name: (("parameter",), column) for name, column in columns.items()}
        facts = {name: getattr(self, name) for name in ("log_likelihood", "aic", "bic", "cells")}
        return dataset(variables, {"parameter": names}, self.network, self.diagnostics, **facts)

    def _report(self) -> Report:
        columns, rows = ["parameter", "estimate", "std. error"], []
        columns += ["95% interval"] * any(level == LEVEL for _, level in self._intervals)
        for name, value in self.values.items():
            std = "at a bound" if name in self.at_bounds else f"{self.std[name]:.2g}"
            ends = self._intervals.get((name, LEVEL))
            interval = f"{ends[0]:.4g} to {ends[1]:.4g}" if ends else ""
            rows.append(
                [
                    name,
                    f"{value:.5g}",
                    "undetermined" if name in self.undetermined else std,
                    interval,
                ]
            )
        rows += [
            [text, f"{x:.5g}", f"{std:.2g}", ""] for text, (x, std) in self.combinations.items()
        ]
        found = self.diagnostics
        best = np.isclose(self.starts, self.log_likelihood, rtol=0, atol=0.5)
        notes = [
            (
                "log-likelihood",
                f"{self.log_likelihood:.3f} (AIC {self.aic:.1f}, BIC {self.bic:.1f})",
            ),
            ("cells", self._cells_text),
            *[("starts", f"{best.sum()} of {len(best)} led to this")] * (len(best) > 1),
            *discrete_rows(found),
            ("model's error", f"moves an estimate by at most {self.model_shift:.1g} std. errors"),
            ("time", f"{sum(found.timings.values()):.2f} s ({self.evaluations} likelihoods)"),
            *(("warning", message) for message in found.warnings),
        ]
        heading = titled(self.network, f"fit of {listed(self.parameters)}")
        return Report(heading, columns, [row[: len(columns)] for row in rows], notes)

    @property
    def _cells_text(self) -> str:
        groups = self._question.groups
        seen = listed(dict.fromkeys(name for group in groups for name in group.species))
        times, conditions = {g.time for g in groups}, {tuple(g.condition.items()) for g in groups}
        when = "stationary" if None in times else f"at {len(times)} time{'s' * (len(times) > 1)}"
        under = f", under {len(conditions)} value(s) of {listed(groups[0].condition)}"
        return f"{self.cells:,} with counts of {seen}, {when}" + under * bool(groups[0].condition)

    @property
    def _ranks(self) -> MPI.Intracomm:
        return self._comm

    def _content(self) -> dict[str, Any]:
        question = vars(self._question) | {"groups": [vars(g) for g in self._question.groups]}
        return attributes(self, *_PLAIN) | {
            "question": question,
            "comparisons": [dataclasses.asdict(each) for each in self._comparisons],
            "intervals": [(*key, *ends) for key, ends in self._intervals.items()],
        }

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        groups = tuple(CellGroup(**group) for group in content["question"]["groups"])
        return cls(
            **{name: content[name] for name in _PLAIN},
            _question=FitQuestion(**content["question"] | {"groups": groups}),
            _comparisons=tuple(Comparison(**each) for each in content["comparisons"]),
            _intervals={(name, level): (a, b) for name, level, a, b in content["intervals"]},
            _comm=comm,
        )
