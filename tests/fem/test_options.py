"""Every PETSc option takes effect, or the user hears that it did not."""

import numpy as np
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Network, Reaction, Settings, models
from safem_fenicsx.fem.solvers import _policy as _memory
from safem_fenicsx.linalg import _solver as _linear

BIRTH_DEATH, GENE = models.birth_death(), models.gene_expression()


def given(**options):
    return {"settings": Settings(petsc_options=options)}


@pytest.mark.parametrize("preconditioner", ["ilu", "asm", "bjacobi"])
def test_an_incomplete_factorisation_is_iterated(preconditioner):
    p = safem.solve(GENE, **given(pc_type=preconditioner))
    assert 0 < safem.distance(p, safem.solve(GENE)) < 1e-6


@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        (safem.solve, {"ksp_type": "gmres", "ksp_max_it": 1, "ksp_rtol": 1e-30}),
        (safem.solve, {"mat_mumps_icntl_14": "much"}),
        (safem.spectrum, {"eps_ncv": 2}),
        (safem.spectrum, {"eps_max_it": 1}),
        (safem.spectrum, {"eps_type": "power"}),
        (safem.solve, {"no such": 1}),
        (safem.solve, {"ksp": {"type": "cg"}}),
    ],
)
def test_options_that_cannot_work_are_named(analysis, options):
    with pytest.raises(safem.SafemError, match="petsc_options"):
        analysis(GENE, **given(**options, ksp_error_if_not_converged=True))


def test_only_the_options_that_nothing_read_are_reported():
    options = given(st_type="sinvert", ksp_tpye="cg", st_pc_type="lu", eps_max_it=30)
    with pytest.warns(safem.SafemWarning, match="no effect: st_type, ksp_tpye\\.") as caught:
        p = safem.solve(GENE, tol=1e-4, **options)
    assert p.diagnostics.warnings == tuple(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "option",
    [{"eps_target": 0}, {"eps_smallest_magnitude": None}, {"eps_tol": 0.5}, {"pc_type": "sor"}],
    ids=str,
)
def test_options_that_would_change_a_spectrum_are_held_back(option):
    with pytest.warns(safem.SafemWarning, match=f"no effect: {next(iter(option))}"):
        found = safem.spectrum(BIRTH_DEATH, 3, **given(**option))
    assert found.eigenvalues == pytest.approx([0, -1, -2], rel=1e-2)


def test_options_that_would_spoil_the_time_steps_are_held_back():
    source = Reaction("-> X", propensity="200 * (1 + 0.5 * sin(3 * t))")
    network = Network([source, Reaction("X ->", rate=1)], initial={"X": 100})
    with pytest.warns(safem.SafemWarning, match="no effect: ts_max_steps, ksp_type"):
        p = safem.evolve(network, [1], **given(ts_max_steps=2, ksp_type="preonly"))[0]
    exact = 200 - 70 / np.e + 10 * (np.sin(3) - 3 * np.cos(3))
    assert p.mean["X"] == pytest.approx(exact, rel=1e-3)


def test_the_trial_of_a_precision_sees_rounding_and_survives_a_refusal():
    assert _linear._rounding_error("double") < 1e-15
    assert not _linear._rounding_error("__float128") > 1e-15
    single = abs(3 * float(np.float32(1 / 3)) - 1)
    assert _linear.has_mixed_precision() == (_linear._rounding_error("single") == single)


def test_without_mixed_precision_the_solve_is_in_double(monkeypatch):
    monkeypatch.setattr(_memory, "has_mixed_precision", lambda: False)
    p = safem.solve(GENE, settings=Settings(solver="mixed"))
    assert p.diagnostics.settings.solver == "direct"
    assert p.mean["P"] == pytest.approx(1000, rel=1e-4)


def test_the_eigenvalues_tolerance_may_be_any_text():
    safem.spectrum(BIRTH_DEATH, **given(eps_tol="1E-8"))  # read, so there is no warning
    with pytest.warns(safem.SafemWarning, match="no effect: eps_tol"):
        safem.spectrum(BIRTH_DEATH, **given(eps_tol="1.2.3"))
