"""Small SBML documents for the tests, written through libSBML."""

import pytest

libsbml = pytest.importorskip("libsbml")


def math(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return tree


def document(
    reactions,
    species,
    parameters=(),
    *,
    compartments=(("cell", 1.0),),
    rules=(),
    assignments=(),
    functions=(),
    unit=("item", 0),
    level=(3, 2),
):
    """A document whose reactions are (reactants, products, law[, options]), named R1, R2, ...

    A species is an amount, or a dict with the keys amount or concentration, and optionally
    compartment, substance_only, boundary and constant.
    """
    doc = libsbml.SBMLDocument(*level)
    model = doc.createModel()
    model.setId("test")
    definition = model.createUnitDefinition()
    definition.setId("substance")
    part = definition.createUnit()
    part.initDefaults()
    part.setKind(libsbml.UnitKind_forName(unit[0]))
    part.setScale(unit[1])
    model.setSubstanceUnits("substance")
    rules = dict(rules)
    for name, formula in dict(functions).items():
        function = model.createFunctionDefinition()
        function.setId(name)
        function.setMath(math(formula))
    for name, size in dict(compartments).items():
        compartment = model.createCompartment()
        compartment.setId(name)
        compartment.setSize(size)
        compartment.setConstant(name not in rules)
    for name, given in species.items():
        options = given if isinstance(given, dict) else {"amount": given}
        item = model.createSpecies()
        item.setId(name)
        item.setCompartment(options.get("compartment", "cell"))
        item.setHasOnlySubstanceUnits(options.get("substance_only", False))
        item.setBoundaryCondition(options.get("boundary", False))
        item.setConstant(options.get("constant", False))
        if "amount" in options:
            item.setInitialAmount(options["amount"])
        if "concentration" in options:
            item.setInitialConcentration(options["concentration"])
    for name, value in dict(parameters).items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setConstant(name not in rules)
        if value is not None:
            parameter.setValue(value)
    for name, formula in dict(assignments).items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(math(formula))
    for name, formula in rules.items():
        rule = model.createAssignmentRule()
        rule.setVariable(name)
        rule.setMath(math(formula))
    for number, reaction in enumerate(reactions, start=1):
        _add_reaction(model, f"R{number}", *reaction)
    return doc


def _add_reaction(model, name, reactants, products, formula, options=None):
    options = options or {}
    reaction = model.createReaction()
    reaction.setId(name)
    reaction.setReversible(options.get("reversible", False))
    reaction.setFast(False)
    for side, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
        for species in side.split():
            reference = create()
            reference.setSpecies(species)
            reference.setStoichiometry(1)
            reference.setConstant(True)
    law = reaction.createKineticLaw()
    law.setMath(math(formula))
    for local, value in options.get("local", {}).items():
        parameter = law.createLocalParameter() if model.getLevel() > 2 else law.createParameter()
        parameter.setId(local)
        parameter.setValue(value)


def text(doc):
    return libsbml.writeSBMLToString(doc)


def sbml(*arguments, **options):
    return text(document(*arguments, **options))


def rates(network, time=0.0, **counts):
    """Each one-way reaction's propensity at the given counts, the others being initial."""
    import numpy as np

    from safem_fenicsx.model import reduce

    system = reduce(network.replace(initial=counts), keep_products=True)
    values = system.evaluate(system.laws, np.array(system.initial), time)
    return dict(zip(system.labels, values.tolist(), strict=True))
