"""Reading SBML through libSBML, and refusing what a jump process cannot express."""

import collections
import functools
import math

import libsbml

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model._names import listed, quoted, suggestion
from safem_fenicsx.model._network import MAX_REACTIONS
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._expression import ONE, ZERO, Tree, number, product, quotient
from safem_fenicsx.model.sbml._antimony import Releases
from safem_fenicsx.model.sbml._document import Source, SourceEvent, SourceReaction, SourceSpecies
from safem_fenicsx.model.sbml._input import IGNORED_PACKAGES
from safem_fenicsx.model.sbml._mathml import MathReader, literal_value
from safem_fenicsx.model.sbml._units import own_avogadro, rate_factor, size_factor, substance_unit

# Packages that may be marked as required and yet leave the reactions' meaning alone.
_HARMLESS_PACKAGES = ("comp", "distrib", "l3v2extendedmath", *IGNORED_PACKAGES)
# libSBML's numbers for faults in notes, annotations, metaids and ontology terms.
_COSMETIC_ERRORS = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806)}
_MOST_SUBMODELS = 200
# Releases of Antimony: the first in which a substanceOnly start is an amount, and those that
# divide such a species' concentration by its compartment when they write it.
_AMOUNTS_SINCE, _MISWRITERS = (3, 1), ((3, 1),)


def read_sbml(text: str, antimony: Releases | None = None) -> Source:
    """The model in an SBML document, which may have come through those releases of Antimony."""
    document = libsbml.readSBMLFromString(text)
    _require_valid(document)
    _flatten(document)
    model = document.getModel()
    reader = MathReader(model)
    _require_jump_process(model)
    _require_unique_names(model)
    if antimony:
        _restate_antimony_starts(model, antimony)

    values = {c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.compartments}
    values |= {p.getId(): _value(p) for p in model.parameters}
    reactions = tuple(_reaction(reaction, model, reader, values) for reaction in model.reactions)
    starts = {name: number(value) for name, value in values.items() if math.isfinite(value)}
    starts |= {s.getId(): _start(s, model) for s in model.species}
    known = {*values, *starts}
    for assignment in model.getListOfInitialAssignments():
        if assignment.isSetMath():
            name = _target(assignment.getSymbol(), known)
            starts[name] = reader.read(assignment.getMath(), f"the initial assignment of {name}")
    rules = {
        _target(rule.getVariable(), known): reader.read(
            rule.getMath(), f"the rule for {rule.getVariable()}"
        )
        for rule in model.rules
        if rule.isSetMath()
    }
    formulas = {**starts, **rules, **{reaction.name: reaction.law for reaction in reactions}}
    events = _events(model, reader, known, rules)
    known |= formulas.keys()
    read = set()
    of_events = [
        (f"the event {event.name}", tree)
        for event in events
        for tree in (event.trigger, event.delay or ZERO, *event.values.values())
    ]
    for owner, tree in (*formulas.items(), *of_events):
        for name in _expression.names(tree):
            read.add(name)
            if name not in known:
                raise ModelError(
                    f"The formula of {owner} uses {quoted(name)}, which the model does not "
                    f"define. {suggestion(name, sorted(known))}"
                )
    rules |= {reaction.name: reaction.law for reaction in reactions if reaction.name in read}
    avogadro = own_avogadro(formulas.values())
    species = {s.getId(): _species(s, model, avogadro) for s in model.species}
    for s in model.species:
        if s.getConstant() and species[s.getId()].compartment in rules:
            # It is the concentration that is constant, while the compartment changes.
            rules[s.getId()] = _expression.at_start(starts[s.getId()])
    return Source(
        name=model.getName() or model.getId().removeprefix("__main") or None,
        species=species,
        compartments=frozenset(c.getId() for c in model.compartments),
        starts={name: tree for name, tree in starts.items() if name not in rules},
        unset=tuple(name for name in values if name not in starts and name not in rules),
        rules=rules,
        reactions=reactions,
        guessed=_unset_stoichiometries(model),
        events=events,
    )


def _require_valid(document: libsbml.SBMLDocument) -> None:
    for i in range(document.getNumErrors()):
        error = document.getError(i)
        cosmetic = error.getErrorId() in _COSMETIC_ERRORS
        cosmetic |= error.getPackage() in IGNORED_PACKAGES
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not cosmetic:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()[:300]
            raise ModelError(
                f"The SBML is not valid on line {error.getLine()}: {error.getShortMessage()}. "
                f"{detail} Correct it, or export the model again."
            )
    if document.getLevel() < 2:
        raise ModelError("The file is SBML Level 1. Convert it to Level 2 or 3.")
    if document.getModel() is None:
        raise ModelError("The SBML file holds no model. Export it again.")
    for i in range(document.getNumPlugins() if document.getLevel() > 2 else 0):
        package = document.getPlugin(i).getPackageName()
        if package not in _HARMLESS_PACKAGES and document.getPackageRequired(package):
            raise ModelError(
                f"The model needs the SBML package {quoted(package)}, which is not supported. "
                "Export it as plain reactions with kinetic laws."
            )


def _flatten(document: libsbml.SBMLDocument) -> None:
    """Merge submodels that are defined in the same file."""
    composition = document.getPlugin("comp")
    if composition is None:
        return
    if composition.getNumExternalModelDefinitions():
        source = composition.getExternalModelDefinition(0).getSource()
        raise ModelError(
            f"The model imports {quoted(source)}, and imports are never followed. Flatten it "
            "into one file first."
        )
    too_large = ModelError(
        f"The model's submodels contain themselves, or expand to more than {_MOST_SUBMODELS} "
        f"submodels or {MAX_REACTIONS} reactions, which are the limits. Reduce it."
    )

    @functools.cache
    def size(name: str | None, depth: int) -> tuple[int, int]:
        model = document.getModel() if name is None else composition.getModelDefinition(name)
        if model is None:
            raise ModelError(f"The submodel {quoted(name)} is not defined. Define it in this file.")
        if depth > 20:
            raise too_large
        plugin = model.getPlugin("comp")
        parts = [size(part.getModelRef(), depth + 1) for part in plugin.getListOfSubmodels()]
        return 1 + sum(p[0] for p in parts), model.getNumReactions() + sum(p[1] for p in parts)

    models, reactions = size(None, 0)
    if models > _MOST_SUBMODELS or reactions > MAX_REACTIONS:
        raise too_large
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if models > 1 and document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _require_valid(document)
        raise ModelError("libSBML cannot merge the model's submodels. Flatten it first.")


def _require_jump_process(model: libsbml.Model) -> None:
    found = []
    if rates := [rule.getVariable() for rule in model.rules if rule.isRate()]:
        found.append(f"rate rules (for {listed(rates)})")
    if algebraic := [rule.getFormula()[:60] for rule in model.rules if rule.isAlgebraic()]:
        found.append(f"algebraic rules ({listed(f'0 = {text}' for text in algebraic)})")
    if fast := [r.getId() for r in model.reactions if r.isSetFast() and r.getFast()]:
        found.append(f"reactions marked as fast ({listed(fast)})")
    if found:
        raise ModelError(
            f"The model has {' and '.join(found)}, which the Fokker-Planck equation cannot "
            "express: species may change only through reactions with finite rates. Remove them, "
            "or rewrite them as reactions or assignment rules."
        )


def _events(
    model: libsbml.Model, reader: MathReader, known: set[str], rules: dict[str, Tree]
) -> tuple[SourceEvent, ...]:
    """Those that can fire and that set something."""
    events = []
    for place, event in enumerate(model.events, 1):
        name = event.getId() or f"number {place}"
        trigger = event.getTrigger()
        delay = event.getDelay()
        what, old = f"the event {name}", model.getLevel() < 3
        values = {
            _target(each.getVariable(), known): reader.read(each.getMath(), what)
            for each in event.getListOfEventAssignments()
            if each.isSetMath()
        }
        if ruled := [target for target in values if target in rules]:
            raise ModelError(f"Both a rule and {what} set {listed(ruled)}. Keep one of them.")
        for species in model.species:
            if _divisor(species, model) in values and (
                species.getConstant() or species.getId() in values
            ):
                raise ModelError(
                    f"The event {name} changes the size of {species.getCompartment()}, which "
                    f"leaves open how many molecules of {species.getId()} it then holds. Give that "
                    "species in amounts, with hasOnlySubstanceUnits."
                )
        if values and trigger is not None and trigger.isSetMath():
            delayed = delay is not None and delay.isSetMath()
            events.append(
                SourceEvent(
                    name,
                    reader.read(trigger.getMath(), what),
                    reader.read(delay.getMath(), what) if delayed else None,
                    values,
                    fires_at_once=not (old or trigger.getInitialValue()),
                    looks_back=event.getUseValuesFromTriggerTime(),
                    persistent=old or trigger.getPersistent(),
                )
            )
    return tuple(events)


def _require_unique_names(model: libsbml.Model) -> None:
    lists = (model.compartments, model.species, model.parameters, model.reactions)
    groups = [
        [item.getId() for items in lists for item in items],
        [rule.getVariable() for rule in model.rules],
        [assignment.getSymbol() for assignment in model.getListOfInitialAssignments()],
        [function.getId() for function in model.getListOfFunctionDefinitions()],
    ]
    for names in groups:
        if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
            raise ModelError(f"The model defines {listed(twice)} twice. Keep one definition.")


def _target(name: str, known: set[str]) -> str:
    if name not in known:
        raise ModelError(
            f"The model assigns to {quoted(name)}, which it does not declare. "
            + suggestion(name, sorted(known))
        )
    return name


def _value(parameter: libsbml.Parameter) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan


def _divisor(species: libsbml.Species, model: libsbml.Model) -> str | None:
    """The compartment that divides the species' amount in formulas, if any."""
    compartment = model.getCompartment(species.getCompartment())
    if compartment is None:
        raise ModelError(f"The compartment of {species.getId()} is not defined. Define it.")
    # From Level 3 on, the number of dimensions changes no value.
    point = model.getLevel() == 2 and compartment.getSpatialDimensions() == 0
    return None if species.getHasOnlySubstanceUnits() or point else compartment.getId()


def _size_factors(species: libsbml.Species, model: libsbml.Model) -> tuple[Tree, ...]:
    factor = size_factor(species, model)
    return (number(factor),) * (factor != 1)


def _species(species: libsbml.Species, model: libsbml.Model, avogadro: float) -> SourceSpecies:
    divisor = _divisor(species, model)
    return SourceSpecies(
        divisor,
        species.getBoundaryCondition() or species.getConstant(),
        *substance_unit(species, model, avogadro),
        species.getConversionFactor() or model.getConversionFactor() or None,
        _size_factors(species, model) if divisor else (),
    )


def _start(species: libsbml.Species, model: libsbml.Model) -> Tree:
    """The starting value of the species' symbol, an amount or a concentration."""
    divisor = _divisor(species, model)
    size = product(("name", species.getCompartment()), *_size_factors(species, model))
    is_amount = species.isSetInitialAmount()
    if not is_amount and not species.isSetInitialConcentration():
        return ZERO
    value = species.getInitialAmount() if is_amount else species.getInitialConcentration()
    given = number(value) if math.isfinite(value) else quotient(ZERO, ZERO)
    if is_amount:
        return quotient(given, size) if divisor else given
    return given if divisor else product(given, size)


def _reaction(
    reaction: libsbml.Reaction, model: libsbml.Model, reader: MathReader, values: dict[str, float]
) -> SourceReaction:
    """The reaction. Its local parameters and named stoichiometries are added to ``values``."""
    name, law = reaction.getId(), reaction.getKineticLaw()
    if law is None or not law.isSetMath():
        raise ModelError(f"Reaction {name} has no kinetic law. Give it a rate.")
    parameters = law.getListOfLocalParameters() if model.getLevel() > 2 else law.parameters
    local = {("name", p.getId()): ("name", f"{name}.{p.getId()}") for p in parameters}
    values |= {f"{name}.{p.getId()}": _value(p) for p in parameters}
    tree = reader.read(law.getMath(), f"the kinetic law of reaction {name}")

    def term(reference: libsbml.SpeciesReference) -> tuple[str, Tree]:
        species = reference.getSpecies()
        if model.getSpecies(species) is None:
            raise ModelError(f"Reaction {name} uses the undeclared species {species}. Declare it.")
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
            return species, reader.read(formula, f"the stoichiometry of {species} in {name}")
        count = reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId() and model.getLevel() > 2:
            values[reference.getId()] = 1.0 if math.isnan(count) else count
            return species, ("name", reference.getId())
        if math.isinf(count):
            raise ModelError(f"The stoichiometry of {species} in {name} is infinite. Correct it.")
        return species, ONE if math.isnan(count) else number(count)

    reactants, products = tuple(map(term, reaction.reactants)), tuple(map(term, reaction.products))
    if (factor := rate_factor(reaction, model)) != 1:
        tree = product(number(factor), tree)
    return SourceReaction(
        name,
        reactants,
        products,
        _expression.substitute(tree, lambda leaf: local.get(leaf, leaf)),
        reaction.getReversible(),
    )


def _unset_stoichiometries(model: libsbml.Model) -> dict[str, str]:
    """The place and the name of each that matters. Level 3 gives them no default."""
    assigned = {rule.getVariable() for rule in model.rules if rule.isSetMath()}
    assigned |= {a.getSymbol() for a in model.getListOfInitialAssignments() if a.isSetMath()}
    return {
        f"{term.getSpecies()} in reaction {reaction.getId()}": term.getId()
        for reaction in model.reactions
        for term in (*reaction.reactants, *reaction.products)
        if math.isnan(term.getStoichiometry())
        and term.getId() not in assigned
        and not model.getSpecies(term.getSpecies()).getBoundaryCondition()
    }


def _restate_antimony_starts(model: libsbml.Model, releases: Releases) -> None:
    """Give the start of each substanceOnly species the meaning that its writer had in mind.

    Before Antimony 3.1, ``A = 200`` was a concentration, and ``A = 200/cell`` an amount of 200.
    Since then both are the amount that they say, as we take them to be if no writer is named.
    """
    old_writer = releases.writer is not None and releases.writer < _AMOUNTS_SINCE
    old_reader = releases.reader < _AMOUNTS_SINCE
    for species in model.species:
        if not species.getHasOnlySubstanceUnits():
            continue
        name, compartment = species.getId(), species.getCompartment()
        plain = species.getInitialConcentration() if old_reader else species.getInitialAmount()
        divided = species.getInitialAmount() if old_reader else _numerator(model, species)
        if releases.writer in _MISWRITERS and abs(divided) > 0:
            warn(
                f"The Antimony that wrote this model put a concentration c of {name} as "
                f"c/{compartment}, where it meant c*{compartment}. The start is read as written. "
                "Check it, or load the SBML that it came from."
            )
        if old_writer == old_reader:
            continue
        if not math.isnan(plain):
            (species.setInitialConcentration if old_writer else species.setInitialAmount)(plain)
        elif not math.isnan(divided) and old_writer:
            model.removeInitialAssignment(name)
            species.setInitialAmount(divided)
        elif not math.isnan(divided):
            formula = libsbml.parseL3Formula("amount / size")
            formula.getChild(0).setValue(divided)
            formula.getChild(1).setName(compartment)
            assignment = model.createInitialAssignment()
            assignment.setSymbol(name)
            assignment.setMath(formula)


def _numerator(model: libsbml.Model, species: libsbml.Species) -> float:
    """The number in a start of the form ``number / compartment``; NaN for any other start."""
    assignment = model.getInitialAssignment(species.getId())
    node = assignment.getMath() if assignment else None
    if node is None or node.getType() != libsbml.AST_DIVIDE or node.getNumChildren() != 2:
        return math.nan
    above, below = node.getChild(0), node.getChild(1)
    matches = above.isNumber() and below.isName() and below.getName() == species.getCompartment()
    return literal_value(above) if matches else math.nan
