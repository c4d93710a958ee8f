"""A distribution that has no mesh, and whole counts in four coordinates, behind a Density."""

import csv
import dataclasses
import math

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
from known_densities import density_of, free_network, normal_field
from scipy import stats

import safem_fenicsx as safem
from safem_fenicsx.model import Frame
from safem_fenicsx.results import Absorbed, Density, Diagnostics, Evolution, files, write_marginals
from safem_fenicsx.results._distribution import Stored
from safem_fenicsx.results._joint import Joint


class Independent:
    """Independent coordinates of given means: Poisson if discrete, else normal of that variance.

    Only what the tests ask of it is general: the coordinates themselves, and conditions on one.
    """

    def __init__(self, means, discrete):
        self.means, self.discrete = np.array(means, dtype=float), np.array(discrete)
        self.laws = [
            stats.poisson(mean) if whole else stats.norm(mean, mean**0.5)
            for mean, whole in zip(self.means, discrete, strict=True)
        ]

    def moments(self):
        return self.means, np.diag(self.means)

    def pdf(self, matrix, offset, points):
        values = np.ones(len(points))
        for row, counts in zip(matrix, (points - offset).T, strict=True):
            (axis,) = np.flatnonzero(row)
            law, step = self.laws[axis], row[axis]
            if self.discrete[axis]:
                values *= law.pmf(np.rint(counts) / step)
            else:
                values *= law.pdf(counts / step) / step
        return values

    def probability(self, region):
        total = 1.0
        for axis, row in enumerate(np.eye(len(self.means))):
            counts = self.grid(row, 0.0)
            points = self.means + np.outer(counts - self.means[axis], row)
            masses, inside = self.pdf(row[None], 0.0, counts[:, None]), region.contains(points)
            total *= masses[inside].sum() / masses.sum() if np.ptp(1 * inside) else 1.0
        return total, 0.0

    def draw(self, count, generator):
        return np.column_stack([1.0 * law.rvs(count, generator) for law in self.laws])

    def peaks(self, prominence, min_mass, allows):
        return [(np.where(self.discrete, np.floor(self.means), self.means), 1.0)]

    def grid(self, row, offset):
        (axis,) = np.flatnonzero(row)
        low, high = self.laws[axis].ppf([1e-12, 1 - 1e-12])
        even = np.arange(low, high + 1) if self.discrete[axis] else np.linspace(low, high, 2000)
        return row[axis] * even + offset

    def l2_norm(self):
        return math.sqrt(sum(volumes @ values**2 for _, volumes, values in self.quadrature(self)))

    def quadrature(self, other):
        (counts,) = [self.grid(row, 0.0) for row in np.eye(len(self.means))]
        points = np.ravel(counts[:, None] + np.diff(counts)[0] * np.arange(-0.45, 0.5, 0.1))[
            :, None
        ]
        volumes = np.full(len(points), np.diff(counts)[0] / 10)
        yield points, volumes, self.pdf(np.eye(1), 0.0, points)

    def as_field(self):
        raise safem.SafemError("It has no mesh.")

    def stored(self):
        entries = {"distribution": "independent", "discrete": self.discrete.tolist()}
        return Stored(2, entries, {"means": self.means})

    @classmethod
    def read(cls, header, archive):
        return cls(files.read_arrays(archive, "", {"means": "d"})["means"], header["discrete"])


def density(living, names, frame=None, time=None, **options):
    unit = np.eye(len(names))
    frame = frame or Frame(tuple(names), tuple(names), unit, np.zeros(len(names)), unit)
    return Density(
        network=free_network(frame.species),
        diagnostics=Diagnostics(error_estimate=1e-9, tol=1e-2, dofs=5000, cells=0, residual=0.0),
        time=time,
        _joint=Joint.of(living, frame, **options),
        _comm=MPI.COMM_WORLD,
    )


@pytest.fixture
def p():
    yield density(Independent([0.5, 3.5, 20.5, 900], [True, True, True, False]), "GMNP")
    plt.close("all")


M, N, P = stats.poisson(3.5), stats.poisson(20.5), stats.norm(900, 30)


def test_it_is_read_like_any_density(p):
    assert p.mean["M"] == 3.5 and p.std["P"] == 30
    assert p.marginal("M").pdf({"M": [2, 2.3, 7]}) == pytest.approx(M.pmf([2, 2, 7]))
    rest = math.exp(-0.5) * M.pmf(3) * N.pmf(20)
    assert p.pdf({"P": 910, "G": 0, "M": 3, "N": 20}) == pytest.approx(rest * P.pdf(910))
    line = p.slice({"G": 0, "M": 3, "N": 20})
    assert (line.weight, line.pdf({"P": 910})) == pytest.approx((rest, rest * P.pdf(910)))
    assert p.probability("M <= 2") == pytest.approx(M.cdf(2))
    assert p.sample(4000)["N"].mean() == pytest.approx(20.5, abs=0.3)
    cells = {"M": [1, 4], "P": [880, 905]}
    exact = M.logpmf(cells["M"]).sum() + P.logpdf(cells["P"]).sum()
    assert p.log_likelihood(cells, outliers=0) == pytest.approx(exact)
    with pytest.raises(safem.SafemError, match="Hold all but one or two"):
        p.slice({"G": 0})


def test_its_peaks_are_its_own():
    (mode,) = density(Independent([3.5, 900], [True, False]), "MP").modes()
    assert mode.counts == {"M": 3, "P": 900} and mode.pdf == pytest.approx(M.pmf(3) * P.pdf(900))


def test_the_summary_says_what_is_counted(p):
    lines = [line.split(maxsplit=1) for line in str(p).splitlines()]
    assert ["discrete", "G, M and N"] in lines and ["states", "5,000"] in lines


@pytest.mark.parametrize("discrete", [True, False])
def test_a_likelihood_gathers_skipped_counts_only_from_a_density(discrete):
    pairs = Frame(("D",), ("D", "X"), np.array([[1.0], [2.0]]), np.zeros(2), np.eye(1))
    p = density(Independent([20.5], [discrete]), "D", pairs)
    exact = N.logpmf(21) if discrete else stats.norm(20.5, 20.5**0.5).logpdf(21)
    assert p.log_likelihood({"X": [42]}, outliers=0) == pytest.approx(exact)


@pytest.mark.parametrize("log", [False, True])
def test_counts_are_drawn_as_bars_and_tiles(p, log):
    counted, continuous, both = p.plot(species=["M", "P"], log=log)
    across, up = counted.lines[0].get_data()
    assert (across % 1 == 0.5).all() and up[1::4] == pytest.approx(M.pmf(across[1::4] + 0.5))
    assert (counted.get_ylabel(), continuous.get_ylabel()) == ("probability", "probability density")
    assert (both.collections[0].get_coordinates()[..., 0] % 1 == 0.5).all()
    assert len(p.plot()) == 4 + 6


def test_slices_and_time_courses_are_drawn():
    p = density(Independent([20.5, 900, 0.5], [True, False, True]), "NPG", time=1.0)
    assert [ax.get_title() for ax in p.plot_slices()] == ["G = 0", "G = 1", "G = 2"]
    later = dataclasses.replace(p, time=2.0)
    assert len(Evolution(p.network, p.diagnostics, (p, later)).plot(species="N")[1].lines) == 2
    plt.close("all")


def test_a_table_lists_whole_counts(p, shared_tmp_path):
    write_marginals(p, shared_tmp_path / "p.csv")
    with open(shared_tmp_path / "p.csv") as table:
        rows = [row[1:] for row in csv.reader(table) if row[0] == "M"]
    counts, values = np.array(rows, dtype=float).T
    assert counts.tolist() == list(range(len(counts))) and values == pytest.approx(M.pmf(counts))
    assert values.sum() == pytest.approx(1, abs=1e-6)


def test_absorbed_states_are_added_to_it():
    place = Absorbed.at(np.array([[60.0]]), np.array([0.25]))
    p = density(Independent([20.5], [True]), "N", absorbed=0.25, place=place)
    whole = p.marginal("N", absorbed=True)
    assert whole.pdf({"N": [20, 60]}) == pytest.approx([0.75 * N.pmf(20), 0.25])
    assert p.probability("N > 25", absorbed=True) == pytest.approx(0.75 * N.sf(25) + 0.25)
    across, up = whole.plot().lines[0].get_data()
    assert across[up.argmax()] == 59.5 and up[1::4].sum() == pytest.approx(1, abs=1e-3)
    plt.close("all")


def test_it_has_a_distance_from_a_mesh():
    mesh = density_of(normal_field(stats.multivariate_normal([930.0], [[900.0]]), 40))
    closed, exact = density(Independent([900], [False]), "X"), 4 * stats.norm.cdf(0.5) - 2
    assert safem.distance(closed, mesh) == pytest.approx(exact, rel=1e-4)
    assert safem.distance(mesh, closed) == pytest.approx(exact, rel=1e-4)
    assert closed.l2_norm == pytest.approx(mesh.l2_norm, rel=1e-4)


def test_it_is_saved_in_a_format_that_only_its_reader_opens(p, shared_tmp_path, monkeypatch):
    p.save(shared_tmp_path / "p")
    with pytest.raises(safem.SafemError, match="newer release"):
        safem.load_density(shared_tmp_path / "p")
    monkeypatch.setattr(files._archive, "VERSION", 2)
    monkeypatch.setitem(files.READERS, "independent", Independent.read)
    q = safem.load_density(shared_tmp_path / "p")
    assert str(q) == str(p) and q.marginal("M").pdf({"M": 2}) == pytest.approx(M.pmf(2))
