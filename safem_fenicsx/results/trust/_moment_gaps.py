"""The master equation's moments less an evolution's, carried from check to check.

The dropped terms of the jumps, and reflection at walls, feed that gap at each moment. The generator
on polynomials moves it on. So the half molecule that a wall adds to a messenger shows in its
protein for as long as it really does.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.fields import Field, hills, model_walls, weighted_points
from safem_fenicsx.meanfield import AbsorbingSet
from safem_fenicsx.meshing import boundary_facets
from safem_fenicsx.model import System, fading_rates
from safem_fenicsx.results.trust._moment_rates import lattice_excess, reflection_rates, soft_walls
from safem_fenicsx.results.trust._polynomials import Polynomials, project, rates_by_jump

_POINTS, _ROUGH_POINTS = 1024, 128  # that stand for a density: in its moments, and in a mean rate
_DEGREES = {1: 4, 2: 4, 3: 3}  # of the moments, by dimension
_FIRST_STEPS = 6  # steps from a point to the first check
_BESIDE = 8  # jumps from a wall; the rates on it say nothing of a start further off
_ARRIVED = 0.9  # of the way to the first check, from which its walls act
_UNCUT = 0.999  # of the probability; what such a hill lacks is only ripples
_ONE_HILL = 0.95  # of the probability; the rest is then left out
_MOST_GROWTH = 50.0  # of a logarithm before the first check; more changes no shape, and overflows
_DEGENERATE = 1e-12  # of the largest variance: the points cannot tell polynomials with less
_ROUNDING = 1e-9  # of a singular value, and in molecules squared
# The lowest point of a free motion is sought at so many depths, within so many of its standard
# deviations, and of the layers that its drift allows.
_DEPTHS, _WIDTHS, _LAYERS = 64, 6, 5
_LEAST_WIDENING, _WIDENING = 0.1, 2.0  # what a width's logarithm may grow by in a step


@dataclass(frozen=True, eq=False)
class _Cloud:
    """Points (k, d) and weights (k,) that stand for a density, whose field gives its walls."""

    points: np.ndarray
    weights: np.ndarray
    field: Field | None = None
    cut: bool = False  # from another hill; the cut must reflect, or the polynomials leak through it


@dataclass(frozen=True, eq=False)
class _GapEquation:
    """The equation m′ = ``rates`` m + ``source`` for the gaps (n,) in moments about the mean.

    ``basis`` (n, n) turns gaps into the coefficients of orthonormal polynomials, whose ``values``
    (k, n) are given at the points of the ``cloud``. ``counted`` (n,) is the part of the gaps that
    closes when the density is read at whole states.
    """

    polynomials: Polynomials
    rates: np.ndarray
    source: np.ndarray
    counted: np.ndarray
    basis: np.ndarray
    values: np.ndarray
    cloud: _Cloud

    @property
    def growth(self) -> float:
        """The fastest rate at which a shift of the mean grows."""
        linear = self.polynomials.linear[1:]
        return float(np.linalg.eigvals(self.rates[linear][:, linear]).real.max())


@dataclass(frozen=True, eq=False)
class MomentGaps:
    """The gap at one time. The L1 distances are those of the whole probability.

    Attributes:
        time: The time.
        start: (d,) the counts at that time, if they are exact.
        alive: The probability that is not absorbed.
        model: The equation of the gaps at that time, while they are followed.
        gaps: (n,).
        parted: The distance when the density last parted into hills, whose weights keep it.
        absorbed: The distance that the absorbed probability took with it.
        faded: (2, k) the exponents by which the parities of an exact start have faded.
    """

    time: float
    start: np.ndarray | None = None
    alive: float = 1.0
    model: _GapEquation | None = None
    gaps: np.ndarray | None = None
    parted: float = 0.0
    absorbed: float = 0.0
    faded: np.ndarray | None = None

    @property
    def distance(self) -> float:
        """The L1 distance from the master equation."""
        parity = 0.0 if self.faded is None else ([1, -1] @ np.exp(-self.faded)).max(initial=0.0)
        return min(self.alive * max(self._of_survivors, parity) + self.absorbed, 2.0)

    @property
    def _of_survivors(self) -> float:
        if self.model is None:
            return self.parted
        return min(float(self.model.cloud.weights @ np.abs(self._factor)), 2.0)

    @property
    def _factor(self) -> np.ndarray:
        """(k,) the density's relative error at the model's points."""
        assert self.model is not None
        return self.model.values @ (self.model.basis @ (self.gaps - self.model.counted))


def carry_gaps(
    known: MomentGaps,
    system: System,
    absorbing: Sequence[AbsorbingSet],
    breakpoints: np.ndarray,
    time: float,
    field: Field,
    alive: float,
) -> MomentGaps:
    """The gaps at the next check, given its signed field and that field's mass. Not collective.

    Between two ``breakpoints`` the rates are taken as constant.
    """
    span = time - known.time
    lost = max(known.alive - alive, 0.0) * _taken_along(known, absorbing)
    later = MomentGaps(time, None, alive, absorbed=known.absorbed + lost)
    if not field.integrals().sum() > 0:  # only ripples are left
        return later
    if known.start is not None or known.faded is not None:
        points, weights = weighted_points(field.cut_off(), _ROUGH_POINTS)
        rates = weights @ np.nan_to_num(system.propensities(points, time - span / 2), posinf=0.0)
        faded = span * fading_rates(system.jumps, rates)
        later = replace(later, faded=faded if known.faded is None else faded + known.faded)
    share, hill = hills(field.cut_off())[0]
    if share < _ONE_HILL:
        return replace(later, parted=known._of_survivors)
    new = _model(
        system, time, _Cloud(*weighted_points(hill, _POINTS), hill.normalised(), share < _UNCUT)
    )
    stages, pushed = [new.cloud], np.zeros(system.dimension)
    if known.start is not None:
        stages = _from_point(system, known.start, new, span)
        pushed = _first_push(system, known.start, new.polynomials.centre, time, span)
    elif known.model is not None:
        stages.insert(0, known.model.cloud)
    steps = list(_steps(system, breakpoints, known.time, time, stages, [new, known.model or new]))

    # The columns are what was inherited, and what is added on the way.
    model, gaps = known.model or steps[0][0], np.zeros((len(new.source), 2))
    gaps[:, 0] = -model.polynomials.along(pushed)[0, 1:] if known.model is None else known.gaps
    before = np.linalg.norm(model.basis @ gaps[:, 0])
    for following, length in [*steps, (new, 0.0)]:
        flow, added = _step(following, length)
        gaps = flow @ model.polynomials.recast(following.polynomials)[1:, 1:] @ gaps
        model, gaps[:, 1] = following, gaps[:, 1] + added
    # No Markov process moves two distributions apart, whatever the polynomials make of it.
    kept = min(1.0, before / max(np.linalg.norm(new.basis @ gaps[:, 0]), 1e-300))
    return replace(later, model=new, gaps=np.nan_to_num(gaps @ [kept, 1.0]))


def _steps(
    system: System,
    breakpoints: np.ndarray,
    since: float,
    until: float,
    stages: list[_Cloud],
    made: list[_GapEquation],
) -> Iterator[tuple[_GapEquation, float]]:
    """Models and their spans: an equal time for each stage, cut where a rate changes."""
    ends = np.linspace(since, until, len(stages) + 1)
    for cloud, (first, last) in zip(stages, itertools.pairwise(ends), strict=True):
        ready = [model for model in made if model.cloud is cloud and not system.depends_on_time]
        for a, b in itertools.pairwise(
            [first, *breakpoints[(breakpoints > first) & (breakpoints < last)], last]
        ):
            yield ready[0] if ready else _model(system, (a + b) / 2, cloud), b - a


def _from_point(system: System, start: np.ndarray, last: _GapEquation, span: float) -> list[_Cloud]:
    """The densities on the way to the first check, taken as smaller copies of the one there."""
    from scipy.special import exprel

    mean, growth = last.polynomials.centre, min(last.growth * span, _MOST_GROWTH)
    clouds = []
    for part in (np.arange(_FIRST_STEPS) + 0.5) / _FIRST_STEPS:
        way = part * exprel(growth * part) / exprel(growth)
        width = np.sqrt(way * np.exp(max(growth, 0.0) * (part - 1)))
        points = start + way * (mean - start) + width * (last.cloud.points - mean)
        copy = _Cloud(np.clip(points, system.lower, system.upper), last.cloud.weights)
        clouds.append(last.cloud if way > _ARRIVED and growth < 0 else copy)
    return clouds


def _taken_along(known: MomentGaps, absorbing: Sequence[AbsorbingSet]) -> float:
    """The survivors' distance in what absorption leaves of a state, which at a point is nothing."""
    model = known.model
    if model is None or not absorbing:
        return 0.0
    closest = min(absorbing, key=lambda one: one.distance(model.polynomials.centre))
    roots = np.sqrt(model.cloud.weights)
    values = model.polynomials(closest.nearest(model.cloud.points))
    fit = np.linalg.lstsq(values * roots[:, None], known._factor * roots, rcond=_ROUNDING)[0]
    return min(float(model.cloud.weights @ np.abs(values @ fit)), 2.0)


def _model(system: System, time: float, cloud: _Cloud) -> _GapEquation:
    points, weights, field = cloud.points, cloud.weights, cloud.field
    projection = project(system, points, weights, _DEGREES[system.dimension], time)
    f, source = projection.polynomials, projection.dropped
    counted = np.zeros(len(source))
    if field is not None:
        walls = soft_walls(system, field, time)
        places, unmatched = reflection_rates(system, field, walls, f, time, unmatched=True)
        rim = boundary_facets(field.mesh) if cloud.cut else model_walls(system, field)
        whole = reflection_rates(system, field, rim, f, time)
        projection = projection.with_walls(*whole).with_walls(places, -unmatched)
        source = source - unmatched.sum(axis=(0, 1))
        counted = lattice_excess(system, field, walls, lambda x: f(x) - projection.means)

    centred = projection.centred[:, 1:]
    spreads, axes = np.linalg.eigh((centred.T * weights) @ centred)
    basis = (axes / np.sqrt(np.where(spreads > _DEGENERATE * spreads[-1], spreads, np.inf))).T
    jumps, rates = rates_by_jump(system, points, time)
    moving = f.along(weights @ rates @ jumps)[1:, 1:]
    rates = (basis.T @ basis @ projection.generator[1:, 1:] - moving).T
    return _GapEquation(f, rates, source[1:], counted[1:], basis, centred @ basis.T, cloud)


def _step(model: _GapEquation, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (n, n) that carries gaps over a time, and what the source adds (n,) to them."""
    import scipy.linalg

    size, exponent = len(model.source), model.rates * span
    # A moment grows as that power of the width. Anything faster is the polynomials' own doing.
    widening = np.clip(model.growth * span, _LEAST_WIDENING, _WIDENING)
    values, vectors = np.linalg.eig(exponent)
    excess = np.maximum(values.real - widening * model.polynomials.degree, 0.0)
    if excess.any():  # mirrored, so that a fast mode stays fast
        exponent = exponent - (2 * (vectors * excess) @ np.linalg.pinv(vectors)).real
    joint = np.zeros((size + 1, size + 1))
    joint[:-1] = np.column_stack([exponent, model.source * span])
    flow = np.nan_to_num(scipy.linalg.expm(joint), posinf=0.0, neginf=0.0)
    return flow[:-1, :-1], flow[:-1, -1]


def _first_push(
    system: System, start: np.ndarray, mean: np.ndarray, time: float, span: float
) -> np.ndarray:
    """(d,) how far the walls move the mean before the first check, which may come long after.

    Across each wall the process is taken for a Brownian motion with drift. It is pushed as far as
    the free motion's lowest point lies beyond the wall.
    """
    from scipy.special import log_ndtr, ndtr

    total, middle = np.zeros(len(start)), (start + mean) / 2
    for normal, offset in zip(*system.walls, strict=True):
        place = middle - (middle @ normal + offset) * normal / (normal @ normal)
        jumps, rates = rates_by_jump(system, place[None], time - span / 2)
        across, counts = jumps @ normal, rates[0] * span
        drift, variance = counts @ across, counts @ across**2
        height = start @ normal + offset
        if variance > _ROUNDING and height < _BESIDE * variance / (counts @ np.abs(across)):
            width = np.sqrt(variance)
            # A drift into the wall pushes for good, which the later stages count.
            layer = variance / max(abs(drift), 1e-300)
            reach = min(_WIDTHS * width, (_LAYERS if drift > 0 else 1) * layer)
            depths = height + reach * (np.arange(_DEPTHS) + 0.5) / _DEPTHS
            mirrored = log_ndtr((drift - depths) / width) - 2 * depths * drift / variance
            chances = ndtr(-(depths + drift) / width) + np.exp(mirrored)
            total += reach * chances.mean() * (counts * np.abs(across)) @ jumps / variance
    return total
