"""The region of the coordinates in which every species is within its walls."""

import itertools
from collections.abc import Mapping

import numpy as np

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._channels import Channel
from safem_fenicsx.model._conservation import conservation_laws, stoichiometry
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.formulas._expression import Tree
from safem_fenicsx.model.reduction._law_checks import consumed_at_zero
from safem_fenicsx.model.reduction._laws import linear_form, snapped
from safem_fenicsx.model.reduction._system import System

_MOST_ROUNDINGS_TRIED = 10  # coordinates, since each doubles the work
_CLEAR = 1e-6  # molecules from a wall, beyond any rounding error
_SLACK = 1e-9  # molecules that the rounding of a total may add or take
_SAME_POOL = 1e-12  # factors that differ relatively by less are one pool, written in two ways
_SHORT_STEP = 0.01  # molecules
_MOST_TOUCHED = 100  # walls; for more, the sparse linear program is the quicker


def walls(
    network: Network,
    channels: list[Channel],
    species: tuple[str, ...],
    matrix: np.ndarray,
    offset: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper walls (d,), and the oblique walls' normals (w, d) and offsets (w,).

    ``matrix`` (s, d) and ``offset`` (s,) give the species' counts from the coordinates.
    """
    dimension, given = matrix.shape[1], network.walls
    lower, upper = np.zeros(dimension), np.full(dimension, np.inf)
    bounds = [
        (row, shift, *given.get(name, (0.0, np.inf)))
        for name, row, shift in zip(species, matrix, offset, strict=True)
    ]
    for weights, size in _pools(network, channels, species):
        bounds.append((weights @ matrix, weights @ offset + size, 0.0, np.inf))
    normals, offsets = [], []
    for row, shift, low, high in bounds:
        axes = np.flatnonzero(row)
        if not len(axes):
            continue
        if len(axes) == 1:
            (axis,) = axes
            ends = sorted(((low - shift) / row[axis], (high - shift) / row[axis]))
            lower[axis], upper[axis] = max(lower[axis], ends[0]), min(upper[axis], ends[1])
            continue
        # A sum of coordinates and a surplus cannot go negative, and needs no wall.
        if row.min() < 0 or shift < low:
            normals.append(row)
            offsets.append(shift - low)
        if high < np.inf:
            normals.append(-row)
            offsets.append(high - shift)
    oblique = np.array(normals, dtype=float).reshape(-1, dimension)
    shifts = np.array(offsets, dtype=float)
    # The box need not reach past the corner where an oblique wall meets the lower walls.
    for normal, shift in zip(oblique, shifts, strict=True):
        if normal.max() <= 0:
            axes = np.flatnonzero(normal)
            reach = lower[axes] - (normal @ lower + shift) / normal[axes]
            upper[axes] = np.minimum(upper[axes], reach)
    return lower, upper + 0.0, oblique, shifts


def _pools(
    network: Network, channels: list[Channel], species: tuple[str, ...]
) -> list[tuple[np.ndarray, float]]:
    """Species that the author eliminated by hand, each as weights (s,) and an offset.

    Such a pool, N - X say, is a factor of the law of every reaction that draws on it, so the
    process never passes its zero. Beyond, the laws are meaningless and often have poles.
    """
    values = network._scope.values
    factors = [_linear_factors(channel, species, values) for channel in channels]
    if not any(factors):
        return []
    changes = stoichiometry(species, [channel.change for channel in channels]).T
    start = np.array([values["name", name] for name in species])
    pools: dict[tuple[float, ...], tuple[bool, np.ndarray, float]] = {}
    for form in {form.tobytes(): form for form in itertools.chain(*factors)}.values():
        used = np.flatnonzero(form[:-1])
        steps = (form[used] @ changes[used]).round(9)
        drawing = np.flatnonzero(steps < 0)
        if len(set(steps[drawing])) != 1 or not all(
            any(np.allclose(form, other, rtol=_SAME_POOL, atol=0) for other in factors[k])
            for k in drawing
        ):
            continue
        draws = (form[:-1] @ start + form[-1]) / -steps.min()
        # Of (N - 2 X) (N - 1 - 2 X), the factor that whole steps bring to zero is the wall.
        exact = abs(draws - round(draws)) < _SLACK * (1 + draws)
        key = tuple(form[:-1].round(9))
        if draws > -_SLACK and (key not in pools or exact > pools[key][0]):
            pools[key] = exact, form[:-1], form[-1]
    return [(weights, size) for _, weights, size in pools.values()]


def _linear_factors(
    channel: Channel, species: tuple[str, ...], values: Mapping[Tree, float]
) -> list[np.ndarray]:
    """The law's factors of the form N - w.X, as (-w, N) with a largest weight of 1."""
    forms = []
    for factor in channel.law[1:] if channel.law[0] == "*" else [channel.law]:
        form = linear_form(factor, species, values) if factor[0] == "+" else None
        if form is not None and form[0].min() < 0 and form[0].max() <= 0 < form[1]:
            forms.append(snapped(np.append(*form) / -form[0].min()))
    return forms


def nearest_state(system: System) -> np.ndarray:
    """The allowed whole counts (d,) nearest to the initial ones, or those if there are none."""
    start = system.initial
    nearest = np.ceil(start - 0.5) + 0.0
    if system.allows(nearest):
        return nearest
    # The counts beyond a wall are tried both ways first, then those that lose least by it.
    normals, offsets = system.walls
    blamed = normals[normals @ nearest + offsets < 0].any(axis=0) & (start != nearest)
    axes = np.sort(np.lexsort((-np.abs(start - nearest), ~blamed))[:_MOST_ROUNDINGS_TRIED])
    corners = np.tile(nearest, (2 ** len(axes), 1))
    corners[:, axes] = list(
        itertools.product(*zip(np.floor(start[axes]), np.ceil(start[axes]), strict=True))
    )
    corners = np.vstack([corners, np.floor(start)])
    corners = corners[system.allows(corners)]
    return corners[np.abs(corners - start).sum(axis=1).argmin()] if len(corners) else start


def require_room(
    system: System, network: Network, channels: list[Channel], placeholders: Mapping[str, str]
) -> None:
    """Refuse walls that leave the density no volume, as a conserved total of zero does.

    Args:
        system: The reduced network.
        network: The network itself.
        channels: The reactions of the system.
        placeholders: Species that no rate depends on, each with a reaction that consumes it.
    """
    changes = [channel.change for channel in channels]
    changed = {name for change in changes for name, _ in change}
    varying = [name for name in system.species if name in changed]
    laws = conservation_laws(varying, changes, network.initial)
    empty = [law for law in laws if law.total < 1 - _SLACK and min(law.coefficients.values()) > 0]
    for name, label in placeholders.items():
        if any(name in law.coefficients for law in empty):
            raise consumed_at_zero(label, name)
    if empty:
        raise ModelError(
            f"A conserved total is zero, or less than one molecule ({'; '.join(map(str, empty))}), "
            "so its species cannot vary. Give one species of each total a count with initial=, "
            "or hold them with fixed=."
        )
    if not _has_room(system):
        totals = "; ".join(map(str, laws))
        raise ModelError(
            f"The conserved totals ({totals}) and the walls leave a species no room to vary. "
            "Change the initial counts or the walls, or hold that species with fixed=."
        )


def _has_room(system: System) -> bool:
    if (system.upper <= system.lower).any():
        return False
    normals, offsets = system.wall_normals, system.wall_offsets
    if (normals @ system.initial + offsets > _CLEAR).all() or _can_leave_walls(system):
        return True
    from scipy.optimize import linprog

    # The largest margin, up to one molecule, by which a point of the box clears every wall.
    best = linprog(
        np.append(np.zeros(system.dimension), -1),
        A_ub=np.column_stack([-normals, np.ones(len(normals))]),
        b_ub=offsets,
        bounds=[*zip(system.lower, system.upper, strict=True), (None, 1)],
    )
    return bool(best.success and best.x[-1] > _SLACK)


def _can_leave_walls(system: System) -> bool:
    """Whether a short step from the start clears all walls, which spares importing SciPy."""
    normals, offsets = system.walls
    heights = normals @ system.initial + offsets
    touched = normals[heights <= _CLEAR]
    if len(touched) > _MOST_TOUCHED:
        return False
    away = np.linalg.lstsq(touched, np.ones(len(touched)), rcond=None)[0]
    return bool((heights + _SHORT_STEP * normals @ away > _CLEAR).all())
