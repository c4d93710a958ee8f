"""The action of a path, against the potentials of birth and death."""

import subprocess
import sys

import numpy as np
import pytest
from networks import mass_action
from scipy.integrate import quad

from safem_fenicsx.meanfield import exit_paths
from safem_fenicsx.meanfield._action import action, extra_action, minimum_action_path, resampled
from safem_fenicsx.model import Frame, condition_of, reduce

pytestmark = pytest.mark.serial


def potential(mean, count):
    """Of the diffusion, for births at the rate ``mean`` and deaths at the rate 1."""
    return quad(lambda x: 2 * (x - mean) / (x + mean), mean, count)[0]


def test_a_climb_costs_its_potential_under_either_equation_and_a_descent_nothing():
    system = reduce(mass_action({"-> X": 1000, "X ->": 1}))
    path = np.linspace([1000.0], [2000.0], 400)
    assert action(system, path) == pytest.approx(potential(1000, 2000), rel=1e-5)
    assert action(system, path[::-1]) == pytest.approx(0, abs=1e-9)
    poisson = 2000 * np.log(2) - 1000
    assert extra_action(system, path) == pytest.approx(poisson - potential(1000, 2000), rel=1e-3)


def test_the_best_path_of_a_slow_and_a_fast_species_bends():
    system = reduce(mass_action({"-> X": 1000, "X ->": 1, "-> Y": 5000, "Y ->": 10}))
    line = resampled(np.array([[1000.0, 500.0], [1500.0, 900.0]]), 32)
    least = potential(1000, 1500) + potential(500, 900)
    assert action(system, line) > 1.2 * least
    best = resampled(minimum_action_path(system, line), 500)
    assert action(system, best) == pytest.approx(least, rel=5e-3)


def test_both_sides_of_an_exit_get_a_path():
    system = reduce(mass_action({"-> X": 1000, "X ->": 1}))
    region = condition_of("X <= 700 or X >= 1400", Frame.of(system), {})
    paths = exit_paths(system, np.array([[1000.0]]), region)
    assert [path.points[-1, 0] for path in paths] == pytest.approx([700, 1400], rel=1e-5)
    expected = [potential(1000, 700), potential(1000, 1400)]
    assert [path.action for path in paths] == pytest.approx(expected, rel=1e-3)


def test_wells_and_barriers_need_none_of_scipys_heavy_parts():
    script = """
import sys
from safem_fenicsx import meanfield, model, models
system = model.reduce(models.toggle_switch())
assert len(meanfield.barriers(system, meanfield.phase_portrait(system), 0.0)) == 2
heavy = {f"scipy.{part}" for part in ("optimize", "integrate", "stats", "spatial")}
print(sorted(heavy & {*sys.modules}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
