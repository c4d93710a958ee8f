"""Every kind of result saves, loads, draws itself and converts to xarray."""

import functools
import zipfile
from pathlib import Path

import cells
import genes
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray

import safem_fenicsx as safem
from safem_fenicsx import Event, SafemError, models
from safem_fenicsx.results.plots import _functions

STEPPED = cells.supply(6, Event(1, {"k": 12}))
COUNTS = {"M": [3, 5, 8, 4, 6, 7, 2, 5] * 10}
MAKERS = {
    "density": lambda: safem.solve(models.gene_expression()),
    "hybrid": lambda: safem.solve(genes.two_state(4, 2, 3e4)),
    "survivors": lambda: safem.quasi_stationary(models.birth_death(), absorbing="X <= 70"),
    "evolution": lambda: safem.evolve(STEPPED, [2, 0, 0.5]),
    "passage": lambda: safem.first_passage(models.birth_death(), {"X": 90}, "X >= 110"),
    "counted passage": lambda: safem.first_passage(cells.supply(), {"M": 2}, "M == 12"),
    "spectrum": lambda: safem.spectrum(models.brusselator()),
    "correlation": lambda: safem.correlation(models.gene_expression()),
    "sensitivity": lambda: safem.sensitivity(models.birth_death()),
    "one derivative": lambda: safem.sensitivity(genes.two_state(1, 2, 20), "on"),
    "derivatives over time": lambda: safem.sensitivity(STEPPED, times=[0, 2]),
    "sweep": lambda: safem.sweep(cells.supply(), "k", [3, 400]),
    "accuracy": lambda: safem.accuracy_test(models.birth_death(), safem.Settings.paper(H=6)),
    "fit": lambda: safem.fit(cells.supply(), COUNTS, "k", discrete="all"),
}


@functools.cache
def made(kind):
    return MAKERS[kind]()


@pytest.mark.parametrize("kind", MAKERS)
def test_it_comes_back_whole(kind, shared_tmp_path):
    result, path = made(kind), shared_tmp_path / "result.safem"
    result.save(path)
    again = safem.load(path)
    assert type(again) is type(result) and str(again) == str(result)
    xarray.testing.assert_identical(again.to_xarray(), result.to_xarray())
    assert len(again.to_xarray().to_dataframe()) > 0
    figure = np.ravel(again.plot())[0].figure
    assert any(ax.has_data() for ax in figure.axes)
    plt.close(figure)
    with zipfile.ZipFile(path) as archive:
        for name in (x for x in archive.namelist() if x.endswith(".npy")):
            np.load(archive.open(name), allow_pickle=False)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["evolution", "fit", "passage"])
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    made(kind).save(path := tmp_path / "result.safem")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(SafemError, match=r"result\.safem"):
        safem.load(path)


def test_load_density_takes_the_latest_of_an_evolution(shared_tmp_path):
    made("evolution").save(path := shared_tmp_path / "result.safem")
    assert safem.load_density(path).time == 2
    made("fit").save(path)
    with pytest.raises(SafemError, match=r"holds a fit.*safem\.load"):
        safem.load_density(path)


@pytest.mark.parametrize("name", ["fit", "evolution"])
def test_files_of_format_3_open(name):
    result = safem.load(Path(__file__).with_name(f"{name}_format_3.safem"))
    if name == "fit":
        assert result.values["k"] == pytest.approx(5, rel=1e-3)
        assert result.interval("k") == pytest.approx((4.526, 5.506), rel=2e-3)
    else:
        assert result.network == STEPPED
        assert result.mean["M"][0] == pytest.approx(12 - 6 * np.exp(-1) - 6 * np.exp(-2), rel=1e-3)


def test_the_axes_are_named():
    table = made("evolution").to_xarray("M")
    law = scipy.stats.poisson.pmf(table["M"], 6 * (1 - np.exp(-0.5)))
    assert table["pdf"].sel(time=0.5).to_numpy() == pytest.approx(law, abs=1e-3)
    assert made("sweep").to_xarray()["mean"].sel(k=400, species="M") == pytest.approx(400, rel=1e-3)
    pdf = made("density").to_xarray()["pdf"]
    assert (pdf * pdf["P"]).integrate(["M", "P"]) == pytest.approx(1000, rel=2e-3)


@pytest.mark.parametrize("kind", ["evolution", "correlation", "sensitivity", "sweep", "fit"])
def test_no_legend_lies_over_a_curve(kind):
    figure = np.ravel(made(kind).plot())[0].figure
    figure.canvas.draw()
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    assert legends
    for legend in legends:
        box = legend.get_window_extent()
        assert not any(box.overlaps(ax.get_window_extent()) for ax in figure.axes)
    plt.close(figure)


def test_a_count_that_is_still_constant_has_all_the_probability():
    table = safem.evolve(cells.supply(0, Event(1, {"k": 5})), [0.5, 2]).to_xarray("M")["pdf"]
    assert table.sum("M").to_numpy() == pytest.approx(1, abs=1e-3) and table[0].sel(M=0) == 1


def test_the_edge_of_a_passages_plane_has_no_steps():
    i, j = np.indices((150, 150))
    known = i // 10 + j // 10 < 20  # a staircase of whole cells
    shown = _functions._smooth_region(known)
    widths = shown.sum(axis=1)[75:125]
    assert not (shown & ~known).any() and widths.min() > 60
    assert np.abs(np.diff(widths)).max() <= 4 < np.abs(np.diff(known.sum(axis=1)[75:125])).max()
