"""No size of count is taken for growth without bound."""

import pytest

import safem_fenicsx as safem
from safem_fenicsx import models
from safem_fenicsx.meanfield._portrait import phase_portrait
from safem_fenicsx.model import reduce
from safem_fenicsx.sampling import simulate


def birth_death(mean, start):
    network = models.birth_death()
    birth = mean * network.parameters["k2"]
    return network.replace(parameters={"k1": birth}, initial={"X": start})


@pytest.mark.parametrize(("translation", "start"), [(4e8, 1e11), (1e12, 0), (1e10, 8e15)])
def test_an_overshoot_is_no_escape(translation, start):
    network = models.gene_expression()
    network = network.replace(parameters={"translation": translation}, initial={"P": start})
    portrait = phase_portrait(reduce(network))
    assert (portrait.unbounded, len(portrait.living)) == ((), 1)


def test_counts_up_to_the_limit_are_solved():
    p = safem.solve(birth_death(2e15, 2e15))
    assert p.mean["X"] == pytest.approx(2e15, abs=1e-2 * 2e15**0.5)
    assert p.variance["X"] == pytest.approx(2e15, rel=1e-2)


@pytest.mark.parametrize(
    "explicit", [{}, {"T": 1e3, "Q": 1, "B": 0, "starts": [9], "sampler": "tau"}]
)
def test_counts_beyond_the_limit_are_refused_for_their_size(explicit):
    with pytest.raises(safem.ModelError, match=r"settles at X = 3e\+20, too many molecules"):
        simulate(birth_death(3e20, 100), **explicit)
