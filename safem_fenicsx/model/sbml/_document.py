"""What a model file says, in the file's own units and free of libSBML's objects."""

from dataclasses import dataclass

from safem_fenicsx.model.formulas._expression import Tree


@dataclass(frozen=True)
class SourceSpecies:
    """A species.

    Attributes:
        compartment: The compartment that divides its amount in formulas; None if formulas read
            the amount itself.
        held: Whether it is a boundary or a constant species.
        molecules_per_unit: According to its declared unit; None if that is a mass or the like.
        unit: The declared unit, for messages.
        conversion: The parameter that turns a reaction's extent into its amount, if any.
        scale: Further factors that turn its symbol into an amount in that unit.
    """

    compartment: str | None
    held: bool
    molecules_per_unit: float | None
    unit: str
    conversion: str | None
    scale: tuple[Tree, ...] = ()


@dataclass(frozen=True)
class SourceReaction:
    """A reaction. Its law is a net rate, in amounts per unit time."""

    name: str
    reactants: tuple[tuple[str, Tree], ...]
    products: tuple[tuple[str, Tree], ...]
    law: Tree
    flagged_reversible: bool


@dataclass(frozen=True)
class SourceEvent:
    """An event, whose formulas are in the file's own units.

    Attributes:
        name: Its id, or its place in the file.
        trigger: The condition whose turning true fires it.
        delay: The time from then until it acts, if there is any.
        values: The new value of each name that it sets.
        fires_at_once: Whether a trigger that holds at the very start fires it.
        looks_back: Whether the values are worked out when it is fired, and not when it acts.
        persistent: Whether it acts even if the trigger has turned false by then.
    """

    name: str
    trigger: Tree
    delay: Tree | None
    values: dict[str, Tree]
    fires_at_once: bool
    looks_back: bool
    persistent: bool


@dataclass(frozen=True)
class Source:
    """A whole model.

    Attributes:
        name: Its title.
        species: The species, in the file's order.
        compartments: The names of the compartments.
        starts: The starting value of each name that has one and no rule. Names in these
            formulas mean starting values too.
        unset: Parameters that have neither a finite value nor a rule.
        rules: Formulas that hold at all times; among them each reaction rate that is read.
        reactions: The reactions.
        guessed: The stoichiometries that are unset and taken as 1: each one's place in words,
            and its name, which may be empty.
        events: The events.
    """

    name: str | None
    species: dict[str, SourceSpecies]
    compartments: frozenset[str]
    starts: dict[str, Tree]
    unset: tuple[str, ...]
    rules: dict[str, Tree]
    reactions: tuple[SourceReaction, ...]
    guessed: dict[str, str]
    events: tuple[SourceEvent, ...] = ()
