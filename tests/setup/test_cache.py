"""The cache of machine code: where it is, and that no damage to it stops or falsifies a solve."""

import os
import shutil
from pathlib import Path

import pytest
from launch import on_ranks

import safem_fenicsx as safem

pytestmark = pytest.mark.serial

PACKAGE = Path(safem.__file__).parent
# It needs a form and kernels of the mesh and of the results, but few of the slow samplers'.
SOLVE = """
import dolfinx, numpy as np, ufl
from safem_fenicsx import models
from safem_fenicsx.fem._form_cache import bind, compile_form
from safem_fenicsx.meshing._search import _triple
from safem_fenicsx.model import reduce
from safem_fenicsx.fields._sections import _bisect
from safem_fenicsx.kernels import _kinetics, _source

mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 8, [0, 2])
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
form = bind(compile_form(ufl.SpatialCoordinate(mesh)[0] ** 3 * ufl.dx, "a cubic"), V)
assert np.isclose(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)), 4)
assert _triple(np.diag([2.0, 3.0, 4.0]), 0, 1, 2) == 24
assert _bisect(np.arange(9.0), 3.5) == 4
system = reduce(models.birth_death())
rates = _kinetics._rates_function(_source.rates_source(system.laws, system.supports, 1))
print("loaded", rates.cache_hits + len(_triple._cache_hits) + len(_bisect._cache_hits), flush=True)
"""


def run(cache, ranks=1, script=SOLVE, **options):
    script = "from mpi4py import MPI\n" + script
    done = on_ranks(ranks, "-c", script, SAFEM_CACHE_DIR=str(cache), **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    run(cache)
    return cache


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
        (os.remove, ("*.so", "*.nbc"), 1),
        (os.remove, ("*.c", "*.nbi", "*.py"), 1),
        (cut, ("*.so", "*.nbi"), 2),
        (overwrite, ("*.so", "*.nbc"), 2),
        (overwrite, ("*.sha256", "*.nbi", "*.py"), 1),
    ],
)
def test_a_damaged_cache_is_rebuilt(filled, damage, patterns, ranks):
    for pattern in patterns:
        paths = list(filled.rglob(pattern))
        assert paths
        for path in paths:
            damage(path)
    run(filled, ranks)
    libraries = {path: path.stat().st_mtime_ns for path in filled.rglob("*.so")}
    assert run(filled).stdout.split() == ["loaded", "3"]
    assert libraries == {path: path.stat().st_mtime_ns for path in filled.rglob("*.so")}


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
