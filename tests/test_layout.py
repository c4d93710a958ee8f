"""The packages import one another in one direction, and only through their surfaces."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "safem_fenicsx"
LAYERS = [
    "model",
    "kernels",
    "meanfield",
    "sampling",
    "meshing",
    "fields",
    "results",
    "linalg",
    "discretisation",
    "lattice",
    "fem",
    "analysis",
    "cli",
]


def name_of(source):
    """A module's name below the package, as a tuple of its parts."""
    parts = source.relative_to(PACKAGE).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


MODULES = {name_of(source): source for source in PACKAGE.rglob("*.py")}


def imports(module):
    """The modules of ours that one imports anywhere, even inside a function or for a type."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"a relative import in {MODULES[module]}"
            home = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *parts = f"{home}{alias.name}".split(".")
                if top == "safem_fenicsx":
                    found.add(tuple(parts if tuple(parts) in MODULES else parts[:-1]))
    return found


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_follow_the_layers(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    members = [module for module in MODULES if module[:1] == (layer,)]
    assert members
    assert [
        (m, other) for m in members for other in imports(m) if other[:1] and other[0] in later
    ] == []


def test_every_package_is_a_layer():
    assert {source.parent.name for source in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def test_a_package_is_imported_only_through_its_surface():
    reaching = [
        (module, other)
        for module in MODULES
        for other in imports(module)
        if module and len(other) > 1 and other[0] != module[0]
    ]
    assert reaching == []


def test_there_is_no_circle_of_imports():
    """The top level imports each analysis on first use, and the command calls them through it."""
    graph = {module: imports(module) - {(), module} for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_one_module_chooses_the_discretisation_for_every_analysis():
    users = [
        module for module in MODULES if module[:1] == ("analysis",) and ("fem",) in imports(module)
    ]
    assert users == [("analysis", "_first")]


def test_no_two_classes_have_one_name():
    nodes = (node for source in MODULES.values() for node in ast.parse(source.read_text()).body)
    names = collections.Counter(
        node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
