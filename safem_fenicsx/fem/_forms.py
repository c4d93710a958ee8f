"""The weak form of the chemical Fokker-Planck equation, and its assembly."""

import fcntl
import functools
import hashlib
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import llvmlite.binding
import numpy as np
import ufl
from petsc4py import PETSc

from safem_fenicsx._cache import cache_directory
from safem_fenicsx._errors import SolverError
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._progress import stage
from safem_fenicsx.fem._coefficients import Propensities, propensities
from safem_fenicsx.fem._lifetimes import owned
from safem_fenicsx.fem._space import Space, Unknowns
from safem_fenicsx.fem._sparsity import empty_matrix
from safem_fenicsx.model._system import System

_SMOOTH_DEGREE = 3  # a law that is no polynomial is integrated as if it had this degree
_WORTH_A_PATTERN = 5000  # unknowns; smaller problems need not wait for its kernel to compile
# FFCx writes twelve products for each entry, which are three once the compiler may regroup them.
# Infinities and NaN keep their meaning, unlike under -ffast-math.
_FLAGS = (
    "-O3 -g0 -fno-math-errno -fassociative-math -fno-signed-zeros -fno-trapping-math "
    "-ffp-contract=fast"
)


def weak_form(
    jumps: np.ndarray, rates: Propensities, p: ufl.Argument, phi: ufl.Argument
) -> ufl.Form:
    """a(p, φ) = ∫ (D∇p − v p)·∇φ dx, with D = ½ Σ ν νᵀ α and v = Σ ν α − div D.

    The unknowns are molecule counts, the noise is Itô's, and no probability crosses the boundary.
    With the mass matrix M and this form's matrix A, the density evolves by M dp/dt = −A p.
    """
    terms = list(zip(jumps.tolist(), rates.expressions, strict=True))
    axes = range(jumps.shape[1])
    D = ufl.as_matrix([[sum(nu[i] * nu[j] / 2 * a for nu, a in terms) for j in axes] for i in axes])
    v = ufl.as_vector([sum(nu[i] * a for nu, a in terms) for i in axes]) - ufl.div(D)

    degree = phi.ufl_element().embedded_superdegree
    exact = 2 * degree - 1 + (_SMOOTH_DEGREE if rates.degree is None else rates.degree)
    dx = ufl.Measure("dx", metadata={"quadrature_degree": exact})
    return ufl.dot(D * ufl.grad(p) - v * p, ufl.grad(phi)) * dx


@dataclass(frozen=True, eq=False)
class Operator:
    """The compiled weak form on a space. Its methods are collective."""

    space: Space
    rates: Propensities
    form: dolfinx.fem.Form

    def matrix(self, system: System, time: float = 0.0, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """The matrix A, for the values of any system of this structure."""
        self.rates.update(system, time)
        matrix = assemble(self.form, self.space, into)
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise SolverError(
                "A rate law or its derivative is not finite somewhere on the mesh. Check the laws "
                "for poles and for roots or logarithms of negative numbers, and set walls= to "
                "keep the species where the laws hold."
            )
        return matrix


def make_operator(system: System, space: Space) -> Operator:
    """Compile the weak form, or find it in the cache. Collective."""
    with stage("form"):
        rates = propensities(system, space.V.mesh)
        form = weak_form(system.jumps, rates, ufl.TrialFunction(space.V), ufl.TestFunction(space.V))
        return Operator(space, rates, compile_form(form, space.comm))


def mass_matrix(space: Space) -> PETSc.Mat:
    """The matrix M of ∫ p φ dx. Collective."""
    with stage("form"):
        form = compile_form(
            ufl.TrialFunction(space.V) * ufl.TestFunction(space.V) * ufl.dx, space.comm
        )
    return assemble(form, space)


def assemble(form: dolfinx.fem.Form, space: Unknowns, into: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble a bilinear form, into a new matrix or over an old one of the same space."""
    with stage("assembly"):
        if into is not None:
            into.zeroEntries()
        elif isinstance(space, Space) and space.size >= _WORTH_A_PATTERN:
            into = empty_matrix(space)
        else:
            into = owned(dolfinx.fem.petsc.create_matrix(form))
        dolfinx.fem.petsc.assemble_matrix(into, form)
        into.assemble()
        return into


def compile_form(form: ufl.Form, comm: MPI.Intracomm) -> dolfinx.fem.Form:
    """``dolfinx.fem.form``, tuned to this processor and cached on disk. Collective."""
    with ExitStack() as held:
        with shared_failure(comm):
            folder = cache_directory("forms") / f"{_processor()}-{form.signature()[:24]}"
            if comm.rank == 0:
                held.enter_context(_alone_in(folder))
        flags = _FLAGS.split()
        if platform.machine() == "x86_64":
            flags.append("-march=native")
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": 120}
        try:
            return dolfinx.fem.form(form, jit_options=options)
        except Exception as error:
            raise SolverError(
                f"The weak form could not be compiled ({error}). FEniCS needs a C compiler and "
                f"Python's headers; if they are there, delete {folder.parent} and try again."
            ) from error


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Lock a form's folder, and clear what an interrupted compilation left for others to await."""
    folder.mkdir(exist_ok=True, parents=True)
    with open(folder / "lock", "w") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield


@functools.cache
def _processor() -> str:
    """A name for this processor's instruction set, as unlike machines may share one cache."""
    features = ""
    with suppress(RuntimeError):
        features = llvmlite.binding.get_host_cpu_features().flatten()
    name = llvmlite.binding.get_host_cpu_name()
    return hashlib.sha256(f"{name} {features}".encode()).hexdigest()[:8]
