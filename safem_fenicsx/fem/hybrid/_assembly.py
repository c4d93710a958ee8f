"""The matrices A and M of all the layers. DOLFINx assembles each block, and PETSc holds them."""

import functools

import dolfinx
import numpy as np
from petsc4py import PETSc

from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._progress import stage
from safem_fenicsx.fem._assembly import compiled_for, require_finite, with_data
from safem_fenicsx.fem._forms import block_form, quadrature_rule
from safem_fenicsx.fem.hybrid._barriers import Barriers
from safem_fenicsx.fem.hybrid._coefficients import channel_rates, tables
from safem_fenicsx.fem.hybrid._damping import damp_the_layers
from safem_fenicsx.fem.hybrid._layers import Layers
from safem_fenicsx.fem.hybrid._space import LayeredSpace
from safem_fenicsx.linalg import owned

_POINTS = 1 << 14  # at which the laws are evaluated at once, unless a single layer has more


class BlockAssembler:
    """Assembles matrices of one pattern: a block for each pair of layers that a move joins.

    Collective.
    """

    def __init__(self, layers: Layers, space: LayeredSpace) -> None:
        self._layers, self._space, count = layers, space, len(layers.states)
        own = np.arange(count)[:, None]
        # A move that is left out points at the layer's own block, and adds nothing to it.
        pairs = np.hstack([own, np.where(layers.targets < 0, own, layers.targets)]) * count + own
        keys, places = np.unique(pairs, return_inverse=True)
        self._rows, self._columns = np.divmod(keys, count)
        self._blocks = places.reshape(pairs.shape)
        self._form, self._packed = with_data(compiled_for(block_form, space.plane), space.plane)
        with stage("assembly"):
            self._block = dolfinx.fem.create_matrix(self._form)

    def empty(self) -> PETSc.Mat:
        """A matrix of zeros."""
        space = self._space
        with stage("assembly"):
            starts, columns = self._pattern[:2]
            own = space.owned.stop - space.owned.start
            csr, sizes = (starts[: own + 1], columns[: starts[own]]), (own, space.size)
            return owned(PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=space.petsc_comm))

    def mass(self) -> PETSc.Mat:
        """M."""
        with stage("assembly"):
            only_r = np.eye(tables(self._layers.moves.jumps)[0].shape[2])[-1]
            points = len(self._space.plane.own_cells) * len(self._reference)
            values = np.zeros((len(self._rows), len(self._block.data)))
            values[self._blocks[:, 0]] = self._assembled(np.tile(only_r, points))
        return self._filled(self.empty(), values)

    def generator(
        self, matrix: PETSc.Mat, barriers: Barriers, time: float, dead: np.ndarray | None = None
    ) -> PETSc.Mat:
        """Overwrite a matrix with A. What enters the ``dead`` layers (S,) is lost."""
        layers, cells = self._layers, self._space.plane.own_cells
        moves, targets, count = layers.moves, layers.targets, len(layers.states)
        stays, gains = targets == np.arange(count)[:, None], targets >= 0
        loss, gain = tables(moves.jumps)
        own = moves.by_channel(gains)[:, None, :, None] * loss
        own += moves.by_channel(stays)[:, None, :, None] * gain
        gains &= ~stays if dead is None else ~stays & ~dead[targets.clip(0)]
        with stage("assembly"), shared_failure(self._space.comm), np.errstate(invalid="ignore"):
            values = np.zeros((len(self._rows), len(self._block.data)))
            places = layers.mesh.points(self._reference, cells)
            step = 1 + _POINTS // max(places[..., 0].size, 1)
            for first in range(0, count if len(cells) else 0, step):
                some = slice(first, min(first + step, count))
                rates, slopes = channel_rates(layers, some, cells, self._reference, time)
                flat = [each.reshape(len(each), -1, len(moves.jumps)) for each in (rates, slopes)]
                data = flat[0] @ own[some, 0] + flat[1] @ own[some, 1]
                barriers.spread(
                    some, cells, places, rates, slopes, data.reshape(*rates.shape[:3], -1)
                )
                values[self._blocks[some, 0]] = [self._assembled(each) for each in data]
                for channel in np.flatnonzero(moves.switching):
                    both = np.stack([each[..., channel] for each in flat], axis=2)
                    self._add_gains(values, channel, first, both @ gain[:, channel], gains[some])
        with stage("assembly"):
            damp_the_layers(self._filled(matrix, values), layers, self._space, time)
        return require_finite(matrix)

    def _add_gains(
        self, values: np.ndarray, channel: int, first: int, data: np.ndarray, gains: np.ndarray
    ) -> None:
        """Add one channel's, from the layers that begin at ``first``. Its moves share a block."""
        moves = self._layers.moves
        gains = gains & (moves.channels == channel)
        rows = np.flatnonzero(gains.any(axis=1) & data.any(axis=(1, 2)))
        if len(rows):
            blocks = np.array([self._assembled(data[row]) for row in rows])
            which, kinds = np.nonzero(gains[rows])
            places = self._blocks[first + rows[which], 1 + kinds]
            np.add.at(values, places, moves.chances[kinds, None] * blocks[which])

    @property
    def _reference(self) -> np.ndarray:
        return quadrature_rule(self._layers.mesh.dimension, self._space.degree)[0]

    def _assembled(self, data: np.ndarray) -> np.ndarray:
        """The entries of one block on this rank's cells, from its coefficients there."""
        for values in self._packed.values():
            values[:] = data.reshape(values.shape)
        entries = self._block.data
        entries[:] = 0.0
        dolfinx.fem.assemble_matrix(self._block, self._form, coeffs=self._packed)
        return entries.copy()

    def _filled(self, matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Mat:
        with stage("assembly"):
            starts, columns, rows, places = self._pattern
            entries = np.empty(len(columns))
            entries[places] = values
            matrix.zeroEntries()
            matrix.setValuesIJV(starts, columns, entries, addv=True, rowmap=rows)
            matrix.assemble()
        return matrix

    @functools.cached_property
    def _pattern(self) -> tuple[np.ndarray, ...]:
        """Compressed rows, this rank's and then its ghosts': their starts, columns and numbers.

        Last comes the place (blocks, entries) among them of each entry of each block.
        """
        count, blocks = len(self._layers.states), len(self._rows)
        of_nodes = np.asarray(self._block.indptr, dtype=np.int64)
        of_layers = np.searchsorted(self._rows, np.arange(count + 1))
        wide, deep = np.diff(of_nodes), np.diff(of_layers)
        starts = np.append(0, np.cumsum(np.outer(wide, deep)))
        nodes, layers = np.repeat(np.arange(len(wide)), wide), self._rows[:, None]
        places = starts[nodes * count + layers] + np.arange(blocks)[:, None] - of_layers[layers]
        places += (np.arange(len(nodes)) - of_nodes[nodes]) * deep[layers]
        local = np.asarray(self._block.indices, dtype=np.int32)
        columns = np.empty(places.size, dtype=PETSc.IntType)
        numbers = np.asarray(self._block.index_map(1).local_to_global(local))
        columns[places] = numbers * count + self._columns[:, None]
        rows = (self._space.plane.local[:, None] * count + np.arange(count)).ravel()
        return starts.astype(PETSc.IntType), columns, rows.astype(PETSc.IntType), places
