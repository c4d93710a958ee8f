"""Models inside gzip files and COMBINE archives."""

import gzip
import io
import tracemalloc
import zipfile

import pytest
from sbml_writer import sbml

from safem_fenicsx import ModelError, SafemWarning, load_model
from safem_fenicsx.cli import main
from safem_fenicsx.model.sbml._input import MAX_BYTES

pytestmark = pytest.mark.serial

MODEL, OTHER = (sbml([("", "X", "k"), ("X", "", "X")], {"X": 20}, {"k": k}) for k in (25, 7))
FORMATS = "http://identifiers.org/combine.specifications"


def manifest(*entries):
    contents = "".join(
        f'<content location="{location}" format="{FORMATS}/{kind}" master="{master}"/>'
        for location, kind, master in ((".", "omex", "false"), *entries)
    )
    return f'<omexManifest xmlns="{FORMATS}/omex-manifest">{contents}</omexManifest>'


def zipped(members, *entries, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, text in (
            members | ({"manifest.xml": manifest(*entries)} if entries else {})
        ).items():
            archive.writestr(name, text)
    return stream.getvalue()


BOTH = {"a.xml": OTHER, "my models/b.xml": MODEL}
GOOD = {
    "gzip": gzip.compress(MODEL.encode()),
    "gzip of UTF-16": gzip.compress(MODEL.encode("utf-16")),
    "master": zipped(BOTH, ("a.xml", "sbml", "false"), ("./my models/b.xml", "sbml", "true")),
    "experiment as master": zipped(
        BOTH, ("a.xml", "sed-ml", "true"), ("/my%20models/b.xml", "sbml.level-3.version-2", "false")
    ),
    "no manifest": zipped({"b.xml": MODEL, "__MACOSX/._b.xml": "", "read me.txt": ""}),
}


@pytest.mark.parametrize("kind", GOOD)
def test_the_model_in_an_archive_is_read_in_memory(tmp_path, kind, capsys):
    path = tmp_path / ("m.xml.gz" if "gzip" in kind else "m.omex")
    path.write_bytes(GOOD[kind])
    assert load_model(path) == load_model(MODEL)
    assert main(["info", str(path)]) == 0 and "k = 25" in capsys.readouterr().out
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GOOD["gzip"][:-12], "cut short"),
        (GOOD["master"][:-30], "cut short"),
        (gzip.compress(GOOD["gzip"]), "archive within an archive"),
        (zipped({"notes.txt": ""}), "holds no SBML"),
        (zipped(BOTH), "several models .*a.xml.*b.xml"),
        (zipped(BOTH, ("../c.xml", "sbml", "true")), "not in it"),
        (zipped({"b.xml": MODEL}, method=zipfile.ZIP_BZIP2), "another method"),
        (zipped({"manifest.xml": "<omexManifest>"}), "damaged"),
        (zipped({"manifest.xml": '<!DOCTYPE m [<!ENTITY e "1">]><m/>'}), "never expanded"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused(tmp_path, content, cause):
    (tmp_path / "m.omex").write_bytes(content)
    with pytest.raises(ModelError, match=cause):
        load_model(tmp_path / "m.omex")


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"m.xml": data})])
def test_unpacking_stops_at_the_size_limit(tmp_path, pack):
    (tmp_path / "m").write_bytes(pack(MODEL.encode() + b" " * (6 * MAX_BYTES)))
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match="larger than 20 MB"):
            load_model(tmp_path / "m")
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_BYTES
    finally:
        tracemalloc.stop()


def test_the_master_is_read_whatever_its_format(tmp_path):
    path, experiment = tmp_path / "m.omex", '<?xml version="1.0"?><!-- <sbml> --><sedML/>'
    members = {"a.xml": OTHER, "b.xml": MODEL, "s.xml": experiment}
    for entries in ([("s.xml", "sed-ml", "false")], [("a.xml", "sbml", "false")]):
        path.write_bytes(zipped(members, ("b.xml", "application/xml", "true"), *entries))
        assert load_model(path) == load_model(MODEL)
    path.write_bytes(zipped({"b.xml": MODEL, "s.xml": experiment}))
    assert load_model(path) == load_model(MODEL)
    pytest.importorskip("antimony")
    members["m.ant"] = "-> X; k; X -> ; X; k = 3; X = 1"
    path.write_bytes(zipped(members, ("m.ant", "text/plain", "true"), ("a.xml", "sbml", "false")))
    assert load_model(path).parameters["k"] == 3


def test_a_master_that_is_passed_over_is_named(tmp_path):
    entries = ("m.cellml", "cellml", "true"), ("b.xml", "sbml", "false")
    (tmp_path / "m.omex").write_bytes(zipped({"m.cellml": "<model/>", "b.xml": MODEL}, *entries))
    with pytest.warns(SafemWarning, match=r"master, 'm\.cellml'"):
        assert load_model(tmp_path / "m.omex") == load_model(MODEL)


def test_data_beside_the_model_does_not_count_towards_the_limit(tmp_path):
    members = {"data.csv": "0" * (MAX_BYTES + 9), "b.xml": MODEL}
    (tmp_path / "m.omex").write_bytes(zipped(members, method=zipfile.ZIP_STORED))
    assert load_model(tmp_path / "m.omex") == load_model(MODEL)
