"""The safem command."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys

from mpi4py import MPI

import pytest

import safem_fenicsx as safem
from safem_fenicsx.cli import main

SAFEM = [sys.executable, "-m", "safem_fenicsx"]
ANTIMONY = "make: -> X; k * A\nlose: X -> ; d * X\nk = 10; d = 1; A = 10; X = 100\n"


@pytest.fixture(autouse=True)
def in_empty_folder(shared_tmp_path, monkeypatch):
    package_home = os.path.dirname(os.path.dirname(safem.__file__))
    monkeypatch.setenv("PYTHONPATH", package_home, prepend=os.pathsep)
    monkeypatch.chdir(shared_tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command line, and give every rank the status and what rank 0 printed."""

    def run(line):
        status = main(line.split())
        printed = MPI.COMM_WORLD.allgather(tuple(capsys.readouterr()))
        assert not any(map(any, printed[1:]))
        return status, *printed[0]

    return run


def test_solve_prints_moments_and_draws_a_figure(run):
    status, out, err = run("solve birth_death")
    assert status == 0 and "unknowns" in err and "warning" not in err
    row = next(line.split() for line in out.splitlines() if line.split()[:1] == ["X"])
    assert [float(number) for number in row[1:]] == pytest.approx([100, 10], rel=1e-3)
    assert "error estimate" in out and "trust" in out and "birth_death-density.png" in out
    with open("birth_death-density.png", "rb") as figure:
        assert figure.read(4) == b"\x89PNG"


def test_json_and_files(run):
    files = ["p.dat", "p.CSV", "p.pvd"]
    options = "--set k1=50 --system-size 4 --tol 1e-4 --seed 5 --json -q -o " + " -o ".join(files)
    status, out, err = run(f"solve birth-death {options}")
    data = json.loads(out)
    assert (status, err, data["files"], data["warnings"]) == (0, "", files, [])
    assert (data["mean"]["X"], data["variance"]["X"]) == pytest.approx((200, 200), rel=1e-3)
    assert (data["diagnostics"]["tol"], data["diagnostics"]["seed"]) == (1e-4, 5)
    assert safem.load_density("p.dat").mean == data["mean"]
    with open("p.CSV") as table:
        peak = max(csv.DictReader(table), key=lambda row: float(row["pdf"]))
    assert peak["species"] == "X" and float(peak["count"]) == pytest.approx(199.5, abs=0.5)
    assert not any(name.endswith(".png") for name in os.listdir())


def test_a_warning_is_one_plain_line(run):
    status, out, err = run(
        "solve birth_death --set k1=2 --initial X=2 --discrete none --json --no-figure -q"
    )
    assert status == 0 and err == f"safem: warning: {json.loads(out)['warnings'][0]}\n"
    assert json.loads(out)["diagnostics"]["trust"]["verdict"] == "poor"


@pytest.mark.serial
def test_info_on_a_file_with_changes(run, shared_tmp_path):
    (shared_tmp_path / "m.ant").write_text(ANTIMONY + "species A; use: A -> ; A\n")
    line = "info m.ant --system-size 1 --set d=2 --fix A=30 --initial X=7 --wall X=1:900 --json"
    data = json.loads(run(line)[1])
    assert (data["fixed"], data["coordinates"], data["walls"]) == (["A"], ["X"], {"X": [1, 900]})
    assert data["initial"] == {"X": 7, "A": 30}
    assert data["steady_states"] == [{"counts": {"X": pytest.approx(149.5)}, "stable": True}]
    assert "would replace the model" in run("solve m.ant --system-size 1 -o m.ant")[2]


def test_info_shows_laws_and_steady_states(run):
    status, out, _ = run("info schloegl")
    assert status == 0 and "X * (X - 1)" in out
    assert [line.split()[0] for line in out.splitlines()[-3:]] == ["stable", "unstable", "stable"]
    assert "225.6" in out


@pytest.mark.serial
@pytest.mark.parametrize(("size", "verdict"), [(5, "stable "), (50, "No stationary solve")])
def test_info_describes_a_model_of_many_species(run, shared_tmp_path, size, verdict):
    cycle = "".join(f"X{k} -> X{(k + 1) % size}; X{k}; X{k} = 2\n" for k in range(size))
    (shared_tmp_path / "m.ant").write_text(cycle)
    status, out, _ = run("info m.ant --system-size 1")
    assert status == 0 and f"= {2 * size}\n" in out and verdict in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve oregonater", "oregonator"),
        ("solve schloegl --set k9=1", "k9"),
        ("solve schloegl --set k1=-1", "negative"),
        ("solve schloegl --tol 0", "tol"),
        ("solve schloegl --initial Y=3", "Y"),
        ("solve toggle_switch --system-size 2", "no volume"),
        ("solve schloegl -o no/such/p.png", "Make the folder"),
        ("solve schloegl -o .", "is a folder"),
    ],
)
def test_a_refusal_is_one_message_before_any_work(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (1, "") and not os.listdir()
    assert err.startswith("safem: error: ") and err.count("\n") == 1 and message in err


@pytest.mark.parametrize("line", ["", "solve", "solve x --set k", "solve x --wall X=a", "draw x"])
def test_a_malformed_line_gets_the_usage(run, line):
    status, out, err = run(line)
    assert (status, out) == (2, "") and err.startswith("usage: safem")


@pytest.mark.parametrize(
    ("earlier", "last"),
    [
        ("--system-size 3", "--system-size=2"),
        ("--set k1=50", "--set k1=60"),
        ("--initial U=50", "--initial U=60"),
        ("--initial U=50", "--fix U=60"),
        ("--wall U=:900", "--wall U=:800"),
    ],
)
def test_the_last_of_a_repeated_flag_wins_with_a_note(run, earlier, last):
    line = f"info {'toggle_switch' if 'U' in last else 'birth_death'} --json"
    status, out, err = run(f"{line} {earlier} {last}")
    assert (status, out) == (0, run(f"{line} {last}")[1])
    assert err.startswith("safem: note: ") and "is given twice" in err


def test_repeated_flags_that_agree_add_up(run):
    line = "info birth_death --wall X=90 --wall X=:110 --set k1=95 --set k1=95.0 --json"
    data = json.loads(run(f"{line} --system-size 1 --system-size 1")[1])
    assert (data["walls"], data["parameters"]["k1"]) == ({"X": [90, 110]}, 95)


def test_version(run):
    assert run("--version") == (0, f"safem {safem.__version__}\n", "")


@pytest.mark.serial
def test_a_file_that_fails_late_loses_nothing_else(run, shared_tmp_path, monkeypatch):
    (shared_tmp_path / "gone").mkdir()
    solve = safem.solve

    def solve_then_remove_the_folder(*arguments, **options):
        shutil.rmtree(shared_tmp_path / "gone")
        return solve(*arguments, **options)

    monkeypatch.setattr(safem, "solve", solve_then_remove_the_folder)
    status, out, err = run("solve birth_death -q -o gone/p.csv -o kept")
    assert status == 1 and "gone/p.csv" in err and "Wrote kept" in out
    assert safem.load_density("kept").mean["X"] == pytest.approx(100, rel=1e-3)


@pytest.mark.serial
def test_ctrl_c_stops_a_solve():
    command = [*SAFEM, "solve", "oregonator", "--tol", "1e-4"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.stderr.readline()  # the first note of progress
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and rest.endswith("safem: interrupted\n")
    assert "Traceback" not in rest and not os.listdir()


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
@pytest.mark.slow
def test_two_fresh_ranks_speak_once():
    # Fresh processes, in which starting PETSc on one rank alone would hang.
    import dolfinx.io

    export = "p.bp" if hasattr(dolfinx.io, "VTXWriter") else "p.pvd"
    command = ["mpiexec", "-n", "2", *SAFEM, "solve", "birth_death", "--json", "-o", export]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["files"] == [export] and done.stderr.count("mesh 1:") == 1
