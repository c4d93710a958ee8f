"""Reactions that can never fire, as after a knock-out, and the species that they leave constant."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from safem_fenicsx.model._channels import Channel, Expanded
from safem_fenicsx.model._conservation import ConservationLaw, within_span
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import TIME_LEAF, Tree

# Up to this rank elimination is quick. Beyond it every idle reaction goes, which is as correct.
_LARGEST_RANK = 12


def acting_channels(network: Expanded, unknown: Collection[str] = ()) -> list[Channel]:
    """The reactions, less the idle ones that lead where the others cannot.

    Nothing diffuses in such a direction, so it is a conservation law. Other idle reactions stay,
    so that a rate of zero changes no law and has a derivative. If nothing at all can fire, all
    stay: the start is then an absorbing state of the whole network.

    Args:
        network: The network.
        unknown: Species that may start at other counts than their initial ones.
    """
    channels = [channel for channel in network._channels if channel.change]
    idle = _idle(channels, network._scope.values, unknown)
    if len(idle) in (0, len(channels)):
        return channels
    live = [channel.change for k, channel in enumerate(channels) if k not in idle]
    harmless = within_span(live, [channels[k].change for k in idle], _LARGEST_RANK)
    return [c for k, c in enumerate(channels) if k not in idle or c.change in harmless]


def invaders(network: Expanded) -> frozenset[str]:
    """The species that stay absent only for want of a start: once present, they could multiply.

    The long run is not that of one start, so they are no constants in it.
    """
    start = network._scope.values
    channels = [channel for channel in network._channels if channel.change]
    absent = {name for name in network._varying if start["name", name] == 0}
    idle = _idle(channels, start, ()) if absent else set()
    absent -= {name for k, c in enumerate(channels) if k not in idle for name, _ in c.change}
    if not absent:
        return frozenset()
    free = {TIME_LEAF, *(("name", name) for name in network._varying if name not in absent)}
    without = {leaf: value for leaf, value in start.items() if leaf not in free}
    waiting = {k for k in idle if _known_value(channels[k].law, without) == 0}
    found = absent
    while found:  # what only a species that cannot invade would make drops out in turn
        woken = [channels[k] for k in sorted(waiting - _idle(channels, start, found))]
        growing = found & _multiplied(sorted(absent), woken)
        if growing == found:
            break
        found = growing
    return frozenset(found)


def _multiplied(species: list[str], channels: list[Channel]) -> set[str]:
    """The species that some mix of the reactions makes, while it uses up none of the others."""
    row = {name: i for i, name in enumerate(species)}
    entries = [(n, row[s], k) for k, c in enumerate(channels) for s, n in c.change if s in row]
    if not any(change > 0 for change, _, _ in entries):
        return set()
    from scipy import optimize, sparse

    count, width = len(species), len(channels)
    changes, rows, columns = zip(*entries, strict=True)
    net = sparse.coo_matrix((changes, (rows, columns)), shape=(count, width), dtype=float)
    # The unknowns are the firings, and each species' gain up to 1. Mixes add, so all reach 1 or 0.
    best = optimize.linprog(
        [0] * width + [-1] * count,
        A_ub=sparse.hstack([-net, sparse.identity(count)]),
        b_ub=[0] * count,
        bounds=[(0, None)] * width + [(0, 1)] * count,
    )
    gains = best.x[width:] if best.success else [1] * count
    return {name for name, gain in zip(species, gains, strict=True) if gain > 0.5}


def laws_from_idleness(network: Expanded) -> tuple[ConservationLaw, ...]:
    """The counts and sums that stay constant only because some reactions can never fire."""
    acting = acting_channels(network, invaders(network))
    if len(acting) == sum(bool(channel.change) for channel in network._channels):
        return ()
    anyway = network._conserved_by(network._channels)
    return tuple(law for law in network._conserved_by(acting) if law not in anyway)


def _idle(
    channels: list[Channel], start: Mapping[Tree, float], unknown: Collection[str]
) -> set[int]:
    """The reactions whose laws stay zero, whatever the time and the other reactions do."""
    known = {leaf: value for leaf, value in start.items() if leaf != TIME_LEAF}
    for name in unknown:
        known.pop(("name", name), None)
    readers = defaultdict(list)
    for k, channel in enumerate(channels):
        for name in _expression.names(channel.law):
            readers[name].append(k)
    idle = set(range(len(channels)))
    doubtful = set(idle)
    while live := {k for k in doubtful if _known_value(channels[k].law, known) != 0}:
        changed = {name for k in live for name, _ in channels[k].change if ("name", name) in known}
        for name in changed:
            del known["name", name]
        idle -= live
        doubtful = {k for name in changed for k in readers[name] if k in idle}
    return idle


def _known_value(tree: Tree, known: Mapping[Tree, float]) -> float | None:
    """The tree's value, if the leaves that are not known cannot change it."""
    kind = tree[0]
    if kind in _expression.LEAVES:
        return tree[1] if kind == "number" else known.get(tree)
    parts = [_known_value(part, known) for part in tree[1:]]
    if kind == "piecewise":
        branches = set()
        for value, holds in zip(parts[::2], (*parts[1::2], 1.0), strict=True):
            if holds != 0:
                branches.add(value)
            if holds:
                break
        return branches.pop() if len(branches) == 1 else None
    given = [value for value in parts if value is not None]
    if len(given) == len(parts):
        return float(evaluate((kind, *(("number", value) for value in given)), {}))
    if kind == "or":
        return 1.0 if any(given) else None
    # The least of zero and a count is zero too, since no count is negative.
    counts = all(part[0] == "name" for part, n in zip(tree[1:], parts, strict=True) if n is None)
    if kind in ("*", "and") or (kind == "min" and counts and min(given, default=0) >= 0):
        return 0.0 if 0 in given and all(map(math.isfinite, given)) else None
    return None
