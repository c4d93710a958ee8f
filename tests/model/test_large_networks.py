"""Networks at the stated limits of size, and what a small one has to import."""

import subprocess
import sys

import numpy as np
import pytest

from safem_fenicsx import Network, Reaction
from safem_fenicsx.model import check_laws, class_count, reduce

pytestmark = pytest.mark.serial


def test_two_thousand_laws_have_their_values_and_slopes():
    K = np.arange(1, 2000)
    births = [Reaction("-> X", propensity=f"{k} / ({k} + X)") for k in K]
    system = reduce(Network([*births, Reaction("X ->", 1)]))
    x = np.linspace(0, 50, 101)[:, None]
    check_laws(system, x)
    rates, slopes = system.rates_and_slopes(x)
    np.testing.assert_allclose(rates[:, :-1], K / (K + x), rtol=1e-14)
    np.testing.assert_allclose(slopes[:, :-1], -K / (K + x) ** 2, rtol=1e-14)


def test_a_chain_of_two_thousand_species_keeps_its_total():
    steps = [Reaction(f"X{i} -> X{i + 1}", 1 + i) for i in range(1999)]
    system = reduce(Network(steps, initial={"X0": 1e4}))
    assert (system.dimension, system.jumps.dtype) == (1999, np.int64)
    point = np.random.default_rng(0).integers(0, 5, 1999)
    assert system.counts(point).sum() == 1e4
    assert np.array_equal(system.propensities(point), point * np.arange(1, 2000))


def test_many_fractional_counts_are_rounded_within_the_walls():
    names = [f"X{i}" for i in range(40)]
    exchanges = [Reaction(f"{name} <-> pool", (1, 1)) for name in names]
    system = reduce(Network(exchanges, initial=dict.fromkeys(names, 2.6)), coordinates=names)
    assert set(system.initial) <= {2, 3}
    assert system.allows(system.initial)


@pytest.mark.parametrize("dimension", [1, 3, 20])
def test_the_classes_of_states_are_the_index_of_the_jumps_lattice(dimension):
    rng = np.random.default_rng(dimension)
    basis = np.triu(rng.integers(-2, 3, (dimension, dimension)), 1) + 2 * np.eye(dimension)
    mixes = np.vstack([rng.integers(-3, 4, (200, dimension)), np.eye(dimension)])
    assert class_count(mixes @ basis[:, ::-1]) == 2**dimension


def test_reducing_an_ordinary_network_imports_nothing_heavy():
    script = """
import sys
from safem_fenicsx.model import Network, Reaction, reduce
reactions = [Reaction("S + I -> 2 I", 0.003), Reaction("I -> R", 1), Reaction("R -> S", 0.1)]
print(*reduce(Network(reactions, initial={"S": 1000, "I": 5})).coordinates)
print(*{"sympy", "scipy", "numba", "dolfinx", "libsbml"} & sys.modules.keys())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["S", "I"], done.stderr
