"""Encodings, limits, entities and imports, and Antimony."""

import bz2
import importlib.util
import sys

import pytest
from sbml_writer import rates, sbml

from safem_fenicsx import ModelError, load_model
from safem_fenicsx.model.sbml import _antimony, _input

pytestmark = pytest.mark.serial
needs_antimony = pytest.mark.skipif(not importlib.util.find_spec("antimony"), reason="no antimony")

SBML = sbml([("", "X", "k"), ("X", "", "X")], {"X": 20}, {"k": 25}).replace(
    'id="test"', 'id="test" name="Schlögl"'
)
PROLOGUE, BODY = SBML.split("\n", 1)
ANTIMONY = """// Gène, after "import" of nothing
function mm(s, v, k)
  v * s / (k + s)
end
model cycle()
  compartment cell = 2; species S in cell, P in cell, $Feed in cell
  J0: $Feed => S; cell * k0 * Feed   # a boundary species
  J1: S -> 2 P; cell * (kf * S - kr * P^2)
  J2: P => ; mm(P, vmax, 5)
  /* import "nothing.ant" */
  S = 10; P = 5; Feed = 3; k0 = 1; kf = 2; kr = 0.1; vmax := 4 * kf
end
"""


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        ("utf-8-sig", "UTF-8"),
        ("utf-16", "UTF-16"),
        ("utf-16", "UTF-8"),
        ("utf-16-be", "UTF-16"),
        ("utf-16-le", "UTF-16"),
        ("utf-32", "UTF-32"),
        ("latin-1", "ISO-8859-1"),
        ("latin-1", "UTF-8"),
        ("utf-8", "UTF-16"),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encoding_and_extension_change_nothing(tmp_path, encoding, declared, newline):
    path = tmp_path / "MODÈLE 1.XML"
    path.write_bytes(SBML.replace("UTF-8", declared).replace("\n", newline).encode(encoding))
    assert load_model(path) == load_model(str(path)) == load_model(SBML)
    assert load_model(path).name == "Schlögl"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (SBML.encode()[:400], "not well-formed XML.*line"),
        (SBML.encode("utf-16")[:401], "cut or damaged"),
        (bz2.compress(SBML.encode()), "archive"),
        (b"\x89PNG\0\0\0", "not text"),
        (b"<html></html>", "not SBML"),
        (SBML.replace('value="25"', 'value="2,5"').encode(), "not valid on line"),
        (SBML.replace("listOfReactions", "listOfReaction").encode(), "not valid on line"),
        (b"<sbml>" + b"<a>" * 300, "nested more than"),
        (b"<sbml>" + b"<reaction/>" * 2001, "more than 2000 reactions"),
        (b"<sbml>" + b"<ci/>" * 10_001, "10000 children"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(tmp_path, content, cause):
    (tmp_path / "model.xml").write_bytes(content)
    with pytest.raises(ModelError, match=cause):
        load_model(tmp_path / "model.xml")


def test_missing_and_oversized_files_are_refused(tmp_path):
    with (tmp_path / "large.xml").open("wb") as file:
        file.truncate(_input.MAX_BYTES + 1)
    for path, cause in [
        (tmp_path / "large.xml", "larger than 20 MB"),
        (tmp_path / "absent.xml", "No such file"),
        (tmp_path, "directory"),
        (3, "Expected the path"),
    ]:
        with pytest.raises(ModelError, match=cause):
            load_model(path)


def test_entities_are_never_expanded(tmp_path):
    (tmp_path / "value.txt").write_text("25")
    (tmp_path / "names.dtd").write_text('<!ENTITY e "25">')
    nested = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(3))
    external = f'SYSTEM "{(tmp_path / "names.dtd").as_uri()}"'
    for doctype in (
        f'[<!ENTITY e SYSTEM "{(tmp_path / "value.txt").as_uri()}">]',
        f'[<!ENTITY e0 "1">{nested}<!ENTITY e "&e3;">]',
        external,
    ):
        body = BODY.replace("<ci> k </ci>", "<cn>&e;</cn>")
        with pytest.raises(ModelError, match="Entities are never expanded"):
            load_model(f"{PROLOGUE}<!DOCTYPE sbml {doctype}>{body}")
    assert load_model(f"{PROLOGUE}<!DOCTYPE sbml {external}>{BODY}") == load_model(SBML)


def test_a_missing_reader_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    monkeypatch.setitem(sys.modules, "antimony", None)
    monkeypatch.delitem(sys.modules, "safem_fenicsx.model.sbml._reader", raising=False)
    with pytest.raises(ModelError, match="pip install python-libsbml"):
        load_model(SBML)
    with pytest.raises(ModelError, match="pip install antimony"):
        load_model(ANTIMONY)


@needs_antimony
def test_antimony(tmp_path):
    network = load_model(ANTIMONY)
    assert network.initial == {"S": 20, "P": 10, "Feed": 6}
    expected = {"J0: Feed -> S": 6, "J1: S -> 2 P": 40, "J1: 2 P -> S": 5, "J2: P -> 0": 4}
    assert rates(network) == pytest.approx(expected)
    assert rates(network.replace(parameters={"kf": 4}))["J2: P -> 0"] == pytest.approx(8)
    for encoding in ("utf-16", "latin-1"):
        (tmp_path / "MODEL.ANT").write_bytes(ANTIMONY.replace("\n", "\r\n").encode(encoding))
        assert load_model(tmp_path / "MODEL.ANT") == network


@needs_antimony
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("X = 1\n/* a\nb */\nA -> ; ; k * (\n", "nor valid Antimony.*line 4"),
        ("-> X; 1\npulse: at X > 9: X = 5\n", r"a species triggers \(pulse\)"),
        ("X = 1\nX -> ; κ * X\n", r"'κ' \(line 2\)"),
        ('X = 1\nX is "open\n', "text on line 2 .* has no end"),
        ("X -> ; k * X\nX = 50\n", "no finite value to k"),
    ],
)
def test_bad_antimony_is_refused(text, cause):
    with pytest.raises(ModelError, match=cause):
        load_model(text)


@pytest.mark.parametrize(
    "statement",
    ['import "{}"', 'X = 1; import /* */ "{}"', 'import /*\n*/ "{}"', r'X is "\" "; import "{}"'],
)
def test_antimony_imports_are_never_followed(tmp_path, statement):
    (tmp_path / "other.ant").write_text(ANTIMONY, encoding="utf-8")
    with pytest.raises(ModelError, match="imports are never followed"):
        load_model(statement.format(tmp_path / "other.ant") + "\n")


@needs_antimony
def test_antimony_modules_cannot_expand_without_bound(monkeypatch):
    monkeypatch.setattr(_antimony, "ANTIMONY_SECONDS", 0.5)
    modules = [f"model m{i + 1}()\n a: m{i}()\n b: m{i}()\nend\n" for i in range(40)]
    with pytest.raises(ModelError, match="Antimony (did not read|failed on) the model"):
        load_model("model m0()\n -> X; 1\nend\n" + "".join(modules))
