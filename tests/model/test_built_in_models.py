"""The built-in models have the constants that their references assume."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.optimize import fsolve

from safem_fenicsx import models
from safem_fenicsx.model import reduce

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("name", "volume", "counts"),
    [
        ("linear_chain", 3, [360, 300, 300]),
        ("birth_death", 2, [200]),
        ("gene_expression", 1, [50, 1000]),
        ("brusselator", 1e6, [1e6, 2.3e6]),
        ("dimerisation", 1e4, [1e4 * 125 * (17**0.5 - 1), 1e4 * (562.5 - 62.5 * 17**0.5)]),
    ],
)
def test_steady_states(name, volume, counts):
    system = reduce(getattr(models, name)(volume))
    assert system.counts(fsolve(system.drift, system.initial)) == pytest.approx(counts, rel=1e-5)


def test_oregonator_and_toggle_switch_drift():
    x, y, z = point = np.array([40.0, 200.0, 2e4])
    expected = [
        0.3 * y - 0.04 * x * y + 5 * x - 0.024 * x * (x - 1),
        -0.3 * y - 0.04 * x * y + 0.01 * z,
        10 * x - 0.02 * z,
    ]
    system = reduce(models.oregonator())
    assert system.drift(point) == pytest.approx(expected)
    assert system.lower.tolist() == [1, 0, 0]
    drift = reduce(models.toggle_switch()).drift(point[:2])
    assert drift == pytest.approx([20 + 200 / 9 - 40, 20 + 198 / 1.064 - 200])


@pytest.mark.parametrize(("volume", "file"), [(1, "schloegl.csv"), (8, "schloegl_volume_8.csv")])
def test_schloegl_has_the_reference_density(shared, volume, file):
    system = reduce(models.schloegl(volume))
    x = np.linspace(2, 900 * volume, 200_001)
    spread = system.diffusion(x[:, None])[:, 0, 0]
    exponent = cumulative_simpson(system.drift(x[:, None])[:, 0] / spread, x=x, initial=0)
    density = np.exp(exponent - exponent.max()) / spread
    density /= density.sum() * (x[1] - x[0])
    points, weights, exact = np.loadtxt(shared / "reference" / file, delimiter=",", skiprows=1).T
    assert weights @ np.abs(np.interp(points, x, density) - exact) < 1e-5
