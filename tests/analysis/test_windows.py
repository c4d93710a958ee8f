"""The parts of an evolution: its windows, its coordinates and its moving frame."""

import dataclasses
import functools

from mpi4py import MPI

import numpy as np
import pytest
from counted_line import CountedLine
from scipy.stats import norm, poisson

from safem_fenicsx import Network, Reaction, models
from safem_fenicsx.analysis._adapt import adapt
from safem_fenicsx.analysis._first import for_window
from safem_fenicsx.analysis.evolution._attempt import attempt_window
from safem_fenicsx.analysis.evolution._coordinates import Coordinates, scarcest, while_suited
from safem_fenicsx.analysis.evolution._living import LivingPart
from safem_fenicsx.analysis.evolution._pilot_runs import Snapshot
from safem_fenicsx.analysis.evolution._schedule import Schedule
from safem_fenicsx.analysis.evolution._window import WindowProblem
from safem_fenicsx.analysis.evolution._window_plan import TimeWindow, plan_window
from safem_fenicsx.discretisation import pose
from safem_fenicsx.linalg import petsc_scope

SCATTER = norm.ppf((np.arange(300) + 0.5) / 300)[:, None]


def posed(network, tol=None, **reduction):
    return pose(network, tol, 0, None, MPI.COMM_SELF, keep_products=True, **reduction)


def planned(means, wanted, *, widths=None):
    """The window of Gaussian clouds at times 1, 2, ..., and the batches that it left unread."""
    problem, means = posed(models.birth_death()), np.asarray(means, dtype=float)
    widths = np.sqrt(means) if widths is None else widths
    travels = np.cumsum(np.abs(np.diff(means, prepend=means[0])) / widths)
    shots = [
        Snapshot(k + 1.0, mean + width * SCATTER, travel, k)
        for k, (mean, width, travel) in enumerate(zip(means, widths, travels, strict=True))
    ]
    batches = iter([shots[k : k + 8] for k in range(0, len(shots), 8)])
    start = means[:1]
    window = plan_window(
        for_window(problem, start, 1.0, 1e-2, 1e-2),
        Snapshot(0.0, np.tile(start, (300, 1))),
        batches,
        np.array(wanted, dtype=float),
        [],
        from_point=True,
        fixed=False,
    )
    return window, list(batches)


def test_a_density_at_rest_needs_one_window_which_checks_every_wanted_time():
    window, unread = planned([400] * 24, [3, 10.5, 24])
    assert not unread and window.checks[-1] == 24 and 10.5 in window.checks
    assert window.checks[0] == 3  # a point is not looked at before it is wanted
    lower, upper = window.first.box["X"]
    assert 400 - 12 * 20 < lower < 400 - 4 * 20 and 400 + 4 * 20 < upper < 400 + 12 * 20


def test_a_long_way_ends_the_window_and_the_runs():
    means = (100 + 0.75 * np.arange(200)) ** 2  # 1.5 standard deviations apart
    window, unread = planned(means, [200])
    end = int(window.checks[-1])
    assert 20 < end < 150 and unread
    assert window.first.cells <= 110
    assert (window.first.locate(means[:end, None]) >= 0).all()
    assert window.first.locate(means[[end + 10], None]) < 0


def test_a_density_that_widens_a_hundredfold_gets_another_window():
    window, unread = planned([1e6] * 64, [1, 64], widths=np.geomspace(10, 1e3, 64))
    assert unread and window.checks[-1] < 64


def test_many_wanted_times_are_shared_among_windows():
    wanted = np.linspace(1, 8, 1000)
    checks = planned([400] * 8, wanted)[0].checks
    assert np.isin(checks, wanted).sum() == 128 and checks[-1] == wanted[127]


def conversion():
    reactions = [Reaction("A -> B", rate=1), Reaction("B -> C", rate=2), Reaction("C -> A", rate=3)]
    return posed(Network(reactions, initial={"A": 900, "B": 60, "C": 40}), coordinates=("B", "C"))


@pytest.mark.parametrize(
    ("b_and_c", "chosen"),
    [([60, 40], ("B", "C")), ([900, 40], ("A", "C")), ([510, 40], ("B", "C"))],
)
def test_the_scarcest_species_are_the_coordinates_unless_it_is_close(b_and_c, chosen):
    assert scarcest(conversion().system, np.array(b_and_c, dtype=float)) == chosen


def test_a_window_ends_where_other_coordinates_are_far_better():
    shots = [Snapshot(b, np.array([[b, 40.0]])) for b in (100, 700, 850, 900, 950)]
    kept = while_suited(conversion().system, iter([shots[:1], shots[1:4], shots[4:]]))
    assert [[shot.time for shot in batch] for batch in kept] == [[100], [700, 850]]


def test_other_coordinates_describe_the_same_process():
    problem, points = conversion(), np.array([[60.0, 40.0], [500.0, 300.0]])
    schedule = Schedule.of(problem.system, points, 1.0)
    other = Coordinates.of(problem, schedule, 0.0, ("A", "C"), points)
    there = LivingPart(0.0, points[1]).mapped(other.matrix, other.offset)
    np.testing.assert_allclose(there.density, [200, 300])
    np.testing.assert_allclose(there.mapped(*other.inverse).density, points[1])
    drift = other.schedule.system.drift(there.density)
    np.testing.assert_allclose(drift, [3 * 300 - 200, 2 * 500 - 3 * 300])


def test_in_a_moving_frame_the_mean_stands_still_and_the_noise_is_that_of_the_path():
    supply, start, time = 1e6, np.array([5e5]), 0.7
    problem = posed(Network([Reaction("-> X", rate=supply), Reaction("X ->", rate=1)]))
    schedule = Schedule.of(problem.system, start[None], 3.0).moving(0.0, start, np.zeros((1, 1)))
    count = supply - (supply - start) * np.exp(-time)
    assert schedule.shift(time) == pytest.approx(count - start, abs=1e-2)
    assert np.array_equal(schedule.in_frame.jumps, problem.system.jumps)
    assert schedule.in_frame.drift(start + 100, time) == pytest.approx([-100], abs=1e-6)

    placer = for_window(problem, start, 1.0, 1e-2, 1e-2)
    footprint = placer.footprint(time, start + 700 * SCATTER, first_wanted=True)
    cells = placer.discretisation([], [footprint], [], passing=False)
    cells = cells.for_problem(dataclasses.replace(problem, system=schedule.in_frame))
    with petsc_scope(problem.comm):
        space = cells.spaces()[-1]
        y = (space.nodes() - start)[:, 0]
        p = norm(100, 400).pdf(y)  # nothing of it is reflected at the boundary
        masses = space.product(cells.mass(space), p)
        rates = -space.product(cells.generator_over_time(space)(time), p)
    assert rates @ y == pytest.approx(-masses @ y, rel=1e-7)
    assert rates @ y**2 == pytest.approx(masses @ (supply + count + y - 2 * y**2), rel=1e-7)


class EvolvingLine(CountedLine):
    """What an evolution adds to a discretisation that has one space, and no error in its cells."""

    refinements = 0

    def generator_over_time(self, space):
        return lambda time: self.generator(space)

    def method(self, space, many_solves):
        return super().method(space)

    def loads(self, source, spaces):
        return [space.point_load(source) for space in spaces]

    def absorbed_flow(self, densities, times):
        return np.empty((0, 1)), np.empty((len(times), 0))

    def boundary_flow(self, densities, times):
        return np.zeros(len(times))

    def tails_over_time(self, densities, since, times):
        return self.tails(densities[-1]), np.zeros(1)


def test_a_window_is_crossed_on_whole_counts_too():
    network = Network([Reaction("-> X", rate=20), Reaction("X ->", rate=1)])
    problem, start, times = posed(network, 1e-7), np.zeros(1), np.array([0.1, 0.5, 2.0])
    schedule = Schedule.of(problem.system, start[None], times[-1])
    window = TimeWindow(0.0, times, 0.5, EvolvingLine(problem, 15))
    coordinates = Coordinates.of(problem, schedule, 0.0, ("X",), start[None])
    task = WindowProblem(coordinates, schedule, window, LivingPart(0.0, start), times > 0, 0.0, 1.0)
    outcome = adapt(window.first, functools.partial(attempt_window, task))
    solution = outcome.attempt.result
    assert outcome.attempts > 2 and solution.errors.max() < 1e-7
    for time, p in zip(times, solution.densities, strict=True):
        exact = poisson.pmf(np.arange(len(p.values)), 20 * (1 - np.exp(-time)))
        assert np.abs(p.integrals() - exact).sum() < 1e-7
