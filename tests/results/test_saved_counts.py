"""Format 2: discrete species, bursts and conditions."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from known_counts import OFF, ON, five_species, gene_density, plane_density, poisson_density
from known_densities import density_of, normal_field
from rewritten_files import rewritten
from scipy import stats

import safem_fenicsx as safem
from safem_fenicsx.results import Trust, field_of

HERE = Path(__file__).parent


def header_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("safem.json"))


def on_a_mesh(equation="-> X"):
    network = safem.Network([safem.Reaction(equation, rate=50), safem.Reaction("X ->", rate=1)])
    field = normal_field(stats.multivariate_normal([100.0], [[100.0]]), 20)
    return density_of(field, network, trust=Trust(jumps=1e-3))


@pytest.mark.parametrize(
    ("make", "version"),
    [
        (five_species, 2),
        (plane_density, 2),
        (lambda: gene_density().given("G == 0 or P > K"), 2),
        (lambda: on_a_mesh().given("X > 99"), 2),
        (lambda: on_a_mesh("-> {geometric(2)} X"), 2),
        (lambda: on_a_mesh("-> {2} X"), 1),
    ],
)
def test_it_comes_back_exactly_from_the_oldest_format_that_holds_it(make, version, shared_tmp_path):
    p = make()
    p.save(shared_tmp_path / "p")
    q = safem.load_density(shared_tmp_path / "p")
    assert header_of(shared_tmp_path / "p")["version"] == version
    assert (str(q), q.diagnostics, q.condition) == (str(p), p.diagnostics, p.condition)
    assert q.discrete == p.discrete and q.modes() == p.modes()
    assert np.array_equal(q.pdf(q.sample(50)), p.pdf(p.sample(50)))


def test_the_second_format_still_opens():
    counts = safem.load_density(HERE / "poisson_format_2.safem")
    assert counts.pdf({"M": range(20)}) == pytest.approx(stats.poisson.pmf(range(20), 3.5))
    assert counts.diagnostics.trust.exact and counts.discrete == ("M",)
    gene, x = safem.load_density(HERE / "gene_format_2.safem"), np.array([590, 610, 910])
    exact = np.array([0.3 * OFF.pdf(x), 0.7 * ON.pdf(x)]) * (x > 600) / 0.85
    assert gene.pdf({"G": [[0], [1]], "P": x}) == pytest.approx(exact, abs=1e-7)
    assert gene.condition == "P > 600" and gene.diagnostics.trust.share == pytest.approx(0.85)


@pytest.mark.serial
def test_a_damaged_lattice_is_refused(tmp_path):
    p = poisson_density().given("M < 9")
    p.save(good := tmp_path / "p")
    states, values = field_of(p).states.counts, field_of(p).integrals()
    diagnostics = header_of(good)["diagnostics"]
    for change, cause in [
        ({"states": states + 0.5}, "not whole"),
        ({"states": states[:, :1]}, "shape"),
        ({"states": states // 2}, "twice"),
        ({"states": states + 2**60}, "out of range"),
        ({"states": states[:0], "probabilities": values[:0]}, "not whole"),
        ({"states": states.astype(object)}, "holds object"),
        ({"probabilities": values[1:]}, "shape"),
        ({"probabilities": -values}, "no probability"),
        ({"probabilities": values * np.nan}, "not finite"),
        ({"version": 1}, "format 1 has no distribution 'lattice'"),
        ({"distribution": "other"}, "no distribution 'other'"),
        ({"distribution": "hybrid"}, "discrete"),
        ({"condition": "Q > 1"}, "condition cannot be read"),
        ({"condition": 3}, "condition cannot be read"),
        ({"diagnostics": {**diagnostics, "discrete": ["M"]}}, "differ in the species"),
        ({"diagnostics": {**diagnostics, "trust": {"jumps": 0, "share": 0}}}, "makes no sense"),
    ]:
        with pytest.raises(safem.SafemError, match=f"damaged.*{cause}"):
            safem.load_density(rewritten(good, **change))


@pytest.mark.serial
def test_damaged_layers_are_refused(tmp_path):
    gene_density().save(good := tmp_path / "p")
    field = field_of(gene_density())
    for change, cause in [
        ({"discrete": [True, False]}, "differ in the species"),
        ({"discrete": [0, 1]}, "which coordinates"),
        ({"discrete": [True]}, "which coordinates"),
        ({"discrete": [False, False]}, "shape"),
        ({"states": np.array([[0], [1], [2]])}, "shape"),
        ({"values": field.values}, "shape"),
        ({"values": 0 * field.by_layer}, "no probability"),
        ({"cells": field.mesh.cells[:, ::-1]}, "inside out"),
        ({"degree": 3}, "shape"),
    ]:
        with pytest.raises(safem.SafemError, match=f"damaged.*{cause}"):
            safem.load_density(rewritten(good, **change))
