"""Antimony's comments and empty sides, and the starts whose meaning its releases disagree on."""

import pytest
from sbml_writer import rates, sbml

from safem_fenicsx import ModelError, SafemWarning, load_model
from safem_fenicsx.model._network import Network
from safem_fenicsx.model.sbml import _reader, _to_counts
from safem_fenicsx.model.sbml._antimony import Releases

pytestmark = pytest.mark.serial
pytest.importorskip("antimony")

STARTS = """
compartment cell = 4; substanceOnly species A in cell, B in cell, C in cell; species D in cell
A -> B; A; C -> D; C
A = 80; B = 120/cell; C = 2*n; D = 10; n = 25
"""
AS_AMOUNTS, BEFORE_3_1 = [80, 30, 50, 40], [320, 120, 50, 40]


def test_a_comment_of_any_style_may_stand_anywhere():
    text = """/* a header
    // of two lines */ make: /* from
    nothing */ => X; 10 /* basal, # plus
       induced */ + 5 /*/ still a comment */ # and /* no more
    lose: X => ; 2 /***/ * X // /* nor here
    X is "a \\" // b /* c"; X notes ```over
    # two lines```; X = 20
    """
    assert rates(load_model(text)) == {"make: 0 -> X": 15, "lose: X -> 0": 40}


def test_zero_and_the_empty_set_stand_for_an_empty_side():
    text = """model m()
    0 -> X; 10; b: ∅ => 2 X; 20
    c: X -> 0; X; d: X=>∅ /* lost */; 3*X
    X = 20; k = 0; e: X -> ; k * X
    end"""
    assert list(rates(load_model(text)).values()) == [10, 20, 20, 60, 0]
    with pytest.raises(ModelError, match="line 2"):
        load_model("X = 1\nX -> ; ∅ * X\n")


@pytest.mark.parametrize(
    ("header", "counts"),
    [
        ("", AS_AMOUNTS),
        ("// Created by libAntimony v3.2.0", AS_AMOUNTS),
        ("// Created by libAntimony v3.0.0", BEFORE_3_1),
        ("// Created by libAntimony v2.9.4", BEFORE_3_1),
    ],
)
def test_a_start_means_what_its_writer_meant(header, counts):
    assert list(load_model(header + STARTS).initial.values()) == counts


def test_a_start_that_antimony_3_1_may_have_miswritten_is_doubted():
    with pytest.warns(SafemWarning, match="concentration c of B as c/cell"):
        load_model("// Created by libAntimony v3.1.3" + STARTS)


@pytest.mark.parametrize(("writer", "counts"), [(None, AS_AMOUNTS), ((2, 14), BEFORE_3_1)])
def test_an_older_reader_gives_the_same_starts(writer, counts):
    """The SBML is what releases 2.14 to 3.0 make of ``STARTS``."""
    only = {"substance_only": True}
    species = {"A": {"concentration": 80} | only, "B": {"amount": 120} | only, "C": only}
    text = sbml(
        [("A", "B", "A"), ("C", "D", "C")],
        species | {"D": {"concentration": 10}},
        {"n": 25},
        compartments={"cell": 4},
        assignments={"C": "2 * n"},
    )
    source = _reader.read_sbml(text, Releases(writer, (2, 14)))
    assert list(Network(**_to_counts.definition(source, 1.0, {})).initial.values()) == counts


def test_a_comment_of_several_lines_may_part_two_statements():
    text = "k = 100 /* a\n b */ X = 7 /*\n*/ a: -> X; k /* c\n */ + 1 /* d\n */ b: X -> ; X"
    assert list(rates(load_model(text)).values()) == [101, 7]
