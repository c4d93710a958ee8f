"""The README and the manual say what is so."""

import re
from pathlib import Path

import pytest

import safem_fenicsx as safem

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.serial
def test_the_readme_example(tmp_path, monkeypatch, capsys):
    (example,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    mean, chance, error, wait = map(float, capsys.readouterr().out.split())
    # The exact mean is 1000 and the variance 4333, so 1100 is 1.52 standard deviations out.
    assert mean == pytest.approx(1000, rel=1e-3) and chance == pytest.approx(0.066, abs=0.003)
    assert error <= 1e-3 and wait > 100 and (tmp_path / "gene.png").exists()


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
