"""Parsing and evaluating formulas, in NumPy and in TensorFlow."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfg_tf import InputError
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.language.formulas import MEANS, TIME, constant, variable
from mfg_tf.language.parsing import parse_formula
from mfg_tf.language.scopes import Scope
from mfg_tf.language.tensors import UNARY
from tests.support.games import linear, problem_of

THETA = np.array([[1.0, 2.0], [-3.0, 0.5]])
PARAMETERS = {"theta": THETA, "κ": 2, "lambda": 3, "ϖ": 1.5, "x̄": 4, "tf": THETA}
M = np.array([0.3, -0.7])
T = 0.25


def parsed(text):
    scope = Scope()
    scope.known |= {name: constant(value) for name, value in PARAMETERS.items()}
    scope.known |= {"m": variable("m", MEANS, (2,)), "t": variable("t", TIME)}
    return parse_formula("key", text, scope)


def at_point(text):
    return parsed(text).evaluate(np.array([T]), means=M[None, None])[0, 0]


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
    ("x̄ * log10(100 + 0 * t)", 8),
    ("where(m > 0, exp(m), t) + (0 < t <= 0.25) + (m[0] != 0.3)", [np.exp(0.3) + 1, 1.25]),
    ("where(κ == 2, t, 1 / (κ - 2))", T),
    ("theta.T @ m + tf.T[0]", THETA.T @ M + THETA[:, 0]),
    ("inv(theta + t * eye(2)) @ m", np.linalg.solve(THETA + T * np.eye(2), M)),
    ("diag(m) @ diag(theta)", M * [1, 0.5]),
    ("interp(t, [0, 0.2, 0.7], [5, 1, 2])", 1.1),
    ("interp(m, [0, 1], [1, 2]) + interp(t, [0, 1], theta)", [1.3, 1 + 1.625]),
]


@pytest.mark.parametrize(("text", "expected"), MEANINGS)
def test_a_formula_means_what_it_says(text, expected):
    np.testing.assert_allclose(at_point(text), expected)


@pytest.mark.parametrize(
    "text", [text for text, _ in MEANINGS] + [f"{f}(0.5 + m / 2)" for f in UNARY]
)
def test_tensorflow_agrees_with_numpy(text):
    tf = load_tensorflow()
    formula = parsed(text)
    times = np.array([0.0, 0.5, 1.0])
    means = np.random.default_rng(0).uniform(-0.9, 0.9, [3, 4, 2])
    in_tensorflow = formula.evaluate(tf.constant(times), means=tf.constant(means))
    np.testing.assert_allclose(in_tensorflow, formula.evaluate(times, means=means), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("m[2]", "indices run from 0 to 1"),
        ("m[0.5]", "whole number"),
        ("coss(m)", "did you mean 'cos'"),
        ("thetta @ m", "did you mean 'theta'"),
        ("2 m", "not a formula"),
        ("0,5", "decimals as 0.5"),
        ("9**9**9", "not a finite number"),
        ("1 / 0", "not a finite number"),
        ("m + [1, 2, 3]", "do not match"),
        ("κ @ m", "for a number, use"),
        ("inv([[1, 2], [2, 4]])", "singular"),
        ("inv(m)", "square matrix"),
        ("eye(1e9)", "whole number from 1"),
        ("interp(t, [1, 0], [1, 2])", "rising order"),
        ("interp(t, [0, 1], [1, 2, 3])", "2 times"),
        ("interp(t, [0, 1], m)", "must be parameters"),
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


def test_a_step_falls_on_the_same_side_of_a_comparison_in_both_precisions():
    tf = load_tensorflow()
    times = np.linspace(0, 1, 11)
    for points in (times, tf.constant(times, tf.float32)):
        assert np.sum(parsed("(t <= 0.3) + (t < 0.7)").evaluate(points)) == 4 + 7


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        ({"horizon": 3, "parameters": {"a": "1 / T"}}, 1 / 3 + 3),
        ({"horizon": "2 * b", "parameters": {"b": 2, "a": "b / T"}}, 0.5 + 4),
        ({"horizon": 3, "parameters": {"T": 7, "eye": 2, "a": "eye * T"}}, 14 + 7),
    ],
)
@pytest.mark.filterwarnings("ignore:game.parameters.T is 7, but the horizon")
def test_a_matrix_game_has_the_horizon_and_earlier_parameters_unless_it_hides_them(game, expected):
    problem = problem_of(linear(drift={"mean_field": "a + T"}, **game))
    assert problem.field(np.zeros([2, 1, 1]), np.zeros([1, 1, 1])).drift == pytest.approx(expected)


def _grow(children):
    """Builds larger expressions from `children`, each of which is a text with its value."""

    def binary(symbol, function):
        return st.tuples(children, children).map(
            lambda pair: (f"({pair[0][0]} {symbol} {pair[1][0]})", function(pair[0][1], pair[1][1]))
        )

    return st.one_of(
        binary("+", lambda a, b: a + b),
        binary("−", lambda a, b: a - b),
        binary("*", lambda a, b: a * b),
        children.map(lambda child: (f"sin({child[0]})^2", math.sin(child[1]) ** 2)),
        children.map(lambda child: (f"(-np.tanh({child[0]}))", -math.tanh(child[1]))),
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
        assert np.shape(at_point(text)) == parsed(text).shape
