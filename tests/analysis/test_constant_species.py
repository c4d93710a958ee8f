"""A species or a sum that nothing can change is a constant, and the rest is solved."""

import math

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, SafemError
from safem_fenicsx.model import reduce

TURNOVER = [Reaction("-> X", rate="k"), Reaction("X ->", rate=1)]


def beside_turnover(*reactions, **initial):
    return Network([*reactions, *TURNOVER], {"k": 80, "off": 0}, {"X": 20} | initial)


BINDING = beside_turnover(Reaction("X <-> B", rate=("off", "off")), B=7)


@pytest.mark.parametrize(
    ("network", "constants"),
    [
        (BINDING, {"B": 7}),
        (beside_turnover(Reaction("-> B", rate="off"), B=3), {"B": 3}),
        (beside_turnover(Reaction("X + E <-> C", rate=(1, 2))), {"E": 0, "C": 0}),
        (beside_turnover(Reaction("2 A <-> D", rate=(1, 2)), A=1), {"A": 1, "D": 0}),
        (
            beside_turnover(
                Reaction("-> M", propensity="off * (1 + sin(t)) * X / (5 + X)"),
                Reaction("M ->", rate=1),
                Reaction("M -> M + P", rate=9),
                Reaction("-> Q", propensity="X / (1 + (4 / P)^2) + min(P, X)"),
                Reaction("Q ->", propensity="piecewise(X, P > 2 and X > 2, M * X)"),
                Q=4,
            ),
            {"M": 0, "P": 0, "Q": 4},
        ),
    ],
)
def test_what_nothing_can_change_is_constant(network, constants):
    system = reduce(network)
    assert system.coordinates == ("X",) and not system.set_aside
    assert dict(zip(system.species, system.counts(np.array([9.0])), strict=True)) == {
        "X": 9,
        **constants,
    }
    assert system.propensities(np.array([9.0])).tolist() == [80, 9]


@pytest.mark.parametrize(
    "law", ["piecewise(0, t < 5, 3)", "max(0, X - 500)", "off + (X > 90)", "1 / (1 + B)"]
)
def test_a_rate_that_is_only_zero_for_now_holds_nothing(law):
    network = beside_turnover(Reaction("-> B", propensity=law), Reaction("B ->", rate=1))
    assert reduce(network).coordinates == ("B", "X")


def test_a_start_of_its_own_may_wake_a_species():
    network = beside_turnover(Reaction("B ->", rate=2))
    for starts in ({"B": 0, "X": 3}, [[3], [4]], [3, 4, 5]):
        assert reduce(network, starts=starts).coordinates == ("X",)
    for starts in ([{"X": 3}, {"B": 5}], [[5, 3]], np.array([[5, 3], [6, 3]]), [{"X": 3}, (5, 3)]):
        assert reduce(network, starts=starts).coordinates == ("B", "X")


@pytest.mark.parametrize(
    ("equations", "dimension"),
    [
        (["X + Y -> 2 Y", "Y ->"], 2),
        (["X + I -> E + I", "E -> I", "I ->"], 3),
        (["M + F -> 2 M + F", "M + F -> M + 2 F", "M ->", "F ->"], 3),
        (["Y -> 2 Y", "Y -> Y + Z", "Y ->", "Z ->"], 3),
        (["Y -> Z", "Z -> Y", "Z ->"], 1),
        (["G -> H", "H -> G", "G + Y -> G + 2 Y", "Y ->"], 1),
    ],
)
def test_what_could_invade_is_constant_only_from_a_start(equations, dimension):
    network = beside_turnover(*(Reaction(equation, rate=1) for equation in equations))
    assert reduce(network).dimension == dimension
    assert reduce(network, from_start=True).coordinates == ("X",)


PREDATION = beside_turnover(Reaction("X + Y -> 2 Y", rate="off"), Reaction("Y ->", rate=1)).replace(
    parameters={"k": 200, "off": 0.01}
)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.SafemWarning")
def test_the_long_run_holds_an_invader_that_the_start_lacks():
    result = safem.sweep(PREDATION, "off", [0, 0.01])
    assert result.mean["Y"] == pytest.approx([0, 100], rel=0.02)
    assert result.mean["X"] == pytest.approx([200, 100], rel=0.02)
    assert safem.evolve(PREDATION, [1.0])[0].coordinates == ("X",)
    passage = safem.first_passage(PREDATION, {"X": 20}, "X >= 110")
    assert passage.mean == pytest.approx(math.log(2), rel=0.02)


def test_a_constant_reads_like_any_species(shared_tmp_path):
    assert "never fire: B = 7" in str(BINDING)
    safem.solve(BINDING).save(shared_tmp_path / "p.safem")
    p = safem.load_density(shared_tmp_path / "p.safem")
    assert (p.mean["B"], p.variance["B"], p.modes()[0].counts["B"]) == (7, 0, 7)
    assert (p.mean["X"], p.variance["X"]) == pytest.approx((80, 80), rel=1e-3)
    assert (p.probability("6.5 < B <= 7"), p.probability("B > 7")) == pytest.approx((1, 0))
    assert p.probability("X + B < 87") == pytest.approx(p.probability("X < 80"))
    assert p.pdf({"X": 80, "B": 7}) == p.pdf({"X": 80}) and (p.sample(3)["B"] == 7).all()
    for ask in (
        lambda: p.marginal("B"),
        lambda: p.pdf({"X": 80, "B": 8}),
        lambda: p.log_likelihood({"B": [7]}),
    ):
        with pytest.raises(SafemError, match="B is constant at 7"):
            ask()


def test_the_rest_evolves_as_it_would_alone():
    (p,) = safem.evolve(BINDING, [1.0])
    left = math.exp(-1)
    mean, variance = 80 - 60 * left, (80 + 20 * left) * (1 - left)
    assert (p.mean["X"], p.variance["X"]) == pytest.approx((mean, variance), rel=5e-3)
    assert (p.mean["B"], p.variance["B"], p.absorbed) == (7, 0, 0)
    (later,) = safem.evolve(BINDING, [2.0], start=p)
    assert later.mean == pytest.approx({"X": 80 - 60 * left**2, "B": 7}, rel=5e-3)


def test_a_sum_that_nothing_can_change_is_conserved():
    reactions = [Reaction("A <-> B", rate=(1, 3)), Reaction("<-> A", rate=(0, 0))]
    p = safem.solve(Network(reactions, initial={"A": 400}))
    assert (p.mean["A"], p.variance["B"]) == pytest.approx((300, 75), rel=1e-3)


def test_derivatives_beside_a_constant():
    network = Network(
        [Reaction("B -> B + X", rate=8), Reaction("B ->", rate="off"), *TURNOVER],
        {"k": 0, "off": 0},
        {"X": 80, "B": 10},
    )
    found = safem.sensitivity(network, ["k", "B"])
    assert found.mean["X"] == pytest.approx([1, 8], rel=1e-3)
    assert found.mean["B"] == pytest.approx([0, 1])
    with pytest.raises(SafemError, match="keep B = 10, and off switches one on"):
        safem.sensitivity(network, "off")


def test_a_sweep_passes_through_a_knock_out():
    reactions = [Reaction("A <-> B", rate=(1, 3)), Reaction("<-> A", rate=("150 * s", "s"))]
    result = safem.sweep(Network(reactions, {"s": 1}, {"A": 240}), "s", [0, 1, 2])
    assert result.mean["A"] == pytest.approx([180, 150, 150], rel=1e-3)
    assert result.variance["B"] == pytest.approx([45, 50, 50], rel=1e-2)


DECLINE = beside_turnover(Reaction("B ->", rate=1))


def test_a_passage_may_start_with_a_species_that_the_network_lacks():
    passage = safem.first_passage(DECLINE, {"B": 200, "X": 80}, "B <= 100")
    assert passage.mean == pytest.approx(math.log(2), rel=1e-2)


def test_survival_of_an_absent_species_is_refused_by_name():
    with pytest.raises(SafemError, match="B is absent at the start"):
        safem.quasi_stationary(DECLINE)


def test_files_and_figures_hold_constants(shared_tmp_path):
    from matplotlib.figure import Figure

    from safem_fenicsx.results import write_marginals

    network = beside_turnover(Reaction("<-> B", rate=("off", 1)))
    result = safem.sweep(network, "off", [0, 60])
    assert result.mean["B"] == pytest.approx([0, 60], rel=1e-3)
    assert [ax.get_ylabel() for ax in result.plot(Figure())] == ["B", "X"]
    write_marginals(result[0], shared_tmp_path / "p.csv")
    rows = (shared_tmp_path / "p.csv").read_text().splitlines()[1:]
    assert {row.split(",")[0] for row in rows} == {"X"}


def test_a_start_without_spread_in_a_freed_species_is_refused_with_a_remedy():
    with pytest.raises(SafemError, match=r"has B constant.*Give start= a dict"):
        safem.evolve(BINDING.replace(parameters={"off": 1}), [1], start=safem.solve(BINDING))


def test_densities_with_other_constants_do_not_overlap():
    p, q = safem.solve(BINDING), safem.solve(BINDING.replace(initial={"B": 70}))
    assert safem.distance(p, p) < 1e-12
    assert safem.distance(p, q) == pytest.approx(2, rel=1e-5)
    assert safem.distance(p, q, "L2") == pytest.approx(math.sqrt(2) * p.l2_norm, rel=1e-5)
