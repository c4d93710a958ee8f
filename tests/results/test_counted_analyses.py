"""Spectra, passages, derivatives and sweeps of discrete species, and the figures of all results."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from known_counts import (
    COUNTED,
    OFF,
    ON,
    M,
    count_field,
    dimer_density,
    five_species,
    gene_density,
    lattice_of,
    messenger_density,
    plane_density,
    poisson_field,
)
from scipy import stats

import safem_fenicsx as safem
from safem_fenicsx.model import condition_of
from safem_fenicsx.results import FirstPassage, Sensitivity, Slope, Spectrum, Sweep, field_of


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def spectrum_of(p, factors):
    """With a second mode that is a multiple of the density, as an analysis would report it."""
    field = field_of(p)
    diagnostics = dataclasses.replace(COUNTED, cells=len(field.values), discrete=p.discrete)
    fields = field, field.with_values(factors * field.values)
    rates = np.array([0, -1 + 2j])
    return Spectrum(
        p.network, rates, np.zeros(2), None, 0.0, diagnostics, _frame=p._joint.frame, _fields=fields
    )


def test_a_spectrum_on_a_lattice():
    p = dimer_density("D")
    found = spectrum_of(p, 1 + 1j)
    exact = (1 + 1j) * p.pdf({"D": 6})
    assert found.eigenfunction(1, {"X": [28, 28.3, 29, 50]}) == pytest.approx([exact, exact, 0, 0])
    assert found.discrete == ("X", "D") and "mesh" not in str(found)
    assert "states          21\n" in str(found) and "the master equation's own" in str(found)
    counts, values = found.plot_eigenfunction(1).lines[0].get_data()
    assert (np.diff(counts) == 1).all() and values == pytest.approx(p.pdf({"D": counts}))


def test_eigenfunctions_of_any_dimension_are_drawn():
    axes = spectrum_of(five_species(), 1j - 2).plot_eigenfunction(1)
    assert [ax.get_xlabel() for ax in axes] == list("ABCDE")
    assert axes[0].lines[0].get_ydata() == pytest.approx(-2 * stats.binom.pmf(range(3), 2, 0.4))
    layered = spectrum_of(gene_density(), 1j)
    assert layered.eigenfunction(1, {"F": 0, "P": 900}) == pytest.approx(0.7j * ON.pdf(900))
    assert layered.plot_eigenfunction(0).get_ylim() == (-0.5, 1.5)
    assert (layered.diagnostics.states, layered.diagnostics.cells) == (2, 75)


def passage_of(p, start, target, field):
    frame = p._joint.frame
    exits = [condition_of(target, frame, {}, p._joint.living.discrete)]
    hidden = {"_frame": frame, "_start": np.array(start), "_exits": exits, "_fields": (field,)}
    return FirstPassage(p.network, target, None, 7.0, 1.0, 1.0, 0.0, p.diagnostics, **hidden)


def test_a_passage_on_a_lattice():
    # Births at rate 1 reach 10 in a time of 10 - X. The time from 0 is unsure.
    field = count_field(lambda x: np.where(x, 10.0 - x, np.nan), range(10))
    found = passage_of(lattice_of(poisson_field(3.5), "X"), [3.0], "X == 10", field)
    times = found.mean_from({"X": [3, 3.4, 9.7, 0, 11]})
    assert times == pytest.approx([7, 7, 0, np.nan, np.nan], nan_ok=True)
    counts, times = found.plot().lines[0].get_data()
    assert counts.tolist() == list(range(1, 10)) and (times == 10 - counts).all()


def test_passages_of_any_dimension_are_drawn():
    p = five_species()
    axes = passage_of(p, [1.0] * 5, "E >= 6", field_of(p)).plot(log=True)
    assert len(axes) == 5 and np.isnan(axes[4].lines[0].get_ydata()).tolist() == [False] * 6 + [
        True
    ]
    p = plane_density()
    assert len(passage_of(p, [100.0, 0, 150], "G == 1 and X > 150", field_of(p)).plot()) == 3


def test_derivatives_on_a_lattice():
    p = lattice_of(poisson_field(3.5), "M")
    field = field_of(p)
    change = field.with_values(field.values * (field.states.counts / 3.5 - 1))
    slope = Slope("k", 3.5, change, None, np.zeros(1), np.ones(1), np.eye(1), 1e-6)
    found, counts = Sensitivity(p, COUNTED, (slope,), True), np.arange(12)
    assert found.pdf({"M": counts}) == pytest.approx(M.pmf(counts - 1) - M.pmf(counts))
    assert found.log_likelihood_gradient({"M": [1, 9]}, outliers=0) == pytest.approx(10 / 3.5 - 2)
    across, up = found.plot().lines[1].get_data()
    assert up[1::4] == pytest.approx(found.pdf({"M": across[1::4] + 0.5}))
    assert found.discrete == ("M",) and "mesh" not in str(found)


def test_derivatives_of_layers():
    # By the probability that the promoter is on.
    p = gene_density()
    field = field_of(p)
    change = field.with_values(field.values * np.repeat([1 / 0.7, -1 / 0.3], 75)[:, None])
    slope = Slope("k", 0.7, change, None, np.zeros(3), np.array([300.0, 1]), np.eye(2), 1e-6)
    found, x = Sensitivity(p, COUNTED, (slope,), True), np.array([610.0, 880.0])
    assert found.pdf({"P": x}) == pytest.approx(ON.pdf(x) - OFF.pdf(x))
    gradient = found.log_likelihood_gradient({"G": [1, 1, 0]}, outliers=0)
    assert gradient == pytest.approx(2 / 0.7 - 1 / 0.3) and len(found.plot()) == 2


def test_a_sweep_of_counts():
    reactions = [safem.Reaction("-> M", rate="k"), safem.Reaction("M ->", rate=1)]
    network, values = safem.Network(reactions, parameters={"k": 1}), np.array([0.5, 3.5, 8.5])
    densities = tuple(lattice_of(poisson_field(k), "M", network) for k in values)
    found = Sweep(network, "k", values, {}, 3, 0.0, (), densities, {})
    assert found.discrete == ("M",) and "discrete        M (as asked)\n" in str(found)
    assert "mesh" not in str(found)
    assert found.plot().collections[-1].get_offsets()[:, 1].tolist() == [0, 3, 8]


@pytest.mark.parametrize("log", [False, True])
def test_counts_are_drawn_as_bars_and_tiles(log):
    counted, continuous, both = messenger_density().plot(log=log)
    across, up = counted.lines[0].get_data()
    assert (across % 1 == 0.5).all() and up[1::4] == pytest.approx(M.pmf(across[1::4] + 0.5))
    assert (counted.get_ylabel(), continuous.get_ylabel()) == ("probability", "probability density")
    assert (both.collections[0].get_coordinates()[..., 0] % 1 == 0.5).all()


def test_many_counts_and_species_stay_legible():
    wide = lattice_of(poisson_field(1e4, 0.5), "PG")
    bars, _, tiles = wide.plot()
    assert (bars.lines[0].get_ydata()[1:-1] > 0).all()  # an outline, without the bars' sides
    assert tiles.collections[0].get_array().shape[1] <= 400
    assert len(five_species().plot()) == 5 and len(five_species().plot(species=list("ABC"))) == 6


def test_a_towering_count_hides_no_hill():
    def pmf(g, x):
        return np.where(g, 0.3 * stats.norm.pdf(x, 2000, 300), 0.7 * (x == 0))

    _, bars, tiles = lattice_of(count_field(pmf, range(2), range(4000)), "GP").plot()
    assert bars.get_xlim()[1] > 2700 and tiles.collections[0].colorbar.extend == "max"
    assert 1 < tiles.collections[0].norm.vmax / pmf(1, 2000) < 10


def test_slices_and_isosurfaces():
    assert [ax.get_title() for ax in plane_density().plot_slices("G")] == ["G = 0", "G = 1"]
    first = five_species().plot_slices("A")[0]
    assert (first.get_title(), first.get_xlabel(), first.get_ylabel()) == ("A = 0", "D", "E")
    pytest.importorskip("skimage")
    assert five_species().plot_isosurfaces().get_xlabel() == "C"
    steep = lattice_of(poisson_field(0.1, 0.1, 0.1), "XYZ")  # one state holds over half
    assert len(steep.plot_isosurfaces().get_legend().get_texts()) == 3
