"""From the field that a solve found to a Density with its trust judgement, and back."""

import dataclasses

from mpi4py import MPI

import numpy as np

from safem_fenicsx._errors import ApproximationWarning, warn
from safem_fenicsx.fields import AnyField, CountField, Field, negative_mass
from safem_fenicsx.model import Frame, Network, System
from safem_fenicsx.results._absorbed import Absorbed
from safem_fenicsx.results._density import Density, joint_of
from safem_fenicsx.results._diagnostics import Diagnostics, Trust
from safem_fenicsx.results._joint import Joint
from safem_fenicsx.results._kinds import distribution_of, sized
from safem_fenicsx.results.trust import judge
from safem_fenicsx.sampling import Samples


def make_density(
    network: Network,
    system: System,
    function: AnyField,
    diagnostics: Diagnostics,
    comm: MPI.Intracomm,
    *,
    samples: Samples | None = None,
    time: float | None = None,
    absorbed: float = 0.0,
    place: Absorbed | None = None,
    moments: tuple[np.ndarray, np.ndarray] | None = None,
    extinction_rate: float | None = None,
    wells: float | None = None,
    exits: float | None = None,
    unjudged: str | None = None,
    trust: Trust | None = None,
    quiet: bool = False,
) -> Density:
    """The result of a solve, with its moments, negative mass and trust judgement. Not collective.

    Args:
        network: The model.
        system: Its reduction, whose coordinates are the function's.
        function: The signed solution. Any positive multiple gives the same result.
        diagnostics: All but ``negative_mass``, ``states`` and ``trust``.
        comm: The ranks that hold the result.
        samples: The runs. Those of a stationary density are compared with its moments.
        time: The time of a density that is not stationary.
        absorbed: The probability that has left the mesh.
        place: Where that lies, as far as is known.
        moments: The mean (d,) and covariance (d, d) of the coordinates, in place of the field's.
        extinction_rate: That of a quasi-stationary density.
        wells: ``Trust.wells``.
        exits: For a quasi-stationary density, the L1 error that the edges of its exits cause.
        unjudged: ``Trust.unjudged``.
        trust: A judgement to use as it stands. Without one, that of layers is left open.
        quiet: Record ``diagnostics.trust.warning`` without issuing it.
    """
    living, place = distribution_of(function), place if absorbed else None
    moments = living.moments() if moments is None else moments
    joint = Joint.of(living, Frame.of(system), moments=moments, absorbed=absorbed, place=place)
    if trust is None and isinstance(function, Field):
        trust = judge(
            system,
            living.as_field(),
            *moments,
            samples=samples if time is None else None,
            error=diagnostics.error_estimate,
            time=time,
            wells=wells,
            exits=exits,
            unjudged=unjudged,
        )
    elif trust is None and isinstance(function, CountField):
        trust = Trust(jumps=0.0, wells=wells, unjudged=unjudged, exact=True)
    elif trust is None:
        left_open = unjudged or "the jumps of the continuous species"
        trust = Trust(jumps=exits or 0.0, wells=wells, unjudged=left_open)
    kept = diagnostics.warnings
    if diagnostics.trust is not None:  # those of another density, such as an earlier time's
        kept = tuple(message for message in kept if message != diagnostics.trust.warning)
    diagnostics = dataclasses.replace(
        sized(diagnostics, function),
        negative_mass=(1 - absorbed) * negative_mass(function),
        discrete=joint.discrete(system.species),
        trust=trust,
        warnings=(*kept, trust.warning) if trust.warning else kept,
    )
    if trust.warning and not quiet:
        warn(trust.warning, ApproximationWarning)
    return Density(
        network=network,
        diagnostics=diagnostics,
        samples=samples,
        time=None if time is None else float(time),
        extinction_rate=extinction_rate,
        _joint=joint,
        _comm=comm,
        _reduced=system,
    )


def field_of(density: Density) -> AnyField:
    """The signed function that a density was made from, for an analysis that goes on from it."""
    return joint_of(density).living.field
