"""Saving, loading and exporting."""

import csv
import dataclasses
import io
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from known_densities import DIAGNOSTICS, density_of, enzyme_density, normal_field
from rewritten_files import rewritten
from scipy.stats import multivariate_normal, norm

from safem_fenicsx import SafemError, Settings, load_density
from safem_fenicsx.results import field_of
from safem_fenicsx.results.files import write_table, write_whole

LAW = multivariate_normal([100, 150], [[100, 20], [20, 150]])


@pytest.fixture(scope="module")
def small():
    return density_of(normal_field(LAW, 16))


def test_a_density_comes_back_exactly(shared_tmp_path):
    p = enzyme_density()
    p.save(shared_tmp_path / "p")
    assert [path.name for path in shared_tmp_path.iterdir()] == ["p"]
    for comm in (None, MPI.COMM_SELF):
        q = load_density(shared_tmp_path / "p", comm=comm)
        assert (q.network, q.diagnostics, q.mean, str(q)) == (
            p.network,
            p.diagnostics,
            p.mean,
            str(p),
        )
        assert np.array_equal(q.covariance, p.covariance)
        assert np.array_equal(field_of(q).values, field_of(p).values)
        assert np.array_equal(q.pdf(p.sample(50)), p.pdf(p.sample(50)))
        assert q._system.coordinates == ("C", "P", "Q") and q.samples is None


def test_settings_time_and_absorbed_mass_are_kept(small, shared_tmp_path):
    settings = Settings(
        H=(np.int64(3), 4),
        box={"X": (0, np.inf)},
        starts=[{"X": 3.0}],
        samples=np.ones((5, 2)),
        petsc_options={"ksp_monitor": None},
    )
    diagnostics = dataclasses.replace(
        DIAGNOSTICS, settings=settings, seed=np.int64(7), timings={"solve": 0.5}, warnings=("é",)
    )
    moments = (np.array([1.0, 2.0]), np.eye(2))
    p = density_of(
        field_of(small), diagnostics=diagnostics, time=3.5, absorbed=0.1, moments=moments
    )
    p = dataclasses.replace(p, extinction_rate=2e-9)
    p.save(shared_tmp_path / "p.safem")
    q = load_density(shared_tmp_path / "p.safem")
    assert (q.time, q.absorbed, q.mean) == (3.5, 0.1, {"X": 1, "Y": 2})
    assert q.extinction_rate == 2e-9
    assert q.diagnostics == p.diagnostics and q.diagnostics.settings.samples is None
    assert q.probability("X > 0", absorbed=False) == pytest.approx(0.9)


def test_the_first_format_still_opens():
    # safem.solve(safem.models.dimerisation(), tol=1e-4), as saved in format 1.
    p = load_density(Path(__file__).with_name("dimerisation_format_1.safem"))
    assert p.species == ("M", "D") and p.network.parameters["k1"] == 0.002
    x = np.linspace(200, 400, 4001)
    up, down = 0.002 * (1000 - 2 * x) * (999 - 2 * x), x
    exponent = np.cumsum(2 * (up - down) / (up + down)) - (up - down) / (up + down)
    exact = np.exp(0.05 * (exponent - exponent.max())) / (up + down)
    exact /= 0.05 * exact.sum()
    assert 0.05 * np.abs(p.marginal("D").pdf({"D": x}) - exact).sum() < 1e-4
    assert p.mean["M"] == pytest.approx(1000 - 0.1 * exact @ x, rel=1e-6)
    assert p.diagnostics.tol == 1e-4 and p.diagnostics.trust.verdict == "good"


@pytest.mark.serial
def test_nodes_in_another_order_are_understood(small, tmp_path):
    small.save(tmp_path / "p")
    with np.load(tmp_path / "p") as arrays:
        nodes, values = arrays["nodes"][::-1], arrays["values"][:, ::-1]
    q = load_density(rewritten(tmp_path / "p", nodes=nodes, values=values))
    assert q.pdf(small.sample(50)) == pytest.approx(small.pdf(small.sample(50)), rel=1e-10)


@pytest.mark.serial
def test_bad_files_are_refused(small, tmp_path):
    good, bad = tmp_path / "p", tmp_path / "bad"
    small.save(good)
    content = good.read_bytes()
    np.savez(foreign := io.BytesIO(), x=np.zeros(3))
    flipped = content[:-5000] + bytes([content[-5000] ^ 1]) + content[-4999:]
    cases = [(content[:size], "cut short") for size in (0, 3, 35, 500, len(content) - 1)]
    cases += [
        (flipped, "damaged"),
        (b"<sbml/>", "not a saved"),
        (foreign.getvalue(), "not a saved"),
    ]
    for data, message in cases:
        bad.write_bytes(data)
        with pytest.raises(SafemError, match=message):
            load_density(bad)
    for change, message in [
        ({"version": 4}, "newer release"),
        ({"format": "other"}, "not a saved"),
        ({"degree": 3}, "damaged"),
        ({"diagnostics": None}, "damaged"),
        ({"cells": field_of(small).mesh.cells + 10**6}, "damaged"),
        ({"values": field_of(small).values * np.nan}, "damaged"),
        ({"mean": np.array([{}, {}])}, "damaged"),  # pickled
    ]:
        with pytest.raises(SafemError, match=message):
            load_density(rewritten(good, **change))


def test_bad_paths_are_refused_on_every_rank(small, shared_tmp_path):
    missing = shared_tmp_path / "no" / "p.pvd"
    for attempt, message in [
        (lambda: small.save(missing), "Make the folder"),
        (lambda: small.export(missing), "Make the folder"),
        (lambda: small.marginal("X").to_csv(missing), "Make the folder"),
        (lambda: small.save(shared_tmp_path), "is a folder"),
        (lambda: small.save(3), "path of a file"),
        (lambda: small.export(shared_tmp_path / "p.txt"), ".pvd or .bp"),
        (lambda: load_density(missing), "Cannot read"),
        (lambda: load_density(shared_tmp_path), "Cannot read"),
    ]:
        with pytest.raises(SafemError, match=message):
            attempt()


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted(stream):
        stream.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "p").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        write_whole(tmp_path / "p", interrupted)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_marginals_as_csv(small, shared_tmp_path):
    small.marginal("Y").to_csv(shared_tmp_path / "y.csv")
    table = np.genfromtxt(shared_tmp_path / "y.csv", delimiter=",", names=True)
    assert table["pdf"] == pytest.approx(norm(150, 150**0.5).pdf(table["Y"]), abs=1e-5)
    assert table["pdf"].sum() * np.diff(table["Y"]).mean() == pytest.approx(1, abs=1e-5)
    small.marginal("Y", "X").to_csv(shared_tmp_path / "yx.csv", points=11)
    y, x, pdf = np.loadtxt(shared_tmp_path / "yx.csv", delimiter=",", skiprows=1).T
    assert len(pdf) == 121 and pdf == pytest.approx(LAW.pdf(np.column_stack([x, y])), abs=1e-6)


def test_text_in_csv_is_no_formula(tmp_path):
    write_table(tmp_path / "t.csv", [("=1+1", "a,b", "β"), (-1.5, 2, 3)])
    rows = list(csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines()))
    assert rows == [["'=1+1", "a,b", "β"], ["-1.5", "2", "3"]]


def test_export_for_paraview(small, shared_tmp_path):
    small.export(shared_tmp_path / "p.pvd")
    pieces = [ElementTree.parse(path) for path in shared_tmp_path.glob("*.vtu")]
    assert len(pieces) == MPI.COMM_WORLD.size
    for piece in pieces:
        points = np.array(piece.find(".//Points/DataArray").text.split(), float).reshape(-1, 3)
        values = np.array(piece.find(".//DataArray[@Name='pdf']").text.split(), float)
        assert values == pytest.approx(LAW.pdf(points[:, :2]), abs=1e-7)
    import dolfinx.io

    if hasattr(dolfinx.io, "VTXWriter"):
        small.export(shared_tmp_path / "p.bp")
        assert (shared_tmp_path / "p.bp" / "data.0").stat().st_size > 8 * len(values)
