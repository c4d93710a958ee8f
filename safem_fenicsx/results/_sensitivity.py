"""The derivatives of a density by parameters, and all that can be read from them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from safem_fenicsx._errors import SafemError
from safem_fenicsx.fields import Field, Motion
from safem_fenicsx.model import Frame, listed, quoted
from safem_fenicsx.results._arguments import checked, measured_cells, species_to_plot
from safem_fenicsx.results._density import Density, comm_of, joint_of, title_of
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._kinds import sized
from safem_fenicsx.results._labelled import clear_of, dataset, grid_over, moments_along, on_grid
from safem_fenicsx.results._likelihood import log_probabilities
from safem_fenicsx.results._ranges import profile
from safem_fenicsx.results._report import Report
from safem_fenicsx.results._saving import Result, attributes
from safem_fenicsx.results._slope import Slope
from safem_fenicsx.results.plots import PLAIN, bars, legend, name_x, one_or_all, panels

if TYPE_CHECKING:
    import xarray

_FLOOR = 1e-4  # of the density's peak: a derivative reaches farther out than the density does
_CAPTURE_STEP = 1e-6  # the relative change of an efficiency over which it is differenced
_OF_A_SLOPE = ("name", "value", "field", "offsets", "mean", "covariance", "step")
_COLUMNS = ("parameter", "value", "species", "d mean", "d variance", "elasticity of mean")


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Derivatives of a density, from ``sensitivity``.

    For one parameter, each attribute is the derivative of the ``Density`` attribute of that name.
    For a list of parameters, it has one more axis in front, in their order; and ``s["k1"]`` picks
    one of them. Every rank holds all of it.

    Attributes:
        density: The density itself.
        diagnostics: Its ``error_estimate`` is the relative error of the derivatives.
    """

    _KIND = "sensitivity"
    density: Density
    diagnostics: Diagnostics
    _slopes: tuple[Slope, ...]
    _single: bool

    def __post_init__(self) -> None:
        solved = joint_of(self.density).living.field
        object.__setattr__(self, "diagnostics", sized(self.diagnostics, solved))

    @property
    def discrete(self) -> tuple[str, ...]:
        """The species that were counted one by one."""
        return self.density.discrete

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(slope.name for slope in self._slopes)

    @property
    def mean(self) -> Mapping[str, Any]:
        """The derivative of each species' mean."""
        return self._by_species(self._means)

    @property
    def variance(self) -> Mapping[str, Any]:
        """The derivative of each species' variance."""
        return self._by_species(self._variances)

    @property
    def std(self) -> Mapping[str, Any]:
        """The derivative of each species' standard deviation."""
        widths = np.maximum(list(self.density.std.values()), 1e-300)
        return self._by_species(self._variances / (2 * widths))

    @property
    def covariance(self) -> np.ndarray:
        """The derivative (s, s) of the covariance, in the order of ``density.species``."""
        return self._picked(self._covariances.copy())

    def pdf(self, counts: Mapping[str, ArrayLike]) -> np.ndarray:
        """The derivative of the density of the species given; the rest are integrated out."""
        names, points = self._frame.read(checked(counts))
        self._require_room_to_move(counts)
        rows = points.reshape(-1, len(names))

        def pdf_after(slope: Slope, step: float) -> np.ndarray:
            frame = self._frame_after(slope, step)
            return slope.signed_pdf(self.density, step, *frame.map_to(names), rows)

        slopes = self._differences(pdf_after)
        return self._picked(slopes.reshape(-1, *points.shape[:-1]))

    def log_likelihood_gradient(
        self, counts: Mapping[str, ArrayLike], *, outliers: float = 1e-6
    ) -> Any:
        """The derivative of ``density.log_likelihood(counts, outliers=outliers)``."""
        names, points = measured_cells(self._frame, counts, outliers)
        self._require_room_to_move(counts)
        return self._picked(scores(self, names, points, outliers).sum(axis=1))

    def plot(self, ax: Any = None, *, species: str | Sequence[str] | None = None) -> Any:
        """Draw the derivative of each species' marginal density.

        Several parameters share the axes. Each one's curve is then multiplied by its value,
        which shows the effect of equal relative changes.

        Args:
            ax: Matplotlib axes, one for each species; by default those of a new figure.
            species: The species to show; by default the coordinates.

        Returns:
            The axes if there is one panel, and otherwise a flat array of them.
        """
        names = species_to_plot(self._frame, species)
        grids = [self._counts_to_plot(name) for name in names]
        axes, several = panels(ax, len(names), self._title), len(self._slopes) > 1
        for name, counts, one in zip(names, grids, axes, strict=True):
            one.axhline(0, color="0.75", linewidth=0.8)
            lines, labels, whole = list[Any](), [], name in self.discrete
            curves = np.atleast_2d(self.pdf({name: counts}))
            for slope, curve in zip(self._slopes, curves, strict=True):
                scaled = several and slope.value != 0
                heights = curve * (slope.value if scaled else 1)
                lines += [bars(one, counts, heights, {})] if whole else one.plot(counts, heights)
                labels.append(f"{slope.name} × " * scaled + f"d / d {slope.name}")
            name_x(one, name)
            by = "" if several else f" by {self.parameters[0]}"
            one.set_ylabel(
                f"derivative of the {'probability' if whole else 'density'}{by}", **PLAIN
            )
            one.ticklabel_format(axis="y", scilimits=(-2, 3))
            if several and one is axes[0]:
                legend(one, lines, labels)
        return one_or_all(axes)

    def to_xarray(
        self, species: str | Sequence[str] | None = None, *, points: int | None = None
    ) -> "xarray.Dataset":
        """The moments' derivatives by parameter and species; or that of some species' ``pdf``."""
        names = () if species is None else species_to_plot(self._frame, species)
        by, every = clear_of("parameter", names), dataclasses.replace(self, _single=False)
        if names:
            self._frame.require_independent(names)
            axes = grid_over([joint_of(self.density)], names, points, len(self._slopes))
            variables = {"pdf": ((by, *names), on_grid(every.pdf, axes))}
        else:
            axes = {"species": np.array(self.density.species)}
            variables = moments_along(by, every)
        return dataset(
            variables, {by: self.parameters, **axes}, self.density.network, self.diagnostics
        )

    @property
    def _ranks(self) -> MPI.Intracomm:
        return comm_of(self.density)

    def _content(self) -> dict[str, Any]:
        slopes = [
            attributes(slope, *_OF_A_SLOPE) | {"velocity": slope.motion and slope.motion.velocity}
            for slope in self._slopes
        ]
        return attributes(self, "density", "diagnostics", "_single") | {"slopes": slopes}

    @classmethod
    def _restored(cls, content: dict[str, Any], comm: MPI.Intracomm) -> Self:
        def slope(velocity: np.ndarray | None, field: Field, **others: Any) -> Slope:
            motion = None if velocity is None else Motion(field.mesh, velocity)
            return Slope(field=field, motion=motion, **others)

        slopes = tuple(slope(**each) for each in content["slopes"])
        return cls(content["density"], content["diagnostics"], slopes, content["single"])

    def __getitem__(self, parameter: str) -> "Sensitivity":
        if not isinstance(parameter, str) or parameter not in self.parameters:
            raise SafemError(
                f"There is no derivative by {quoted(parameter)} here, only by "
                f"{listed(self.parameters)}. Name it in the call of sensitivity."
            )
        slope = self._slopes[self.parameters.index(parameter)]
        return dataclasses.replace(self, _slopes=(slope,), _single=True)

    def __iter__(self) -> Any:
        return iter(self.parameters)

    @property
    def _title(self) -> str:
        count = len(self._slopes)
        by = listed(self.parameters) if count <= 3 else f"{count} parameters"
        return f"{title_of(self.density)}, derivatives by {by}"

    def _report(self) -> Report:
        rows: list[tuple[str, ...]] = []
        for slope, means, variances in zip(self._slopes, self._means, self._variances, strict=True):
            lead = (slope.name, f"{slope.value:.6g}")
            for (name, own), mean, variance in zip(
                self.density.mean.items(), means, variances, strict=True
            ):
                elasticity = f"{round(slope.value * mean / own, 4) + 0.0:.4g}" if own else ""
                rows.append((*lead, name, f"{mean:.5g}", f"{variance:.5g}", elasticity))
                lead = ("", "")
        return Report(self._title, _COLUMNS, rows, self.diagnostics.rows())

    @functools.cached_property
    def _means(self) -> np.ndarray:
        matrix = self._frame.matrix
        return np.array([matrix @ slope.mean + slope.offsets for slope in self._slopes])

    @functools.cached_property
    def _covariances(self) -> np.ndarray:
        matrix = self._frame.matrix
        return np.array([matrix @ slope.covariance @ matrix.T for slope in self._slopes])

    @property
    def _variances(self) -> np.ndarray:
        return np.diagonal(self._covariances, axis1=1, axis2=2)

    @property
    def _frame(self) -> Frame:
        return joint_of(self.density).frame

    def _counts_to_plot(self, name: str) -> np.ndarray:
        joint = joint_of(self.density)
        counts = profile(joint, name, _FLOOR)[0]
        return counts if joint.discrete([name]) else counts[1:-1]  # a mesh's very end may move

    def _differences(self, reading: Callable[[Slope, float], np.ndarray]) -> np.ndarray:
        """(parameters, n) the derivative of a reading (n,) that is taken after a given step."""
        return np.array(
            [(reading(s, s.step) - reading(s, -s.step)) / (2 * s.step) for s in self._slopes]
        )

    def _frame_after(self, slope: Slope, step: float) -> Frame:
        return dataclasses.replace(self._frame, offset=self._frame.offset + step * slope.offsets)

    def _joint_after(self, slope: Slope, step: float) -> Joint:
        joint, k = joint_of(self.density), self._slopes.index(slope)
        return Joint(
            slope.after(self.density, step),
            self._frame_after(slope, step),
            joint.mean + step * self._means[k],
            joint.covariance + step * self._covariances[k],
        )

    def _require_room_to_move(self, counts: Mapping[str, ArrayLike]) -> None:
        """Refuse counts that fix a conserved total which a parameter changes."""
        frame, given = self._frame, list(counts.keys())
        matrix, rows = frame.map_to(given)[0], [frame.species.index(name) for name in given]
        for slope in self._slopes:
            moved = slope.offsets[rows]
            if (
                np.abs(moved - matrix @ np.linalg.pinv(matrix) @ moved).max()
                > 1e-6 * np.abs(moved).max()
            ):
                raise SafemError(
                    f"The counts of {listed(given)} fix a conserved total that {slope.name} "
                    "changes, so there is no derivative. Leave one of those species out."
                )

    def _picked(self, values: np.ndarray) -> Any:
        if not self._single:
            return values
        return values[0] if values.ndim > 1 else float(values[0])

    def _by_species(self, values: np.ndarray) -> Mapping[str, Any]:
        columns = zip(self.density.species, values.T, strict=True)
        return {name: self._picked(column.copy()) for name, column in columns}


def scores(
    s: Sensitivity,
    names: Sequence[str],
    points: np.ndarray,
    outliers: float,
    capture: np.ndarray | None = None,
    capture_slopes: np.ndarray | None = None,
) -> np.ndarray:
    """(P, n) the derivatives of ``log_probabilities``, given those (P, k) of any ``capture``."""
    found = np.zeros((len(s._slopes), len(points)))
    for k, slope in enumerate(s._slopes):
        pace = np.zeros(len(names)) if capture_slopes is None else capture_slopes[k]
        step = slope.step
        if capture is not None and pace.any():
            step = min(step, _CAPTURE_STEP * (capture / np.abs(pace).max()).min())
        elif not (slope.field.values.any() or slope.offsets.any() or slope.motion):
            continue
        centre = -2 * step if capture is not None and (capture + step * pace > 1).any() else 0.0
        more, less = (
            log_probabilities(
                s._joint_after(slope, h),
                names,
                points,
                outliers,
                None if capture is None else capture + h * pace,
            )
            for h in (centre + step, centre - step)
        )
        found[k] = (more - less) / (2 * step)
    return found
