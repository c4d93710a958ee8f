"""The README and the manual say what is so."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

import safem_fenicsx as safem

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.serial
def test_the_readme_example(tmp_path, monkeypatch, capsys):
    (example,) = code_blocks(PAGES[0])
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    mean, chance, error, wait = map(float, capsys.readouterr().out.split())
    # The mean is exact, and the chance and the wait are from long runs, good to 1% and 1.5%.
    assert mean == pytest.approx(10_000, rel=1e-3) and chance == pytest.approx(0.203, abs=0.004)
    assert error <= 1e-2 and wait == pytest.approx(26.1, rel=0.03)
    assert (tmp_path / "gene.png").exists()


@pytest.mark.serial
def test_the_tutorial(tmp_path, monkeypatch):
    page, found = ROOT / "docs" / "tutorial.md", {}
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_blocks(page)), found)
    # The two-stage gene: M is Poisson, and P has the Fano factor 1 + translation / sum of decays.
    variance, few = 1000 * (1 + 4 / 1.2), poisson.cdf(40, 50)
    assert (found["mean"], found["variance"]) == pytest.approx((1000, variance), rel=1e-3)
    assert f"{variance:.0f}" in page.read_text() and f"{few:.1%}" in page.read_text()
    doubt = (found["numerical"] + found["approximation"]) / 2
    assert abs(found["few_messengers"] - few) < doubt and round(doubt, 3) == 0.001
    assert found["numerical"] <= 1e-3 and found["verdict"] == "good"
    assert found["scarce"].probability("M == 0") == pytest.approx(poisson.pmf(0, 3), rel=1e-3)

    assert len(found["axes"]) == 3 and (tmp_path / "gene.png").stat().st_size
    counts, pdf = np.loadtxt("protein.csv", delimiter=",", skiprows=1).T
    assert counts @ pdf / pdf.sum() == pytest.approx(1000, rel=1e-3)
    assert found["again"].mean == found["p"].mean


def test_every_setting_is_on_its_page():
    quoted = re.findall(r"`(\w+)`", (ROOT / "docs" / "settings.md").read_text())
    assert {field.name for field in dataclasses.fields(safem.Settings)} - set(quoted) == set()


def test_the_guide_to_the_code_names_files_that_exist():
    guide = (ROOT / "docs" / "internals" / "code.md").read_text()
    paths = re.findall(r"`(\w+/[\w/.]*)`", guide)
    folders = ROOT, ROOT / "safem_fenicsx"
    assert paths and [p for p in paths if not any((f / p).exists() for f in folders)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_manual():
    quoted = re.findall(r"`([^`]*)`", (ROOT / "docs" / "interface.md").read_text())
    words = set(re.findall(r"\w+", " ".join(quoted)))
    for package in (safem, safem.results, safem.sampling, safem.meshing, safem.fem):
        assert set(package.__all__) - words == set()


def test_the_example_of_discrete_species():
    found = {}
    exec(code_blocks(ROOT / "docs" / "discrete.md")[0], found)
    assert found["p"].discrete == ("Off", "On", "M") and found["p"].mean["M"] == pytest.approx(9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fitting", "correlation", "passage", "sensitivity"])
def test_the_examples_of_a_page_run(name):
    found = {}
    exec("\n".join(code_blocks(ROOT / "docs" / f"{name}.md")), found)
    holds = {
        "fitting": lambda: (
            found["found"].values == pytest.approx({"often": 2, "size": 20}, rel=0.1)
        ),
        "correlation": lambda: (found["errors"] < found["power"])[:25].all(),
        "passage": lambda: found["error"] < 0.1 * found["median"],
        "sensitivity": lambda: found["course"].mean["X"][1] == pytest.approx([0.632, 0.368], 0.01),
    }
    assert holds[name]()
