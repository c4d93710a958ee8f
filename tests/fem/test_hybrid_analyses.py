"""Times, rates, derivatives and evolutions of counted beside continuous species."""

import genes
import lattice
import numpy as np
import pytest
from hybrid_networks import enzyme, from_law, self_repression, telegraph, three_stage
from lattice import Process

from safem_fenicsx import (
    ExtinctionError,
    Network,
    Reaction,
    SafemError,
    Settings,
    evolve,
    first_passage,
    quasi_stationary,
    sensitivity,
    spectrum,
)


def dying():
    """A few cells M, whose product P holds back their division."""
    network = Network(
        [
            Reaction("M -> 2 M", propensity="300 * M / (100 + P)"),
            Reaction("M ->", 1),
            Reaction("M -> M + P", 20),
            Reaction("<-> P", (80, 1)),
        ],
        initial={"M": 5, "P": 150},
    )
    channels = [
        ((1, 0), lambda s: 300 * s.M / (100 + s.P)),
        ((-1, 0), lambda s: s.M),
        ((0, 1), lambda s: 80 + 20 * s.M),
        ((0, -1), lambda s: s.P),
    ]
    return network, Process(("M", "P"), channels, {}, (5, 150), (36, 520), lambda s: s.M == 0)


def epidemic():
    """An abundant X that spreads while G is on, and can die out."""
    reactions = [("G + X -> G + 2 X", 2.8), ("G <-> Off", (5, 5)), ("X ->", 1), ("2 X -> X", 0.004)]
    network = Network([Reaction(*each) for each in reactions], initial={"G": 1, "X": 100})
    channels = [
        *telegraph(5, 0)[1].channels[:2],
        ((0, 1), lambda s: 2.8 * s.G * s.X),
        ((0, -1), lambda s: s.X + 0.004 * s.X * (s.X - 1)),
    ]
    return network, Process(("G", "X"), channels, {}, (1, 100), (1, 700), lambda s: s.X == 0)


def stated(result):
    return result.diagnostics.error_estimate + 2 * result.diagnostics.model_error


@pytest.mark.parametrize(
    ("target", "ends"),
    [
        ("P >= 200", lambda s: s.P >= 200),
        ("P > 200", lambda s: s.P > 200),
        ("M >= 12", lambda s: s.M >= 12),
        ("M >= 8 and P >= 130", lambda s: (s.M >= 8) & (s.P >= 130)),
        ("P + 10 * M >= 280", lambda s: s.P + 10 * s.M >= 280),
    ],
)
def test_a_passage_to_counted_or_continuous_targets(target, ends):
    network, process = three_stage(100)
    found = first_passage(network, {"M": 3, "P": 100}, target, discrete=["G", "M"])
    exact = lattice.mean_time(process._replace(ends=ends))
    assert abs(found.mean / exact - 1) < stated(found) < 0.12


def test_a_passage_among_a_million_molecules_has_the_time_of_pure_drift():
    """The promoter starts on, and seldom switches."""
    network = telegraph(1e-3, 1e6, 1e3)[0]
    found = first_passage(network, {"P": 1e5}, "P >= 500000", discrete=["G"], tol=1e-3)
    # Runs that switch off on the way wait for 1000, and then start again from the basal level.
    first, again = np.log(901 / 501), np.log(1000 / 501)
    assert found.mean == pytest.approx(first + first * 1e-3 * (1e3 + again), rel=2e-3)


def test_a_passage_goes_on_in_a_gene_that_has_opened_for_good():
    network = genes.network({"F -> G": 2, "G -> G + P": 1e6, "P ->": 1}, initial={"F": 1})
    found = first_passage(network, None, "P >= 500000", discrete=["G"], tol=1e-3)
    assert found.mean == pytest.approx(0.5 + np.log(2), rel=1e-3)
    assert found.diagnostics.model_error < 1e-4  # though runs wait in a pile at the wall


@pytest.mark.parametrize(("basal", "start", "end"), [(0, 0, 100), (50, 100, 330)])
def test_the_model_error_of_a_passage_is_its_gap_from_the_master_equation(basal, start, end):
    network, process = telegraph(1, 300, basal)
    found = first_passage(network, {"P": start}, f"P >= {end}", discrete=["G"], tol=1e-4)
    exact = lattice.mean_time(process._replace(start=(1, start), ends=lambda s: s.P >= end))
    assert found.diagnostics.model_error == pytest.approx(abs(found.mean / exact - 1), rel=0.2)


def test_a_gene_that_is_lost_leads_only_the_way_its_protein_can_go():
    rates = {"G -> Lost": 1, "G -> G + P": 500, "P ->": 1}
    network = genes.network(rates, initial={"G": 1, "P": 500})
    found = first_passage(network, None, "P <= 100", discrete=["G"])
    assert found.mean == pytest.approx(1 + np.sum(1 / np.arange(101, 501)), rel=2e-3)
    for start in ({"G": 1}, {"G": 0, "Lost": 1}):
        with pytest.raises(ExtinctionError):
            first_passage(network, start, "P >= 520", discrete=["G"])


def test_a_protein_that_can_only_fall_does_not_diffuse_up_to_a_target():
    fall = Reaction("P ->", propensity="max(P - 400, 0)")
    reactions = [Reaction("G -> Lost", 1), Reaction("G -> G + P", 100), fall]
    network = Network(reactions, initial={"G": 1, "P": 500})
    with pytest.raises(ExtinctionError):
        first_passage(network, None, "P >= 510", discrete=["G"])


def test_a_species_can_die_out_once_its_source_is_lost():
    rates = {"G -> Lost": 1, "G -> G + X": 20, "X -> 2 X": 1.1, "X ->": 1}
    with pytest.raises(ExtinctionError, match=r"probability 0\.14"):  # as on the lattice
        first_passage(
            genes.network(rates, initial={"G": 1, "X": 10}), None, "X >= 200", discrete=["G"]
        )


def test_the_solver_that_is_recorded_is_the_one_that_was_used():
    asked = {"discrete": ["G"], "settings": Settings(solver="iterative")}
    found = first_passage(telegraph(5, 300, 50)[0], {"P": 200}, "P >= 250", **asked)
    assert found.diagnostics.settings.solver == "direct"


def test_the_spread_of_a_rare_passage_is_its_mean():
    network, process = self_repression(1e3)
    found = first_passage(network, {"P": 200}, "P >= 265", discrete=["G"])
    exact = lattice.mean_time(process._replace(ends=lambda s: s.P >= 265))
    assert abs(found.mean / exact - 1) < stated(found) < 0.15
    assert found.std == pytest.approx(found.mean, rel=stated(found))


@pytest.mark.parametrize(
    ("case", "absorbing", "discrete"),
    [(dying(), None, ["M"]), (epidemic(), None, ["G"]), (self_repression(30), "P <= 150", ["G"])],
    ids=["counted", "continuous", "named"],
)
def test_a_quasi_stationary_law_and_its_rate(case, absorbing, discrete):
    network, process = case
    process = process._replace(ends=process.ends or (lambda s: s.P <= 150))
    law, rate = lattice.quasi_stationary(process)
    p = quasi_stationary(network, absorbing=absorbing, discrete=discrete)
    assert abs(p.extinction_rate / rate - 1) < stated(p) < 0.02
    assert (
        from_law(p, process, law) < p.diagnostics.error_estimate + 1.2 * p.diagnostics.trust.error
    )


def test_the_spectrum_of_a_linear_network():
    found = spectrum(three_stage(1e7)[0], 4, discrete=["G", "M"])
    assert found.eigenvalues == pytest.approx([0, -0.2, -0.4, -0.6], rel=1e-2)


def test_a_mesh_that_stops_short_of_a_wall_moves_onto_it():
    found = spectrum(genes.three_stage(1e3), discrete=["G", "M"])
    assert found.eigenvalues == pytest.approx([0, -1, -2, -3], rel=1e-2)


def test_the_parity_of_a_counted_species_is_a_mode_like_any_other():
    rates = {"-> 2 M": 3, "2 M ->": 0.1, "-> M": 0.01, "M -> M + P": 20, "P ->": 1}
    found = spectrum(genes.network(rates), 2, discrete=["M"])
    assert found.eigenvalues[1] == pytest.approx(-0.02, rel=1e-3)
    assert found.model_error < 1e-2


def test_the_slowest_rate_under_fast_binding():
    network, process = self_repression(1e4)
    found = spectrum(network, 2, discrete=["G"])
    assert -found.eigenvalues[1] == pytest.approx(lattice.slowest_rate(process), rel=stated(found))


def test_the_derivatives_of_the_moments():
    found = sensitivity(three_stage(3000)[0], "translation", discrete=["G", "M"])
    # The variance is the mean, plus a share of its square that translation leaves alone.
    share = 0.2 / 1.2 / 3 + 1 / 3 * 0.2 / 1.2 * (1 + 1 / 2.2)
    assert found.mean["P"] == pytest.approx(15, rel=1e-3)
    assert found.variance["P"] == pytest.approx(15 * (1 + 6000 * share), rel=1e-2)
    assert found.mean["M"] == pytest.approx(0, abs=1e-8)


def test_the_variance_of_a_density_that_mostly_slides():
    reactions = [("G -> G + P", 3e3), ("G <-> Off", (10, 10)), ("-> P", "k"), ("P ->", 1)]
    network = Network([Reaction(*r) for r in reactions], parameters={"k": 1e7}, initial={"G": 1})
    assert sensitivity(network, "k", discrete=["G"]).variance["P"] == pytest.approx(1, rel=1e-2)


def test_there_is_no_derivative_by_a_counted_total():
    with pytest.raises(SafemError, match="moves a wall"):
        sensitivity(enzyme(5)[0], "E", discrete=["E"])


@pytest.mark.parametrize(
    ("case", "discrete"), [(dying(), ["M"]), (self_repression(30), ["G"])], ids=["dying", "binding"]
)
def test_an_evolution_and_what_it_loses(case, discrete):
    (network, process), times = case, [0.5, 1]
    found = evolve(network, times, discrete=discrete)
    for p, law in zip(found, lattice.transient(process, times), strict=True):
        assert from_law(p, process, law) < p.diagnostics.error_estimate + p.diagnostics.trust.error
        assert p.absorbed == pytest.approx(law.absorbed, abs=1e-3)
