"""Odd arguments are refused with their cause, or read as they are meant."""

from fractions import Fraction

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import SafemError, Settings, models
from safem_fenicsx.results import write_marginals

NETWORK = models.birth_death()
MASKED = np.ma.array([100, 90], mask=[0, 1])


@pytest.fixture(scope="module")
def slopes():
    return safem.sensitivity(NETWORK, "k1")


@pytest.fixture(scope="module")
def gene():
    return safem.solve(models.gene_expression())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"H": (None,)}, "H must be a whole number"),
        ({"H": np.array(2.5)}, "H must be a whole number"),
        ({"beta1": 1e300}, "beta1=.* beyond all counts"),
        ({"beta2": 1e300}, "beta2=.* beyond all counts"),
        ({"T": 10**400}, "T must be a positive number"),
        ({"sampler": np.array(["tau", "x"])}, "sampler=.* is not known"),
        ({"box": {"X": (0, 1e300)}}, "Narrow the box"),
        ({"starts": MASKED}, "starts are masked"),
        ({"samples": {"X": np.ma.masked_greater(np.arange(60, 140), 130)}}, "samples are masked"),
        ({"samples": np.arange(60, 140) + 1j}, "as real numbers"),
    ],
)
def test_odd_settings_are_refused(values, message):
    with pytest.raises(SafemError, match=message):
        safem.solve(NETWORK, settings=Settings(**values))


def test_other_kinds_of_number_are_read(slopes):
    assert Settings(H=np.array(5)) == Settings(H=5)
    p = safem.solve(NETWORK, settings=Settings(T=Fraction(50)))
    assert p.mean["X"] == pytest.approx(100, rel=1e-3)
    assert p.sample(np.uint8(200))["X"].shape == (200,)
    unmasked = {"X": np.ma.array([100, 90], mask=False)}
    assert p.log_likelihood(unmasked, outliers=Fraction(1, 4)) == p.log_likelihood(
        {"X": [100, 90]}, outliers=0.25
    )


def test_counts_that_would_be_misread_are_refused(slopes):
    p, passage = slopes.density, safem.first_passage(NETWORK, {"X": 100}, "X >= 120")
    spectrum = safem.spectrum(NETWORK, 2)
    readers = [p.pdf, p.log_likelihood, p.marginal("X").pdf, passage.mean_from]
    readers += [slopes.pdf, slopes.log_likelihood_gradient, lambda x: spectrum.eigenfunction(1, x)]
    for reader in readers:
        for counts, message in [
            (MASKED, "masked"),
            ([MASKED, MASKED], "masked"),
            (np.array([100 + 5j]), "real numbers"),
            (10**400, "too large"),
        ]:
            with pytest.raises(SafemError, match=message):
                reader({"X": counts})


def test_masked_times_and_starts_are_refused():
    for attempt in (
        lambda: safem.evolve(NETWORK, MASKED),
        lambda: safem.evolve(NETWORK, [1], start={"X": MASKED[1]}),
        lambda: safem.sampling.simulate(NETWORK, starts=MASKED),
    ):
        with pytest.raises(SafemError, match="masked"):
            attempt()


def test_absurd_times():
    result = safem.evolve(NETWORK, [5e-324, 1e-300], start={"X": 70})
    assert result.mean["X"].tolist() == [70, 70] and result.times.tolist() == [5e-324, 1e-300]
    with pytest.raises(SafemError, match="solve gives the limit"):
        safem.evolve(NETWORK, [1e300])
    with pytest.raises(SafemError, match="by its place among the times"):
        result[1e-300]


def test_what_cannot_fit_in_memory_is_refused_at_once(gene, shared_tmp_path):
    line = np.ones(10**6)
    for attempt in (
        lambda: gene.sample(10**12),
        lambda: gene.sample(10**400),
        lambda: gene.pdf({"M": line, "P": line[:, None]}),
        lambda: gene.marginal("M", "P").to_csv(shared_tmp_path / "m.csv", points=10**6),
    ):
        with pytest.raises(SafemError, match="memory"):
            attempt()


def test_other_odd_arguments_are_refused(gene, slopes):
    plan = safem.meshing.plan_mesh(models.gene_expression())
    for attempt, message in [
        (lambda: plan.in_region(np.ones((2, 4))), "rows of counts of M, P"),
        (lambda: plan.in_region({"M": 50, "P": 1000}), "rows of counts of M, P"),
        (lambda: gene.slice({"M": 10**400}), "one count"),
        (lambda: gene.save("\ud800"), "path of a file"),
        (lambda: slopes[np.array(["k1", "k2"])], "no derivative"),
        (lambda: safem.solve(NETWORK, tol=10**400), "tol must be"),
    ]:
        with pytest.raises(SafemError, match=message):
            attempt()


def test_a_constant_species_has_no_marginal_in_the_table(shared_tmp_path):
    reactions = [*NETWORK.reactions, safem.Reaction("Y ->", rate=0)]
    p = safem.solve(safem.Network(reactions, NETWORK.parameters, {"X": 100, "Y": 5}))
    write_marginals(p, shared_tmp_path / "p.csv")
    rows = (shared_tmp_path / "p.csv").read_text().splitlines()[1:]
    assert p.mean["Y"] == 5 and {row.split(",")[0] for row in rows} == {"X"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"progress": np.array([1, 2])}, "progress must be True or False"),
        ({"settings": safem.Settings(Q=1e-300)}, "Raise Q"),
        ({"settings": safem.Settings(B=1e200)}, "Lower B"),
    ],
)
def test_arguments_that_could_give_no_answer_are_refused(arguments, cause):
    with pytest.raises(safem.SafemError, match=cause):
        safem.solve(safem.models.birth_death(), **arguments)
