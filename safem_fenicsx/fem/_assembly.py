"""The matrices A and M, assembled by DOLFINx."""

import functools
import math
from collections.abc import Callable
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx.fem.forms import CompiledForm
from petsc4py import PETSc

from safem_fenicsx._errors import MeshTooLargeError, SolverError
from safem_fenicsx._parallel import shared_failure
from safem_fenicsx._progress import stage
from safem_fenicsx.fem._coefficients import coefficients
from safem_fenicsx.fem._damping import damp_along_the_flow
from safem_fenicsx.fem._form_cache import bind
from safem_fenicsx.fem._forms import generator_form, mass_form, quadrature_rule
from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fem.solvers._policy import entries
from safem_fenicsx.linalg import owned
from safem_fenicsx.model import System

_POINTS = 8192  # at which the laws are evaluated at once, so that their values stay in the cache
_KEPT_PARTS = 4  # of so many points, which a small mesh need not find again at each time


def generator_over_time(system: System, space: LagrangeSpace) -> Callable[[float], PETSc.Mat]:
    """A function that assembles A at a time, always into the same matrix. Collective."""
    mesh, cells = space.simplices, space.own_cells
    form, packed = with_data(compiled_for(generator_form, space), space)
    reference, matrix = quadrature_rule(mesh.dimension, space.degree)[0], _empty(form, space)
    step = _POINTS // len(reference)
    parts = [
        (cells[first : first + step], values[first : first + step])
        for values in packed.values()
        for first in range(0, len(values), step)
    ]
    points = functools.lru_cache(_KEPT_PARTS)(lambda k: mesh.points(reference, parts[k][0]))

    def at(time: float) -> PETSc.Mat:
        with stage("assembly"):
            with shared_failure(space.comm):
                for k, (chosen, values) in enumerate(parts):
                    found = coefficients(system, mesh, chosen, reference, points(k), time)
                    values[:] = found.reshape(values.shape)
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, form, coeffs=packed)
            matrix.assemble()
            return require_finite(matrix)

    return at


def with_data(
    compiled: CompiledForm, space: LagrangeSpace
) -> tuple[dolfinx.fem.Form, dict[Any, np.ndarray]]:
    """A form of one coefficient, and where its kernel reads that: a row for each cell, in order."""
    with stage("form"):
        element = compiled.ufl_form.coefficients()[0].ufl_element()
        data = dolfinx.fem.Function(dolfinx.fem.functionspace(space.V.mesh, element))
        form = bind(compiled, space.V, [data])
    # DOLFINx 0.9 has no Python function that packs the values for a Python form.
    return form, dolfinx.cpp.fem.pack_coefficients(form._cpp_object)


def require_finite(matrix: PETSc.Mat) -> PETSc.Mat:
    """The generator, unless the laws have spoilt it. Collective."""
    if not math.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        raise SolverError(
            "A rate law or its derivative is not finite somewhere on the mesh. Check the "
            "laws for poles and for roots or logarithms of negative numbers, and set "
            "walls= to keep the species where the laws hold."
        )
    return matrix


def generator(system: System, space: LagrangeSpace) -> PETSc.Mat:
    """The matrix A of constant rates, with its ripples damped. Collective."""
    matrix = generator_over_time(system, space)(0.0)
    with stage("assembly"):
        damp_along_the_flow(matrix, system, space)
    return matrix


def mass_matrix(space: LagrangeSpace) -> PETSc.Mat:
    """The matrix M. Collective."""
    form = bind(compiled_for(mass_form, space), space.V)
    return assemble(form, _empty(form, space))


def compiled_for(form: Callable[[int, int], CompiledForm], space: LagrangeSpace) -> CompiledForm:
    """One of the forms of ``_forms``, for a space's dimension and degree. Collective."""
    with stage("form"), shared_failure(space.comm):
        return form(space.simplices.dimension, space.degree)


def assemble(form: dolfinx.fem.Form, matrix: PETSc.Mat) -> PETSc.Mat:
    """Add a bilinear form to a matrix. Collective."""
    with stage("assembly"):
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
    return matrix


def _empty(form: dolfinx.fem.Form, space: LagrangeSpace) -> PETSc.Mat:
    mesh = space.simplices
    each = entries(len(mesh.cells), mesh.dimension, space.degree) / space.comm.size
    if each > np.iinfo(PETSc.IntType).max:
        raise MeshTooLargeError(
            f"The matrix of {space.size:,} unknowns has more entries on one rank than this PETSc "
            "can count. Use more ranks, or ask for a looser tol or a lower H."
        )
    with stage("assembly"):
        return owned(dolfinx.fem.petsc.create_matrix(form))
