"""Writes that fail, and paths that are no plain files."""

import argparse
import contextlib
import os
import resource
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from known_densities import density_of, normal_field
from scipy.stats import multivariate_normal

from safem_fenicsx import SafemError, load_density
from safem_fenicsx.cli._analyses import SOLVE
from safem_fenicsx.cli._outputs import output_for
from safem_fenicsx.results.files import require_writable, write_table

COMM = MPI.COMM_WORLD
SAVED = Path(__file__).with_name("dimerisation_format_1.safem")


@pytest.fixture(scope="module")
def density():
    p = density_of(normal_field(multivariate_normal([100, 150], [[100, 20], [20, 150]]), 16))
    assert p.function.name == "pdf"  # compiled while there is room
    return p


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of files stands for a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def contents(folder):
    COMM.Barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    COMM.Barrier()
    return found


@pytest.mark.parametrize("suffix", ["safem", "csv", "pvd", "bp", "png", "jpg", "pdf"])
def test_a_full_disk_is_refused_and_spares_the_earlier_file(density, shared_tmp_path, suffix):
    import dolfinx.io

    if suffix == "bp" and not hasattr(dolfinx.io, "VTXWriter"):
        pytest.skip("this DOLFINx has no ADIOS2")

    def write(name):
        path = str(shared_tmp_path / f"{name}.{suffix}")
        output_for(SOLVE, path).write(density, path, argparse.Namespace(log=False))

    write("old")
    write("old")
    before = contents(shared_tmp_path)
    assert not any(path.name.startswith(".") for path in before)
    largest = max(len(content) for content in before.values() if content)
    for name, room in (("old", 0), ("old", 100), ("old", largest - 100), ("new", largest // 2)):
        with room_for(room), pytest.raises(SafemError, match=f"Cannot write .*{name}.{suffix}"):
            write(name)
        assert contents(shared_tmp_path) == before


def test_a_piece_that_one_rank_cannot_write_is_refused_on_all(density, shared_tmp_path):
    limit = room_for(5000) if COMM.rank == COMM.size - 1 else contextlib.nullcontext()
    with limit, pytest.raises(SafemError, match=r"cut short.*Make room"):
        density.export(shared_tmp_path / "p.pvd")
    assert not contents(shared_tmp_path)


@pytest.mark.serial
def test_a_table_goes_between_what_is_printed(tmp_path):
    script = f"""
import safem_fenicsx as safem
marginal = safem.load_density({str(SAVED)!r}).marginal("D")
for path in ("/dev/stdout", "/dev/fd/1", {str(tmp_path / "log")!r}):
    print("before")
    marginal.to_csv(path, points=2)
print("after")
"""
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True, timeout=120)
    words = [line for line in (tmp_path / "log").read_text().split() if line[0].isalpha()]
    assert words == ["before", "D,pdf"] * 3 + ["after"]


def test_an_open_file_is_added_to(tmp_path):
    with (tmp_path / "log").open("wb", buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before\n")
        write_table(tmp_path / "link", [("a", 1)])
        log.write(b"after\n")
    assert (tmp_path / "log").read_text() == "before\na,1\nafter\n"


def test_pipes_and_devices_are_written_to(tmp_path):
    p, pipe = load_density(SAVED, comm=MPI.COMM_SELF), tmp_path / "pipe"
    os.mkfifo(pipe)
    require_writable(pipe)
    with pytest.raises(SafemError, match="Nothing is reading"):
        p.save(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_table(pipe, [("a", 1)])
        assert reader.read() == b"a,1\n" and pipe.is_fifo()
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb"), pytest.raises(SafemError, match="Nothing is reading"):
        p.save(f"/dev/fd/{writing}")
    p.save(os.devnull)
    with pytest.raises(SafemError, match="Make room"):
        p.save("/dev/full")


def test_links_stay_links(density, shared_tmp_path):
    names = ("p.safem", "p.pvd")
    if COMM.rank == 0:
        (shared_tmp_path / "real").mkdir()
        (shared_tmp_path / "loop").symlink_to("loop")
        for name in names:
            (shared_tmp_path / name).symlink_to(f"real/{name}")
    density.save(shared_tmp_path / "p.safem")
    density.export(shared_tmp_path / "p.pvd")
    with pytest.raises(SafemError, match="Cannot write"):
        density.save(shared_tmp_path / "loop")
    assert all((shared_tmp_path / name).is_symlink() for name in (*names, "loop"))
    assert load_density(shared_tmp_path / "real/p.safem").mean == density.mean
    assert "p000000.pvtu" in (shared_tmp_path / "real/p.pvd").read_text()
