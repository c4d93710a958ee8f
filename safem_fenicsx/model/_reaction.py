"""One reaction: its equation, and its rate constant or its propensity."""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from types import MappingProxyType
from typing import NoReturn

from safem_fenicsx._errors import ModelError
from safem_fenicsx.model._names import NAME, checked_name, checked_number, quoted
from safem_fenicsx.model.formulas._parser import MAX_LENGTH, parse_formula

Value = float | str
Side = tuple[tuple[str, int], ...]
WrittenSide = tuple[tuple[str, int | str], ...]

MAX_STOICHIOMETRY = 1_000_000

_ARROW = re.compile(r"(<(?:-{1,3}|={1,3})>|[⇌⇋⇄⇆↔⟷⇔])|((?:-{1,3}|={1,3})>|[→⟶⇒])|(<-{1,3}|[←⟵])")
_COUNT = r"[0-9]+(?:\.[0-9]*)?|\.[0-9]+|[0-9]+/[0-9]+|\{\}"
_TERM = re.compile(rf"(?:({_COUNT})\s*(?:[*·]\s*)?)?({NAME.pattern})")
_BRACES = re.compile(r"\{([^{}]*)\}")
_BURST = re.compile(r"geometric\s*\((.*)\)", re.DOTALL)
_DRAW = re.compile(
    r"\b(geo(?:m|metric)?|poisson|bernoulli|\w*binom(?:ial)?|exponential|gamma|\w*normal|uniform)"
    r"\s*\(",
    re.IGNORECASE,
)
_NOTHING = ("", "0", "∅", "Ø", "ø", "⌀")


@dataclass(frozen=True)
class Reaction:
    """A reaction with either a mass-action rate constant or a propensity of its own.

    Attributes:
        equation: Such as ``"2 X + Y -> 3 X"``, ``"-> X"`` or ``"E + S <-> C"``. A count may be
            a formula in parameters, in braces: ``"-> {n} X"``. One product may come in a burst
            of 0, 1, 2, ... molecules, of mean b: ``"G -> G + {geometric(b)} P"``.
        rate: The mass-action constant k, a number or a formula in parameters. At order n in
            volume V the propensity is k V^(1-n) times x(x-1)... for each reactant. A reversible
            equation takes a (forward, backward) pair.
        propensity: Events per unit time, as a formula in molecule counts and parameters. A
            reversible equation takes a (forward, backward) pair.
        name: What messages call the reaction, besides its equation.
    """

    equation: str
    rate: Value | tuple[Value, Value] | None = None
    _: KW_ONLY
    propensity: Value | tuple[Value, Value] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.equation, str):
            raise ModelError(
                f"An equation is a text such as 'A -> B', not {quoted(self.equation)}."
            )
        if not isinstance(self.name, str | None):
            raise ModelError(f"A reaction's name must be a text, not {quoted(self.name)}.")
        where = f"Reaction {quoted(self.label)}"
        if (self.rate is None) == (self.propensity is None):
            raise ModelError(
                f"{where} needs exactly one of rate= (a mass-action constant) and propensity= "
                "(a formula in molecule counts)."
            )
        kind = "propensity" if self.rate is None else "rate"
        given = getattr(self, kind)
        values = tuple(given) if isinstance(given, tuple | list) else (given,)
        if self.reversible and len(values) != 2:
            raise ModelError(
                f"{where} is reversible, so give it {kind}=(forward, backward). The noise depends "
                "on both directions, not on their difference."
            )
        if not self.reversible and len(values) != 1:
            raise ModelError(f"{where} runs one way. Give it one {kind}, or write it with <->.")
        values = tuple(_checked_law(value, kind, self.label) for value in values)
        object.__setattr__(self, kind, values if self.reversible else values[0])

    @property
    def reactants(self) -> Mapping[str, int | str]:
        """How many molecules of each species the forward reaction takes."""
        return MappingProxyType(dict(parse_equation(self.equation)[0]))

    @property
    def products(self) -> Mapping[str, int | str]:
        """How many molecules of each species the forward reaction gives."""
        return MappingProxyType(_added_up(parse_equation(self.equation)[1]))

    @property
    def reversible(self) -> bool:
        """Whether the equation runs both ways."""
        return parse_equation(self.equation)[2]

    @property
    def label(self) -> str:
        """The name, if any, and the equation in its standard spelling."""
        return labelled(self.name, format_equation(*parse_equation(self.equation)))

    def __str__(self) -> str:
        return self.label


def _checked_law(value: object, kind: str, label: str) -> Value:
    if isinstance(value, str):
        parse_formula(value)
        return value
    what = f"The {kind} of {quoted(label)}"
    if callable(value):
        raise ModelError(f"{what} is a Python function. Give it as a text, such as 'k * X'.")
    constant = checked_number(value, what)
    if constant < 0:
        raise ModelError(f"{what} is negative ({constant:g}). Give a value of zero or more.")
    return constant


def laws_of(reaction: Reaction) -> tuple[Value, ...]:
    """The rate or the propensity of each direction."""
    given = reaction.propensity if reaction.rate is None else reaction.rate
    assert given is not None
    return given if isinstance(given, tuple) else (given,)


def formulas_of(reaction: Reaction) -> list[Value]:
    """The laws, the stoichiometries, and the mean of a burst."""
    left, right, _ = parse_equation(reaction.equation)
    return [*laws_of(reaction), *(burst_mean(count) or count for _, count in (*left, *right))]


def burst_mean(count: int | str) -> str | None:
    """The formula for the mean, if the count is that of a burst."""
    match = _BURST.fullmatch(count) if isinstance(count, str) else None
    return match[1] if match else None


def has_burst(reaction: Reaction) -> bool:
    """Whether it makes a random number of molecules."""
    return any(burst_mean(count) for _, count in parse_equation(reaction.equation)[1])


def labelled(name: str | None, equation: str) -> str:
    """An equation with its reaction's name in front."""
    return f"{name}: {equation}" if name else equation


def format_equation(reactants: WrittenSide, products: WrittenSide, reversible: bool = False) -> str:
    """The standard spelling of an equation."""
    left, right = (
        " + ".join(_term(name, count) for name, count in side) or "0"
        for side in (reactants, products)
    )
    return f"{left} {'<->' if reversible else '->'} {right}"


def _term(name: str, count: int | str) -> str:
    if isinstance(count, str):
        return f"{{{count}}} {name}"
    return name if count == 1 else f"{count} {name}"


@functools.lru_cache(maxsize=4096)
def parse_equation(text: str) -> tuple[WrittenSide, WrittenSide, bool]:
    """The reactants, the products and whether the reaction is reversible.

    A burst is a term of its own, even if its species has a fixed count too.
    """
    if len(text) > MAX_LENGTH:
        _refuse(text, f"it is longer than {MAX_LENGTH} characters")
    # Formulas for counts are set aside, so that their signs are not taken for the equation's.
    formulas = iter(_BRACES.findall(text))
    plain = _BRACES.sub("{}", text)
    arrows = list(_ARROW.finditer(plain))
    if len(arrows) != 1:
        _refuse(text, "it needs exactly one arrow, -> or <->")
    (arrow,) = arrows
    left = _side(plain[: arrow.start()], formulas, text)
    right = _side(plain[arrow.end() :], formulas, text)
    if not left and not right:
        _refuse(text, "both sides are empty")
    left, right = (right, left) if arrow[3] else (left, right)
    _check_bursts(left, right, bool(arrow[1]), text)
    return left, right, bool(arrow[1])


def _check_bursts(left: WrittenSide, right: WrittenSide, reversible: bool, text: str) -> None:
    taken, made = (sum(bool(burst_mean(count)) for _, count in side) for side in (left, right))
    if reversible and taken + made:
        fault = "is reversible, but a burst cannot be undone. Write each direction as a reaction"
    elif taken:
        fault = "has a burst among its reactants. Give those fixed counts; only a product may vary"
    elif made > 1:
        fault = "has more than one burst. Give each burst a reaction of its own"
    else:
        return
    raise ModelError(f"Reaction {quoted(text)} {fault}.")


def _side(side: str, formulas: Iterator[str], text: str) -> WrittenSide:
    if side.strip() in _NOTHING:
        return ()
    terms: list[tuple[str, int | str]] = []
    for term in map(str.strip, side.split("+")):
        match = _TERM.fullmatch(term) if len(term) < 1000 else None
        if not term:
            _refuse(text, "a + has no species beside it")
        if match is None and _DRAW.search(term):
            raise _unknown_draw(text)
        if match is None:
            _refuse(text, f"{quoted(term)} is not a species with an optional count before it")
        name, written = checked_name(match[2], "species"), match[1] or "1"
        count: int | str
        if written == "{}":
            count = _checked_count(next(formulas).strip(), text)
        elif "/" in written or (not float(written).is_integer() and float(written) < math.inf):
            raise fractional(text, term)
        elif 1 <= float(written) <= MAX_STOICHIOMETRY:
            count = int(float(written))
        else:
            _refuse(text, f"the count of {name} must lie between 1 and {MAX_STOICHIOMETRY}")
        terms.append((name, count))
    bursts = [term for term in terms if burst_mean(term[1])]
    counts = _added_up(term for term in terms if term not in bursts)
    order = list(dict(terms))
    return tuple(sorted([*counts.items(), *bursts], key=lambda term: order.index(term[0])))


def _checked_count(formula: str, text: str) -> str:
    """What stands in braces, if it is a formula or a burst."""
    mean = burst_mean(formula)
    if _DRAW.search(mean or formula):
        raise _unknown_draw(text)
    try:
        parse_formula(mean or formula)
    except ModelError as error:
        if mean is None:
            raise
        raise _unknown_draw(text, f" {error}") from None
    return formula


def _unknown_draw(text: str, detail: str = "") -> ModelError:
    return ModelError(
        f"Cannot read the random count in {quoted(text)}. The only one is a geometric burst, "
        "alone in its braces and given by its mean, as in '-> {geometric(b)} P'. For at least one "
        f"molecule, write '-> P + {{geometric(b)}} P'.{detail}"
    )


def _added_up(terms: Iterable[tuple[str, int | str]]) -> dict[str, int | str]:
    counts: dict[str, int | str] = {}
    for name, count in terms:
        before = counts.get(name, 0)
        if isinstance(before, int) and isinstance(count, int):
            counts[name] = before + count
        else:
            counts[name] = f"({before}) + ({count})" if before else count
    return counts


def fractional(label: str, term: str) -> ModelError:
    """The refusal of a stoichiometry that is not a whole number."""
    return ModelError(
        f"Reaction {quoted(label)} has a fractional stoichiometry ({term[:80]}), but molecules "
        "react in whole numbers. Rewrite it as reactions with whole counts."
    )


def _refuse(text: str, reason: str) -> NoReturn:
    raise ModelError(
        f"Cannot read the equation {quoted(text)}: {reason}. Write it like '2 X + Y -> 3 X', "
        "'-> X' or 'A <-> B'."
    )
