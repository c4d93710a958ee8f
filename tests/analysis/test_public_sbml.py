"""Every public SBML file solves with the right moments, or is refused for the right reason."""

import json
import warnings

import numpy as np
import pytest
from public_sbml import batch_means, files, gillespie_counts, key
from scipy.linalg import solve_continuous_lyapunov

import safem_fenicsx as safem
from safem_fenicsx import ExtinctionError, MeshTooLargeError, ModelError
from safem_fenicsx.cli import main
from safem_fenicsx.model import reduce

pytestmark = [pytest.mark.slow, pytest.mark.serial]
pytest.importorskip("libsbml")

DYING = [1, 2, 3, 4, 6, 7, 8, 9, 11, 12, 13, 15, 16, 18, 19]
# By model: the system size, the error and its cause.
REFUSED = {
    **{f"{case:05}": (None, ExtinctionError, "^X .*lost for good") for case in DYING},
    **dict.fromkeys(["00028", "00029", "00032", "00033"], (None, ModelError, "events")),
    "0117": (1000, ModelError, "events"),
    "0006": (None, ModelError, "rate rules"),
    "0010": (1, ModelError, "5 independent species"),
    "0039": (1000, ModelError, "fractional stoichiometry"),
    "0040": (1e12, MeshTooLargeError, "too thin for its extent"),
    "0233": (1000, ExtinctionError, "X and Y are lost"),
    "0283": (1000, ExtinctionError, "X and P are lost"),
    "0306": (1000, ExtinctionError, "R and X are lost"),
    "0311": (1000, ExtinctionError, "R is lost"),
    "0312": (1000, ModelError, "depends on time"),
    "0329": (1e17, MeshTooLargeError, "too thin for its extent"),
    "1024": (None, ExtinctionError, "lost for good"),
    "1045": (1e7, ExtinctionError, "Infected is lost"),
}

COUNTS = {"system_size": 1, "fixed": "ES"}
DIMERS = {"P2": (36.45917232, 5.71226123)}
# By model: how to load it, the master equation's means and variances, and the warning.
EXACT = {
    **{case: ({}, {"X": (10, 10)}, None) for case in ("00020", "00027")},
    **{case: ({}, {"X": (100, 100)}, None) for case in ("00021", "00024")},
    **dict.fromkeys(("00030", "00034", "00036"), ({}, DIMERS, None)),
    "00023": ({}, {"X": (1e4, 1e4)}, None),
    "00025": ({}, {"X": (100, 100)}, "Set aside Sink"),
    "00037": ({}, {"X": (25, 75)}, None),
    "00039": ({}, {"X": (25, 1262.5)}, None),
    "0484": (COUNTS, {"S": (40, 40)}, None),
    "0485": (COUNTS, {"X": (72.45018165, 1379.73049436)}, None),
}

# By model: how to load it, the tolerance, the length of libRoadRunner's run, and the warning.
SIMULATED = {
    "0036": ({"system_size": 1000}, None, 2e3, None),
    "0060": ({"system_size": 1e4}, None, 10, None),
    "0114": ({"system_size": 100}, None, 1e4, None),
    "0156": ({"system_size": 1000}, 0.1, 5e3, "can be lost for good"),
    "0414": ({"system_size": 1000}, None, 1e6, None),
    "0425": ({"system_size": 1000}, None, 1e4, None),
    "0487": ({"system_size": 30, "initial": {"S1": 60, "S2": 200, "S4": 60}}, None, 2e4, None),
    "0507": ({"system_size": 1000}, None, 30, None),
    "COPAS": ({"system_size": 1000}, None, 5e3, None),
}


def solved(network, warning=None, tol=None, **options):
    """The density, which must come with just this warning, or none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p = safem.solve(network, tol=tol, **options)
    messages = [str(w.message) for w in caught if issubclass(w.category, safem.SafemWarning)]
    assert len(messages) == bool(warning), messages
    assert all(warning in text for text in messages), messages
    assert p.diagnostics.error_estimate <= (tol or 1e-2)
    return p


def test_no_file_is_left_out(shared):
    on_their_own = {"0003", "0004", "0762"}
    paths = (shared / "sbml").rglob("*.xml")
    found = {key(path) for path in paths if "census" not in path.parts}  # those have no references
    assert found == {*REFUSED, *EXACT, *SIMULATED, *on_their_own}


@pytest.mark.filterwarnings("ignore:Set aside Sink")
@pytest.mark.parametrize("model", REFUSED)
def test_refusals(shared, model):
    size, error, cause = REFUSED[model]
    for path in files(shared, model):
        with pytest.raises(error, match=cause):
            safem.solve(safem.load_model(path, size))


@pytest.mark.parametrize("model", EXACT)
def test_exact_moments(shared, model):
    options, moments, warning = EXACT[model]
    for path in files(shared, model):
        p = solved(safem.load_model(path, **options), warning)
        slack = 0.003 if p.diagnostics.trust.verdict == "good" else 0.015
        for name, expected in moments.items():
            assert (p.mean[name], p.variance[name]) == pytest.approx(expected, rel=slack)


@pytest.mark.parametrize("model", SIMULATED)
def test_moments_are_libroadrunners(shared, model):
    options, tol, duration, warning = SIMULATED[model]
    (path,) = files(shared, model)
    network = safem.load_model(path, **options)
    p = solved(network, warning, tol)
    start = {name: round(network.initial[name]) for name in p.species}
    slack = p.diagnostics.trust.error + p.diagnostics.error_estimate
    for name, counts in gillespie_counts(path, options["system_size"], start, duration).items():
        mean, mean_error = batch_means(counts)
        variance, variance_error = batch_means((counts - mean) ** 2)
        assert abs(p.mean[name] - mean) < 4 * mean_error + slack * variance**0.5, name
        assert abs(p.variance[name] - variance) < 4 * variance_error + 2 * slack * variance, name


def test_bursts_of_a_hundred_are_not_passed_off(shared):
    p = solved(safem.load_model(*files(shared, "00039")), "jumps are large", discrete=[])
    assert p.diagnostics.trust.error > 0.86  # the true distance


def test_the_two_cases_of_the_suite_that_are_not_among_the_files(shared):
    case_31 = safem.load_model(
        files(shared, "00030")[0], None, {"k1": 2e-4, "k2": 4e-3}, {"P": 1000}
    )
    assert solved(case_31).diagnostics.trust.verdict == "good"
    case_38 = safem.Network([safem.Reaction("-> 10 X", rate=1), safem.Reaction("X ->", rate=0.4)])
    assert solved(case_38, "jumps are large", discrete=[]).diagnostics.trust.verdict == "poor"
    p = solved(case_38)
    assert (p.mean["X"], p.variance["X"]) == pytest.approx((25, 137.5), rel=1e-4)


def test_half_a_billion_cells_follow_the_linear_noise(shared):
    """Too many for the direct method, so libRoadRunner gives the steady state and the Jacobian."""
    roadrunner = pytest.importorskip("roadrunner")
    (path,) = files(shared, "0762")
    p = solved(safem.load_model(path, 1), "T can be lost for good")
    peer = roadrunner.RoadRunner(str(path))
    peer.simulate(0, 2e4, 200)
    names = peer.model.getFloatingSpeciesIds()
    assert [p.mean[name] for name in names] == pytest.approx([peer[n] for n in names], rel=1e-4)
    jumps = np.array(peer.getFullStoichiometryMatrix())
    noise = jumps * peer.getReactionRates() @ jumps.T
    covariance = solve_continuous_lyapunov(np.array(peer.getFullJacobian()), -noise)
    assert [p.variance[name] for name in names] == pytest.approx(np.diag(covariance), rel=0.03)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_layers_too_thin_for_the_mesh_are_not_passed_off(shared):
    (path,) = files(shared, "0003")
    with pytest.warns(safem.AccuracyWarning, match="estimated error"):
        p = safem.solve(safem.load_model(path, 300), settings=safem.Settings(max_cuboids=400))
    for name, counts in gillespie_counts(path, 300, dict.fromkeys("CMX", 3), 2e4).items():
        assert abs(p.mean[name] - counts.mean()) < p.diagnostics.error_estimate * counts.std()


def test_explicit_conservation_laws_give_the_same_problem(shared):
    implicit, explicit = (
        reduce(safem.load_model(*files(shared, m), 300)) for m in ("0003", "0004")
    )
    assert implicit.coordinates == explicit.coordinates
    points = np.random.default_rng(0).uniform(0, 300, (50, 3))
    assert explicit.propensities(points) == pytest.approx(implicit.propensities(points))
    assert np.array_equal(explicit.jumps, implicit.jumps)
    assert explicit.upper == pytest.approx(implicit.upper)


def test_the_command_describes_every_file_or_says_why_not(shared, capsys):
    unreadable = {"00033", "0006", "0039"}
    for path in (shared / "sbml").rglob("*.xml"):
        status = main(["info", str(path), "--system-size", "1000", "--json"])
        printed = capsys.readouterr()
        assert status == (key(path) in unreadable), path.name
        if status:
            assert printed.err.startswith("safem: error: ")
        else:
            assert json.loads(printed.out)["reactions"]


def test_the_command_solves_a_file_and_saves_it(shared, tmp_path, capsys):
    arguments = ["solve", str(*files(shared, "0485")), "--system-size", "1", "--json", "-q"]
    arguments += ["--output", str(tmp_path / "p.safem")]
    assert main(arguments) == 1
    assert "consumes ES even at zero" in capsys.readouterr().err
    assert main([*arguments, "--fix", "ES"]) == 0
    mean = json.loads(capsys.readouterr().out)["mean"]
    assert mean == safem.load_density(tmp_path / "p.safem").mean
    assert mean["X"] == pytest.approx(72.45018165, rel=3e-3)
