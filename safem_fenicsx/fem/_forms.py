"""The weak form of the chemical Fokker-Planck equation, and its assembly."""

from dataclasses import dataclass

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from safem_fenicsx._errors import SolverError
from safem_fenicsx._progress import stage
from safem_fenicsx.fem._coefficients import Propensities, propensities
from safem_fenicsx.fem._form_cache import compile_form
from safem_fenicsx.fem._space import Space, Unknowns
from safem_fenicsx.fem._sparsity import empty_matrix
from safem_fenicsx.linalg._lifetimes import owned
from safem_fenicsx.model import System

_SMOOTH_DEGREE = 3  # a law that is no polynomial is integrated as if it had this degree
_WORTH_A_PATTERN = 5000  # unknowns; smaller problems need not wait for its kernel to compile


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
