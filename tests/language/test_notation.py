"""Notation from papers and MATLAB: the right value, a warning with the cause, or the fix."""

import re

import numpy as np
import pytest

from mfg_tf import InputError
from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import suggestion
from mfg_tf.config.reading import parse_overrides
from tests.support.games import SPARE_PARAMETERS, equations, problem_of

pytestmark = SPARE_PARAMETERS

A, V, M = np.array([[1.0, 2], [3, 4]]), np.array([1.0, 2]), np.array([0.3, 0.7])
PARAMETERS = {"A": A, "v": V, "D": np.diag(V), "a": 3, "column": "[1; 2]"}


def matrices(setting):
    game = {"dim": 2, "horizon": 2, "parameters": PARAMETERS}
    return problem_of({"game": game, "time_steps": 2}, parse_overrides([f"game.{setting}"]))


def at_m(problem):
    return problem.couplings.drift(np.zeros(1), M[None, None], np.zeros([1, 1, 2]))[0, 0]


def as_matrices(formula):
    return at_m(matrices(f"drift.mean_field='{formula}'"))


def as_equations(formula):
    game = {"states": {"x": 2}, "controls": {"u": 2}, "horizon": 2, "parameters": PARAMETERS}
    game |= {"definitions": {"m": "E[x]", "b": formula}, "dynamics": {"dx": "(u + b) * dt"}}
    return at_m(problem_of(equations(**game, running_cost="u @ u", terminal_cost=0)))


@pytest.mark.parametrize("read", [as_matrices, as_equations])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2³²", 2**32),
        ("m⁻¹ + a¹⁰", 1 / M + 3**10),
        ("-m[0]² · 2 × v", -0.18 * V),
        ("v .* m + (A .^ -1) @ m + (A .* A) @ m ./ v", V * M + (1 / A) @ M + A**2 @ M / V),
        ("2.*m + 2.^2", 2 * M + 4),
        ("(D^2 + sqrt(D) + A^1 + pow(A, 2)) @ m", (np.diag(V**2 + V**0.5) + A + A**2) @ M),
        ("[1 -1; 2 - a, max(a, 1) * m[0]] @ m", [-0.4, -0.3 + 0.9 * 0.7]),
        ("(1 .- A) @ m + (A .+ v) @ m + (1.-a)", (1 - A) @ M + (A + V) @ M - 2),
        ("[1; -a] + column", [2, -1]),
        ("[a - 1, a-2] + m[0] -1", [1.3, 0.3]),
    ],
)
def test_notation_with_one_reading_has_its_value(read, formula, expected):
    np.testing.assert_allclose(read(formula), expected)


@pytest.mark.parametrize(
    ("formula", "kept", "fix"),
    [
        ("v·m", V * M, "a @ b for the dot"),
        ("v × m", V * M, "a @ b for the dot"),
        ("(A * A) @ m", A**2 @ M, "A @ B for the matrix product"),
        ("(A * v) @ m", (A * V) @ M, "A @ B for the matrix product"),
        ("(1 / A) @ m", (1 / A) @ M, "inv(A)"),
        ("exp(A) @ m", np.exp(A) @ M, "matrix exponential"),
        ("[m[0] -m[1], 1]", [-0.4, 1], "commas between entries"),
        ("A^-1 @ m", (1 / A) @ M, "inv(A)"),
        ("A⁻¹ @ m", (1 / A) @ M, "inv(A)"),
        ("pow(A, -1) @ m", (1 / A) @ M, "inv(A)"),
        ("(1 - A) @ m", (1 - A) @ M, "eye(2)"),
        ("(A + v) @ m", (A + V) @ M, "diag(v)"),
        ("A**2 @ m", A**2 @ M, "A @ A"),
        ("sqrt(A) @ m", A**0.5 @ M, ".^ p"),
        ("m^T @ v", M**2 @ V, "A.T"),
        ("[1 -1, a]", [0, 3], "commas between entries"),
        ("[2, a -a]", [2, 0], "commas between entries"),
    ],
)
@pytest.mark.parametrize("read", [as_matrices, as_equations])
def test_two_readings_are_refused_however_the_game_is_written(read, formula, kept, fix):
    with pytest.raises(InputError, match=f"is ambiguous; .*{re.escape(fix)}"):
        read(formula)
    with as_saved():
        np.testing.assert_allclose(read(formula), kept)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"[1 0; -2 .5]"', [[1, 0], [-2, 0.5]]),
        ("[1 0; -2 a]", [[1, 0], [-2, 3]]),
        ("[1, 0; -2, 1e-1;]", [[1, 0], [-2, 0.1]]),
        ("[0; 1]", [[0], [1]]),
        ("column", [[1], [2]]),
        ("v", [[1, 0], [0, 2]]),
    ],
)
def test_a_matrix_as_matlab_writes_it(text, expected):
    assert matrices(f"drift.control={text}").matrices.B[0].tolist() == expected


def test_rows_with_spaces_for_commas_are_not_taken_silently():
    with pytest.raises(InputError, match="'1 -1' is ambiguous; write commas"):
        matrices("drift.state=[1 -1, 2 -1]")


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("drift.state=2*I", "write eye(n)"),
        ("drift.state=[1 0, 0 1]", "commas between numbers"),
        ("control_cost=2", "the control costs ½ |α|²"),
        ("horizon=.inf", "written as equations"),
        ("T=2", "did you mean 'game.horizon'"),
        ("drift.mean_field='|m|'", "write abs(x)"),
        ("drift.mean_field=‖m‖", "write norm(x)"),
        ("drift.mean_field=e^m", "write exp(…)"),
        ("drift.mean_field=m_1", "write m[0] to m[1]"),
        ("drift.mean_field=m₂", "write m[0] to m[1]"),
        ("drift.mean_field=2 * x", "depends on the population's mean, m"),
        ("drift.mean_field=A' @ m", "write A.T"),
        ("drift.mean_field=Aᵀ @ m", "write A.T"),
        ("drift.mean_field=dot(v, m)", "write a @ b"),
        ("drift.mean_field=expm(A) @ m", "give it as a parameter"),
        (r"drift.mean_field=\cos(m)", "without LaTeX"),
    ],
)
def test_a_refusal_has_the_form_that_works_and_no_near_spelling(setting, advice):
    with pytest.raises(InputError, match=re.escape(advice)) as caught:
        matrices(setting)
    assert "did you mean" not in str(caught.value).replace(advice, "")


@pytest.mark.parametrize("mean", ["m", "xbar", "x̄"])
def test_equations_point_to_the_populations_mean(mean):
    with pytest.raises(InputError, match=r"write E\[x\]"):
        problem_of(equations(terminal_cost=f"(x - {mean})^2"))


@pytest.mark.parametrize(
    ("word", "name", "is_offered"),
    [
        *((word, "time_steps", True) for word in ("timesteps", "Time-Steps", "time_setps")),
        ("dw", "dW", True),
        ("I", "pi", False),
        ("A", "a", False),
        ("eta", "beta", False),
        ("sigma1", "sigma2", False),
        ("control_cost", "control_offset", False),
        ("min", "sin", False),
    ],
)
def test_a_near_spelling_is_offered_only_for_a_slip(word, name, is_offered):
    assert suggestion(word, [name]).startswith("did you mean") == is_offered
