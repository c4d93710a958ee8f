"""The formula reader, against Python's own arithmetic."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from safem_fenicsx import ModelError, Network, Reaction
from safem_fenicsx.model import Frame, condition_of, reduce, subtrees
from safem_fenicsx.model.formulas import _expression
from safem_fenicsx.model.formulas._evaluation import evaluate
from safem_fenicsx.model.formulas._parser import parse_formula

pytestmark = pytest.mark.serial

VALUES = {"X": 3.0, "E": 0.7, "I": 1.9, "gamma": 2.5, "κ": 0.3}
PYTHON = {"exp": math.exp, "sqrt": math.sqrt, "tanh": math.tanh, "log": math.log}
PYTHON |= {"abs": abs, "min": min, "max": max}


def _longer(inner):
    signs = st.sampled_from(["+", " - ", "*", " / ", "**", " * -"])
    return st.one_of(
        st.tuples(inner, signs, inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        st.builds("{}({})".format, st.sampled_from([*PYTHON][:5]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    )


FORMULAS = st.recursive(
    st.sampled_from([*VALUES, "X", "2.", ".5", "1e-1", "3.0"]), _longer, max_leaves=8
)


def value(text):
    leaves = {("name", name): number for name, number in VALUES.items()}
    return float(evaluate(parse_formula(text), leaves))


def by_python(text):
    try:
        result = eval(text, {**PYTHON, **VALUES})
    except (ArithmeticError, ValueError, TypeError):
        result = None
    assume(isinstance(result, float) and abs(result) < 1e6)
    return result


def condition(text, **values):
    """A condition on X, Y and Z = 30 - X."""
    matrix, offset = np.array([[1.0, 0], [0, 1], [-1, 0]]), np.array([0.0, 0, 30])
    return condition_of(text, Frame(("X", "Y"), ("X", "Y", "Z"), matrix, offset, np.eye(2)), values)


def law(text, **parameters):
    reactions = [Reaction("-> X", propensity=text), Reaction("X ->", 1)]
    return reduce(Network(reactions, parameters, {"X": 3}))


@settings(max_examples=150)
@given(FORMULAS)
def test_precedence_is_pythons_and_printing_loses_nothing(text):
    expected = by_python(text)
    assume(not math.isnan(value(text)))  # Python passes through complex numbers
    for spelling in (text, text.replace("**", "^"), _expression.to_text(parse_formula(text))):
        assert value(spelling) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(FORMULAS)
def test_the_reduced_law_has_the_formulas_value(text):
    text = f"X + abs({text})"
    expected = by_python(text)
    assume(not math.isnan(value(text)))
    system = law(text, **{name: number for name, number in VALUES.items() if name != "X"})
    assert system.propensities(np.array([3.0]))[0] == pytest.approx(expected, rel=1e-9)
    assert all(node[1] % 0.5 == 0 for node in subtrees(system.laws[0]) if node[0] == "number")


@settings(max_examples=150)
@given(st.text("X1e.+-*/^()<>=&|, !'_", max_size=14) | st.text(max_size=8))
def test_any_text_is_read_or_refused(text):
    try:
        tree = parse_formula(text)
    except ModelError as error:
        assert "Cannot read the formula" in str(error)
    else:
        assert parse_formula(_expression.to_text(tree)) == tree


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("X^n / (K^n + X^n)", lambda x: x**2.5 / (4**2.5 + x**2.5)),
        ("log10(X + 1) + log2(X + 1) + ln(X + 1)", lambda x: np.log(x + 1) * 2.876989522792215),
        (
            "piecewise(1, X < 2, X, X < 5 and K > 1, 7)",
            lambda x: np.select([x < 2, x < 5], [1, x], 7),
        ),
        ("piecewise(X, K < 1 or X > 4, 1)", lambda x: np.where(x > 4, x, 1)),
        ("piecewise(X / (K - 4), K > 4, 2)", lambda x: 2 + 0 * x),
        (
            "piecewise(1, piecewise(X, X < 3, 1) > 2, 5)",
            lambda x: np.where((x > 2) & (x < 3), 1, 5),
        ),
        ("K * (2 < X <= 6)", lambda x: 4.0 * ((x > 2) & (x <= 6))),
        ("max(1, min(X, K))", lambda x: np.clip(x, 1, 4)),
        ("floor(X / 3) + ceil(X / K)", lambda x: np.floor(x / 3) + np.ceil(x / 4)),
        ("mod(X, 3) + rem(X, K) + quotient(X, 2)", lambda x: x % 3 + x % 4 + x // 2),
        ("2 + sign(X - K) * sin(pi * X)", lambda x: 2 + np.sign(x - 4) * np.sin(np.pi * x)),
        ("asinh(X) + acosh(X + 1)", lambda x: np.arcsinh(x) + np.arccosh(x + 1)),
        ("atanh(X / 10) + arctan(X)", lambda x: np.arctanh(x / 10) + np.arctan(x)),
        ("abs(X^n - K) + abs(exp(sqrt(X)))", lambda x: abs(x**2.5 - 4) + np.exp(np.sqrt(x))),
        ("abs(K^X) + abs(X^n) + abs(log(X + 1))", lambda x: 4**x + x**2.5 + np.log(x + 1)),
        ("2 · X − X × 0.5", lambda x: 1.5 * x),
    ],
)
def test_laws_are_exact_and_use_only_what_later_stages_know(text, exact):
    system = law(text, K=4, n=2.5)
    x = np.linspace(0, 8, 33)
    assert system.propensities(x[:, None])[:, 0] == pytest.approx(exact(x), rel=1e-12)
    known = "state constant number + * neg inv ^ exp log sqrt abs min max floor ceil sin atan"
    known += " piecewise and or not < <= > >="
    assert {node[0] for node in subtrees(system.laws[0])} <= set(known.split())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends where"),
        ("2 X", "product needs its"),
        ("k(X)", "no function 'k'"),
        ("expp(X)", "Did you mean 'exp'"),
        ("(X + 1", "closing bracket"),
        ("log(X, 2)", "takes 1"),
        ("piecewise(1, X > 2)", "value otherwise"),
        ("1,5", "found ','"),
        ("1e999", "too large"),
        ("X and 1", "comparisons"),
        ("__import__('os')", "Cannot read"),
        ("[X for X in (1,)]", "Cannot read"),
        pytest.param("(" * 5000 + "X" + ")" * 5000, "nested more than", id="brackets"),
        pytest.param("X^" * 5000 + "X", "nested more than", id="powers"),
        pytest.param("-" * 5000 + "X", "nested more than", id="signs"),
        pytest.param("asinh(" * 20 + "X" + ")" * 20, "more than 10000 terms", id="doubling"),
        pytest.param("X+" * 20_000 + "X", "more than 10000 terms", id="terms"),
        pytest.param(" " * 600_000 + "X", "longer than", id="length"),
    ],
)
def test_bad_formulas_are_refused(text, cause):
    with pytest.raises(ModelError, match=cause):
        parse_formula(text)


def test_a_formula_at_the_depth_limit_can_be_evaluated():
    text, expected = "X", 3.0
    for _ in range(_expression.MAX_DEPTH // 2):
        text, expected = f"sqrt(1 + {text})", math.sqrt(1 + expected)
    assert law(text).propensities(np.array([3.0]))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("X < 22.5", lambda x, y: x < 22.5),
        ("10 <= X < 20", lambda x, y: 10 <= x < 20),
        ("X > Y and X + Y >= 30", lambda x, y: x > y and x + y >= 30),
        ("X < 5 | X > 15 & Y > 3", lambda x, y: x < 5 or (x > 15 and y > 3)),
        ("not (X ≥ 10) or Z^2 < 100", lambda x, y: x < 10 or (30 - x) ** 2 < 100),
    ],
)
def test_conditions(text, exact):
    grid = [(a, b) for a in range(0, 31, 5) for b in range(0, 31, 5)]
    assert list(condition(text).contains(np.array(grid))) == [exact(*point) for point in grid]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x < 3", "Did you mean 'X'"),
        ("X + 1", "not a condition"),
        (3, "not a condition"),
        ("X == 3", "Use inequalities"),
        ("X = 3", "found '='"),
        ("X < 1/0", "not a real number"),
        ("X < sqrt(-1)", "not a real number"),
        ("X < 9^9^9", "not a real number"),
    ],
)
def test_bad_conditions_are_refused(text, cause):
    with pytest.raises(ModelError, match=cause):
        condition(text)


@pytest.mark.parametrize(
    ("text", "surfaces", "flat", "exact"),
    [
        ("X + Z >= 30", 0, True, lambda x, y: True),
        ("0.1 * X + Z / 10 > 3 or V < 1", 0, True, lambda x, y: False),
        ("X / V >= 1 / 7", 1, True, lambda x, y: x >= 7),
        ("0.1 * X + 0.3 * Y <= 0.6", 1, True, lambda x, y: x + 3 * y <= 6),
        ("X / (X + Y) > 0.25", 2, True, lambda x, y: 3 * x > y),
        ("X / Y >= 2", 2, True, lambda x, y: x >= 2 * y),
        ("1 / (X - 4.5) < 1", 2, True, lambda x, y: x != 5),
        ("piecewise(X, V > 1, Y) > 3 and X < 9", 2, True, lambda x, y: 3 < x < 9),
        ("X * Y / V >= 1", 1, False, lambda x, y: x * y >= 49),
        ("X * log(X) < 3", 1, False, lambda x, y: x < 3),
    ],
)
def test_conditions_are_exact_at_whole_states_and_as_plain_as_can_be(text, surfaces, flat, exact):
    parsed = pickle.loads(pickle.dumps(condition(text, V=49.0)))
    grid = [(x, y) for x in range(12) for y in range(12)]
    assert list(parsed.contains(np.array(grid, dtype=float))) == [exact(*point) for point in grid]
    assert (len(parsed.levels), parsed.flat) == (surfaces, flat)
