"""The chain between wells against exact arithmetic, with transfers that no float could add up."""

from fractions import Fraction

import numpy as np
import pytest

from safem_fenicsx.linalg import WellChain


def random_transfers(seed, wells, exits):
    return 10.0 ** np.random.default_rng(seed).uniform(-80, -1, (wells, wells + exits))


def generator(transfers):
    """Minus the generator among the wells, and the rates into the exits, as fractions."""
    rates = np.vectorize(Fraction, otypes=[object])(transfers)
    np.fill_diagonal(rates, Fraction(0))
    return np.diag(rates.sum(axis=1)) - rates[:, : len(rates)], rates[:, len(rates) :]


def solved(matrix, rhs):
    rows = np.column_stack([matrix, [Fraction(value) for value in rhs]])
    for k in range(len(rows)):
        rows[k] /= rows[k, k]
        for other in np.delete(np.arange(len(rows)), k):
            rows[other] -= rows[other, k] * rows[k]
    return rows[:, -1]


def assert_close(found, exact):
    assert found == pytest.approx(np.array(exact, dtype=float), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_sources_balance(seed):
    G = generator(transfers := random_transfers(seed, 5, 0))[0]
    exact = np.append(1, solved(G.T[1:, 1:], -G.T[1:, 0]))
    assert_close(WellChain(transfers).balance(), exact / exact.max())


@pytest.mark.parametrize("seed", range(5))
def test_values_and_their_gaps_with_exits(seed):
    G, exits = generator(transfers := random_transfers(seed, 4, 2))
    gains, at_exits = np.array([1.0, 3.0, 0.5, 2.0]), np.array([0.0, 7.0])
    exact = solved(G, [Fraction(gain) for gain in gains] + exits[:, 1] * 7)
    found = WellChain(transfers).expected(gains, at_exits)
    assert_close(found.values, [*exact, 0, 7])
    assert_close(found.gaps[:4, :4], exact[None] - exact[:, None])
    assert_close(WellChain(transfers).passes(gains), solved(G.T, gains))


@pytest.mark.parametrize("seed", range(5))
def test_without_exits_only_the_busiest_well_may_be_out_of_balance(seed):
    G = generator(transfers := random_transfers(seed, 4, 0))[0]
    chain, gains = WellChain(transfers), np.array([1.0, -3.0, 0.5, 2.0])
    others = np.delete(np.arange(4), chain.balance().argmax())
    exact = solved(G[np.ix_(others, others)], gains[others])
    assert_close(chain.expected(gains, np.zeros(0)).values[others], exact)


def test_a_well_behind_several_barriers_is_beyond_floats_and_no_error():
    transfers = np.diag(np.full(3, 1e-250), 1)[:3] + np.diag(np.full(3, 0.5), -1)[:3]
    assert WellChain(transfers).beyond_floats
    assert not WellChain(np.maximum(transfers, 1e-50)).beyond_floats
