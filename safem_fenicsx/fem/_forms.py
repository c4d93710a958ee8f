"""The weak form of the chemical Fokker-Planck equation, compiled once for all networks."""

import functools
from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.fem.forms import CompiledForm

from safem_fenicsx.fem._coefficients import upper_triangle
from safem_fenicsx.fem._form_cache import compile_form
from safem_fenicsx.fields import CELL_TYPES, ufl_element

SMOOTH_DEGREE = 3  # a law that is no polynomial is integrated as if it had this degree
# By dimension, the laws that are integrated exactly: those of up to this many molecules. In three
# dimensions the rule for cubic laws would take a third more points, and assembly costs most there.
EXACT_DEGREE = {1: 8, 2: SMOOTH_DEGREE, 3: 2}


def weak_form(D: Any, v: Any, p: Any, phi: ufl.Argument, dx: ufl.Measure) -> ufl.Form:
    """a(p, φ) = ∫ (D∇p − v p)·∇φ dx, with D = ½ Σ ν νᵀ α and v = Σ ν α − div D.

    The unknowns are molecule counts, the noise is Itô's, and no probability crosses the boundary.
    With the mass matrix M and this form's matrix A, the density evolves by M dp/dt = −A p.
    """
    return ufl.dot(D * ufl.grad(p) - v * p, ufl.grad(phi)) * dx


def form_of_rates(
    jumps: Sequence[Any], rates: Sequence[Any], law_degree: int, p: Any, phi: ufl.Argument
) -> ufl.Form:
    """The weak form of m jumps (d,) whose rates are UFL expressions of about this degree."""
    terms, axes = list(zip(jumps, rates, strict=True)), range(len(jumps[0]))
    D = ufl.as_matrix([[sum(nu[i] * nu[j] / 2 * a for nu, a in terms) for j in axes] for i in axes])
    v = ufl.as_vector([sum(nu[i] * a for nu, a in terms) for i in axes]) - ufl.div(D)
    exact = 2 * phi.ufl_element().embedded_superdegree - 1 + law_degree
    return weak_form(D, v, p, phi, ufl.Measure("dx", metadata={"quadrature_degree": exact}))


@functools.cache
def quadrature_rule(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The reference points (q, d) at which the generator takes D and v, and their weights (q,)."""
    # The default rules on tetrahedra have negative weights, which could make D's part indefinite.
    kind = basix.QuadratureType.xiao_gimbutas if dimension > 1 else basix.QuadratureType.default
    exact = 2 * degree - 1 + EXACT_DEGREE[dimension]
    points, weights = basix.make_quadrature(CELL_TYPES[dimension], exact, rule=kind)
    return np.array(points), np.array(weights)


@functools.cache
def generator_form(dimension: int, degree: int) -> CompiledForm:
    """The weak form whose one coefficient holds D and v, as ``coefficients`` gives them."""
    V = _abstract_space(dimension, degree)
    D, v = _data(V, dimension, degree, dimension)
    form = weak_form(D, ufl.as_vector(v), ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx)
    return compile_form(form, _name("weak form", dimension, degree))


@functools.cache
def block_form(dimension: int, degree: int) -> CompiledForm:
    """∫ (D∇p − v p)·∇φ + (w·∇p + r p) φ dx: what one layer of a hybrid does to itself or another.

    Its one coefficient holds D, v, w and r.
    """
    V = _abstract_space(dimension, degree)
    D, (*vectors, r) = _data(V, dimension, degree, 2 * dimension + 1)
    v, w = ufl.as_vector(vectors[:dimension]), ufl.as_vector(vectors[dimension:])
    p, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = weak_form(D, v, p, phi, ufl.dx) + (ufl.dot(w, ufl.grad(p)) + r * p) * phi * ufl.dx
    return compile_form(form, _name("hybrid form", dimension, degree))


@functools.cache
def mass_form(dimension: int, degree: int) -> CompiledForm:
    """∫ p φ dx."""
    V = _abstract_space(dimension, degree)
    form = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    return compile_form(form, _name("mass form", dimension, degree))


@functools.cache
def action_form(dimension: int, degree: int) -> CompiledForm:
    """The weak form of one reaction, applied to a density.

    Its constant is the jump. Its coefficients, both in the space, are the rate and the density.
    """
    V = _abstract_space(dimension, degree)
    jump = ufl.Constant(V.ufl_domain(), (dimension,))
    rate, p = ufl.Coefficient(V), ufl.Coefficient(V)
    jumps = [[jump[axis] for axis in range(dimension)]]
    form = form_of_rates(jumps, [rate], SMOOTH_DEGREE, p, ufl.TestFunction(V))
    return compile_form(form, _name("derivative's form", dimension, degree))


def _data(V: ufl.FunctionSpace, dimension: int, degree: int, more: int) -> tuple[Any, list[Any]]:
    """D, and so many more numbers, from one coefficient at the quadrature points."""
    entries, (points, weights) = upper_triangle(dimension), quadrature_rule(dimension, degree)
    element = basix.ufl.quadrature_element(
        CELL_TYPES[dimension], (len(entries) + more,), points=points, weights=weights
    )
    data, axes = ufl.Coefficient(ufl.FunctionSpace(V.ufl_domain(), element)), range(dimension)
    D = ufl.as_matrix([[data[entries.index((min(i, j), max(i, j)))] for j in axes] for i in axes])
    return D, [data[len(entries) + i] for i in range(more)]


def _abstract_space(dimension: int, degree: int) -> ufl.FunctionSpace:
    geometry = basix.ufl.element("Lagrange", CELL_TYPES[dimension], 1, shape=(dimension,))
    return ufl.FunctionSpace(ufl.Mesh(geometry), ufl_element(dimension, degree))


def _name(kind: str, dimension: int, degree: int) -> str:
    return f"the {kind} of degree {degree} for {dimension} species"
