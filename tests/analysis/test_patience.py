"""A default call does bounded work, and says where it stopped."""

import plain
import pytest

import safem_fenicsx as safem
from safem_fenicsx import models
from safem_fenicsx.analysis import _stationary
from safem_fenicsx.discretisation import _patience


@pytest.fixture
def no_time(monkeypatch):
    """Any second discretisation would take too long."""
    monkeypatch.setattr(_patience, "_ONE", 0.0)


@pytest.mark.filterwarnings("ignore::safem_fenicsx.ApproximationWarning")
def test_refinement_stops_with_the_best_result_and_the_cause(no_time):
    with pytest.warns(safem.AccuracyWarning, match="would take minutes"):
        s = plain.spectrum(models.birth_death(), 20)
    assert s.diagnostics.meshes == 1 and s.diagnostics.error_estimate > 0.01


def test_a_lattice_stops_growing_likewise(no_time):
    with pytest.warns(safem.AccuracyWarning, match="would take minutes"):
        safem.spectrum(models.birth_death(), 20, discrete="all")


def test_a_tolerance_that_is_given_lifts_the_limit(no_time):
    assert plain.spectrum(models.birth_death(), 40, tol=0.01).diagnostics.meshes > 1


def test_a_first_mesh_is_coarsened_before_it_is_built(monkeypatch):
    usual = plain.solve(models.linear_chain()).diagnostics.dofs
    monkeypatch.setattr(_patience, "_PILOT", 0.1)
    monkeypatch.setattr(_patience, "_ONE", 0.0)
    with pytest.warns(safem.AccuracyWarning, match="would take minutes"):
        assert plain.solve(models.linear_chain()).diagnostics.dofs < usual / 2


def test_a_solver_that_fails_on_a_finer_mesh_loses_nothing(monkeypatch):
    solve_on = _stationary.attempt_stationary

    def only_the_first(discretisation, wells):
        if discretisation.refinements:
            raise safem.SolverError("It broke. Do something.")
        return solve_on(discretisation, wells)

    monkeypatch.setattr(_stationary, "attempt_stationary", only_the_first)
    settings = safem.Settings(H=1, adapt=True)
    with pytest.warns(safem.AccuracyWarning, match=r"finer mesh failed \(It broke\)"):
        p = plain.solve(models.birth_death(), tol=1e-6, settings=settings)
    assert p.mean["X"] == pytest.approx(100, rel=0.01)
