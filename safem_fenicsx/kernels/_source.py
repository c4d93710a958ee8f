"""Numba source for one network: its propensities, and Gillespie's loop around them.

The source is built from the nodes of the laws, which hold none of the user's names, and it takes
constants, jumps and walls as arguments. So it depends on the structure of the laws alone.
"""

import functools

from safem_fenicsx.model import Tree, contains, literal, subtrees

Laws = tuple[Tree, ...]
Supports = tuple[tuple[Tree, ...], ...]

_FUNCTIONS = {
    "abs": "abs({})",
    "floor": "np.floor({})",
    "ceil": "np.ceil({})",
    "not": "not {}",
    "neg": "-{}",
    "inv": "1.0 / {}",
    **{
        f: f"math.{f}({{}})"
        for f in "exp log sqrt sin cos tan sinh cosh tanh asin acos atan".split()
    },
}
_OPERATORS = {"and": "&", "or": "|"}

_MOST_SELECTED = 8  # reactions times coordinates

_HEADER = """\
import math

import numpy as np

from safem_fenicsx.kernels._compile import select
from safem_fenicsx.kernels._kinetics import power
from safem_fenicsx.kernels._random import STRIDE, exponential, scramble

"""

_RATES = """
def rates(x0, x1, x2, t, constants, out):
    {body}
"""

# A law that jumps would make trajectories chatter at the jump. Only its values at whole states
# have a meaning, so between those it is interpolated.
_INTERPOLATED_RATES = """
def rates(y0, y1, y2, t, constants, out):
    {constants}
    for k in range({count}):
        out[k] = 0.0
    for corner in range({corners}):
        x0 = np.floor(y0) + (corner & 1)
        x1 = np.floor(y1) + (corner >> 1 & 1)
        x2 = np.floor(y2) + (corner >> 2)
        weight = (1 - abs(x0 - y0)) * (1 - abs(x1 - y1)) * (1 - abs(x2 - y2))
        if weight != 0:
            {body}
"""

# The contract is that of every sampler: see ``_kinetics``. A wait that passes a sample time is
# drawn afresh from there, which is exact because waits have no memory.
_GILLESPIE = """
def advance(kinetics, run, stream, times, out, done, budget):
    constants, jumps, walls = kinetics.constants, kinetics.jumps, kinetics.walls
    oblique = kinetics.oblique
    {constants}
    {load}
    {jumps}
    clock, state, events, failed = run[3, 0], stream[0], 0, False
    while done < len(times) and events < budget and not failed:
        end = times[done]
        t = 0.5 * (end + (times[done - 1] if done else clock))
        while events < budget:
            {laws}
            if not total < math.inf:
                failed = True
                break
            wait, state = exponential(state)
            clock += wait / total
            events += 1
            if not clock < end:
                clock = end
                {record}
                done += 1
                run[3, 2] -= 1
                break
            state += STRIDE
            mark = scramble(state)[0] * total
            {propose}
            # Inside the extremes so far, only an oblique wall can be in the way.
            outside = {outside}
            if outside | (oblique > 0):
                w = len(walls) - 1 if outside else oblique - 1
                while w >= 0 and {height} + walls[w, 3] >= -1e-9:
                    w -= 1
                if w >= 0:
                    continue
                {widen}
            {accept}
    {save}
    run[3, 0], stream[0] = clock, state
    run[3, 2] += events
    return done, failed
"""


@functools.lru_cache(maxsize=256)
def rates_source(laws: Laws, supports: Supports, dimension: int) -> str:
    """A module whose ``rates`` writes the propensities at one state to an array."""
    program = _Program(laws, supports)
    steps = ("piecewise", "floor", "ceil")
    if any(node[0] in steps and contains(node, "state") for law in laws for node in subtrees(law)):
        sums = [f"out[{k}] += weight * {name}" for k, name in enumerate(program.propensities)]
        return _HEADER + _INTERPOLATED_RATES.format(
            constants="\n    ".join(program.constants),
            count=len(laws),
            corners=2**dimension,
            body=("\n" + 12 * " ").join(program.lines + sums),
        )
    body = [*program.constants, *program.lines]
    body += [f"out[{k}] = {name}" for k, name in enumerate(program.propensities)]
    return _HEADER + _RATES.format(body="\n    ".join(body))


@functools.lru_cache(maxsize=256)
def gillespie_source(
    laws: Laws, supports: Supports, dimension: int, plain: tuple[bool, ...]
) -> str:
    """A module whose ``advance`` is Gillespie's direct method for these laws.

    ``plain`` marks the laws that equal their propensity at every whole state within the walls.
    """
    program = _Program(laws, supports, plain)
    first, *others = program.propensities
    sums = [f"s0 = {first}", *(f"s{k + 1} = s{k} + {name}" for k, name in enumerate(others))]

    # Neither way of choosing the reaction has a branch for the processor to mispredict. Selecting
    # among the next states is the quicker while they fit in registers.
    if len(laws) * dimension <= _MOST_SELECTED:
        jumps = "; ".join(f"jump{k}_# = jumps[{k}, #]" for k in range(len(laws)))
        choice, proposal = "", f"y# = {_selection(0, len(laws))}"
    else:
        passed = [f"np.int64(mark >= s{k})" for k in range(len(others))]
        choice, proposal = f"k = np.uint64({_balanced_sum(passed)}); ", "y# = x# + jumps[k, #]"
        jumps = "pass"

    def each_axis(template: str, separator: str = "; ") -> str:
        return separator.join(template.replace("#", str(i)) for i in range(dimension))

    return _HEADER + _GILLESPIE.format(
        constants="\n    ".join(program.constants),
        load=each_axis("x# = run[0, #]; low# = run[1, #]; high# = run[2, #]"),
        laws=("\n" + 12 * " ").join([*program.lines, *sums, f"total = s{len(others)}"]),
        record=each_axis("out[done, #] = x#"),
        jumps=each_axis(jumps),
        propose=choice + each_axis(proposal),
        outside=each_axis("(y# < low#) | (y# > high#)", " | "),
        height=each_axis("walls[w, #] * y#", " + "),
        widen=each_axis(
            "low# = select(y# < low#, y#, low#); high# = select(y# > high#, y#, high#)"
        ),
        accept=each_axis("x# = y#"),
        save=each_axis("run[0, #] = x#; run[1, #] = low#; run[2, #] = high#"),
    )


def _selection(first: int, stop: int) -> str:
    if stop - first == 1:
        return f"x# + jump{first}_#"
    middle = (first + stop) // 2
    return f"select(mark < s{middle - 1}, {_selection(first, middle)}, {_selection(middle, stop)})"


def _balanced_sum(terms: list[str]) -> str:
    if len(terms) < 2:
        return terms[0] if terms else "0"
    middle = len(terms) // 2
    return f"({_balanced_sum(terms[:middle])} + {_balanced_sum(terms[middle:])})"


class _Program:
    """Straight-line code for the propensities, one assignment for each distinct subexpression."""

    def __init__(self, laws: Laws, supports: Supports, plain: tuple[bool, ...] = ()) -> None:
        self.constants: list[str] = []
        self.lines: list[str] = []
        self._names: dict[Tree, str] = {("state", i): f"x{i}" for i in range(3)} | {("time",): "t"}
        self.propensities = []
        for k, (law, support) in enumerate(zip(laws, supports, strict=True)):
            value = self._name(law)
            if plain and plain[k]:
                self.propensities.append(value)
                continue
            # A law that is not a number stays so, for the sampler to report.
            value = self._assign(f"select({value} < 0.0, 0.0, {value})")
            if support:
                runs = " & ".join(f"({self._name(bound)} >= 0.0)" for bound in support)
                value = self._assign(f"select({runs}, {value}, 0.0)")
            self.propensities.append(value)

    def _assign(self, code: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {code}")
        return f"v{len(self.lines) - 1}"

    def _name(self, node: Tree) -> str:
        if node not in self._names:
            if node[0] == "constant":
                self.constants.append(f"c{node[1]} = constants[{node[1]}]")
                self._names[node] = f"c{node[1]}"
            elif (value := literal(node)) is not None:
                return f"({repr(value).replace('inf', 'math.inf').replace('nan', 'math.nan')})"
            else:
                self._names[node] = self._assign(self._code(node))
        return self._names[node]

    def _code(self, node: Tree) -> str:
        kind, arguments = node[0], [self._name(argument) for argument in node[1:]]
        if kind == "piecewise":
            value = arguments[-1]
            for piece, condition in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
                value = self._assign(f"select({condition}, {piece}, {value})")
            return value
        if kind == "^":
            exponent = literal(node[2]) or 0.0
            if exponent.is_integer() and 0 < abs(exponent) <= 8:
                repeated = " * ".join(arguments[:1] * abs(int(exponent)))
                return repeated if exponent > 0 else f"1.0 / ({repeated})"
            return "power({}, {})".format(*arguments)
        if kind in ("min", "max"):
            return f"{kind}({', '.join(arguments)})"
        if kind in _FUNCTIONS:
            return _FUNCTIONS[kind].format(*arguments)
        return f" {_OPERATORS.get(kind, kind)} ".join(arguments)
