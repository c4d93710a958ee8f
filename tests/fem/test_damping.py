"""The damping of ripples."""

from mpi4py import MPI

import numpy as np
import pytest

from safem_fenicsx import models
from safem_fenicsx.fem._assembly import generator, generator_over_time
from safem_fenicsx.fem._space import lagrange_spaces
from safem_fenicsx.fields import Field, lagrange
from safem_fenicsx.linalg import petsc_scope
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.model import reduce


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_it_takes_from_the_highest_degree_and_changes_no_lower_moment(degree):
    corners = np.array([[5.0, 5], [6, 5], [6, 6], [5, 6]]) * 1e5
    mesh = Simplices(corners, np.array([[0, 1, 2], [0, 2, 3]]))
    system = reduce(models.brusselator(1e5))
    x = mesh.points(lagrange(2, degree).points) @ [1e-5, 2e-5] - 16.5
    with petsc_scope(MPI.COMM_SELF):
        (space,) = lagrange_spaces(mesh, [degree], MPI.COMM_SELF)
        added = generator(system, space)
        added.axpy(-1.0, generator_over_time(system, space)(0.0))
        *lower, highest = (space.unknowns(Field(mesh, degree, x**k)) for k in range(degree + 1))
        taken = space.product(added, highest)
    assert highest @ taken > 1e8
    assert np.abs(np.array(lower) @ taken).max() < 1e-10 * (highest @ taken)
