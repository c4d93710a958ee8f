"""The states of a lattice: chosen from those that it has spread to, and grown at its rim."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from safem_fenicsx.discretisation import Exits, Problem, Tails
from safem_fenicsx.fields import States
from safem_fenicsx.lattice._cost import most_states
from safem_fenicsx.lattice._graph import Graph, graph_of, moves_of
from safem_fenicsx.lattice._reach import FREE, entered, first_met, recurrent, stopped_at, transient
from safem_fenicsx.lattice._spread import Tiling, spread
from safem_fenicsx.meshing import given_box
from safem_fenicsx.model import System

CHEAP = 3000  # states, which cost less than the sampling did
_GROWTH = 3  # the most that one step multiplies the states by, lest the estimate be far off
# Of the tolerance, what the next rim should turn back. Where states cost nothing it is far less,
# for the sake of the higher moments and of likelihoods.
_AIM, _CHEAP_AIM = 0.05, 1e-6
_PROGRESS, _BOLDER = 4, 4  # if the error has not fallen by the first, tiles cost less by the second
_TRIES = 4  # ever bolder, to find the way back from states that the rim has cut off
_BURST_ENDS = np.geomspace(0.01, 30, 30)  # times its mean: where a burst is seen to end


@dataclass(frozen=True, eq=False)
class Plan:
    """What a lattice must hold.

    Attributes:
        typical: (k, d) samples of the wells.
        wells: (w, d) a point in each.
        tiling: How it spreads.
        exits: Where runs end, if they do.
        origins: (j, d) where those runs begin.
    """

    typical: np.ndarray
    wells: np.ndarray
    tiling: Tiling
    exits: Exits | None = None
    origins: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Domain:
    """The n states on which the equation is solved.

    Attributes:
        plan: What they are for.
        graph: They and their jumps.
        ends: (n,) the exit that each one lies in, or ``FREE``.
        joined: Whether they join the wells to each other, or the origins to the exits.
        error: That of the truncation on the domain before this one.
    """

    plan: Plan
    graph: Graph
    ends: np.ndarray
    joined: bool
    error: float = math.inf

    def of(self, system: System) -> "Domain":
        """The same states, for other values of the constants."""
        graph = _ending(graph_of(system, self.graph.states), self.plan, self.ends)
        return dataclasses.replace(self, graph=graph)


def confined(problem: Problem) -> System:
    """The system that a lattice spreads in: with the user's box, if there is one, for its walls."""
    box = given_box(problem.system, problem.settings)
    if box is None:
        return problem.system
    return dataclasses.replace(problem.system, lower=box[0], upper=box[1])


def domain_among(explored: Graph, plan: Plan) -> Domain:
    """Those of a graph's states that matter."""
    if plan.exits is None:
        kept, joined = recurrent(explored, plan.typical, plan.wells)
        ends = np.full(len(kept), FREE)
    else:
        assert plan.origins is not None
        kept, ends = transient(explored, plan.exits, plan.origins)
        joined = bool((ends[kept] == 0).any() if plan.exits.awaited else kept.any())
    if not kept.all():
        explored = graph_of(explored.system, States(explored.states.counts[kept]))
    return Domain(plan, _ending(explored, plan, ends[kept]), ends[kept], joined)


def grown(problem: Problem, domain: Domain, tails: Tails) -> Domain | str:
    """A larger domain, for the error (f,) of each jump of the rim; or why there is none."""
    states, plan, most = domain.graph.states, domain.plan, most_states(problem)
    aim = problem.tol * (_CHEAP_AIM if len(states) < CHEAP else _AIM)
    level = _level(tails.masses, aim)
    chosen, enough = tails.masses > level, max(_GROWTH * len(states), CHEAP)
    seeds, credits = domain.graph.beyond[chosen], np.log(tails.masses[chosen]) - np.log(level)
    bolder = tails.error > min(domain.error / _PROGRESS, 1.0)
    for _ in range(_TRIES):
        cost = plan.tiling.least_cost / (_BOLDER if bolder else 1)
        plan = dataclasses.replace(plan, tiling=dataclasses.replace(plan.tiling, least_cost=cost))
        more = spread(
            confined(problem), states, seeds, credits, plan.tiling, enough=enough, most=most
        )
        if len(more) == len(states):
            return (
                "the box is fixed" if problem.settings.box else "more states do not fit in memory"
            )
        found = domain_among(graph_of(problem.system, more), plan)
        if found.joined and (found.graph.states.find(seeds) >= 0).any():
            return dataclasses.replace(found, error=tails.error)
        bolder, credits, enough = True, 2 * credits + 1, 2 * enough
    return "probability leaves for states from which no way back was found"


def _level(masses: np.ndarray, total: float) -> float:
    """The height at which to cut off the masses (f,), so that they add up to the total."""
    rising = np.sort(masses)
    left = np.arange(len(rising), 0, -1)
    levels = (total - (np.cumsum(rising) - rising)) / left
    return float(levels[np.argmax(levels <= rising)]) if (levels <= rising).any() else total


def _ending(graph: Graph, plan: Plan, ends: np.ndarray) -> Graph:
    """The graph without the jumps from the ends, nor the rim of bursts that would stay in one.

    Nor does it have the rim of stages that no burst enters, as those of a gene that is off.
    """
    if plan.exits is None:
        return graph
    graph, system = stopped_at(graph, ends), graph.system
    within = graph.rim[ends[graph.sources[graph.rim] // graph.nodes] != FREE]
    origins, kept = graph.sources[within] // graph.nodes, np.ones(len(graph.rates), dtype=bool)
    if len(within):
        means = np.array([burst.mean for burst in system.bursts])
        means = means[graph.sources[within] % graph.nodes - 1, None]
        counts, steps = graph.states.counts[origins], moves_of(system)[graph.kinds[within]]
        own = first_met(plan.exits.conditions, counts)
        further = (counts + steps * np.ceil(means * share) for share in _BURST_ENDS)
        kept[within] = np.any([first_met(plan.exits.conditions, x) != own for x in further], axis=0)
    if system.bursts:  # or they would cast doubt on the times from their states
        kept[graph.rim] &= entered(graph)[graph.sources[graph.rim]]
    return graph.only(kept)
