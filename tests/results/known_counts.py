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
    """A promoter that is off (F) or on (G), where it holds one of the protein P."""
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
