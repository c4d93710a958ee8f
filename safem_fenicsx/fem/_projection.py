"""Carrying probability onto a mesh, by the projection that keeps its mass and its moments.

A load holds the integral of the probability against each basis function of each cell. The space
holds all polynomials up to its degree, so solving with the mass matrix keeps those moments.
"""

import numpy as np
from petsc4py import PETSc

from safem_fenicsx.fem._space import LagrangeSpace
from safem_fenicsx.fields import Field, basis, blocks, lagrange, quadrature
from safem_fenicsx.linalg import LinearSolver, Method
from safem_fenicsx.meshing import Simplices, locator

_MASS_SOLVER = Method(("iterative",), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12})


def point_loads(mesh: Simplices, degree: int, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The load (cells, nodes) of masses (n,) at points (n, d). Those off the mesh are lost."""
    loads = np.zeros((len(mesh.cells), len(lagrange(mesh.dimension, degree).points)))
    cells, reference = locator(mesh)(points)
    inside = np.flatnonzero(cells >= 0)
    for part in blocks(len(inside), loads.shape[1]):
        chosen = inside[part]
        shares = basis(mesh.dimension, degree, reference[chosen]) * masses[chosen, None]
        places = cells[chosen, None] * loads.shape[1] + np.arange(loads.shape[1])
        loads += np.bincount(places.ravel(), shares.ravel(), loads.size).reshape(loads.shape)
    return loads


def field_loads(mesh: Simplices, degree: int, field: Field) -> np.ndarray:
    """The same for a field on another mesh.

    Quadrature on the field's own cells keeps the moments however rough it is, but leaves ripples.
    So it is applied only to what interpolation misses.
    """
    old, dimension = field.mesh, mesh.dimension
    reference, weights = quadrature(
        dimension, field.degree + degree + {1: 24, 2: 4, 3: 0}[dimension]
    )
    points = old.points(reference).reshape(-1, dimension)
    values, volumes = field.at(reference).ravel(), np.outer(old.volumes, weights).ravel()
    nodes = mesh.points(lagrange(dimension, degree).points)
    near = Field(mesh, degree, field(nodes.reshape(-1, dimension)).reshape(nodes.shape[:2]))
    loads = point_loads(mesh, degree, points, (values - near(points)) * volumes)
    reference, weights = quadrature(dimension, 2 * degree)
    exact = (near.at(reference) * weights) @ basis(dimension, degree, reference)
    return loads + exact * mesh.volumes[:, None]


def projected(space: LagrangeSpace, M: PETSc.Mat, loads: np.ndarray, degree: int) -> np.ndarray:
    """The unknowns (size,) that bear a load, which is of this degree or higher. Collective."""
    dimension = space.simplices.dimension
    own = loads @ basis(dimension, space.degree, lagrange(dimension, degree).points)
    rhs = space.vector(space.summed(own))
    solution = space.vector()
    with LinearSolver(M.copy(), _MASS_SOLVER) as solver:
        solver.solve(rhs, solution)
    return space.gather(solution)
