"""A program written against a release keeps working: its names, arguments and flags all stay."""

import json
from itertools import takewhile
from pathlib import Path

import interface
import pytest

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def accepts(now, released):
    """Whether every call that the released arguments allowed still means the same."""
    if released is None or now is None:
        return now == released
    by_position = list(takewhile(lambda argument: argument != "*", released))
    added = [argument for argument in now if argument not in released]
    return (
        now[: len(by_position)] == by_position
        and set(released) - {"*"} <= set(now)
        and all("=" in argument or argument.startswith("*") for argument in added)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_what_was_released_stays(release):
    released, names, flags = json.loads(release.read_text()), interface.names(), interface.flags()
    assert len(released) > 300
    assert [name for name in released if name not in names | flags] == []
    assert [flag for flag in flags if released.get(flag, flags[flag]) != flags[flag]] == []
    changed = [name for name in names if not accepts(names[name], released.get(name, names[name]))]
    assert changed == []


@pytest.mark.parametrize(
    ("now", "is_compatible"),
    [
        (["a", "b=1", "c=2", "*", "tol=0.1", "more=None"], True),
        (["b=1", "a", "*", "tol=0.1"], False),
        (["a", "b=2", "*", "tol=0.1"], False),
        (["a", "*", "b=1", "tol=0.1"], False),
        (["a", "b=1", "*", "tolerance=0.1"], False),
        (["a", "b=1", "*", "tol=0.1", "needed"], False),
    ],
)
def test_a_break_is_told_from_an_addition(now, is_compatible):
    assert accepts(now, ["a", "b=1", "*", "tol=0.1"]) == is_compatible
