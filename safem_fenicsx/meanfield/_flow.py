"""Trajectories, zeros and slopes of a system's mean field, from the compiled kernels."""

import functools
import math
import threading

import numpy as np

from safem_fenicsx import kernels
from safem_fenicsx.meanfield import _mean_field
from safem_fenicsx.meanfield._mean_field import Trajectory
from safem_fenicsx.model import System


def _kinetics(system: System) -> kernels.Kinetics:
    return _tables(system, threading.get_ident())


@functools.lru_cache(maxsize=8)
def _tables(system: System, thread: int) -> kernels.Kinetics:
    """Each thread has its own, since the kernels write to them without the interpreter's lock."""
    return kernels.kinetics_of(system)


def follow(
    system: System,
    start: np.ndarray,
    steps: int,
    *,
    drift_only: bool = False,
    stride: float = math.inf,
) -> Trajectory:
    """Integrate from ``start`` (d,), sliding along any wall that the field presses on."""
    return _mean_field.follow(_kinetics(system), start, steps, drift_only=drift_only, stride=stride)


def zeros(system: System, seeds: np.ndarray, *, drift_only: bool = False) -> np.ndarray:
    """The field's zeros that Newton's method reaches from seeds (n, d), with repeats."""
    return _mean_field.zeros(_kinetics(system), seeds, drift_only=drift_only)


def jacobian(system: System, point: np.ndarray, *, drift_only: bool = False) -> np.ndarray:
    """The field's Jacobian (d, d) at a point, with no regard to walls."""
    return _mean_field.jacobian(_kinetics(system), point, drift_only=drift_only)


def propensities(system: System, points: np.ndarray) -> np.ndarray:
    """Propensities (n, m) at points (n, d), as the samplers see them."""
    return kernels.propensities(_kinetics(system), points)
