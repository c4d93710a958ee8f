"""Results as xarray's datasets. xarray is imported only when one is made."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from safem_fenicsx._settings import require_integer
from safem_fenicsx.model import Network
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._ranges import table_axis
from safem_fenicsx.sampling import require_memory

if TYPE_CHECKING:
    import xarray

_POINTS = {1: 201, 2: 101}  # along each continuous axis, by the number of those
_FEWER = 41
_ROOM = 8  # numbers for each point of a grid, while it is read

Variables = Mapping[str, tuple[tuple[str, ...], Any]]


def dataset(
    variables: Variables,
    axes: Mapping[str, Any],
    network: Network | None,
    diagnostics: Diagnostics | None = None,
    **facts: Any,
) -> "xarray.Dataset":
    """A variable that has the name of an axis, as a species may, gains an underscore."""
    import xarray

    if diagnostics is not None:
        facts["error_estimate"] = diagnostics.error_estimate
        facts["trust"] = diagnostics.trust and diagnostics.trust.error
        facts["model_error"] = diagnostics.model_error
    facts["model"] = network and network.name
    known = {name: fact for name, fact in facts.items() if fact is not None}
    named = {name + "_" * (name in axes): data for name, data in variables.items()}
    return xarray.Dataset(named, {name: np.asarray(at) for name, at in axes.items()}, known)


def clear_of(name: str, taken: Sequence[str]) -> str:
    """A name for an axis that none of the user's has."""
    return clear_of(name + "_", taken) if name in taken else name


def grid_over(
    joints: Sequence[Joint], names: Sequence[str], points: int | None, copies: int = 1
) -> dict[str, np.ndarray]:
    """For each species, even counts over where any of the distributions lies; all, if discrete."""
    require_integer("points", points, 2, np.inf)
    whole = {name for joint in joints for name in joint.discrete(names)}
    count, axes = int(points or _POINTS.get(len(names) - len(whole), _FEWER)), {}
    for name in names:
        ends = np.concatenate([_ends(joint, name) for joint in joints])
        if name in whole:
            axes[name] = np.arange(max(math.floor(ends.min()), 0), math.ceil(ends.max()) + 1)
        else:
            axes[name] = np.linspace(ends.min(), ends.max(), count)
    size = float(math.prod(map(len, axes.values())))
    require_memory(size, len(names) + _ROOM + copies, "Name fewer species, or lower points")
    return axes


def on_grid(pdf: Callable[[dict[str, np.ndarray]], Any], axes: Mapping[str, np.ndarray]) -> Any:
    """The values of a function of counts by species, with an axis for each at the end."""
    return pdf(dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)))


def densities_on(joints: Sequence[Joint | None], axes: Mapping[str, np.ndarray]) -> np.ndarray:
    """(n, ...) each one's density; NaN if it is missing. A constant count has probability 1."""
    names = np.array(list(axes))
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).astype(float)

    def density(joint: Joint | None) -> np.ndarray:
        if joint is None:
            return np.full(points.shape[:-1], np.nan)
        matrix, offset = joint.frame.map_to(names.tolist())
        varying = names[free := matrix.any(axis=1)].tolist()
        if len(joint.frame.independent(varying)) < len(varying):
            return density(None)
        there = (np.abs(points - offset)[..., ~free] < 0.5).all(axis=-1)
        return there * (joint.pdf(varying, points[..., free]) if varying else 1.0)

    return np.array([density(joint) for joint in joints])


def moments_along(axis: str, result: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The means and deviations of a sequence of densities, by that axis and by species."""
    return {
        name: ((axis, clear_of("species", [axis])), np.transpose([*getattr(result, name).values()]))
        for name in ("mean", "std", "variance")
    }


def _ends(joint: Joint, name: str) -> np.ndarray:
    if joint.frame.independent([name]):
        return table_axis(joint, name, 2)[[0, -1]]
    return joint.moments_of([name])[0]
