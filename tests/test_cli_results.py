"""The commands that fit, and that save and draw results."""

import json
import os

import cells
import numpy as np
import pandas as pd
import pytest
from test_cli import in_empty_folder, run  # noqa: F401

import safem_fenicsx as safem
from safem_fenicsx._parallel import communicator, on_root

# ruff: noqa: F811
MODEL = """make: -> M; k
lose: M -> ; M
k = 10; more = 20; M = 0
at (time >= 1): k = more
"""
TIMES = np.repeat([0, 1.5, 3], 100)
COUNTS = np.random.default_rng(0).poisson(15 - 9 * np.exp(-np.maximum(TIMES - 1, 0)))


@pytest.fixture(autouse=True)
def files(in_empty_folder):
    def write():
        with open("m.ant", "w") as file:
            file.write(MODEL)
        pd.DataFrame({"Time": TIMES, "RNA": COUNTS}).to_csv("c.csv", sep=";", decimal=",")

    on_root(communicator(None), write)


def test_a_time_course_is_fitted_saved_and_drawn(run):
    asked = "--observed M=RNA --time time --start stationary --json -o f.safem -o f.csv"
    status, out, err = run(f"fit m.ant c.csv {asked}")
    data, later = json.loads(out), np.exp(-np.maximum(TIMES - 1, 0))
    wanted = cells.most_likely(
        lambda k, more: (COUNTS * np.log(x := more + (k - more) * later) - x).sum(), [6, 15]
    )[0]
    assert status == 0 and "log-likelihood" in err and "profile of more" in err
    assert [*data["values"].values()] == pytest.approx(wanted, rel=2e-3)
    table = pd.read_csv("f.csv", index_col="parameter")
    assert table.loc["k", ["lower", "upper"]].tolist() == pytest.approx(data["intervals"]["k"])
    status, out, _ = run("plot f.safem --log")
    assert status == 0 and "95% interval" in out and os.path.getsize("f-plot.png")


def test_the_cells_of_one_time_are_fitted(run):
    asked = "--observed M=RNA --where time=0 --events before --capture 0.5 --bounds k=1:50"
    status, out, _ = run(f"fit m.ant c.csv {asked} k --starts 2 --no-intervals --json -q")
    data = json.loads(out)
    assert data["values"]["k"] == pytest.approx(2 * COUNTS[:100].mean(), rel=5e-3)
    assert (status, data["intervals"], data["files"]) == (0, {}, ["m-fit.png"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit m.ant c.csv", "--observed"),
        ("fit m.ant c.csv --observed M=RNA", "--pool-times"),
        ("fit m.ant c.csv --observed M=RNA --pool-times", "--events"),
        ("fit m.ant c.csv -o c.csv", "replace the data"),
        ("fit m.ant none.csv", "Cannot read"),
        ("plot c.csv", "not a saved"),
    ],
)
def test_a_refusal_names_the_remedy(run, line, message):
    status, _, err = run(line)
    assert status == 1 and message in err


@pytest.mark.parametrize(
    ("line", "kind", "flag"),
    [
        ("solve m.ant --events after", safem.Density, "--current"),
        ("evolve m.ant --times 0,2 --start stationary", safem.results.Evolution, "--species M"),
        ("first-passage birth_death --target X>=110", safem.results.FirstPassage, "--distribution"),
        ("spectrum birth_death", safem.results.Spectrum, ""),
        ("correlation birth_death", safem.results.Correlation, ""),
        ("sensitivity birth_death", safem.results.Sensitivity, ""),
        (
            "sensitivity m.ant more --times 2 --start stationary",
            safem.results.SensitivityCourse,
            "",
        ),
        ("sweep birth_death k1 --values 90,100", safem.results.Sweep, "--log"),
    ],
)
def test_every_command_saves_what_plot_draws(run, line, kind, flag):
    status, out, _ = run(f"{line} -o r.safem --json -q")
    assert status == 0 and json.loads(out)["files"] == ["r.safem"]
    assert isinstance(safem.load("r.safem"), kind)
    assert run(f"plot r.safem {flag} -o r.svg")[0] == 0 and os.path.getsize("r.svg")
    wrong = "--distribution" if flag == "--current" else "--current"
    assert f"{wrong} does not apply" in run(f"plot r.safem {wrong}")[2]
