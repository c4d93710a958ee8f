"""Where the layers end although the model does not: what lies beyond, and which states to add.

A move to a state without a layer is left out. What it would have led to is told by a small master
equation on some shells of further states, in which the continuous counts stay as they were.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._arrays import thinned
from safem_fenicsx._errors import SolverError
from safem_fenicsx.discretisation import Exits
from safem_fenicsx.fem.hybrid._exits import final_sets
from safem_fenicsx.fem.hybrid._frozen import in_layers, lifted
from safem_fenicsx.fem.hybrid._moves import BEYOND, Moves
from safem_fenicsx.fields import States, blocks
from safem_fenicsx.meanfield import in_absorbing_set, reached

_SHELLS = 40  # at most; they end once they hold as many states as there are layers
_CROWDED = 4  # times that, from which a single shell must do
_FEWEST = 32  # states that the shells hold, however few the layers are
_ELSEWHERE = 1e-3  # of a move's mean rate over the mesh, added so that no state traps by chance
_FORGETTING = 1e-9  # of the slowest move: the rate that ends a stay from which nothing returns
_FEWEST_RETURNS = 0.1  # the share of runs that is taken to come back from the last shell
_WITHIN = 1e-6  # the length of a step among chosen states, if one to any other has length 1
_PROBES = 24  # places at which it is seen which moves can happen, besides the outermost
_STRANDED = 0.05  # of the runs: more cannot be outside the class of the rest by accident


@dataclass(frozen=True, eq=False)
class Rim:
    """S layers, and the shells of states around them: n in all, the layers first.

    Attributes:
        moves: The M moves.
        layers: S.
        states: The n states.
        parents: (n,) the layer that each was reached from.
        targets: (n, M) as ``Moves.targets``.
        usual: (n, M) the mean rates over the mesh; zero for a move that changes no layer.
        ended: (n,) the states that end a run, whatever the continuous counts.
        closed: Whether runs go on for ever, so that states without a way back are left out.
        times: Those over which rates are averaged.
    """

    moves: Moves
    layers: int
    states: States
    parents: np.ndarray
    targets: np.ndarray
    usual: np.ndarray
    ended: np.ndarray
    closed: bool
    times: Sequence[float]

    @classmethod
    def around(
        cls,
        moves: Moves,
        layers: States,
        places: np.ndarray,
        exits: Exits | None,
        times: Sequence[float],
    ) -> "Rim":
        """That of some layers. A move is possible if it is at some place (n, e) and time."""
        outermost = places[np.append(places.argmin(axis=0), places.argmax(axis=0))]
        probes = np.vstack([thinned(places, _PROBES), outermost])
        states, parents = _shells(moves, layers)
        rates, ended = np.zeros((len(states), len(moves.jumps))), np.zeros(len(states), dtype=bool)
        for part in blocks(len(states), len(probes) * len(moves.jumps)):
            points = in_layers(moves.counted, states.counts[part], probes)
            rates[part] = np.mean([moves.rates(points, t).mean(axis=1) for t in times], axis=0)
            if exits is not None:
                flat, final = points.reshape(-1, points.shape[2]), final_sets(exits, moves.counted)
                ends = reached(exits.conditions, flat) | in_absorbing_set(final, flat)
                ended[part] = ends.reshape(points.shape[:2]).all(axis=1)
        targets = moves.targets(states)
        possible = (targets >= BEYOND) & (targets != np.arange(len(states))[:, None])
        usual = rates[:, moves.channels] * moves.chances * possible * ~ended[:, None]
        rim = cls(moves, len(layers), states, parents, targets, usual, ended, exits is None, times)
        if not rim.closed:
            return rim
        ways_out = rim._is_layer | ((usual > 0) & (targets == BEYOND)).any(axis=1)
        trapped = np.isinf(_ways(rim._graph.T, ways_out, rim._is_layer)[0])
        return dataclasses.replace(rim, usual=usual * ~(trapped[targets.clip(0)] & (targets >= 0)))

    @functools.cached_property
    def blocked(self) -> np.ndarray:
        """(S, M) the moves that are left out."""
        return ((self.usual > 0) & (self.targets >= self.layers))[: self.layers]

    def stays(self, places: np.ndarray) -> np.ndarray:
        """(S, M) the time that each blocked move would have spent outside, from places (S, e)."""
        if not self.blocked.any():
            return np.zeros(self.blocked.shape)
        rates = self._rates(places)
        solve = self._outside(rates).solve
        lost = solve((rates * (self.targets == BEYOND)).sum(axis=1)[self.layers :])
        times = solve(np.ones(len(lost))) / np.maximum(1 - lost, _FEWEST_RETURNS)
        return (
            self.blocked
            * times[np.where(self.blocked, self.targets[: self.layers] - self.layers, 0)]
        )

    def flows(self, masses: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(S, M) about the flow of each blocked move, from masses (S,) at places (S, e)."""
        return masses[:, None] * self._rates(places)[: self.layers] * self.blocked

    def grown(
        self,
        flows: np.ndarray,
        places: np.ndarray,
        left: float,
        box: tuple[np.ndarray, np.ndarray],
        roots: np.ndarray | None = None,
    ) -> States:
        """The layers, and the states that take up all but the share ``left`` of flows (S, M).

        Only states that runs from the ``roots`` (S,) reach within the box are kept. By default
        all layers are roots.
        """
        rates, chosen = self._rates(places), self._is_layer.copy()
        if flows.any():
            outside = len(self.states) - self.layers
            entries = np.bincount(
                self.targets[: self.layers][self.blocked] - self.layers,
                flows[self.blocked],
                outside,
            )
            times = np.abs(self._outside(rates).solve(entries / entries.sum(), "T"))
            # A state that is left at once holds nothing, and may still carry much.
            visits = times * self._leaving(rates)
            shares = (times / times.sum() + visits / visits.sum()) / 2
            order = np.argsort(shares, kind="stable")
            chosen[self.layers + order[np.cumsum(shares[order]) > left]] = True
        roots = self._is_layer if roots is None else np.pad(roots, (0, len(chosen) - self.layers))
        counts = self.states.counts
        inside = roots | ((counts > box[0] - 0.5) & (counts < box[1] + 0.5)).all(axis=1)
        kept = inside[self.targets.clip(0)] | (self.targets < 0)
        boxed = dataclasses.replace(self, usual=self.usual * kept)
        return States.among(counts[boxed._joined(chosen & inside, roots, rates * kept)])

    def heaviest_class(self, masses: np.ndarray) -> np.ndarray:
        """(S,) the heaviest layer, of those among which most of the masses (S,) can go to and fro.

        Raises:
            SolverError: Runs go on for ever, and much of the mass is in other classes.
        """
        import scipy.sparse.csgraph

        labels = scipy.sparse.csgraph.connected_components(self._graph, connection="strong")[1]
        labels = labels[: self.layers]
        main = labels == np.bincount(labels, masses).argmax()
        if self.closed and masses[~main].sum() > _STRANDED * masses.sum():
            raise SolverError(
                "The runs visit states of the counted species that do not all lead to each other, "
                "so the long run depends on the start. Use evolve, or add the reactions that lead "
                "back."
            )
        return np.arange(self.layers) == np.argmax(masses * main)

    @property
    def _is_layer(self) -> np.ndarray:
        return np.arange(len(self.states)) < self.layers

    @functools.cached_property
    def _graph(self) -> Any:
        return self._matrix(1.0 * (self.usual > 0))

    def _matrix(self, weights: np.ndarray) -> Any:
        """(n, n) the weights (n, M) of the moves, from the row's state to the column's."""
        import scipy.sparse

        rows, kinds = np.nonzero((weights > 0) & (self.targets >= 0))
        entries = weights[rows, kinds], (rows, self.targets[rows, kinds])
        return scipy.sparse.csr_matrix(entries, (len(self.states),) * 2)

    def _rates(self, places: np.ndarray) -> np.ndarray:
        """(n, M) the rates, at the place (S, e) of each state's parent."""
        moves = self.moves
        points = lifted(moves.counted, self.states.counts, places[self.parents])
        rates = np.mean([moves.rates(points, time) for time in self.times], axis=0)
        return rates[:, moves.channels] * moves.chances * (self.usual > 0) + _ELSEWHERE * self.usual

    def _leaving(self, rates: np.ndarray) -> np.ndarray:
        """(n - S,) the rate at which a stay in each state of the shells ends."""
        totals = rates.sum(axis=1)
        leaving = totals + _FORGETTING * totals[totals > 0].min()
        return np.where(self.ended, totals.max(), leaving)[self.layers :]

    def _outside(self, rates: np.ndarray) -> Any:
        """The factors of minus the backward generator on the shells."""
        import scipy.sparse.linalg

        within = self._matrix(rates)[self.layers :, self.layers :]
        matrix = (scipy.sparse.diags(self._leaving(rates)) - within).tocsc()
        return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

    def _joined(self, chosen: np.ndarray, roots: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(n,) the chosen states, with the ways to them from the roots, and the ways back.

        Each one's likeliest move is kept too, so that no fast reaction is cut in two.
        """
        likeliest = self.targets[np.arange(len(rates)), rates.argmax(axis=1)]
        chosen = _followed(chosen, np.where(rates.any(axis=1), likeliest, BEYOND))
        lengths, before = _ways(self._graph, roots, chosen)
        chosen = _followed(chosen & np.isfinite(lengths), before)
        lengths, after = _ways(self._graph.T, roots | self.ended, chosen)
        chosen = _followed(chosen & np.isfinite(lengths) if self.closed else chosen, after)
        return chosen | (self.ended & (self._graph.T @ chosen > 0))


def _shells(moves: Moves, layers: States) -> tuple[States, np.ndarray]:
    """The layers followed by the states around them, and the layer that each was reached from."""
    states, parents, first = layers, np.arange(len(layers)), 0
    for shell in range(_SHELLS):
        if len(states) - len(layers) >= max(len(layers), _FEWEST) * (_CROWDED if shell < 2 else 1):
            break
        ends = moves.ends(states.counts[first:])
        rows, kinds = np.nonzero(moves.allows(ends) & (states.find(ends) < 0))
        if not len(rows):
            break
        new, sources = States.among(ends[rows, kinds]), parents[first + rows]
        first, parents = len(states), np.append(parents, np.zeros(len(new), dtype=int))
        parents[first + new.find(ends[rows, kinds])] = sources
        states = States(np.vstack([states.counts, new.counts]))
    return states, parents


def _ways(graph: Any, origins: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fewest unchosen states (n,) on a way from the origins to each, and the state before."""
    import scipy.sparse.csgraph

    steps = graph.tocsr(copy=True)
    steps.data = np.where(chosen[steps.indices], _WITHIN, 1.0)
    lengths, before, _ = scipy.sparse.csgraph.dijkstra(
        steps, indices=np.flatnonzero(origins), return_predecessors=True, min_only=True
    )
    return lengths, before


def _followed(chosen: np.ndarray, links: np.ndarray) -> np.ndarray:
    """The chosen states (n,), and all that their links (n,) lead to. A negative link is none."""
    chosen, latest = chosen.copy(), np.flatnonzero(chosen)
    while len(latest):
        latest = links[latest][links[latest] >= 0]
        latest = latest[~chosen[latest]]
        chosen[latest] = True
    return chosen
