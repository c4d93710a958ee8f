"""The cache of machine code: where it is, and that no damage to it stops or falsifies a solve."""

import os
import shutil
from pathlib import Path

import pytest
from launch import on_ranks

import safem_fenicsx as safem

pytestmark = pytest.mark.serial

PACKAGE = Path(safem.__file__).parent
# It needs a form and the kernel that is quickest to compile.
SOLVE = """
import dolfinx, numpy as np, ufl
from safem_fenicsx import models
from safem_fenicsx.fem._form_cache import bind, compile_form
from safem_fenicsx.kernels import propensities
from safem_fenicsx.model import reduce

mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 8, [0, 2])
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
form = bind(compile_form(ufl.SpatialCoordinate(mesh)[0] ** 3 * ufl.dx, "a cubic"), V)
assert np.isclose(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)), 4)
system, points = reduce(models.toggle_switch()), np.array([[30.0, 70.0]])
assert np.allclose(propensities(system, points), system.propensities(points))
"""
ANOTHER_NETWORK = """
from safem_fenicsx import Network, Reaction, solve

reactions = [
    Reaction("-> 2 A", propensity="90 / (1 + (B / 400)^1.07)"),
    Reaction("A -> B", rate=1),
    Reaction("A + B -> A", rate=5e-3),
]
solve(Network(reactions, initial={"A": 100, "B": 200}))
"""
COMPILING = "safem: compiling the rate laws' interpreter"


def run(cache, ranks=1, script=SOLVE, **options):
    script = "from mpi4py import MPI\n" + script
    done = on_ranks(ranks, "-c", script, SAFEM_CACHE_DIR=str(cache), **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    said = run(cache).stderr
    assert COMPILING in said and "safem: compiling a cubic" in said
    return cache


def test_a_network_never_seen_before_compiles_nothing(tmp_path):
    def compiled():
        return {path for path in tmp_path.rglob("*") if path.is_file()}

    run(tmp_path, script="import safem_fenicsx as s; s.solve(s.models.toggle_switch())")
    before = compiled()
    assert {".so", ".nbc"} <= {path.suffix for path in before}  # forms and kernels
    assert "compiling" not in run(tmp_path, script=ANOTHER_NETWORK).stderr
    assert compiled() == before


def cut(path):
    os.truncate(path, path.stat().st_size // 3)


def overwrite(path):
    data = bytearray(path.read_bytes())
    start, length = len(data) // 4, len(data) // 8
    data[start : start + length] = bytes(length)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "patterns", "ranks"),
    [
        pytest.param(os.remove, ("*.so", "*.nbc"), 1, marks=pytest.mark.slow),
        pytest.param(os.remove, ("*.c",), 1, marks=pytest.mark.slow),
        (cut, ("*.so", "*.nbc"), 2),
        pytest.param(overwrite, ("*.so", "*.nbc"), 2, marks=pytest.mark.slow),
        (overwrite, ("*.sha256",), 1),
    ],
)
def test_a_damaged_cache_is_rebuilt(filled, damage, patterns, ranks):
    for pattern in patterns:
        paths = list(filled.rglob(pattern))
        assert paths
        for path in paths:
            damage(path)
    assert run(filled, ranks).stderr.count(COMPILING) <= ("*.nbc" in patterns)
    libraries = {path: path.stat().st_mtime_ns for path in filled.rglob("*.so")}
    assert "compiling" not in run(filled).stderr
    assert libraries == {path: path.stat().st_mtime_ns for path in filled.rglob("*.so")}


def test_a_change_to_what_a_kernel_calls_or_reads_is_compiled(tmp_path):
    script = """
from safem_fenicsx.kernels import compiled, kernel
SCALE = {}
@compiled
def inner(x):
    return SCALE * x {} 1
@kernel("a test")
def outer(x):
    return inner(x)
print(outer(5))
"""
    variants = [(2, "+"), (3, "+"), (3, "-")]
    results = [run(tmp_path, script=script.format(*each)).stdout.strip() for each in variants]
    assert results == ["11", "16", "14"]


def test_importing_the_samplers_loads_no_numba(tmp_path):
    script = "import sys, safem_fenicsx.sampling; print('numba' in sys.modules)"
    assert run(tmp_path, script=script).stdout.strip() == "False"


def test_every_kernel_uses_our_cache():
    sources = (path for path in PACKAGE.rglob("*.py") if "cache=True" in path.read_text())
    assert not list(sources)


@pytest.mark.slow
def test_a_read_only_installation_with_no_home_solves(tmp_path):
    # Permissions do not bind root, so a file stands wherever a folder would be made.
    package, home = tmp_path / "safem_fenicsx", tmp_path / "home"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (home, *(each.with_name("__pycache__") for each in package.rglob("__init__.py"))):
        path.touch()
    script = """
import safem_fenicsx as safem
print(safem.__file__, safem.solve(safem.models.birth_death()).marginal("X").pdf({"X": 100}))
"""
    done = run("", script=script, cwd=tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home))
    source, peak = done.stdout.split()
    assert (tmp_path / source).parent == package
    assert float(peak) == pytest.approx(0.0399, rel=0.01)
    assert "Set SAFEM_CACHE_DIR" in done.stderr
