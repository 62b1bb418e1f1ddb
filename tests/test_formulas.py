import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfg_tf import InputError
from mfg_tf.backend import load_tensorflow
from mfg_tf.language.formulas import parse_formula
from mfg_tf.language.operations import UNARY

THETA = np.array([[1.0, 2.0], [-3.0, 0.5]])
PARAMETERS = {"theta": THETA, "κ": np.array(2.0), "lambda": np.array(3.0), "ϖ": np.array(1.5)}
M, T = np.array([0.3, -0.7]), 0.25


def at_point(text):
    formula = parse_formula("key", text, PARAMETERS, dim=2)
    return formula.evaluate(np.array([T]), M[None, None])[0, 0]


MEANINGS = [
    ("-m^2", -(M**2)),
    ("2 * m[0]² + t", 2 * M[0] ** 2 + T),
    ("np.cos(κ * m) − 1e-2", np.cos(2 * M) - 0.01),
    ("lambda × ϖ * π * m[-1]", 4.5 * np.pi * M[1]),
    ("exp(-t) * theta @ m", np.exp(-T) * THETA @ M),
    ("m @ theta", M @ THETA),
    ("theta @ m / sqrt(1 + m @ m)", THETA @ M / np.sqrt(1 + M @ M)),
    ("[m[1], 2]", [M[1], 2]),
    ("max(m, 0) + clip(m, -0.5, 0.1)", [0.4, -0.5]),
    ("norm(m) + sum(m[:1]) + mean(m) + theta[1, 0]", np.hypot(*M) + 0.3 - 0.2 - 3),
]


@pytest.mark.parametrize(("text", "expected"), MEANINGS)
def test_a_formula_means_what_it_says(text, expected):
    np.testing.assert_allclose(at_point(text), expected)


@pytest.mark.parametrize(
    "text", [text for text, _ in MEANINGS] + [f"{f}(0.5 + m / 2)" for f in UNARY]
)
def test_tensorflow_agrees_with_numpy(text):
    tf, formula = load_tensorflow(), parse_formula("key", text, PARAMETERS, dim=2)
    times, means = np.array([0.0, 0.5, 1.0]), np.random.default_rng(0).uniform(-0.9, 0.9, [3, 4, 2])
    found = formula.evaluate(tf.constant(times), tf.constant(means))
    np.testing.assert_allclose(found, formula.evaluate(times, means), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("m[2]", "indices run from 0 to 1"),
        ("m[0.5]", "whole number"),
        ("coss(m)", "did you mean 'cos'"),
        ("thetta @ m", "did you mean 'theta'"),
        ("2 m", "not a formula"),
        ("0,5", "decimals as 0.5"),
        ("9**9**9", "power above 100"),
        ("1 / 0", "not a finite number"),
        ("m + [1, 2, 3]", "do not match"),
        ("κ @ m", "for a number, use"),
        ("m.__class__", "only numbers"),
        ("__import__('os')", "only numbers"),
        ("m + 1 # + 2", "comment"),
        ("-" * 500 + "m", "nested deeper"),
        ("m+" * 6000 + "m", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_formula_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        at_point(text)


def _grow(children):
    def binary(symbol, function):
        return st.tuples(children, children).map(
            lambda pair: (f"({pair[0][0]} {symbol} {pair[1][0]})", function(pair[0][1], pair[1][1]))
        )

    return st.one_of(
        binary("+", lambda a, b: a + b),
        binary("−", lambda a, b: a - b),
        binary("*", lambda a, b: a * b),
        children.map(lambda one: (f"sin({one[0]})^2", math.sin(one[1]) ** 2)),
        children.map(lambda one: (f"(-np.tanh({one[0]}))", -math.tanh(one[1]))),
    )


LEAVES = st.sampled_from([("m[0]", M[0]), ("m[1]", M[1]), ("t", T), ("κ", 2.0)])


@given(st.recursive(LEAVES | st.floats(0, 3).map(lambda x: (repr(x), x)), _grow, max_leaves=12))
def test_random_expressions_have_their_value(expression):
    text, value = expression
    assert at_point(text) == pytest.approx(value, abs=1e-9)


TOKENS = [*"mt()[],:+-*/@^.012 '_", "theta", "cos", "max", "sum", "1e400", "lambda", "None", "1j"]


@given(st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_is_refused_or_has_its_declared_shape(text):
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        assert np.shape(at_point(text)) == parse_formula("key", text, PARAMETERS, dim=2).shape
