"""Exact derivatives of formulas, against central differences of their values."""

import numpy as np
import pytest

from mfg_tf.base.backend import load_tensorflow
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import MEANS, TIME, constant, variable
from mfg_tf.language.parsing import parse_formula
from mfg_tf.language.scopes import Scope
from mfg_tf.language.tensors import UNARY

STEP_FUNCTIONS = ("sign", "floor", "ceil")
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, [1, 20, 3])
TIMES = np.array([0.3])


def parsed(text):
    """The formula with this text, and its gradient in the mean m."""
    scope = Scope()
    m = variable("m", MEANS, (3,))
    scope.define("m", m)
    scope.define("t", variable("t", TIME))
    scope.define("Q", constant(np.arange(9.0).reshape(3, 3) / 9))
    formula = parse_formula("key", text, scope)
    return formula, gradients(formula, [m])[0]


@pytest.mark.parametrize(
    "text",
    [
        *(f"m[0] * sum({name}(m - 0.05))" for name in UNARY if name not in STEP_FUNCTIONS),
        "sum(abs(m - 0.5)) + log10(m[1]) + mean(m^3) + norm(Q @ m)",
        "m[0]^m[1] + 2^m[2] + m[0]^0 + m[1] / m[2] + atan2(m[0], m[2])",
        "sum(max(m, m[::-1] / 2) * min(0.5, m)) + clip(m[0], m[1] / 2, 0.7)",
        "sqrt(max(m[0] - 0.5, 0)) + max(m[1] - 0.5, 0)^1.5",
        "where(t < 1, sin(m[0]), log(m[0] - 5)) + 0 * sign(m[1])",
        "m @ inv(eye(3) + diag(m) @ Q) @ m + sum((Q .* m).T @ m) + [m[0], 1] @ [m[1]^2, m[2]]",
        "sum(interp(m, [0.2, 0.5, 0.7], [1, 3, 2]))",
        "interp(m[0], [0.2, 0.5, 0.7], Q .* Q) @ m",
        "sum(tanh(Q .* m) @ m)",
    ],
)
def test_the_gradient_is_that_of_the_values(text):
    formula, gradient = parsed(text)
    with np.errstate(all="ignore"):
        exact = gradient.evaluate(TIMES, means=POINTS)
        up, down = (
            np.stack([formula.evaluate(TIMES, means=POINTS + h * x) for x in np.eye(3)], axis=-1)
            for h in (1e-6, -1e-6)
        )
    np.testing.assert_allclose(exact + 0 * POINTS, (up - down) / 2e-6, rtol=1e-5, atol=1e-7)
    tf = load_tensorflow()
    np.testing.assert_allclose(
        gradient.evaluate(tf.constant(TIMES), means=tf.constant(POINTS)), exact, atol=1e-10
    )


@pytest.mark.parametrize(
    "text",
    [*(f"{name}(m[0])" for name in STEP_FUNCTIONS), "where(m[0] > 0, 1, t)", "where(m[0], 1, 2)"],
)
def test_a_jump_has_no_gradient(text):
    with pytest.raises(Jump):
        parsed(text)
