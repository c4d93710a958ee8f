"""Oscillators of many molecules, on a tube round their cycle, against Floquet theory."""

import dynamics
import numpy as np
import plain
import pytest

import safem_fenicsx as safem
from safem_fenicsx import Settings, models


@pytest.mark.parametrize("volume", [1e6, 1e8])
def test_the_density_has_the_moments_of_the_cycle(volume):
    p, cycle = safem.solve(models.brusselator(volume)), dynamics.brusselator_cycle(volume)
    assert list(p.mean.values()) == pytest.approx(cycle.mean, rel=1e-3)
    assert list(p.variance.values()) == pytest.approx(cycle.variance, rel=3e-3)
    assert p.diagnostics.dofs < 150_000


def test_a_tube_and_the_species_axes_give_one_density():
    network = models.brusselator(1e5)
    tube, axes = (plain.solve(network, settings=Settings(axes=a)) for a in ("dynamics", "species"))
    assert tube.diagnostics.dofs < axes.diagnostics.dofs / 2
    errors = tube.diagnostics.error_estimate + axes.diagnostics.error_estimate
    assert safem.distance(tube, axes) < errors


def test_the_phase_diffuses_as_floquet_theory_says():
    found = safem.spectrum(models.brusselator(1e6), 3).eigenvalues[1]
    wanted = dynamics.brusselator_cycle(1e6).eigenvalue
    assert (found.real, found.imag) == pytest.approx((wanted.real, wanted.imag), rel=0.01)


@pytest.mark.slow
def test_a_repressilator_has_its_period_and_its_phase_diffusion():
    found = safem.spectrum(dynamics.repressilator(1e3), 3).eigenvalues[1]
    wanted = dynamics.repressilator_cycle(1e3).eigenvalue
    assert found.imag == pytest.approx(wanted.imag, rel=3e-3)
    assert found.real == pytest.approx(wanted.real, rel=0.03)  # the theory errs by 1 / molecules


def test_a_repressilator_treats_its_proteins_alike():
    p = safem.solve(dynamics.repressilator(1e3))
    means, variances = (np.array(list(each.values())) for each in (p.mean, p.variance))
    assert means == pytest.approx(dynamics.repressilator_cycle(1e3).mean, rel=5e-3)
    assert variances == pytest.approx(variances.mean(), rel=2e-3)


def test_leaning_axes_need_fewer_unknowns_for_the_same_law():
    leaning, upright = (
        plain.solve(models.linear_chain(), tol=2e-3, settings=Settings(axes=axes))
        for axes in ("dynamics", "species")
    )
    assert leaning.diagnostics.dofs < 0.8 * upright.diagnostics.dofs
    assert safem.distance(leaning, upright) < 4e-3


def near_its_bifurcation(b):
    return models.brusselator(1e7).replace(parameters={"b": b}, initial={"Y": 1e7 * b, "X": 1.2e7})


def test_a_weakly_damped_focus_has_no_mode_of_the_boundary():
    found = safem.spectrum(near_its_bifurcation(1.97), 3, tol=0.08).eigenvalues[1]
    assert (found.real, found.imag) == pytest.approx((-0.015, 0.99989), rel=8e-3)


@pytest.mark.slow
def test_a_weakly_attracting_cycle_has_its_period():
    assert safem.spectrum(near_its_bifurcation(2.03), 3).period == pytest.approx(6.294, rel=1e-3)
