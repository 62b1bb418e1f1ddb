"""Maths as people type it: the right value, or a refusal or warning that names the cause."""

import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.views.progress import SilentDisplay
from tests.support.games import run, tracking_cost

LINES = {
    "states": "[x]",
    "controls": "[u]",
    "initial": "{x: 1}",
    "dynamics": "\n    dx: u * dt",
    "running_cost": "u^2 + x^2",
}
PLANE = {"states": "{x: 2}", "controls": "{u: 2}", "initial": "{x: [1, -2]}"}
PLANE |= {"running_cost": "u @ u"}
START = np.array([1, -2])


@pytest.fixture
def typed(tmp_path):
    def write(**lines):
        text = "".join(f"  {key}: {text}\n" for key, text in (LINES | lines).items())
        (path := tmp_path / "game.yaml").write_text(f"time_steps: 50\ngame:\n{text}", "utf-8")
        return path

    return write


def cost(config, **options):
    return mfg_tf.solve(config, **options).summary["cost"]


def in_the_plane(Q, z=0):
    """The least ∫ |u|² dt + (x − z)ᵀ Q (x − z) over a unit of time."""
    gap = START - np.array(z)
    return gap @ np.linalg.solve(np.eye(2) + Q, Q) @ gap


def pi_as(declared, used):
    lines = {"states": f"[{declared}]", "initial": f"{{{declared}: 1}}"}
    return lines | {"dynamics": f"\n    d{declared}: u * dt", "running_cost": f"u^2 + {used}^2"}


def dx(formula):
    return {"dynamics": f"\n    dx:{formula}"}


@pytest.mark.parametrize(
    ("lines", "game"),
    [
        (dx(" - 2 * x * dt + u * dt"), {"drift": -2}),
        (dx("\n      -2 * x * dt\n      + u * dt"), {"drift": -2}),
        (dx(" [u - x] * dt"), {"drift": -1}),
        (dx(" u(t) * dt"), {}),
        ({"running_cost": "u(t)^2 + x(t)^2"}, {}),
        (pi_as("pi", "pi"), {}),
        ({"parameters": "{σ₁: 2}", "running_cost": "u^2 + σ₁ * x^2"}, {"weight": 2}),
        ({"parameters": "{k: 0.99^120}", "running_cost": "u^2 + k * x^2"}, {"weight": 0.99**120}),
        ({"running_cost": "u^2" + " + x^2" * 300}, {"weight": 300}),
        ({"parameters": "{d: 4, k: 2 * d - 1}", "running_cost": "u^2 + k * x^2"}, {"weight": 7}),
        (
            {"parameters": "{floor: 0.4}", "running_cost": "u^2 + (x - floor * (1 - t))^2"},
            {"target": lambda t: 0.4 * (1 - t)},
        ),
        (
            {"parameters": "{T: 5}", "horizon": "T", "running_cost": "u^2 + (x - t / T)^2"},
            {"horizon": 5, "target": lambda t: t / 5},
        ),
    ],
)
def test_what_has_one_reading_has_its_value(typed, lines, game):
    assert cost(typed(**lines)) == pytest.approx(tracking_cost(**game), rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (dx("\n      - 2 * x * dt + u * dt"), "YAML takes"),
        ({"running_cost": "\n    - x + u^2 + x^2"}, "YAML takes"),
        ({"terminal_cost": "\n    - [x - x^2]"}, "YAML takes"),
        ({"dynamics": "\n    - dx = u * dt"}, "dx: "),
        (pi_as("pi", "π"), "write pi for your own"),
        (pi_as("π", "pi"), "write π for your own"),
        ({"parameters": "{T: 5}"}, "add horizon: T"),
        ({"parameters": "{discount: 0.1}"}, "discount is a key of game; outdent"),
        ({"parameters": "{time_steps: 5, seed: 3}"}, "is a key of the top level; outdent"),
        ({"definitions": "\n    terminal_cost: x^2"}, "terminal_cost is a key of game; outdent"),
        ({"parameters": "\n    a:\n      - 3", "terminal_cost": "a * x"}, "YAML takes"),
        ({"terminal_cost": "|x|^2"}, r"abs\(x\), or norm\(x\)"),
        ({"running_cost": "u^2 + (x - ϖ)^2"}, "unknown name 'ϖ'"),
        ({"parameters": "{floor: 0.4}", "terminal_cost": "x * floor(1 - t)"}, r"floor \* \(…\)"),
        ({"parameters": "{d: 4, k: 2d-1}", "terminal_cost": "k * x^2"}, r"2 \* d - 1"),
        ({"common_noises": "[W]"} | dx(" u * dt + dW_t"), "write dW for dW_t"),
        ({"terminal_cost": "x(0)^2"}, "No other time can be read"),
        ({"initial": "\n    x: N(0, 1)"}, "distribution: normal, mean: 0, std: 1"),
    ],
)
def test_what_would_be_another_game_is_refused_with_its_fix(typed, lines, cause):
    with pytest.raises(InputError, match=cause):
        cost(typed(**lines))


@pytest.mark.parametrize(
    ("parameters", "end", "fix", "mended", "right"),
    [
        ("{z: [[1], [3]]}", "norm(x - z)^2", "z[:, 0]", ("x - z", "x - z[:, 0]"), 12.5),
        ("{C: [[1, 1]]}", "norm(C * x)^2", "A @ B", ("C * x", "C @ x"), 1 / 3),
        ("{z: [1 -1/2]}", "norm(x - z)^2", "commas", ("1 -1/2", "1, -1/2"), 1.125),
        (
            "{c: [1; 2], Q: eye(2) + c @ c.T}",
            "x @ Q @ x",
            "outer(a, b)",
            ("c @ c.T", "outer(c, c)"),
            in_the_plane(np.array([[2, 2], [2, 5]])),
        ),
    ],
)
def test_shapes_do_not_broadcast_and_the_advice_gives_the_right_game(
    typed, parameters, end, fix, mended, right
):
    path = typed(**PLANE, parameters=parameters, terminal_cost=end)
    with pytest.raises(InputError) as refusal:
        cost(path)
    assert fix in str(refusal.value)
    path.write_text(path.read_text().replace(*mended))
    assert cost(path) == pytest.approx(right)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (
            {"parameters": "{kappa: 1, kapa: 5}", "running_cost": "u^2 + kappa * x^2"},
            "kapa is never read: did you mean kappa",
        ),
        ({"parameters": "{T: 5}", "horizon": 2, "terminal_cost": "(x - T)^2"}, "write horizon: T"),
        ({"parameters": "{rho: 0.1}"}, "write discount: rho"),
        ({"parameters": "{beta: 0.9}"}, r"write discount: -log.beta"),
    ],
)
def test_a_name_that_nothing_reads_is_in_the_summary(typed, lines, words):
    with pytest.warns(UserWarning, match=words):
        (warning,) = mfg_tf.solve(typed(**lines)).summary["warnings"]
    assert re.search(words, warning)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "flag"), [("train", "--set={}=5"), ("sweep", "--grid={}=[5]")])
def test_a_slip_in_a_flag_is_refused_in_the_terminal(typed, module, flag, tmp_path):
    path = typed(parameters="{kappa: 1}", running_cost="u^2 + kappa * x^2")
    flags = (
        flag.format("game.parameters.kapa"),
        "--set=report=false",
        f"--workdir={tmp_path / 'run'}",
    )
    done = run(module, f"--config={path}", *flags)
    assert done.returncode == 2 and "did you mean 'kappa'" in done.stderr
    assert not (tmp_path / "run").exists()


def test_a_hundred_states_may_each_have_a_name():
    count = range(100)
    game = {
        "states": [f"x{i}" for i in count],
        "controls": [f"u{i}" for i in count],
        "initial": {f"x{i}": 1 for i in count},
        "dynamics": {f"dx{i}": f"u{i} * dt" for i in count},
        "running_cost": " + ".join(f"u{i}^2 + x{i}^2" for i in count),
    }
    assert cost({"game": game, "time_steps": 4}) == pytest.approx(100 * tracking_cost(steps=4))


def test_a_released_run_that_was_misread_opens_and_says_so(tmp_path):
    saved = shutil.copytree(
        Path(__file__).parents[1] / "data" / "format_2_misread", tmp_path / "run"
    )
    with pytest.warns(UserWarning, match="may hold another game than was meant"):
        opened = mfg_tf.load(saved)
    assert opened.summary["status"] == "converged"
    with np.load(saved / "feedback.npz") as arrays:
        np.testing.assert_allclose(opened.gain, arrays["gain"])
    with pytest.raises(InputError, match="ambiguous"):
        mfg_tf.solve(saved / "config.yaml")


@pytest.mark.parametrize(
    ("name", "control"),
    [
        ("format_3_misread_periods", [[0.4108108108108108]]),
        ("format_3_misread_matrices", [[-0.8799259308912171, -0.769033146162309]]),
    ],
)
def test_a_released_run_of_what_is_now_refused_answers_as_it_was_solved(name, control, tmp_path):
    saved = shutil.copytree(Path(__file__).parents[1] / "data" / name, tmp_path / "run")
    with pytest.warns(UserWarning, match="may hold another game than was meant"):
        opened = mfg_tf.load(saved)
    for copy in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(copy.control(0, [1, 2], [1, 2]), control, rtol=1e-9)
        assert np.isfinite(copy.simulate(2).means).all()
    with pytest.raises(InputError):
        mfg_tf.solve(saved / "config.yaml")


def test_two_warnings_that_begin_alike_are_both_shown():
    display, texts = SilentDisplay(), ["in d.file: its first row", "in d.file: its marks"]
    with pytest.warns(UserWarning) as shown:
        for text in texts * 2:
            display.warn(text)
    assert [str(warning.message) for warning in shown] == display.warnings == texts


def test_two_doubts_about_slices_in_one_formula_are_both_in_the_summary(typed):
    path = typed(**PLANE, terminal_cost="x[0:2] @ x.T + x[0:2] @ (2 * x).T")
    with pytest.warns(UserWarning, match="is read as a dot product"):
        assert len(mfg_tf.solve(path).summary["warnings"]) == 2
