"""Every notebook and script in demos/ runs, and prints a number that is known independently."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import nbclient
import nbformat
import numpy as np
import pytest
from launch import environment

import safem_fenicsx as safem

pytestmark = pytest.mark.serial
slow = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
DEMOS = ROOT / "demos"
TWO_RANKS = ("mpiexec", "-n", "2")
LIMIT = 900  # seconds for one script or cell, against a hang


def run(*command, cwd, **variables):
    done = subprocess.run(
        ["timeout", "--kill-after=10", str(LIMIT), *map(str, command)],  # it ends every rank
        cwd=cwd,
        env=environment() | {"MPLBACKEND": "Agg"} | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("(Safem|Accuracy|Approximation)Warning", done.stderr)
    return done.stdout


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def execute(name, folder):
    """Run a notebook afresh, and return what it prints."""
    notebook = nbformat.read(DEMOS / f"{name}.ipynb", as_version=4)
    stored = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=LIMIT).execute(cwd=folder, env=environment())
    assert figures(notebook) == stored
    streams = [output for output in outputs(notebook) if output.output_type == "stream"]
    assert not re.search("(Safem|Accuracy|Approximation)Warning", str(streams))
    return "".join(output.text for output in streams if output.name == "stdout")


def number(label, text):
    """The first number after a label."""
    return float(re.search(re.escape(label) + r"\s+([-+.\de]+)", text)[1])


@pytest.mark.parametrize("path", sorted(DEMOS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_stored_with_their_figures_and_no_noise(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert figures(notebook) > 0
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
    for cell in notebook.cells:
        for link in re.findall(r"\]\((\S+\.(?:ipynb|md))\)", cell.source):
            assert (DEMOS / link).is_file()


def test_the_readme_example_on_two_ranks(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    text = run(*TWO_RANKS, sys.executable, "-c", example, cwd=tmp_path, PYTHONUNBUFFERED="")
    numbers = np.array(text.split(), dtype=float)
    assert np.isclose(numbers, 10_000, rtol=1e-3).sum() == 2  # the mean, from each rank
    assert len(numbers) == 8 and len(set(numbers)) == 4
    assert (tmp_path / "gene.png").is_file()


def test_every_script_is_run_on_two_ranks_below():
    run_here = {"dolfinx_by_hand", "parallel_solve", "readme_picture", "reproduce_paper"}
    imported = {"paper_report", "paper_studies"}
    assert {path.stem for path in DEMOS.glob("*.py")} == run_here | imported


@slow
def test_first_network(tmp_path):
    text = execute("1_first_network", tmp_path)
    assert number("mean of P", text) == pytest.approx(1000, abs=0.5)
    assert number("variance of P", text) == pytest.approx(1000 * (1 + 4 / 1.2), rel=2e-3)


@slow
def test_oregonator(tmp_path):
    # From a fit to the autocorrelation of 1e9 Gillespie events.
    assert number("period", execute("2_oregonator", tmp_path)) == pytest.approx(60.4, rel=0.01)


@slow
def test_bistable_switch(tmp_path):
    text = execute("3_bistable_switch", tmp_path)
    # The weights and the time are from closed forms, and the rate from finite volumes.
    assert number("weight of the low well", text) == pytest.approx(0.47288, abs=1e-3)
    assert number("low well at volume 8", text) == pytest.approx(7.153e-5, rel=0.01)
    assert number("mean time up", text) == pytest.approx(11.4444, rel=2e-3)
    assert number("slowest decay rate", text) == pytest.approx(0.168, rel=0.01)
    assert number("weight of the well with U high", text) == pytest.approx(0.792, abs=2e-3)


@slow
def test_fitting(tmp_path):
    text = execute("4_fitting", tmp_path)
    found = re.findall(r"(\S+) to (\S+) +true (\S+)", text)
    assert len(found) == 4
    for lower, upper, true in (map(float, row) for row in found):
        assert abs((lower + upper) / 2 - true) < upper - lower < 0.5 * true


@slow
def test_promoter(tmp_path):
    text = execute("5_promoter", tmp_path)
    assert number("L1 distance from Beta-Poisson", text) < 1e-6
    assert number("mean of P", text) == pytest.approx(1e5, rel=1e-3)
    assert number("Fano factor of bursts", text) == pytest.approx(21, rel=1e-3)


@slow
def test_the_paper_in_quick_mode(tmp_path, chain_table):
    command = sys.executable, DEMOS / "reproduce_paper.py", "--quick"
    text = run(*TWO_RANKS, *command, cwd=tmp_path)
    folder = tmp_path / "paper-results" / "quick-seed-0"
    data = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}

    errors = [row["l2_error"] for row in data["levels"]["rows"]]
    assert len(errors) == 5 and errors == sorted(errors, reverse=True)
    for part in ("levels", "duration", "radius"):
        *rows, reference = data[part]["rows"]
        assert rows[-1]["difference"] < rows[0]["difference"] / 3
        for row in rows:  # the triangle inequality ties the distances to the exact density
            gap, total = (abs(row["l2_error"] + s * reference["l2_error"]) for s in (-1, 1))
            assert 0.9 * gap < row["difference"] < total
    exact_norm = chain_table.expectation(chain_table.density) ** 0.5
    assert data["adaptive"]["chain"]["l2_norm"] == pytest.approx(exact_norm, rel=2e-3)
    assert data["oregonator"]["time_averages"] == pytest.approx([49.27, 210.5, 24634], rel=0.05)
    mesh = data["oregonator"]["mesh"]
    assert 0 < mesh["hanging"] < mesh["free"] < mesh["full_grid"] == 33**3
    assert len(list(folder.glob("paper_*.png"))) == 3

    again = run(*command, "levels", cwd=tmp_path)
    assert "computing" in text and "computing" not in again
    assert again.split("The plots")[0] in text


def test_hanging_nodes_are_counted_as_by_inspection():
    samples = np.linspace([120, 100, 100], [90, 130, 70], 10)
    settings = safem.Settings.paper(samples=samples, beta2=1.5, H=4)
    network = safem.models.linear_chain()
    counts = runpy.run_path(str(DEMOS / "paper_studies.py"))["mesh_counts"](network, settings)

    lower, upper = (x.round(6) for x in safem.meshing.plan_mesh(network, settings=settings).cuboids)
    sides = np.ndindex(2, 2, 2)
    nodes = np.unique(np.vstack([np.where(s, upper, lower) for s in sides]), axis=0)[:, None]
    touches = ((lower <= nodes) & (nodes <= upper)).all(axis=2)
    is_corner = ((lower == nodes) | (nodes == upper)).all(axis=2)
    assert counts["vertices"] == len(nodes)
    assert counts["hanging"] == (touches & ~is_corner).any(axis=1).sum() > 0


@slow
def test_the_batch_job_solves_on_two_ranks(tmp_path):
    (tmp_path / "demos").symlink_to(DEMOS)
    job = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "7"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    text = run("bash", "demos/parallel_solve.sbatch", cwd=tmp_path, PATH=path, **job)
    assert re.findall(r"Solved on (\d+)", text) == ["2"]
    p = safem.load_density(tmp_path / "chain-7.safem")
    assert list(p.mean.values()) == pytest.approx([120, 100, 100], rel=1e-3)
    assert (tmp_path / "chain-7.png").is_file()


@slow
@pytest.mark.parametrize("launcher", [(), TWO_RANKS], ids=["serial", "two ranks"])
def test_carrying_on_in_dolfinx(tmp_path, launcher):
    text = run(*launcher, sys.executable, DEMOS / "dolfinx_by_hand.py", cwd=tmp_path)
    rows = re.findall(r"mass (\S+) +mean P (\S+) +exact (\S+)", text)
    assert len(rows) == 5
    for mass, mean, exact in (map(float, row) for row in rows):
        assert mass == pytest.approx(1, abs=1e-6)
        assert mean == pytest.approx(exact, abs=0.1)


@slow
def test_the_readme_picture(tmp_path):
    text = run(*TWO_RANKS, sys.executable, DEMOS / "readme_picture.py", "picture.png", cwd=tmp_path)
    assert number("\n  X3", text) == pytest.approx(24633, rel=1e-3)
    drawn = matplotlib.image.imread(tmp_path / "picture.png")
    assert drawn.shape[:2] == matplotlib.image.imread(ROOT / "docs/figures/readme.png").shape[:2]
