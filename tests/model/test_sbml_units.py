"""The parts of SBML that change how many molecules there are, and those that change nothing."""

import pytest
from sbml_writer import document, libsbml, rates, sbml, text
from sbml_writer import math as mathml

from safem_fenicsx import ModelError, SafemWarning, load_model

pytestmark = pytest.mark.serial

DECAY = [("", "X", "k"), ("X", "", "X")]


def define(model, name, kind, scale=0, multiplier=1, exponent=1):
    definition = model.createUnitDefinition()
    definition.setId(name)
    unit = definition.createUnit()
    unit.setKind(libsbml.UnitKind_forName(kind))
    unit.setScale(scale)
    unit.setMultiplier(multiplier)
    unit.setExponent(exponent)
    return name


def values(network):
    return list(rates(network).values())


@pytest.mark.parametrize("level", [(2, 1), (2, 2)])
@pytest.mark.parametrize("start", [{"concentration": 3}, {"amount": 600}])
@pytest.mark.parametrize("millilitre", [("litre", -3), ("metre", -2, 1, 3)])
def test_a_concentration_may_be_per_another_unit_than_the_compartments(level, start, millilitre):
    doc = document(DECAY, {"X": start}, {"k": 5}, compartments={"cell": 0.2}, level=level)
    model = doc.getModel()
    model.getSpecies(0).setSpatialSizeUnits(define(model, "ml", *millilitre))
    network = load_model(text(doc))
    assert [network.initial["X"], *values(network)] == pytest.approx([600, 5, 3])
    model.getSpecies(0).setSpatialSizeUnits("area")
    with pytest.raises(ModelError, match="spatialSizeUnits of X.*not multiples"):
        load_model(text(doc))


def test_a_law_may_have_units_of_its_own():
    doc = document(DECAY, {"X": 120}, {"k": 5}, level=(2, 1))
    model = doc.getModel()
    model.getReaction(0).getKineticLaw().setSubstanceUnits(define(model, "dozen", "item", 0, 12))
    model.getReaction(1).getKineticLaw().setTimeUnits(define(model, "minute", "second", 0, 60))
    assert values(load_model(text(doc))) == pytest.approx([60, 2])
    define(model, "time", "second", 0, 3600)
    assert values(load_model(text(doc))) == pytest.approx([60, 7200])


@pytest.mark.parametrize(("level", "decay"), [((2, 4), 60), ((3, 1), 15), ((3, 2), 15)])
def test_only_level_2_has_compartments_without_size(level, decay):
    doc = document(DECAY, {"X": 60}, {"k": 5}, compartments={"cell": 4}, level=level)
    doc.getModel().getCompartment(0).setSpatialDimensions(0)
    assert values(load_model(text(doc))) == [5, decay]


def test_an_unset_stoichiometry_is_not_guessed_in_silence():
    doc = document(DECAY, {"X": 20}, {"k": 5})
    term = doc.getModel().getReaction(0).getProduct(0)
    term.unsetStoichiometry()
    for name in ("", "burst"):
        term.setId(name)
        with pytest.warns(SafemWarning, match="stoichiometry of X in reaction R1 unset"):
            assert "R1: 0 -> X" in rates(load_model(text(doc)))
    assert "R1: 0 -> 3 X" in rates(load_model(text(doc), parameters={"burst": 3}))
    assignment = doc.getModel().createInitialAssignment()
    assignment.setSymbol("burst")
    assignment.setMath(mathml("k"))
    assert "R1: 0 -> 5 X" in rates(load_model(text(doc)))


@pytest.mark.parametrize("number", ["avogadro", "6.022e23", "6.02e23"])
def test_a_models_own_avogadro_number_counts_its_moles(number):
    assignments = {"X": f"3 / {number}", "k": f"40 / {number}"}
    network = load_model(sbml(DECAY, {"X": 0}, {"k": 0}, assignments=assignments, unit=("mole", 0)))
    assert [network.initial["X"], *values(network)] == pytest.approx([3, 40, 3], rel=1e-14)


@pytest.mark.parametrize("number", [6.02214179e23, 6.0221415e23, 6.0221367e23])
def test_counts_exported_as_moles_come_back_whole(number):
    species = {"A": 1 / number, "B": 6 / number}
    network = load_model(sbml([("A", "B", "A"), ("B", "A", "B")], species, unit=("mole", 0)))
    assert network.initial == pytest.approx({"A": 1, "B": 6}, rel=1e-13)


def test_conversion_factors_may_reconcile_units_and_no_more():
    species = {"A": {"concentration": 2}, "B": 30}
    reactions = [("A", "B", "5 * A"), ("B", "A", "B")]
    doc = document(reactions, species, {"per_dozen": 1 / 12}, compartments={"cell": 2})
    model = doc.getModel()
    model.getSpecies(0).setSubstanceUnits(define(model, "dozen", "item", 0, 12))
    model.getSpecies(0).setConversionFactor("per_dozen")
    network = load_model(text(doc))
    assert network.initial == pytest.approx({"A": 48, "B": 30})
    assert values(network) == pytest.approx([10, 15])
    assert values(load_model(text(doc), 10)) == pytest.approx([100, 150])
    with pytest.raises(ModelError, match="factors of A and B differ by more than their declared"):
        load_model(text(doc), parameters={"per_dozen": 0.1})


@pytest.mark.parametrize("package", ["layout", "render", "groups", "fbc"])
def test_a_flaw_in_a_drawing_or_a_remark_does_not_touch_the_model(package):
    plain = sbml(DECAY, {"X": 20}, {"k": 5}, level=(3, 1))
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    flawed = plain.replace("<sbml ", f'<sbml xmlns:p="{uri}" p:required="false" ').replace(
        "<listOfSpecies>",
        f'<p:listOfLayouts><p:odd/></p:listOfLayouts><listOfOdds xmlns="{uri}">\n<species/>\n'
        "</listOfOdds><annotation>a <b:c/></annotation><annotation/><notes>&amp;</notes>"
        "<listOfSpecies>",
    )
    assert load_model(flawed) == load_model(plain)
    late = flawed.replace('value="5"', 'value="five"')
    line = late.count("\n", 0, late.index("five")) + 1
    with pytest.raises(ModelError, match=f"not valid on line {line}:"):
        load_model(late)
