"""How a density answers a small change of its generator, told from one more factorisation.

A slow continuous species adds up whatever the fast counted ones get wrong, however little that is.
So the probability beyond the ends is not all of their error, and no local measure of the jumps is.
"""

import functools
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Balance
from safem_fenicsx.fem.hybrid._space import LayeredSpace, integrated
from safem_fenicsx.fem.hybrid._truncation import MARGIN, Beyond
from safem_fenicsx.fields import LayeredField, basis, lagrange
from safem_fenicsx.linalg import Pinned

_THINNEST = 1e-12  # the least eigenvalue of the correlations that rounding leaves meaningful


@dataclass(frozen=True, eq=False)
class Response:
    """The changes within each well, whose weights stay as they are. Collective.

    Attributes:
        space: A poor one will do.
        K: Its pinned generator.
        free: (size,) which unknowns are not fixed by lying in an exit.
        density: In any space on the same cells.
    """

    space: LayeredSpace
    K: Pinned
    free: np.ndarray
    density: LayeredField

    def distance(self, loads: np.ndarray) -> float:
        """The L1 change due to a source, from its loads (S, c, nodes) on the density's basis."""
        space, integrals = self.space, self.space.cell_loads()
        change = self.K.solve(self._restricted(loads) * self.free)
        parts = self.K.responses() if len(self.K.pins) else space.unknowns(self.density)[None]
        parts = parts / np.abs(parts).max(axis=1, keepdims=True)
        in_wells = self._basins * integrals
        change -= np.linalg.lstsq(in_wells @ parts.T, in_wells @ change, rcond=None)[0] @ parts
        return float(np.nan_to_num(space.field(change).absolute_integrals().sum(), nan=2.0))

    def balance(self, beyond: Beyond) -> Balance:
        """The shift of the means that the ends cause, as the L1 size of the tilt that gives it."""
        space, masses, layers = self.space, self._masses, beyond.layers
        blames, slowest = [], 1e-100
        for f in self._directions():
            variance, source = max(masses @ f**2, _THINNEST), space.field(f)
            load = space.summed(integrated(layers.mesh, space.degree, source.by_layer))
            z = self.K.solve(load * self.free, transposed=True)
            slowest = max(slowest, abs(masses @ (f * z)) / variance)
            tails = beyond.weighted(space.field(z), np.abs(source.values).mean(axis=1))
            blames.append(2 * tails.masses / MARGIN * abs(masses @ np.abs(f)) / variance)
        # The directions are uncorrelated, so their tilts add in squares.
        shifts = np.sum(blames, axis=1)
        blame = shifts @ np.array(blames) / max(np.linalg.norm(shifts), 1e-300)
        moves = layers.moves
        noise = np.square(moves.jumps[:, None] * self.density.degree / layers.sides).sum(axis=2) / 2
        pace = np.einsum(
            "sc,scC,Cc->", beyond.masses, layers.centre_rates, noise + moves.switching[:, None]
        )
        blame, slowest = space.comm.bcast((blame, slowest))  # LAPACK may round otherwise
        shift = min(float(blame.sum()), 2.0)
        return Balance(shift, beyond.tails, blame, slowest, (1 / max(pace, 1e-300), slowest))

    @functools.cached_property
    def _basins(self) -> np.ndarray:
        """(w, size) the chance of reaching each well first."""
        if len(self.K.pins) < 2:
            return np.ones((1, self.space.size))
        chances = np.abs(self.K.committors()) + 1e-300
        return chances / chances.sum(axis=0)

    @functools.cached_property
    def _masses(self) -> np.ndarray:
        """(size,) the density's load."""
        density = self.density
        return self._restricted(integrated(density.mesh, density.degree, density.by_layer))

    def _restricted(self, loads: np.ndarray) -> np.ndarray:
        dimension = self.density.mesh.dimension
        nodes = lagrange(dimension, self.density.degree).points
        return self.space.summed(loads @ basis(dimension, self.space.degree, nodes))

    def _directions(self) -> np.ndarray:
        """(d, size) uncorrelated sums of the counts, of mean zero in each well and variance 1."""
        nodes, weights = self.space.nodes(), self._basins * self._masses
        means = weights @ nodes / np.maximum(np.abs(weights.sum(axis=1, keepdims=True)), 1e-300)
        centred = nodes - self._basins.T @ means.clip(nodes.min(axis=0), nodes.max(axis=0))
        centred /= np.sqrt(np.maximum(self._masses @ centred**2, _THINNEST))
        spreads, axes = np.linalg.eigh((centred.T * self._masses) @ centred)
        return self.space.comm.bcast(axes / np.sqrt(np.maximum(spreads, _THINNEST))).T @ centred.T
