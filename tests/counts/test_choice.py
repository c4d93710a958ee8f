"""Which species ``discrete=`` counts, and that the defaults are right where a density is not."""

import json

import genes
import numpy as np
import pytest
import scipy.special
from genes import network

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings
from safem_fenicsx.cli import main

FEW = network({"-> X": 1.5, "X ->": 1})


def test_a_trusted_fokker_planck_answer_stands_as_it_is():
    line = network({"-> X": 12, "X ->": 1})
    chosen, plain = safem.solve(line), safem.solve(line, discrete=[])
    assert chosen.discrete == () and chosen.mean == plain.mean and "discrete" not in str(chosen)


def test_a_doubtful_one_is_counted_and_its_warning_is_not_given():
    with pytest.warns(safem.ApproximationWarning):
        assert safem.solve(FEW, discrete=[]).discrete == ()
    p = safem.solve(FEW)
    assert p.diagnostics.warnings == () and "X (X is scarce)" in str(p)
    assert p.probability("X == 0") == pytest.approx(np.exp(-1.5))


@pytest.mark.parametrize(
    "settings", [Settings.paper(), Settings(H=5), Settings(box={"X": (0, 20)})]
)
def test_a_mesh_that_was_asked_for_is_kept(settings):
    with pytest.warns(safem.ApproximationWarning):
        assert safem.solve(FEW, settings=settings).discrete == ()


def test_what_is_too_dear_to_count_is_warned_of():
    rates = {"-> {geometric(1e6)} X": 8, "X ->": 1}
    with pytest.warns(safem.ApproximationWarning):
        assert safem.solve(network(rates)).discrete == ()


def test_the_cheapest_split_leaves_an_abundant_protein_continuous():
    assert safem.solve(genes.three_stage(20)).discrete == ("F", "G", "M", "P")
    p = safem.solve(genes.three_stage(1e6))
    assert p.discrete == ("F", "G", "M") and "M are scarce" in p.diagnostics.why_discrete
    assert p.mean["P"] == pytest.approx(1e6, rel=2e-3)


def test_an_abundant_species_that_is_often_at_zero_is_counted():
    p = safem.solve(genes.two_state(0.01, 0.01, 30_000))
    assert "M" in p.discrete and p.probability("M == 0") > 0.4


def test_a_named_species_becomes_a_coordinate():
    rates = {"A + B -> C": 0.01, "C -> A + B": 1, "C -> C + P": 100, "P ->": 1}
    binding = network(rates, initial={"A": 30, "B": 200})
    for name in "ABC":
        assert safem.solve(binding, discrete=name).discrete == ("A", "B", "C")


GENES = {
    "three stages": lambda: genes.member(
        "three_stage_gene", (1, 5, 300), (1, 35, 1500), on=4, off=2, k=100, g=10, c=90
    ),
    **{
        f"binding at {free:g}": lambda free=free: genes.member(
            "self_repression", (1, 8400), (1, 32_000), k=3e4, leak=600, free=free, bind=free / 3e3
        )
        for free in (0.1, 30, 1e5)
    },
    "exclusive switch": lambda: genes.member(
        "exclusive_switch", (1, 0, 50, 1), (1, 1, 95, 95), u=50, v=45, leak=0.02, free=1, bind=0.2
    ),
    **{
        f"{n} enzymes": lambda n=n: genes.member(
            "few_enzymes",
            (0, 900),
            (n, 2300),
            {"E": n},
            n=n,
            k=2e3,
            cat=2e3 / n,
            free=50,
            bind=2 / n,
        )
        for n in (1, 5, 10)
    },
}


@pytest.mark.parametrize("name", GENES)
def test_genes_and_enzymes_lie_within_their_stated_error(name):
    model, species, law = GENES[name]()
    p = safem.solve(model)
    assert genes.distance(p, species, law) < genes.stated(p)


def test_a_saturated_enzyme_balances_its_flows():
    rates = {"-> X": 293, "X + E <-> Y": (0.1, 1), "Y -> E": 1}
    p = safem.solve(network(rates, initial={"X": 400, "E": 240, "Y": 60}), tol=1e-3)
    assert (p.mean["E"], p.mean["X"]) == pytest.approx((7, 877.7), rel=2e-3)


def test_wells_that_the_density_weighs_wrongly_are_counted():
    counts = np.arange(2000.0)
    up = 120 + 1000 * counts**6 / (512.42**6 + counts**6)
    logs = np.append(0, np.cumsum(np.log(up[:-1] / counts[1:])))
    reactions = [Reaction("-> X", propensity="120 + 1000 * X^6 / (K^6 + X^6)")]
    reactions += [Reaction(e, rate=k) for e, k in {"X ->": 1, "-> Y": 50, "Y ->": 1}.items()]
    p = safem.solve(Network(reactions, {"K": 512.42}))
    assert p.probability("X < K") == pytest.approx(
        scipy.special.softmax(logs)[:513].sum(), abs=5e-3
    )
    assert "weights of the wells" in p.diagnostics.why_discrete


@pytest.mark.parametrize(("arrivals", "size"), [(1e-3, 30), (1e-18, 150)])
def test_a_lost_population_that_waits_for_an_immigrant_is_counted(arrivals, size):
    counts = np.arange(4.0 * size)
    up, down = arrivals + 2 * counts, counts + counts**2 / size
    exact = scipy.special.softmax(np.append(0, np.cumsum(np.log(up[:-1] / down[1:]))))
    laws = {"-> X": f"{arrivals} + 2 * X", "X ->": f"X + X^2 / {size}"}
    logistic = Network([Reaction(e, propensity=law) for e, law in laws.items()])
    assert safem.solve(logistic).probability("X < 0.5") == pytest.approx(exact[0], rel=1e-3)
    with pytest.warns(safem.ApproximationWarning):
        safem.solve(logistic, discrete=[])


def test_four_abundant_species_are_refused_with_their_counts():
    chain = network({"-> A": 1e6, "A -> B": 1, "B -> C": 2, "C -> D": 4, "D ->": 5})
    with pytest.raises(safem.ModelError, match=r"A about 1e\+06.*4 are abundant.*fixed="):
        safem.solve(chain)
    with pytest.raises(safem.ModelError, match="at most 3"):
        safem.solve(chain, discrete=[])


def test_too_many_scarce_species_are_refused_with_their_number_of_states():
    rates = {equation: 1 for k in range(14) for equation in (f"X{k} ->",)}
    rates |= {f"-> X{k}": 3 for k in range(14)}
    with pytest.raises(safem.ModelError, match=r"about \d.*e\+\d+ unknowns, which is too many"):
        safem.solve(network(rates))


@pytest.mark.parametrize(
    ("discrete", "message"),
    [
        (None, "must be"),
        (True, "must be"),
        ([1], "must be"),
        ("x", "'x', which is not a species"),
        (["X", "auto"], "'auto', which is not a species"),
    ],
)
def test_a_bad_choice_is_refused(discrete, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.solve(FEW, discrete=discrete)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("flag", "counted"), [("auto", []), ("none", []), ("all", ["X"]), ("X", ["X"])]
)
def test_the_command_takes_the_choice(flag, counted, capsys):
    assert main(["solve", "birth_death", "--discrete", flag, "--json", "--no-figure", "-q"]) == 0
    assert json.loads(capsys.readouterr().out)["discrete"] == counted


def test_a_hybrid_sees_a_population_that_waits_for_an_immigrant():
    laws = {"-> X": "1e-4 + (1.9 + 0.2 * G) * X", "X ->": "X + X^2 / 40"}
    reactions = [Reaction(e, propensity=law) for e, law in laws.items()]
    model = Network([*reactions, Reaction("F <-> G", rate=(1, 1))], initial={"F": 1})
    with pytest.warns(safem.ApproximationWarning):
        p = safem.solve(model, discrete=["G"])
    lost = safem.solve(model, discrete="all").probability("X == 0")
    assert lost > 0.1 and p.diagnostics.trust.error > lost and p.diagnostics.trust.wall == "X"


def test_a_hybrid_warns_of_the_states_that_a_rare_reaction_opens():
    rates = {"-> M": 2, "M ->": 1, "-> 30 M": "k", "M -> M + P": 100, "-> P": 1000, "P ->": 1}
    with pytest.warns(safem.AccuracyWarning):
        safem.sensitivity(network(rates, {"k": 1e-12}), "k", discrete=["M"])


@pytest.mark.parametrize("discrete", ["auto", "all"])
def test_a_total_that_is_not_whole_is_warned_of(discrete):
    cycle = [Reaction(equation, rate=1) for equation in ("A -> B", "B -> C", "C -> A")]
    with pytest.warns(safem.SafemWarning, match="no whole number"):
        p = safem.solve(Network(cycle, initial={"A": 4.5}), discrete=discrete)
    assert sum(p.mean.values()) == pytest.approx(4.5)
