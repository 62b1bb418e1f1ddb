"""Maths as people type it: the right value, or a refusal or warning that names the cause."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.lowering.games import lower
from mfg_tf.views.readback import readback
from tests.games import run, tracking_cost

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
        text = "".join(f"  {key}: {one}\n" for key, one in (LINES | lines).items())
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
    ("lines", "overrides", "words"),
    [
        (
            {"parameters": "{kappa: 1}", "running_cost": "u^2 + kappa * x^2"},
            {"game.parameters.kapa": 5},
            "kapa is never read: did you mean kappa",
        ),
        ({"parameters": "{T: 5}", "running_cost": "u^2 + (x - t / T)^2"}, {}, "write horizon: T"),
        ({"parameters": "{horizon: 5}"}, {}, "horizon is a key of game"),
        ({"parameters": "{rho: 0.1}"}, {}, "write discount: rho"),
        ({"definitions": "\n    terminal_cost: x^2"}, {}, "terminal_cost is a key of game"),
    ],
)
def test_a_name_that_nothing_reads_is_in_the_summary(typed, lines, overrides, words):
    with pytest.warns(UserWarning, match=words):
        (warning,) = mfg_tf.solve(typed(**lines), overrides=overrides).summary["warnings"]
    assert words in warning


@pytest.mark.slow
@pytest.mark.parametrize(("module", "flag"), [("train", "--set={}=5"), ("sweep", "--grid={}=[5]")])
def test_a_slip_in_a_flag_is_named_in_the_terminal(typed, module, flag, tmp_path):
    path = typed(parameters="{kappa: 1}", running_cost="u^2 + kappa * x^2")
    flags = (
        flag.format("game.parameters.kapa"),
        "--set=report=false",
        f"--workdir={tmp_path / 'run'}",
    )
    assert "did you mean kappa" in run(module, f"--config={path}", *flags).stderr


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
    saved = shutil.copytree(Path(__file__).parent / "data" / "format_2_misread", tmp_path / "run")
    with pytest.warns(UserWarning, match="may hold another game than was meant"):
        opened = mfg_tf.load(saved)
    assert opened.summary["status"] == "converged"
    with np.load(saved / "feedback.npz") as arrays:
        np.testing.assert_allclose(opened.gain, arrays["gain"])
    with pytest.raises(InputError, match="ambiguous"):
        mfg_tf.solve(saved / "config.yaml")


def test_the_game_is_read_back_before_it_is_solved(typed, capsys):
    lines = {"parameters": "{C: [[1, 1]], k: 1/4}", "terminal_cost": "k * norm(C @ x)^2"}
    printed = []
    mfg_tf.solve(
        typed(**PLANE, **lines, horizon=2, common_noises="{W: 2}", **dx(" - x * dt + u * dt + dW")),
        progress=True,
        callback=lambda _: printed.append(capsys.readouterr().out),
    )
    rows = {line[:17].strip(): line[17:] for line in printed[0].splitlines()[1:]}
    assert (rows["horizon"], rows["states"], rows["controls"]) == ("from 0 to 2", "x (2)", "u (2)")
    assert rows["parameters"] == "C (1 × 2) = [[1, 1]], k = 0.25"
    assert (rows["common noises"], rows["dx"]) == ("dW (2)", "(-x + u) dt + dW")
    assert re.match("method newton: exact.*50 steps", printed[0])


def test_a_noise_of_no_size_is_not_read_back():
    text = readback(lower(read_config("selection"))[1], "any")
    assert "common noises" in text and "private noises" not in text


@pytest.mark.parametrize("name", [one for one in shipped_configs() if "/" not in one])
def test_a_shipped_game_is_read_back_in_one_screen(name):
    form = lower(read_config(name))[1]
    text = readback(form, "any")
    assert len(text.splitlines()) <= 24
    assert all(one in text for one in form.symbols.states | form.symbols.controls)
