"""A tube round a limit cycle: a periodic axis along it, and standard deviations across it."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx.meanfield import NoisyCycle, noise_units
from safem_fenicsx.meshing.charts._chart import Chart, roots, squares
from safem_fenicsx.model import System

# What may happen in a unit along the tube, which is then as hard to resolve as a unit across it.
# The orbit leaves a chord, in standard deviations; and the section changes in its own units, the
# density in its logarithm and the heading in radians.
_SAG, _RESHAPING, _THINNING, _TURN = 0.05, 0.2, 0.4, 0.2
_SMOOTHING = 4.0  # standard deviations along the orbit, over which a section follows its heading
_STIRRING = 0.12  # the rate at which the chords stir, against that at which the noise damps
_EVEN = 1.0  # units along the tube, over which their length is evened out
_GRID = 2048  # points on which the smoothing is done
_NEWTON_STEPS, _DIFFERENCE = 5, 1e-3
_LEAST_VARIANCE = 1 / 12  # that of a whole count


@dataclass(frozen=True, eq=False)
class Tube(Chart):
    """Flat sections across an orbit, all in the ``roots`` of the counts.

    Attributes:
        along: (k,) the place of each node, from 0 to the period.
        times: (k,) when the orbit passes them.
        orbit: A spline that gives it (n, d) at times (n,).
        sections: (k, d, d - 1) the axes across the tube, each a standard deviation long.
    """

    along: np.ndarray
    times: np.ndarray
    orbit: Any
    sections: np.ndarray

    @property
    def period(self) -> float:
        return float(self.along[-1])

    def places(self, counts: np.ndarray) -> np.ndarray:
        wanted, places = roots(counts), np.zeros(counts.shape)
        places[:, 0] = self.along[self._nodes.query(wanted)[1]]
        step = _DIFFERENCE * np.eye(counts.shape[1])[0]
        for _ in range(_NEWTON_STEPS):
            here, sections = self._roots(places)
            heading = (self._roots(places + step)[0] - here) / _DIFFERENCE
            slopes = np.concatenate([heading[:, :, None], sections], axis=2)
            change = np.linalg.solve(slopes, (wanted - here)[:, :, None])[:, :, 0]
            change[:, 0] = change[:, 0].clip(-2.0, 2.0)
            places += change
        places[:, 0] %= self.period
        return places

    def counts(self, places: np.ndarray) -> np.ndarray:
        return squares(self._roots(places)[0])

    def limits(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        across = np.full(system.dimension - 1, np.inf)
        return np.append(0.0, -across), np.append(self.period, across)

    def _roots(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those (n, d) of the counts at some places, and the sections there."""
        index = np.interp(places[:, 0] % self.period, self.along, np.arange(len(self.along)))
        node = np.minimum(index.astype(int), len(self.along) - 2)
        share, before, after = index - node, self.sections[node], self.sections[node + 1]
        sections = before + share[:, None, None] * (after - before)
        centres = self.orbit(self.times[node] + share * np.diff(self.times)[node])
        return centres + np.einsum("nij,nj->ni", sections, places[:, 1:]), sections

    @functools.cached_property
    def _nodes(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.orbit(self.times))


def tube_round(cycle: NoisyCycle) -> Tube:
    """The tube of a cycle's linear noise."""
    from scipy.interpolate import CubicHermiteSpline

    centres = noise_units(cycle.points)
    slopes = 1 / (2 * centres)
    velocities = cycle.velocities * slopes
    floor = _LEAST_VARIANCE * np.eye(centres.shape[1])
    covariances = (cycle.covariances + floor) * slopes[:, :, None] * slopes[:, None]
    # Sections at right angles to the orbit would cross inside any bend tighter than the tube.
    headings = velocities / np.linalg.norm(velocities, axis=1, keepdims=True)
    widths = np.linalg.norm(_sections(covariances, velocities, headings), 2, axis=(1, 2))
    passed = _integral(np.linalg.norm(velocities, axis=1) / widths, cycle.times)
    normals = _smoothed(headings, passed, _SMOOTHING)
    sections = _untwisted(_sections(covariances, velocities, normals), passed)
    along = _integral(_pace(cycle, sections / slopes[:, :, None], headings), cycle.times)
    return Tube(along, cycle.times, CubicHermiteSpline(cycle.times, centres, velocities), sections)


def _sections(covariances: np.ndarray, velocities: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(k, d, d - 1) the principal axes of the noise, carried by the flow into planes."""
    crossing = (velocities * normals).sum(axis=1)[:, None, None]
    onto = np.eye(normals.shape[1]) - velocities[:, :, None] * normals[:, None] / crossing
    variances, axes = np.linalg.eigh(onto @ covariances @ onto.transpose(0, 2, 1))
    sections = axes[:, :, 1:] * np.sqrt(np.abs(variances[:, None, 1:]))
    frames = np.concatenate([velocities[:, :, None], sections], axis=2)
    sections[:, :, 0] *= np.where(np.linalg.det(frames) < 0, -1.0, 1.0)[:, None]
    return sections


def _untwisted(sections: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """The same ellipses, with axes that turn as little as they can, and join up after a period."""
    if sections.shape[2] == 1:
        return sections
    steps = np.linalg.pinv(sections[1:]) @ sections[:-1]
    turns = np.arctan2(steps[:, 1, 0] - steps[:, 0, 1], steps[:, 0, 0] + steps[:, 1, 1])
    angles = np.append(0.0, np.cumsum(turns))
    whole = np.linalg.pinv(sections[-1]) @ sections[0]
    gap = np.angle(np.exp(1j * (np.arctan2(whole[1, 0], whole[0, 0]) - angles[-1])))
    angles += gap * passed / passed[-1]
    cosines, sines = np.cos(angles), np.sin(angles)
    return sections @ np.array([[cosines, -sines], [sines, cosines]]).transpose(2, 0, 1)


def _pace(cycle: NoisyCycle, sections: np.ndarray, headings: np.ndarray) -> np.ndarray:
    """(k,) the units along the tube that pass in a unit of time, given its sections in counts."""
    frames = np.concatenate([cycle.velocities[:, :, None], sections], axis=2)
    across = np.linalg.inv(frames)[:, 1:]

    def rate(values: np.ndarray) -> np.ndarray:
        return np.gradient(values, cycle.times, axis=0)

    sag = np.linalg.norm(np.einsum("kij,kj->ki", across, cycle.accelerations), axis=1) / 8
    # The flow leaves each chord and comes back, which stirs up ripples that the noise must damp.
    noise = np.linalg.eigvalsh(across @ cycle.noises @ across.transpose(0, 2, 1))[:, -1]
    pace = np.sqrt(
        sag / _SAG
        + (sag**2 / (_STIRRING * noise)) ** (2 / 3)
        + np.square(across @ rate(sections)).sum(axis=(1, 2)) / _RESHAPING**2
        + np.square(rate(np.linalg.slogdet(frames)[1])) / _THINNING**2
        + np.square(rate(headings)).sum(axis=1) / _TURN**2
    )
    return np.exp(_smoothed(np.log(pace)[:, None], _integral(pace, cycle.times), _EVEN)[:, 0])


def _integral(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.append(0.0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(times)))


def _smoothed(values: np.ndarray, places: np.ndarray, width: float) -> np.ndarray:
    """Periodic values (k, n) at places (k,), under a Gaussian of this standard deviation."""
    grid = np.linspace(0, places[-1], _GRID, endpoint=False)
    even = np.array([np.interp(grid, places, column) for column in values.T])
    waves = 2 * np.pi * np.fft.rfftfreq(_GRID, grid[1])
    smooth = np.fft.irfft(np.fft.rfft(even) * np.exp(-((waves * width) ** 2) / 2))
    return np.transpose([np.interp(places, grid, row, period=places[-1]) for row in smooth])
