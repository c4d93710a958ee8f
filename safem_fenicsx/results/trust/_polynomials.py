"""A network's generator on polynomials, as a density weighs them.

A small change to the generator turns the stationary density p into p (1 + h). With h a polynomial,
that is a few linear equations, which know the slow modes and nothing of any mesh.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.model import System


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

    def along(self, jump: np.ndarray) -> np.ndarray:
        """(n, n) the derivative along a jump (d,), as a map of coefficients."""
        return np.tensordot(jump @ self.axes, _monomials(len(self.centre), self.degree)[1], 1)

    def recast(self, other: "Polynomials") -> np.ndarray:
        """(n, n) the map from moments of these to those of the others, each about its centre."""
        powers = _monomials(len(self.centre), self.degree)[0]
        nodes = powers - powers.mean(axis=0)  # as many points as polynomials, which they determine
        plain = Polynomials(np.zeros_like(self.centre), np.eye(len(self.centre)), self.degree)
        images = plain(nodes @ np.linalg.solve(self.axes, other.axes))
        return np.linalg.solve(plain(nodes), images).T

    def diffusion(self, jump: np.ndarray) -> np.ndarray:
        """(n, n) the two terms of f(x + jump) - f(x) that the Fokker-Planck equation keeps."""
        step = self.along(jump)
        return step + step @ step / 2

    def remainder(self, jump: np.ndarray) -> np.ndarray:
        """(n, n) the terms that it drops."""
        step = self.along(jump)
        term, total = step @ step / 2, np.zeros_like(step)
        for order in range(3, self.degree + 1):
            term = term @ step / order
            total += term
        return total


@dataclass(frozen=True, eq=False)
class Projection:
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

    def with_walls(self, points: np.ndarray, rates: np.ndarray) -> "Projection":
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
            inverse = np.linalg.pinv(scale[:, None] * matrix[1:, 1:] * scale, 1e-13)
            inverses.append(np.pad(scale[:, None] * inverse * scale, (1, 0)))
        return inverses


def project(
    system: System, points: np.ndarray, weights: np.ndarray, degree: int, time: float = 0.0
) -> Projection:
    """The projection under the density that points (k, d) with weights (k,) stand for."""
    jumps, rates = rates_by_jump(system, points, time)
    polynomials = fitted(points, weights, (jumps.T * (weights @ rates)) @ jumps, degree)
    values = polynomials(points)
    means, size = weights @ values, values.shape[1]
    generator, dissipation, dropped = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for jump, rate in zip(jumps, rates.T, strict=True):
        gram, step = (values.T * (weights * rate)) @ values, polynomials.along(jump)
        generator += (gram - np.outer(means, gram[0])) @ polynomials.diffusion(jump)
        dissipation += step.T @ gram @ step / 2
        dropped += gram[0] @ polynomials.remainder(jump)
    return Projection(polynomials, weights, means, values - means, generator, dissipation, dropped)


def fitted(points: np.ndarray, weights: np.ndarray, noise: np.ndarray, degree: int) -> Polynomials:
    """Polynomials in uncorrelated coordinates of variance 1, along the axes of the noise (d, d).

    Those axes keep what fast reactions move apart from what they conserve, whose slow rates would
    otherwise drown in rounding.
    """
    centre = weights @ points
    scales = np.sqrt(np.maximum(weights @ (points - centre) ** 2, 1e-20))
    scaled = (points - centre) / scales
    spreads, axes = np.linalg.eigh((weights * scaled.T) @ scaled)
    whiten = axes / np.sqrt(np.maximum(spreads, 1e-14)) / scales[:, None]
    return Polynomials(centre, whiten @ np.linalg.eigh(whiten.T @ noise @ whiten)[1], degree)


def rates_by_jump(
    system: System, points: np.ndarray, time: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The j distinct jumps (j, d), and their total rates (k, j) at points (k, d)."""
    jumps, kind = np.unique(system.jumps, axis=0, return_inverse=True)
    rates = np.nan_to_num(system.propensities(points, time), posinf=0.0)
    return jumps, rates @ np.eye(len(jumps))[kind.ravel()]


@functools.cache
def _monomials(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Their powers (n, d), the constant first, and each derivative's matrix (d, n, n)."""
    rows = itertools.product(range(degree + 1), repeat=dimension)
    powers = np.array([row for row in rows if sum(row) <= degree])
    lowered = powers[None, None, :] - np.eye(dimension, dtype=int)[:, None, None]
    matches = (powers[None, :, None] == lowered).all(axis=3)
    return powers, matches * powers.T[:, None, :].astype(float)
