"""One reaction: its equation, and its rate constant or its propensity."""

import functools
import math
import re
from collections.abc import Iterator, Mapping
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
_NOTHING = ("", "0", "∅", "Ø", "ø", "⌀")


@dataclass(frozen=True)
class Reaction:
    """A reaction with either a mass-action rate constant or a propensity of its own.

    Attributes:
        equation: Such as ``"2 X + Y -> 3 X"``, ``"-> X"`` or ``"E + S <-> C"``. A count may be
            a formula in parameters, in braces: ``"-> {burst} X"``.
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
        return MappingProxyType(dict(parse_equation(self.equation)[1]))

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
    """The laws and the stoichiometries."""
    return [*laws_of(reaction), *reaction.reactants.values(), *reaction.products.values()]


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
    """The reactants, the products and whether the reaction is reversible."""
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
    return (right, left, False) if arrow[3] else (left, right, bool(arrow[1]))


def _side(side: str, formulas: Iterator[str], text: str) -> WrittenSide:
    if side.strip() in _NOTHING:
        return ()
    counts: dict[str, int | str] = {}
    for term in map(str.strip, side.split("+")):
        match = _TERM.fullmatch(term) if len(term) < 1000 else None
        if not term:
            _refuse(text, "a + has no species beside it")
        if match is None:
            _refuse(text, f"{quoted(term)} is not a species with an optional count before it")
        name, written = checked_name(match[2], "species"), match[1] or "1"
        count: int | str
        if written == "{}":
            count = next(formulas).strip()
            parse_formula(count)
        elif "/" in written or (not float(written).is_integer() and float(written) < math.inf):
            raise fractional(text, term)
        elif 1 <= float(written) <= MAX_STOICHIOMETRY:
            count = int(float(written))
        else:
            _refuse(text, f"the count of {name} must lie between 1 and {MAX_STOICHIOMETRY}")
        before = counts.get(name, 0)
        if isinstance(before, int) and isinstance(count, int):
            counts[name] = before + count
        else:
            counts[name] = f"({before}) + ({count})" if before else count
    return tuple(counts.items())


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
