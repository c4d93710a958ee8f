"""Stochastic runs: for users, and to show the solvers where a density lives."""

from safem_fenicsx.sampling._checks import checked_starts, require_memory, start_points, state_of
from safem_fenicsx.sampling._ensemble import ensemble
from safem_fenicsx.sampling._explore import explore
from safem_fenicsx.sampling._refusals import extinction, unbounded
from safem_fenicsx.sampling._runs import Runs
from safem_fenicsx.sampling._samples import Samples
from safem_fenicsx.sampling._simulate import SteadyState, simulate, starting_points, steady_states

__all__ = ["Samples", "simulate", "starting_points", "steady_states"]
