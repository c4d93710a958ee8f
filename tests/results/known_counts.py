"""Distributions of whole counts, alone or with continuous ones, from closed forms."""

import dataclasses
import functools
import itertools

import numpy as np
from known_densities import DIAGNOSTICS, density_of, grid_mesh, interpolate
from scipy import stats

from safem_fenicsx.fields import CountField, LayeredField, States
from safem_fenicsx.model import Network, Reaction

COUNTED = dataclasses.replace(DIAGNOSTICS, error_estimate=1e-9, why_discrete="as asked")


def count_field(pmf, *ranges):
    """A law on a box of states, in no order, with a column of stages that is no part of it."""
    counts = np.random.default_rng(0).permutation(list(itertools.product(*ranges)))
    values = pmf(*counts.T)
    return CountField(States(counts), np.column_stack([values, 7 - values]))


def poisson_field(*means):
    """Independent Poisson counts, cut where less than 1e-13 is left."""
    laws = [stats.poisson(mean) for mean in means]
    ranges = (range(int(law.ppf(1e-13)), int(law.isf(1e-13)) + 1) for law in laws)
    return count_field(
        lambda *x: np.prod([law.pmf(n) for law, n in zip(laws, x, strict=True)], axis=0), *ranges
    )


def lattice_of(field, names, network=None, **options):
    return density_of(field, network, names, **{"diagnostics": COUNTED, **options})


def layered_field(discrete, layers, *lines):
    """From a weight and a law of the continuous counts, by discrete state."""
    mesh = grid_mesh(lines)
    values = [
        weight * interpolate(lambda x, law=law: law.pdf(x.squeeze()), mesh, 4).values
        for weight, law in layers.values()
    ]
    return LayeredField(
        np.array(discrete), States(np.array(list(layers))), mesh, 4, np.vstack(values)
    )


def gene_network():
    """A promoter that is off (F) or on (G), and a protein."""
    reactions = [Reaction("F <-> G", rate=(1, 1)), Reaction("<-> P", rate=(900, 1))]
    return Network(reactions, initial={"F": 1}, parameters={"K": 900})


OFF, ON = stats.norm(600, 25), stats.norm(900, 30)


@functools.cache
def gene_density():
    """P before G. It is off with probability 0.3."""
    field = layered_field(
        [False, True], {(1,): (0.7, ON), (0,): (0.3, OFF)}, np.arange(400, 1151, 10.0)
    )
    return lattice_of(field, "PG", gene_network())


M, N = stats.poisson(3.5), stats.poisson(20.5)


@functools.cache
def poisson_density():
    return lattice_of(poisson_field(3.5, 20.5), "MN")


@functools.cache
def five_species():
    """Independent binomial counts of two to six tries, each with a chance of 0.4."""

    def pmf(*counts):
        return np.prod([stats.binom.pmf(n, k + 2, 0.4) for k, n in enumerate(counts)], axis=0)

    return lattice_of(count_field(pmf, *(range(k + 3) for k in range(5))), "ABCDE")


DIMERS = stats.binom(20, 0.3)


def dimer_density(coordinate):
    """X + 2 D = 40, so that X is even."""
    network = Network([Reaction("2 X <-> D", rate=(1, 1))], initial={"X": 40})
    if coordinate == "D":
        return lattice_of(count_field(DIMERS.pmf, range(21)), "D", network)
    return lattice_of(count_field(lambda x: DIMERS.pmf(20 - x // 2), range(0, 41, 2)), "X", network)


def protein_given(m):
    return stats.norm(300 + 20 * m, 25)


@functools.cache
def messenger_density():
    """Poisson M, and a normal P that rises with it."""
    layers = {(m,): (M.pmf(m), protein_given(m)) for m in range(26)}
    return lattice_of(layered_field([True, False], layers, np.arange(140, 961, 10.0)), "MP")


def plane_given(g):
    return stats.multivariate_normal([100 + 50 * g, 150], [[100, 20], [20, 150]])


@functools.cache
def plane_density():
    """X, then G, which is 1 with probability 0.6, then Y."""
    layers = {(0,): (0.4, plane_given(0)), (1,): (0.6, plane_given(1))}
    lines = np.arange(40, 211, 8.5), np.arange(80, 221, 10.0)
    return lattice_of(layered_field([False, True, False], layers, *lines), "XGY")
