"""From the field that a solve found to a Density, with its moments and trust judgement."""

import dataclasses

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx.fields import Field, moments, negative_mass
from safem_fenicsx.model import Frame, Network, System
from safem_fenicsx.results._density import Density
from safem_fenicsx.results._diagnostics import Diagnostics
from safem_fenicsx.results.trust import judge
from safem_fenicsx.sampling import Samples


def make_density(
    network: Network,
    system: System,
    field: Field,
    diagnostics: Diagnostics,
    comm: MPI.Intracomm,
    *,
    samples: Samples | None = None,
    time: float | None = None,
    absorbed: float = 0.0,
    moments: tuple[np.ndarray, np.ndarray] | None = None,
    extinction_rate: float | None = None,
    wells: float | None = None,
    exits: float | None = None,
    unjudged: str | None = None,
    quiet: bool = False,
) -> Density:
    """The result of a solve, with its moments, negative mass and trust judgement. Not collective.

    Args:
        network: The model.
        system: Its reduction, whose coordinates span the mesh.
        field: The signed Galerkin solution. Any positive multiple gives the same result.
        diagnostics: All but ``negative_mass`` and ``trust``.
        comm: The ranks that hold the result.
        samples: The runs. Those of a stationary density are compared with its moments.
        time: The time of a density that is not stationary.
        absorbed: The probability that has left the mesh.
        moments: The mean (d,) and covariance (d, d) of the coordinates, in place of the field's.
        extinction_rate: That of a quasi-stationary density.
        wells: ``Trust.wells``.
        exits: For a quasi-stationary density, the L1 error that the edges of its exits cause.
        unjudged: ``Trust.unjudged``.
        quiet: Record ``diagnostics.trust.warning`` without issuing it.
    """
    frame, shape = Frame.of(system), field.cut_off()
    centre, spread = best_moments(field, shape) if moments is None else moments
    mean, covariance = system.counts(centre), frame.matrix @ spread @ frame.matrix.T
    runs = samples if time is None else None
    trust = judge(
        system,
        shape,
        centre,
        spread,
        samples=runs,
        error=diagnostics.error_estimate,
        time=time,
        wells=wells,
        exits=exits,
        unjudged=unjudged,
    )
    kept = diagnostics.warnings
    if diagnostics.trust is not None:  # those of another density, such as an earlier time's
        kept = tuple(message for message in kept if message != diagnostics.trust.warning)
    diagnostics = dataclasses.replace(
        diagnostics,
        negative_mass=(1 - absorbed) * negative_mass(field),
        trust=trust,
        warnings=(*kept, trust.warning) if trust.warning else kept,
    )
    if trust.warning and not quiet:
        warn(trust.warning, ApproximationWarning)
    time, absorbed = None if time is None else float(time), float(absorbed)
    return Density(
        network,
        diagnostics,
        frame,
        field,
        mean,
        covariance,
        comm,
        samples,
        time,
        absorbed,
        system,
        extinction_rate,
    )


def best_moments(field: Field, shape: Field) -> tuple[np.ndarray, np.ndarray]:
    """From degree 2 the Galerkin equations test with 1, x and x², so the signed field's moments
    are nearly exact, where cutting off would thicken the tails."""
    if field.degree >= 2:
        mean, covariance = moments(field)
        variances = np.diag(covariance)
        if (variances > 0).all():
            if np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > 0:
                return mean, covariance
    return moments(shape)
