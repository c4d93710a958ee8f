"""What a computation says about its own accuracy and cost."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from safem_fenicsx._arrays import for_json
from safem_fenicsx._settings import DEFAULT_TOL, Settings
from safem_fenicsx.model import listed

GOOD, POOR = 0.02, 0.05  # estimated L1 distances from the master equation; beyond POOR, a warning
_CROWDED = 0.05  # of the probability beside a wall
_MISPLACED = 1 / 3  # of the probability beside a wall, as a density has no half state beyond it


@dataclass(frozen=True, kw_only=True)
class Trust:
    """How far the Fokker-Planck equation may be from the master equation that it approximates.

    Each figure estimates an L1 distance, from 0 to 2, between the two distributions.

    Attributes:
        jumps: From the sizes of the jumps against the width of the density.
        walls: The probability within one step of a wall, such as a count of zero.
        wall: The species whose wall has most of that probability.
        amplified: What the dynamics make of reflection at walls; over time, of all earlier errors.
        wells: From the weights of the wells; None unless there are several.
        samples: From the moments of the runs, beyond their sampling error; None without runs
            of the jump process that can be compared.
        measured: The distance itself, where the master equation was cheap to solve and the
            estimates left a doubt. It then replaces ``jumps``, ``amplified`` and ``wells``.
        separate_wells: Whether the runs stayed in different wells.
        unjudged: A part of the result that no figure covers, if there is one.
        exact: Whether the master equation itself was solved, as when all species are counted.
        share: The probability of the condition, for a conditional density. The figures above are
            those of the whole density, and ``error`` is theirs over this.
    """

    jumps: float
    walls: float = 0.0
    wall: str | None = None
    amplified: float = 0.0
    wells: float | None = None
    samples: float | None = None
    measured: float | None = None
    separate_wells: bool = False
    unjudged: str | None = None
    exact: bool = False
    share: float = 1.0

    @property
    def error(self) -> float:
        """The estimated L1 distance from the master equation's distribution."""
        estimate = max(self.jumps, self.amplified, self.wells or 0.0)
        smooth = estimate if self.measured is None else self.measured
        return min(max(smooth + _MISPLACED * self.walls, self.samples or 0.0) / self.share, 2.0)

    @property
    def verdict(self) -> str:
        """One of "good" (``error`` up to 0.02, and all judged), "fair" (up to 0.05) and "poor"."""
        if self.error <= GOOD and not self._unjudged():
            return "good"
        return "fair" if self.error <= POOR else "poor"

    @property
    def warning(self) -> str | None:
        """What a poor result warns with."""
        if self.verdict != "poor":
            return None
        size = f"{self.error:.2g}"
        if self.exact:
            return (
                f"The distribution may be up to {size} off in L1, because {self._cause()}. "
                "Check the result against Gillespie runs."
            )
        if self.measured is None and (self.walls > _CROWDED or max(self.jumps, self.amplified) > 1):
            size = f"up to {min(2 * self.error, 2):.2g}"  # first order is then no more than a guide
        elif _MISPLACED * self.walls > self.error / 2 or self.share < 1:
            size = f"up to {size}"
        return (
            f"The Fokker-Planck density may be {size} from the master "
            f"equation in L1, because {self._cause()}. Count more species with discrete=, if "
            "their states fit, or check the result against Gillespie runs."
        )

    def _cause(self) -> str:
        if self.share < 1 and self.error * self.share <= GOOD:
            return f"all of its error may lie in a condition of probability {self.share:.2g}"
        if self.exact:
            return "the weights of rarely switching wells are in doubt"
        beside = f"{self.walls:.1%} of the probability is next to the wall of {self.wall}"
        evident = self.jumps + _MISPLACED * self.walls > POOR  # what is amplified is then named
        causes = [
            (self.jumps, "the jumps are large against the width of the density"),
            (self.walls, beside),
            (0.0 if evident else self.amplified, "the dynamics amplify its errors at low counts"),
            (self.wells or 0.0, "the two equations weigh rarely switching wells differently"),
            (self.samples or 0.0, "its moments differ from those of the simulated runs"),
            ((self.measured or 0.0) / 3, "a rate changes sharply from one count to the next"),
        ]
        return max(causes)[1]

    def _unjudged(self) -> str | None:
        unweighed = self.separate_wells and self.wells is None and self.measured is None
        return self.unjudged or ("the weights of rarely switching wells" if unweighed else None)

    def __str__(self) -> str:
        size = f"about {self.error:.1g} from" if self.error >= 1e-3 else "within about 0.001 of"
        text = f"{self.verdict}: {size} the master equation in L1"
        if self.exact and not self.error:
            text = f"{self.verdict}: the master equation itself was solved"
        if self.error > GOOD:
            text += f", because {self._cause()}"
        if part := self._unjudged():
            text += f"; that does not count {part}"
        return text


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The accuracy and cost of a result. Every figure is the same on all ranks.

    Attributes:
        error_estimate: For a density, its L1 distance from the equation's exact solution.
            For times, probabilities and eigenvalues, the largest relative error.
        tol: The tolerance that was asked for; None on a fixed mesh without one.
        dofs: Unknowns of the last solve.
        cells: Simplices of the last mesh; 0 if all species were counted.
        residual: Relative residual of the linear algebra.
        negative_mass: The negative probability that was cut off.
        wall_mass: Probability estimated to lie beyond the mesh's artificial walls.
        meshes: How many meshes were solved on.
        timings: Seconds by stage, on the slowest rank.
        seed: Seed of the runs.
        settings: The settings used, with the automatic choices filled in.
        trust: How far the Fokker-Planck equation itself may be from the master equation.
        model_error: The same for a time, a rate or an eigenvalue, as the logarithm of a factor.
        warnings: The warnings that came with the result.
        discrete: The species that were counted one by one.
        why_discrete: The reason, if any were.
        states: How many states of those species were kept.
        left_out: The wells whose weight is surely far below ``tol``, and which were not weighed.
    """

    error_estimate: float
    tol: float | None
    dofs: int
    cells: int
    residual: float
    negative_mass: float = 0.0
    wall_mass: float = 0.0
    meshes: int = 1
    timings: Mapping[str, float] = field(default_factory=dict)
    seed: int = 0
    settings: Settings = field(default_factory=Settings)
    trust: Trust | None = None
    model_error: float | None = None
    warnings: tuple[str, ...] = ()
    discrete: tuple[str, ...] = ()
    why_discrete: str = ""
    states: int = 0
    left_out: tuple[str, ...] = ()

    def rows(self, *, masses: bool = True) -> list[tuple[str, str]]:
        """Labels and values, as summaries show them. Only a density has ``masses`` to show."""
        asked = "" if self.tol is None else f" (tolerance {self.tol:g})"
        degree = "" if self.settings.degree is None else f" of degree {self.settings.degree}"
        error = "not estimated"
        if math.isfinite(self.error_estimate):
            error = f"{self.error_estimate:.2g}"
        rows = [*discrete_rows(self), ("error estimate", error + asked)]
        if self.trust is not None:
            rows.append(("trust", str(self.trust)))
        rows += [("left out", well) for well in self.left_out]
        if self.states:
            rows.append(("states", f"{self.states:,}"))
        if self.cells or not self.states:
            each = " in each state" if self.states else ""
            rows.append(("mesh", f"{self.dofs:,} unknowns on {self.cells:,} cells{degree}{each}"))
        rows.append(("residual", f"{self.residual:.2g}"))
        if masses:
            rows.append(("negative mass", f"{self.negative_mass:.2g}"))
            rows.append(("wall mass", f"{self.wall_mass:.2g}"))
        rows.append(("seed", str(self.seed)))
        if self.timings:
            stages = {name: value for name, value in self.timings.items() if name != "total"}
            total = self.timings.get("total", sum(stages.values()))
            slowest = sorted(stages, key=lambda name: -stages[name])[:4]
            parts = ", ".join(f"{name} {stages[name]:.2f}" for name in slowest)
            rows.append(("time", f"{total:.2f} s ({parts})" if parts else f"{total:.2f} s"))
        return rows + [("warning", message) for message in self.warnings]

    def as_dict(self) -> dict[str, Any]:
        """Everything but a user's own samples, as data that JSON can hold."""
        data = {item.name: getattr(self, item.name) for item in fields(self)}
        data["settings"] = settings_to(self.settings)
        if self.trust is not None:
            judged = {"error": self.trust.error, "verdict": self.trust.verdict}
            data["trust"] = {**asdict(self.trust), **judged}
        return for_json(data)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Diagnostics":
        """The record that ``as_dict`` described. Names that this release lacks are skipped."""
        trust = None if data["trust"] is None else Trust(**_known(Trust, data["trust"]))
        if trust is not None and "amplified" not in data["trust"] and trust.walls > GOOD / 10:
            trust = replace(trust, unjudged="what the dynamics amplify, which its file lacks")
        lists = {name: tuple(data.get(name, ())) for name in ("warnings", "discrete", "left_out")}
        rebuilt: dict[str, Any] = {
            "settings": settings_from(data["settings"]),
            "trust": trust,
            **lists,
        }
        return cls(**_known(cls, data) | rebuilt)

    def __str__(self) -> str:
        return "\n".join(f"{label:<15} {value}" for label, value in self.rows())


def settings_to(settings: Settings) -> dict[str, Any]:
    """Those that are set, but for a user's own samples, as data that JSON can hold."""
    chosen = ((item.name, getattr(settings, item.name)) for item in fields(settings))
    return for_json({k: v for k, v in chosen if v is not None and k != "samples"})


def settings_from(data: Mapping[str, Any]) -> Settings:
    """The inverse. Names that this release lacks are skipped."""
    settings = _known(Settings, data)
    if "box" in settings:
        settings["box"] = {name: tuple(ends) for name, ends in settings["box"].items()}
    return Settings(**settings)


def discrete_rows(diagnostics: Diagnostics) -> list[tuple[str, str]]:
    """For a summary: the species that were counted and why, if any were."""
    why = f" ({diagnostics.why_discrete})" if diagnostics.why_discrete else ""
    return [("discrete", listed(diagnostics.discrete) + why)] if diagnostics.discrete else []


def tol_of(diagnostics: Diagnostics) -> float:
    """How much probability counts as negligible in a result, even in one on a fixed mesh."""
    return diagnostics.tol or DEFAULT_TOL


def _known(record: type, data: Mapping[str, Any]) -> dict[str, Any]:
    return {item.name: data[item.name] for item in fields(record) if item.name in data}
