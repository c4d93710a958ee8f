"""Reactions that make a random number of molecules at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from safem_fenicsx.model._burst_sizes import TAIL
from safem_fenicsx.model._channels import Channel, Geometric, StandIn


@dataclass(frozen=True, eq=False)
class Burst:
    """A reaction whose jump is ``first + n * step``, with n = 0, 1, 2, ... geometric.

    Among a system's reactions it appears as a few of fixed size, whose jumps have the same first
    moments. The mean field and the Fokker-Planck equation need no more. Whatever counts molecules
    leaves those out, and uses this record. A burst stops short of a wall that it would pass.

    Attributes:
        stand_ins: Those reactions, from the smallest to the largest.
        share: The sum of their propensities, over that of the burst.
        first: (d,) the jump if n is zero. It never lowers the burst's species: sizes that do not
            make up for what the reaction takes are reactions of their own, which a wall may block.
        step: (d,) what each molecule of the burst adds. No conservation law holds its species,
            so this is one along that coordinate, and no oblique wall is in its way.
        mean: That of n.
    """

    stand_ins: tuple[int, ...]
    share: float
    first: np.ndarray
    step: np.ndarray
    mean: float

    @property
    def tail(self) -> tuple[int, ...]:
        """The stand-ins that share the chance of all sizes from theirs on. The rest are exact."""
        return self.stand_ins[-TAIL:]


def bursts_of(
    channels: Sequence[Channel], coordinates: tuple[str, ...], jumps: np.ndarray
) -> tuple[Burst, ...]:
    """The bursts that the channels, with these jumps (m, d), stand in for.

    One that can never change the coordinates, such as that of a product set aside, is left out.
    Its stand-ins are then exact.
    """
    groups: dict[Geometric, dict[int, StandIn]] = defaultdict(dict)
    for k, channel in enumerate(channels):
        if channel.stand_in:
            groups[channel.stand_in.burst][k] = channel.stand_in
    bursts = []
    for drawn, members in groups.items():
        step = np.array([name == drawn.species for name in coordinates], dtype=jumps.dtype)
        k = min(members)
        empty = jumps[k] - members[k].size * step
        taken = max(-int(empty @ step), 0)
        rising = {k: member.chance for k, member in members.items() if member.size >= taken}
        if len(rising) > 1 and step.any() and (chance := sum(rising.values())) > 0:
            # A burst of at least some size exceeds it by another such burst.
            share = chance / (drawn.mean / (1 + drawn.mean)) ** taken
            bursts.append(Burst(tuple(rising), share, empty + taken * step, step, drawn.mean))
    return tuple(bursts)


def bursts_among(bursts: Sequence[Burst], reactions: Sequence[int]) -> tuple[Burst, ...]:
    """Those whose stand-ins are all among these reactions, numbered by their places there."""
    place = {int(k): i for i, k in enumerate(reactions)}
    return tuple(
        replace(burst, stand_ins=tuple(place[k] for k in burst.stand_ins))
        for burst in bursts
        if all(k in place for k in burst.stand_ins)
    )
