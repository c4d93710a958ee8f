"""The arrays of a saved file, checked, and the distributions that they hold.

A ``ValueError`` means damage.
"""

import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from safem_fenicsx.fields import (
    AnyField,
    CountField,
    Field,
    LayeredField,
    States,
    basis,
    grouped,
    lagrange,
)
from safem_fenicsx.meshing import Simplices
from safem_fenicsx.results._distribution import Distribution
from safem_fenicsx.results._hybrid_distribution import HybridDistribution
from safem_fenicsx.results._lattice_distribution import LatticeDistribution
from safem_fenicsx.results._mesh_distribution import MeshDistribution

_HIGHEST_DEGREE = 16  # far above any solve's, so that a damaged header makes no huge element
_LARGEST_COUNT = 2**53  # beyond which floating point skips whole numbers


def plain_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """A member that is not compressed, and so cannot take more memory than the file's size."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} has been compressed")
    return member


def read_array(archive: zipfile.ZipFile, name: str, *, finite: bool = True) -> np.ndarray:
    """A member of plain numbers."""
    with archive.open(plain_member(archive, f"{name}.npy")) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in {"cells": "iu", "drawn": "b"}.get(name.split("_")[-1], "iuf"):
            raise ValueError(f"{name} holds {dtype}")
        array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array.astype(dtype.newbyteorder("="))


def read_arrays(
    archive: zipfile.ZipFile, prefix: str, axes_of: dict[str, str], **sizes: int
) -> dict[str, np.ndarray]:
    """Members whose shapes agree with each other, and with the sizes that are known."""
    arrays = {name: read_array(archive, prefix + name) for name in axes_of}
    for name, axes in axes_of.items():
        shape = arrays[name].shape
        if shape != tuple(map(sizes.setdefault, axes, shape)) or len(shape) != len(axes):
            raise ValueError(f"{prefix}{name} has the shape {shape}")
    return arrays


def read_field(archive: zipfile.ZipFile, prefix: str, dimension: int, degree: int) -> Field:
    """A function on a mesh."""
    mesh, values = _mesh_and_values(archive, prefix, dimension, degree, "")
    return Field(mesh, degree, values)


def _mesh_and_values(
    archive: zipfile.ZipFile, prefix: str, dimension: int, degree: int, layers: str, **sizes: int
) -> tuple[Simplices, np.ndarray]:
    if not (1 <= dimension <= 3 and 1 <= degree <= _HIGHEST_DEGREE):
        raise ValueError("its dimension or degree make no sense")
    count = math.comb(degree + dimension, dimension)
    axes = {"vertices": "vd", "cells": "ck", "nodes": "nd", "values": f"{layers}cn"}
    arrays = read_arrays(archive, prefix, axes, d=dimension, k=dimension + 1, n=count, **sizes)
    vertices, cells, nodes, values = arrays.values()
    if not (0 <= cells.min() and cells.max() < len(vertices)):
        raise ValueError("its cells are out of range")
    if not np.allclose(nodes, lagrange(dimension, degree).points, rtol=0, atol=1e-14):
        # Saved under a Basix that placed or numbered the nodes differently.
        values = values @ np.linalg.inv(basis(dimension, degree, nodes)).T
    return Simplices(vertices, cells), values


def _states(archive: zipfile.ZipFile, dimension: int, prefix: str = "") -> States:
    counts = read_arrays(archive, prefix, {"states": "sd"}, d=dimension)["states"]
    if counts.dtype.kind == "f" or not counts.size:
        raise ValueError("its states are not whole counts")
    if not -_LARGEST_COUNT <= int(counts.min()) <= int(counts.max()) <= _LARGEST_COUNT:
        raise ValueError("its states are out of range")
    counts = np.ascontiguousarray(counts, dtype=np.int64)
    if len(grouped(counts)[0]) < len(counts):
        raise ValueError("it lists a state twice")
    return States(counts)


def _require_probability(masses: np.ndarray) -> None:
    if not 0 < masses.sum() < np.inf:
        raise ValueError("it holds no probability")


def _mesh(header: dict[str, Any], archive: zipfile.ZipFile) -> Distribution:
    return MeshDistribution(read_field(archive, "", len(header["coordinates"]), header["degree"]))


def _lattice(header: dict[str, Any], archive: zipfile.ZipFile) -> Distribution:
    field = _count_field(archive, "", len(header["coordinates"]))
    _require_probability(field.values)
    return LatticeDistribution(field)


def _count_field(archive: zipfile.ZipFile, prefix: str, dimension: int) -> CountField:
    states = _states(archive, dimension, prefix)
    (values,) = read_arrays(archive, prefix, {"probabilities": "s"}, s=len(states)).values()
    return CountField(states, values.astype(float)[:, None])


def _hybrid(header: dict[str, Any], archive: zipfile.ZipFile) -> Distribution:
    field = _layered_field(archive, "", len(header["coordinates"]), header)
    _require_probability(field.integrals())
    return HybridDistribution(field)


def _layered_field(
    archive: zipfile.ZipFile, prefix: str, dimension: int, entries: dict[str, Any]
) -> LayeredField:
    discrete, degree = np.array(entries["discrete"]), entries["degree"]
    if discrete.dtype != bool or discrete.shape != (dimension,):
        raise ValueError("it does not say which coordinates are discrete")
    states, continuous = _states(archive, int(discrete.sum()), prefix), int((~discrete).sum())
    mesh, values = _mesh_and_values(archive, prefix, continuous, degree, "s", s=len(states))
    if (mesh.volumes < 0).any():
        raise ValueError("its cells are inside out")
    values = values.astype(float).reshape(-1, values.shape[-1])
    return LayeredField(discrete, states, mesh, degree, values)


def read_function(archive: zipfile.ZipFile, prefix: str, entries: dict[str, Any]) -> AnyField:
    """One that is stored as a distribution is, but need not be one."""
    kind, dimension = entries.get("distribution", "mesh"), entries["dimension"]
    if kind == "lattice":
        return _count_field(archive, prefix, dimension)
    if kind == "hybrid":
        return _layered_field(archive, prefix, dimension, entries)
    return read_field(archive, prefix, dimension, entries["degree"])


READERS: dict[str, Callable[[dict[str, Any], zipfile.ZipFile], Distribution]] = {
    "mesh": _mesh,
    "lattice": _lattice,
    "hybrid": _hybrid,
}
"""For each kind of distribution, what undoes its ``stored``."""
