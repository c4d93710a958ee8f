"""Each job imports only what it needs. Every test here starts a new process."""

import shutil
from pathlib import Path

import pytest
from launch import on_ranks

pytestmark = pytest.mark.serial

SAVED = Path(__file__).parents[1] / "results" / "dimerisation_format_1.safem"
SOLVERS = ("dolfinx", "petsc4py", "slepc4py", "ufl", "ffcx")


def modules_after(script, cwd=None, missing=()):
    """The modules that a script loads, where the missing ones cannot be imported."""
    before = f"import sys\nsys.modules.update(dict.fromkeys({missing!r}))\n"
    after = "\nprint(*(name for name, module in sys.modules.items() if module))"
    done = on_ranks(1, "-c", before + script + after, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_the_package_and_the_help_load_nothing_heavy():
    script = """
import safem_fenicsx
from safem_fenicsx.cli._main import COMMANDS, main
for line in (["--help"], ["--version"], *([command.name, "--help"] for command in COMMANDS)):
    assert main(line) == 0
"""
    heavy = {*SOLVERS, "basix", "matplotlib", "mpi4py", "numba", "scipy", "sympy"}
    assert modules_after(script) & heavy == set()


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
def test_two_ranks_print_the_help_once():
    done = on_ranks(2, "-m", "safem_fenicsx", "--help")
    assert done.returncode == 0 and done.stdout.count("usage: safem") == 1


def test_the_moments_of_a_saved_density_need_no_solver_and_no_figure():
    script = f"import safem_fenicsx as safem\nprint(safem.load_density({str(SAVED)!r}))"
    assert modules_after(script) & {*SOLVERS, "matplotlib"} == set()


def test_a_saved_density_is_read_without_dolfinx(tmp_path):
    script = f"""
import pytest
import safem_fenicsx as safem
p = safem.load_density({str(SAVED)!r})
(mode,) = p.modes()
assert abs(p.pdf(mode.counts) * p.std["D"] - 0.3989) < 1e-3  # a normal law's peak
assert abs(p.probability(f"D < {{p.mean['D']}}") - 0.5) < 0.01
assert p.log_likelihood(p.sample(3)) < 0 == round(safem.distance(p, p), 9)
p.plot().figure.savefig("p.png")
p.marginal("M").to_csv("p.csv")
p.save("p.safem")
for use in (lambda: p.function, lambda: p.export("p.pvd"), lambda: safem.solve,
            lambda: safem.fem.fokker_planck_form):
    with pytest.raises(safem.SafemError, match="(?s)Cannot import dolfinx.*conda-forge"):
        use()
"""
    modules_after(script, tmp_path, missing=SOLVERS)
    assert {path.name for path in tmp_path.iterdir()} == {"p.png", "p.csv", "p.safem"}


def test_without_basix_the_remedy_is_named():
    script = """
import pytest
import safem_fenicsx as safem
with pytest.raises(safem.SafemError, match="pip install fenics-basix"):
    safem.load_density
"""
    assert "safem_fenicsx.results" not in modules_after(script, missing=(*SOLVERS, "basix"))


def test_a_small_solve_loads_none_of_the_slow_parts_of_scipy():
    script = "import safem_fenicsx as safem\nsafem.solve(safem.models.gene_expression()).mean"
    modules_after(script)  # compiling needs more
    slow = {f"scipy.{part}" for part in ("linalg", "sparse", "special", "optimize", "integrate")}
    assert modules_after(script) & {*slow, "matplotlib", "mpmath", "pandas", "sympy"} == set()


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs mpiexec")
def test_no_blas_is_loaded_after_the_ranks_have_limited_their_threads():
    # Counting threads would show nothing where the launcher binds each rank to one core.
    script = """
import types, threadpoolctl
import safem_fenicsx as safem
from safem_fenicsx import _parallel

def loaded():
    return {pool["filepath"] for pool in threadpoolctl.threadpool_info()}

limited = set()
threadpoolctl.threadpool_limits = lambda count: limited.update(loaded())
_parallel.os = types.SimpleNamespace(environ={})  # the user has chosen no number
safem.evolve(safem.models.birth_death(), [50.0])
assert loaded() <= limited, loaded() - limited
"""
    done = on_ranks(2, "-c", script)
    assert done.returncode == 0, done.stderr
