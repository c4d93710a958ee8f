"""``solve``: the tolerance is met, and the stated error is true."""

from mpi4py import MPI

import exact
import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models

COMM = MPI.COMM_WORLD
low_counts = pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")


def assert_true_to_its_word(p, table, tol):
    error = table.l1_error(p)
    assert error <= tol
    assert error / 2 <= p.diagnostics.error_estimate <= tol


@low_counts
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
@pytest.mark.parametrize(
    ("name", "network"),
    [
        ("schloegl", models.schloegl()),
        ("schloegl_volume_8", models.schloegl(8)),
        ("toggle_switch", models.toggle_switch()),
        ("linear_chain", models.linear_chain()),
    ],
)
def test_reference_densities(shared, name, network, tol):
    table = exact.read_table(shared / "reference" / f"{name}.csv")
    assert_true_to_its_word(safem.solve(network, tol=tol), table, tol)


@pytest.mark.parametrize(("dimension", "seed"), [(1, 0), (1, 3), (2, 0), (2, 3), (2, 6)])
def test_random_linear_networks(dimension, seed):
    model = exact.random_linear(dimension, seed)
    table = model.table()
    for tol in (1e-2, 1e-4):
        assert_true_to_its_word(safem.solve(model.network(), tol=tol, seed=seed), table, tol)


def test_the_chain(chain_table):
    p = safem.solve(models.linear_chain())
    assert_true_to_its_word(p, chain_table, 1e-2)
    assert list(p.mean.values()) == pytest.approx([120, 100, 100], rel=1e-4)
    assert p.covariance == pytest.approx(np.diag([120, 100, 100]), abs=0.3)
    assert p.l2_norm == pytest.approx(4.53405e-3, rel=2e-3)
    assert p.diagnostics.residual < 1e-9


def test_a_hundred_million_molecules_need_no_more_unknowns():
    few, many = (safem.solve(models.linear_chain(volume)) for volume in (1, 1e6))
    assert many.diagnostics.dofs < 1.5 * few.diagnostics.dofs
    assert many.covariance / 1e6 == pytest.approx(np.diag([120, 100, 100]), abs=0.3)


@low_counts
def test_the_oregonator():
    p = safem.solve(models.oregonator(), tol=3e-2)
    assert list(p.mean.values()) == pytest.approx([49.266, 210.33, 24633], rel=5e-4)
    assert list(p.variance.values()) == pytest.approx([2882.1, 16131, 1.9813e7], rel=2e-3)
    assert p.l2_norm == pytest.approx(1.3181e-4, rel=5e-3)


def test_schloegl():
    p = safem.solve(models.schloegl(), tol=1e-5)
    assert (p.mean["X"], p.variance["X"]) == pytest.approx((255.438, 19804.0), rel=1e-5)
    assert p.probability("X < 225.615") == pytest.approx(0.47288, abs=1e-5)


def test_the_toggle_switch():
    p = safem.solve(models.toggle_switch(), tol=1e-3)
    assert (p.mean["U"], p.mean["V"]) == pytest.approx((172.109, 74.603), rel=3e-4)
    assert p.probability("U > V") == pytest.approx(0.792, abs=1e-3)


@low_counts
@pytest.mark.parametrize("initial", [800, 3200])
def test_wells_that_no_run_crosses_get_their_weights(initial):
    p = safem.solve(models.schloegl(8).replace(initial={"X": initial}))
    assert p.probability("X < 1804.92") == pytest.approx(7.153e-5, rel=1e-2)


@low_counts
def test_weights_survive_switching_far_slower_than_rounding():
    table = exact.schloegl_table(60, k1=2283)
    lesser = table.expectation(table.counts["X"] < 225 * 60)
    p = safem.solve(models.schloegl(60).replace(parameters={"k1": 2283}), tol=1e-3)
    assert table.density[len(table.density) // 4] < 1e-20 * table.density.max()
    assert_true_to_its_word(p, table, 1e-3)
    assert p.probability(f"X < {225 * 60}") == pytest.approx(lesser, rel=1e-3, abs=1e-9)


@low_counts
def test_weights_beyond_floating_point_are_not_passed_off():
    values = {"basal": 2e4, "alpha_u": 2e5, "alpha_v": 2e5, "K": 1e5}
    with pytest.warns(safem.AccuracyWarning, match="too rarely"):
        p = safem.solve(models.toggle_switch().replace(parameters=values))
    assert p.diagnostics.error_estimate == 2


def test_barriers_rank_wells_beyond_floating_point():
    with pytest.warns(safem.SafemWarning, match="no weight in the stationary density"):
        p = safem.solve(models.schloegl(2000).replace(initial={"X": 2e5}))
    assert_true_to_its_word(p, exact.schloegl_table(2000), 1e-2)


@low_counts
def test_a_symmetric_switch_that_never_switches_has_equal_weights():
    values = {"basal": 120, "alpha_u": 1200, "alpha_v": 1200, "K": 600}
    p = safem.solve(models.toggle_switch().replace(parameters=values))
    assert p.probability("U > V") == pytest.approx(0.5, abs=2.5e-3)


@low_counts
@pytest.mark.slow
def test_three_wells():
    def production(x):
        return 50 + 200 / (1 + (150 / (x + 1)) ** 8) + 300 / (1 + (400 / (x + 1)) ** 12)

    law = "50 + 200 / (1 + (150 / (X + 1))^8) + 300 / (1 + (400 / (X + 1))^12)"
    p = safem.solve(Network([Reaction("-> X", propensity=law), Reaction("X ->", rate=1)]), tol=1e-3)
    assert_true_to_its_word(p, exact.closed_form({1: production, -1: lambda x: x}, 0, 900), 1e-3)


@low_counts
def test_no_probability_passes_the_wall_of_an_eliminated_species():
    reactions = [Reaction("A <-> B", rate=(1, 1)), Reaction("B <-> C", rate=(1, 1))]
    p = safem.solve(Network(reactions, initial={"A": 9}), tol=1e-3)
    assert p.probability("A < 0 or B < 0 or C < 0") == pytest.approx(0, abs=1e-9)
    assert sum(p.mean.values()) == pytest.approx(9)
    assert p.mean["A"] == pytest.approx(p.mean["C"], rel=1e-3)


@pytest.mark.slow
def test_an_enzyme_mechanism_of_six_species_agrees_with_gillespie():
    reactions = [
        Reaction("S + E <-> C", rate=(0.01, 1)),
        Reaction("C -> P + E", rate=1),
        Reaction("P + F <-> D", rate=(0.01, 1)),
        Reaction("D -> S + F", rate=1),
    ]
    network = Network(reactions, initial={"S": 600, "E": 100, "F": 110})
    p = safem.solve(network, tol=3e-2)
    runs = safem.sampling.simulate(network, T=1e4, Q=0.2, B=100, sampler="gillespie").moments()
    assert set(p.species) == set("SECPFD")
    assert (abs([p.mean[x] for x in p.coordinates] - runs.mean) < 5 * runs.mean_error).all()
    variances = [p.variance[x] for x in p.coordinates]
    assert (abs(variances - runs.variance) < 5 * runs.variance_error).all()


@pytest.mark.parametrize(
    "settings",
    [
        Settings(degree=1),
        Settings(degree=2),
        Settings(degree=3),
        Settings(grading="linear", diagonal="fixed"),
        Settings(sampler="tau"),
        Settings(sampler="langevin"),
        Settings(H=1, adapt=True),
        Settings(far_cells=True, beta2=0.3),
        Settings(solver="mixed"),
        Settings(solver="iterative"),
        Settings(petsc_options={"st_pc_type": "lu", "ksp_type": "gmres", "ksp_rtol": 1e-12}),
    ],
    ids=repr,
)
def test_other_choices_meet_the_tolerance_too(settings):
    model = exact.random_linear(2, 0)
    p = safem.solve(model.network(), tol=3e-3, settings=settings)
    assert_true_to_its_word(p, model.table(), 3e-3)


def test_the_mesh_grows_from_samples_that_miss_most_of_the_density():
    model = exact.random_linear(2, 0)
    mean, covariance = model.moments()
    few = np.random.default_rng(0).multivariate_normal(mean, covariance / 50, 30)
    p = safem.solve(
        model.network(), settings=Settings(samples=dict(zip(model.names, few.T, strict=True)))
    )
    assert p.diagnostics.meshes > 1
    assert_true_to_its_word(p, model.table(), 1e-2)


def test_a_well_that_the_given_samples_miss_still_counts():
    samples = np.random.default_rng(0).normal(100, 12, 500)
    p = safem.solve(models.schloegl(), settings=Settings(samples=samples))
    assert_true_to_its_word(p, exact.schloegl_table(), 1e-2)


def test_levels_per_axis():
    settings = Settings(H=(2, 4), beta1=2, beta2=0.2, grading="linear")
    plan = safem.meshing.plan_mesh(models.gene_expression(), settings=settings)
    assert [len(np.unique(column)) for column in plan.vertices.T] == [5, 17]


def test_the_box_of_one_solve_can_be_reused():
    settings = Settings.paper(T=100, Q=10, B=5, H=6)
    first = safem.solve(models.birth_death(), settings=settings).diagnostics.settings
    again = safem.solve(models.birth_death(), settings=first.replace(T=300), seed=1)
    assert again.diagnostics.settings.box == first.box


def test_a_failing_iteration_falls_back_on_the_direct_solver():
    network = models.gene_expression()
    direct = safem.solve(network)
    p = safem.solve(network, settings=Settings(solver="iterative", petsc_options={"ksp_max_it": 1}))
    assert p.diagnostics.settings.solver == "direct"
    assert safem.distance(p, direct) < 1e-8


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (Settings(memory=3e6), "memory"),
        (Settings(max_cuboids=60), "max_cuboids"),
        (Settings(H=2), "the mesh is fixed"),
    ],
)
def test_a_tolerance_out_of_reach_gives_the_best_result_and_its_error(settings, cause):
    model = exact.random_linear(2, 0)
    with pytest.warns(safem.AccuracyWarning, match=cause):
        p = safem.solve(model.network(), tol=1e-7, settings=settings)
    assert 1e-7 < model.table().l1_error(p) < min(0.1, 2 * p.diagnostics.error_estimate)
    assert cause in p.diagnostics.warnings[0]


def test_an_iteration_that_fails_beyond_the_memory_for_factors_leaves_a_coarser_result():
    model = exact.random_linear(2, 0)
    settings = Settings(memory=3e6, solver="iterative", petsc_options={"ksp_max_it": 1})
    with pytest.warns(safem.AccuracyWarning, match="memory"):
        p = safem.solve(model.network(), tol=1e-7, settings=settings)
    assert p.diagnostics.settings.solver == "direct"
    assert model.table().l1_error(p) < min(0.1, 2 * p.diagnostics.error_estimate)


def test_wells_are_weighed_on_a_mesh_whose_factors_fit_in_memory():
    network = models.toggle_switch()
    with pytest.warns(safem.AccuracyWarning, match="memory"):
        p = safem.solve(network, tol=1e-7, settings=Settings(memory=1e7, solver="iterative"))
    assert safem.distance(p, safem.solve(network, tol=1e-4)) < 2 * p.diagnostics.error_estimate < 1


@low_counts
def test_a_box_that_cuts_off_probability_is_reported():
    with pytest.warns(safem.AccuracyWarning, match="walls of the box"):
        p = safem.solve(models.birth_death(), settings=Settings(box={"X": (50, 115)}))
    assert p.diagnostics.wall_mass > 0.03
    with pytest.warns(safem.SafemWarning, match="leaves out a well"):
        safem.solve(models.schloegl(8), settings=Settings(box={"X": (400, 1400)}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"tol": "1e-2"}, "tol must be"),
        ({"seed": -1}, "seed must be"),
        ({"settings": {"H": 3}}, "Settings record"),
        ({"settings": Settings(box={"Y": (0, 1)})}, "exactly these: X"),
        ({"settings": Settings(box={"X": (9, 3)})}, "lower one first"),
        ({"settings": Settings(box={"X": (1e4, 2e4)})}, "away from the samples"),
        ({"settings": Settings(H=(3, 4))}, "one for each of X"),
        ({"settings": Settings(samples={"Y": range(50)})}, "counts of each of X"),
        ({"settings": Settings(samples=[-1] * 50)}, "negative"),
        ({"settings": Settings(petsc_options={"pc_type": "nonsense"})}, "petsc_options"),
        ({"settings": Settings(petsc_options={"pc_type": "jacobi"})}, "petsc_options"),
    ],
)
@pytest.mark.filterwarnings("ignore:The box leaves out")
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(safem.SafemError, match=message):
        safem.solve(models.birth_death(), **arguments)


@pytest.mark.parametrize(
    "values", [{"T": -1}, {"H": 2.5}, {"degree": 5}, {"solver": "magic"}, {"beta1": np.nan}]
)
def test_bad_settings_are_refused(values):
    with pytest.raises(safem.SafemError, match=next(iter(values))):
        Settings(**values)


def test_what_is_no_network_is_refused():
    with pytest.raises(safem.SafemError, match="Network"):
        safem.solve("schloegl")


def test_a_mesh_too_large_for_memory_is_refused():
    with pytest.raises(safem.MeshTooLargeError, match="Lower H"):
        safem.solve(models.linear_chain(), settings=Settings.paper(T=100, H=14, memory=2e8))


def test_a_network_without_a_stationary_density_is_refused():
    def birth_and_death(birth):
        reactions = [Reaction("X -> 2 X", rate=birth), Reaction("X ->", rate=1)]
        return Network(reactions, initial={"X": 100})

    with pytest.raises(safem.ExtinctionError, match="quasi_stationary"):
        safem.solve(birth_and_death(0.9))
    with pytest.raises(safem.UnboundedGrowthError, match="X grows"):
        safem.solve(birth_and_death(1.5))
