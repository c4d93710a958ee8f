"""The times at which a file's events act, where their triggers fix those in advance."""

import itertools

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model._names import listed
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._expression import ONE, TIME_LEAF, ZERO, Tree, quotient, total
from safem_fenicsx.model.formulas._simplify import simplified
from safem_fenicsx.model.sbml._document import SourceEvent
from safem_fenicsx.model.sbml._net_rates import Context

_SIDES = {">": 1, ">=": 1, "<": -1, "<=": -1, "==": 0}


def set_times(context: Context) -> list[tuple[Tree, SourceEvent]]:
    """The events that fire, each with its time as a formula. Any other kind is refused by name."""
    events = context.source.events
    if triggered := [event.name for event in events if _species_in(context, event.trigger)]:
        raise ModelError(
            f"The model has events that a species triggers ({listed(triggered)}), and only events "
            "at set times can be followed. Remove them, or use first_passage for the time until "
            "the trigger is met."
        )
    changed = {name for event in events for name in event.values}
    timed = [(time, event) for event in events if (time := _time(context, event, changed))]
    for (first, one), (second, other) in itertools.combinations(timed, 2):
        together = _value(context, first) == _value(context, second)
        if together and (_hinges_on(context, one, other) or _hinges_on(context, other, one)):
            raise ModelError(
                f"The events {one.name} and {other.name} act at the same time, and their order "
                "matters. Merge them into one."
            )
    return timed


def _time(context: Context, event: SourceEvent, changed: set[str]) -> Tree | None:
    """None if it never fires."""
    delay = event.delay or ZERO
    if _species_in(context, delay) or changed & _read(context, event.trigger, delay):
        raise _unknown_time(event, "depends on a value that changes as the model runs")
    bounds = [_bound(context, event, part) for part in _conjuncts(context, event.trigger)]
    rising = [(time, strict) for time, side, strict in bounds if side >= 0]
    ends = [(_value(context, time), strict) for time, side, strict in bounds if side < 0]
    time, strict = max(rising or [(ZERO, False)], key=lambda each: _value(context, each[0]))
    fired = _value(context, time)
    if fired < 0 or (fired == 0 and not strict):  # it holds from the very start
        if not event.fires_at_once:
            warn(
                f"The event {event.name} never acts, since its trigger holds from the very start. "
                "To have it act at time 0, write the trigger as time > 0."
            )
            return None
        time = ZERO
    if any(max(fired, 0.0) > end or (fired == end and (strict or own)) for end, own in ends):
        return None
    if event.delay is None:
        return time
    passing = ends or any(side == 0 for _, side, _ in bounds)
    stale = any(map(context.varies, map(context.written_out, event.values.values())))
    stale |= bool(changed & _read(context, *event.values.values()))
    if (passing and not event.persistent) or (stale and event.looks_back):
        raise ModelError(
            f"The event {event.name} has a delay, and depends on what happens during it. Add the "
            "delay to the time of its trigger instead."
        )
    return total(time, _at(context.written_out(delay), time))


def _conjuncts(context: Context, trigger: Tree) -> list[Tree]:
    tree = context.written_out(trigger)
    if tree[0] == "piecewise" and tree[1::2] == (ONE, ZERO):  # a condition that counts as a number
        tree = tree[2]
    if tree[0] == "and":
        return [part for branch in tree[1:] for part in _conjuncts(context, branch)]
    return [tree]


def _bound(context: Context, event: SourceEvent, comparison: Tree) -> tuple[Tree, int, bool]:
    """A time; whether a comparison holds after (1), before (-1) or at it; and if only strictly."""
    if comparison[0] not in _SIDES:
        raise _unknown_time(event, "is not one comparison of the time, nor several joined by and")
    kind, left, right = comparison
    gap = total(left, ("neg", right))
    slope = simplified(total(_at(gap, ONE), ("neg", _at(gap, ZERO))))
    linear = _expression.polynomial_degree(_at(gap, ("state", 0))) == 1
    if not (linear and abs(rate := _value(context, slope)) > 0):
        raise _unknown_time(event, "is not a comparison of the time with a set value")
    time = simplified(quotient(("neg", _at(gap, ZERO)), slope))
    return time, _SIDES[kind] * (1 if rate > 0 else -1), kind in ("<", ">")


def _unknown_time(event: SourceEvent, cause: str) -> ModelError:
    return ModelError(
        f"The trigger of the event {event.name} {cause}. Only events at set times can be "
        "followed. Write one for each time, with a trigger such as time >= 5."
    )


def _at(tree: Tree, time: Tree) -> Tree:
    return _expression.substitute(tree, lambda leaf: time if leaf == TIME_LEAF else leaf)


def _value(context: Context, tree: Tree) -> float:
    return float(evaluate(tree, context.values))


def _species_in(context: Context, tree: Tree) -> bool:
    return not context.varying.isdisjoint(_read(context, tree))


def _read(context: Context, *trees: Tree) -> set[str]:
    """The names whose current values the trees depend on, through rules and compartments too."""
    source, read = context.source, set[str]()
    waiting = [name for tree in trees for name in _expression.names(tree)]
    while waiting:
        if (name := waiting.pop()) not in read:
            read.add(name)
            waiting += _expression.names(source.rules.get(name, ZERO))
            if name in source.species and (compartment := source.species[name].compartment):
                waiting.append(compartment)
    return read


def _hinges_on(context: Context, one: SourceEvent, other: SourceEvent) -> bool:
    own = (("name", name) for name in one.values)
    return not _read(context, *own, *one.values.values()).isdisjoint(other.values)
