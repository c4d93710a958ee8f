"""A law written for whole counts means the same between them."""

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction
from safem_fenicsx.model import check_laws, reduce


def made_at(*laws):
    births = [Reaction("-> X", propensity=law) for law in laws]
    return Network([*births, Reaction("X ->", rate=1)], {"K": 59, "size": 49}, {"X": 60})


@pytest.mark.parametrize(
    "laws",
    [
        ["piecewise(70, X <= 59, 50, X >= 60, 0 / 0)"],
        ["piecewise(70, X / size <= K / size, 50, K + 1 <= X, 0)"],
        ["piecewise(70, X < 59, 70, X == K, 50, X > 59, 0 / 0)"],
        ["piecewise(70, not X > 59, 50, X != 59 and X >= 60, 0 / 0)"],
        ["70 * (X < 60)", "50 * (X > 59)"],
    ],
)
def test_there_is_no_sliver_between_whole_counts(laws):
    points = np.linspace(57, 62, 26)[:, None]
    births = reduce(made_at(*laws)).propensities(points)[:, :-1].sum(axis=1)
    assert births.tolist() == np.where(points[:, 0] < 59.5, 70, 50).tolist()


def test_a_lone_threshold_stays_where_it_is_written():
    system = reduce(made_at("piecewise(70, X <= 59, 50)"))
    assert system.propensities(np.array([[59.0], [59.1]]))[:, 0].tolist() == [70, 50]


def test_the_density_is_the_master_equations():
    counts = np.arange(200)
    weights = np.cumprod(np.append(1, np.where(counts <= 59, 70, 50)[:-1] / counts[1:]))
    mean = np.average(counts, weights=weights)
    p = safem.solve(made_at("piecewise(70, X <= 59, 50, X >= 60, 0 / 0)"))
    assert p.mean["X"] == pytest.approx(mean, abs=0.1)
    assert p.variance["X"] == pytest.approx(np.cov(counts, aweights=weights, ddof=0), rel=0.02)


def test_a_law_that_is_undefined_at_a_whole_count_is_named():
    with pytest.raises(safem.ModelError, match="0 -> X.*X = 5[789]"):
        safem.solve(made_at("piecewise(70, X <= 56, 50, X >= 60, 0 / 0)"))


def test_a_gap_that_cannot_be_closed_is_named():
    system = reduce(made_at("piecewise(70, X^2 <= 59^2, 50, X^2 >= 60^2, 0 / 0)"))
    with pytest.raises(safem.ModelError, match="0 -> X.* undefined at X = 59.5"):
        check_laws(system, np.arange(50.0, 70.0))
