"""A network's generator on polynomials, as a density weighs them.

A small change to the generator turns the stationary density p into p (1 + h). With h a polynomial,
that is a few linear equations, which know the slow modes and nothing of any mesh.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.model import System

_SINGULAR = 1e-13  # of the largest singular value: smaller ones are rounding
_NARROWEST = 1e-20  # the least variance, in molecules², so that exact counts divide by no zero
_THINNEST = 1e-14  # the least eigenvalue of the correlations that rounding leaves meaningful


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The n monomials up to a degree in ``(x - centre) @ axes``, the constant first."""

    centre: np.ndarray
    axes: np.ndarray
    degree: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Their values (k, n) at points (k, d)."""
        powers = _monomials(len(self.centre), self.degree)[0]
        columns = ((points - self.centre) @ self.axes).T
        tables = [np.vander(column, self.degree + 1, increasing=True) for column in columns]
        return np.prod([table[:, n] for table, n in zip(tables, powers.T, strict=True)], axis=0)

    @property
    def linear(self) -> np.ndarray:
        """(n,) which are of degree 1."""
        return _monomials(len(self.centre), self.degree)[0].sum(axis=1) == 1

    @property
    def derivatives(self) -> np.ndarray:
        """(d, n, n) the derivative along each of the axes, as a map of coefficients."""
        return _monomials(len(self.centre), self.degree)[1]

    def along(self, jump: np.ndarray) -> np.ndarray:
        """(n, n) the derivative along a jump (d,)."""
        return np.tensordot(jump @ self.axes, self.derivatives, 1)

    def recast(self, other: "Polynomials") -> np.ndarray:
        """(n, n) the map from moments of these to those of the others, each about its centre."""
        powers = _monomials(len(self.centre), self.degree)[0]
        nodes = powers - powers.mean(axis=0)  # as many points as polynomials, which they determine
        plain = Polynomials(np.zeros_like(self.centre), np.eye(len(self.centre)), self.degree)
        images = plain(nodes @ np.linalg.solve(self.axes, other.axes))
        return np.linalg.solve(plain(nodes), images).T

    def kept_terms(self, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two orders of f(x + jump) - f(x) that the Fokker-Planck equation keeps.

        Returns:
            Factors (m, d + d²) for each of the jumps (m, d), and the first and second derivatives
            (d + d², n, n) that they multiply. So the reactions can be summed before anything else.
        """
        steps, first = jumps @ self.axes, self.derivatives
        squares = (steps[:, :, None] * steps[:, None] / 2).reshape(len(steps), -1)
        second = (first[:, None] @ first).reshape(-1, *first.shape[1:])
        return np.hstack([steps, squares]), np.concatenate([first, second])

    def dropped_terms(self, jumps: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """(n,) the higher orders, summed over jumps (m, d), given E[rate × f] (m, n) for each."""
        steps, term, total = jumps @ self.axes, moments, np.zeros(moments.shape[1])
        for order in range(1, self.degree + 1):
            term = np.einsum("md,dmn->mn", steps, term @ self.derivatives) / order
            if order > 2:
                total += term.sum(axis=0)
        return total


@dataclass(frozen=True, eq=False)
class ProjectedGenerator:
    """The Fokker-Planck generator L on n polynomials f, under a density p.

    Attributes:
        polynomials: The f.
        weights: (k,) those of some points that stand for p.
        means: (n,) E[f].
        centred: (k, n) f - E[f] at those points.
        generator: (n, n) E[(f_i - E[f_i]) L f_j].
        dissipation: (n, n) E[∇f_i·D∇f_j], which is -L without its circulation.
        dropped: (n,) E[(A - L) f], where A is the generator of the jumps.
        reflecting: Whether ``generator`` holds the terms of the walls too.
    """

    polynomials: Polynomials
    weights: np.ndarray
    means: np.ndarray
    centred: np.ndarray
    generator: np.ndarray
    dissipation: np.ndarray
    dropped: np.ndarray
    reflecting: bool = False

    def with_walls(self, points: np.ndarray, rates: np.ndarray) -> "ProjectedGenerator":
        """The same, when reflection at points (..., d) adds rates (..., n) to the moments'."""
        centred = self.polynomials(points.reshape(-1, points.shape[-1])) - self.means
        added = centred.T @ rates.reshape(centred.shape)
        return replace(self, generator=self.generator + added, reflecting=True)

    def shift(self, imbalance: np.ndarray) -> float:
        """The L1 size of the change to p that brings the moments' rates of change (n,) to zero."""
        return min(float(self.weights @ np.abs(self._response(imbalance)[0])), 2.0)

    def leverage(self, imbalance: np.ndarray) -> np.ndarray:
        """(n,) the derivative of ``shift`` by each rate of change."""
        change, inverse = self._response(imbalance)
        return (self.weights * np.sign(change)) @ self.centred @ inverse

    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """(n - 1,) the complex rates at which the modes decay; and those without circulation."""
        gram = ((self.centred.T * self.weights) @ self.centred)[1:, 1:]
        inverse = np.linalg.pinv(gram, len(gram) * np.finfo(float).eps, hermitian=True)
        return (
            np.linalg.eigvals(inverse @ -self.generator[1:, 1:]),
            np.linalg.eigvals(inverse @ self.dissipation[1:, 1:]).real,
        )

    def _response(self, imbalance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """h at the points (k,), and the matrix (n, n) that gave its coefficients."""
        pairs = [(self.centred @ (inverse @ imbalance), inverse) for inverse in self._inverses]
        return min(pairs, key=lambda pair: self.weights @ np.abs(pair[0]))

    @functools.cached_property
    def _inverses(self) -> list[np.ndarray]:
        """Without its terms, a wall can make the generator singular. The dissipation never is."""
        scale = 1 / np.sqrt(np.maximum(np.diag(self.dissipation)[1:], 1e-300))
        inverses = []
        for matrix in (-self.generator.T, self.dissipation)[: 1 if self.reflecting else 2]:
            inverse = np.linalg.pinv(scale[:, None] * matrix[1:, 1:] * scale, _SINGULAR)
            inverses.append(np.pad(scale[:, None] * inverse * scale, (1, 0)))
        return inverses


def project(
    system: System, points: np.ndarray, weights: np.ndarray, degree: int, time: float = 0.0
) -> ProjectedGenerator:
    """The projection under the density that points (k, d) with weights (k,) stand for."""
    jumps, rates = rates_by_jump(system, points, time)
    polynomials = fitted(points, weights, (jumps.T * (weights @ rates)) @ jumps, degree)
    values = polynomials(points)
    means, size = weights @ values, values.shape[1]
    factors, terms = polynomials.kept_terms(jumps)
    # E[c f f] for each coefficient c of the drift and then of D, along the polynomials' axes.
    grams = np.array([(values.T * (weights * c)) @ values for c in (rates @ factors).T])
    generator = ((grams - means[:, None] * grams[:, :1]) @ terms).sum(axis=0)
    slopes, dimension = polynomials.derivatives, system.dimension
    of_noise = grams[dimension:].reshape(dimension, dimension, size, size)
    dissipation = (slopes.transpose(0, 2, 1)[:, None] @ of_noise @ slopes).sum(axis=(0, 1))
    dropped = polynomials.dropped_terms(jumps, (rates.T * weights) @ values)
    return ProjectedGenerator(
        polynomials, weights, means, values - means, generator, dissipation, dropped
    )


def fitted(points: np.ndarray, weights: np.ndarray, noise: np.ndarray, degree: int) -> Polynomials:
    """Polynomials in uncorrelated coordinates of variance 1, along the axes of the noise (d, d).

    Those axes keep what fast reactions move apart from what they conserve, whose slow rates would
    otherwise drown in rounding.
    """
    centre = weights @ points
    scales = np.sqrt(np.maximum(weights @ (points - centre) ** 2, _NARROWEST))
    scaled = (points - centre) / scales
    spreads, axes = np.linalg.eigh((weights * scaled.T) @ scaled)
    whiten = axes / np.sqrt(np.maximum(spreads, _THINNEST)) / scales[:, None]
    return Polynomials(centre, whiten @ np.linalg.eigh(whiten.T @ noise @ whiten)[1], degree)


def rates_by_jump(
    system: System, points: np.ndarray, time: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The j distinct jumps (j, d), and their total rates (k, j) at points (k, d)."""
    order = np.lexsort(system.jumps.T)
    jumps = system.jumps[order]
    firsts = np.flatnonzero(np.append(True, (jumps[1:] != jumps[:-1]).any(axis=1)))
    rates = finite_rates(system, points, time)[:, order]
    return jumps[firsts], np.add.reduceat(rates, firsts, axis=1)


def finite_rates(system: System, points: np.ndarray, time: float = 0.0) -> np.ndarray:
    """The propensities (k, m) at points (k, d), with zero at a pole or where one is undefined."""
    rates = system.propensities(points, time)
    return rates if np.isfinite(rates).all() else np.nan_to_num(rates, posinf=0.0)


@functools.cache
def _monomials(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Their powers (n, d), the constant first, and each derivative's matrix (d, n, n)."""
    rows = itertools.product(range(degree + 1), repeat=dimension)
    powers = np.array([row for row in rows if sum(row) <= degree])
    lowered = powers[None, None, :] - np.eye(dimension, dtype=int)[:, None, None]
    matches = (powers[None, :, None] == lowered).all(axis=3)
    return powers, matches * powers.T[:, None, :].astype(float)
