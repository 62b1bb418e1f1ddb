"""A game written as equations that is outside the class, or mistyped."""

import subprocess
import sys

import pytest
import yaml

from mfg_tf import InputError
from mfg_tf.config.reading import parse_overrides, read_config
from mfg_tf.runs.job import match_job
from tests.support.games import SPARE_PARAMETERS, equations

FACTOR = "factors=[p];dynamics.dp="
# Each is some settings of `game`, and what its message must have, in order.
REFUSALS = {
    "running_cost=u^2 + (x - 1)^4": ("running_cost", "'(x - 1)^4'", "quadratic", "by a square"),
    "running_cost=u^2 + 2*abs(x)": ("running_cost", "'abs(x)'", "quadratic", "E[x]"),
    "running_cost=u^2 + where(x > 0, x, 0)": ("'x > 0'", "quadratic"),
    "running_cost=u^2 + 1/x": ("'1/x'", "not a polynomial"),
    "running_cost=u^2 + p;definitions.p=x^3": ("running_cost", "'x^3', in game.definitions.p"),
    "running_cost=x^2 + (1 + E[x]) * u^2": ("'(1 + E[x]) * u^2'", "t and the parameters alone"),
    "running_cost=u^2 + (x / Std[x])^2": ("'x / Std[x]'", "t and the parameters alone"),
    "running_cost=-u^2 - x^2": ("running_cost", "'-u^2'", "concave", "under running_reward"),
    "running_cost=(0.5 - t) * u^2": ("concave in the control at t = 0.6",),
    "running_cost=x^2": ("u free", "add a term such as u^2"),
    "controls=[u, w];running_cost=(u + 1e6 * w)^2": ("free", "strictly convex"),
    "running_cost=u^2 - 30 * x^2": ("running_cost", "no best response at t = 0.6", "30 * x^2"),
    "terminal_cost=-3 * x^2": ("terminal_cost", "no best response at t = 0.8", "shorten"),
    "running_cost=u^2 * dt": ("running_cost", "'u^2 * dt'", "write the rate"),
    "running_cost=u^2 + y": ("running_cost", "unknown name 'y'", "declare it"),
    "running_cost=u^2 + mean(x)": ("write E[x]",),
    "running_cost=u^2 + E[x^2]": ("'x^2'", "Var[x] + E[x]^2"),
    "running_cost=u^2 + Var[u]": ("'u'", "linear in the states"),
    "running_cost=u^2 + W": ("enters as dW",),
    "running_cost=u^2 / t": ("running_cost", "not finite at t = 0"),
    "running_cost=u^2 + x * log(E[x])": ("running_cost is not finite", "m = [0]"),
    "running_cost={python: 'a:b'}": ("give the Python function a name under game.definitions",),
    "states={x: 2}": ("running_cost", "one number", "sum(x^2)"),
    "terminal_cost=x^2 + u^2": ("terminal_cost", "'u^2'", "no control at the horizon", "move it"),
    "terminal_cost=x * p;definitions.p=2 * E[u]": ("terminal_cost", "game.definitions.p", "E[u]"),
    "definitions={a: b, b: 1}": ("definitions.a", "move it up"),
    "dynamics.dx=u * dt + 0.2 * x^2 * dB": ("dynamics.dx", "'x^2'", "affine", "another game"),
    "dynamics.dx=u * (dt + x * dW)": ("dynamics.dx", "degree 2", "own states and controls"),
    "dynamics.dx=u * dt + exp(E[u]) * dW": ("'exp(E[u])'", "mean control", "another game"),
    "dynamics.dx=u - x + 0.2 * dB": ("dynamics.dx", "'u - x' lacks a dt", "drift * dt"),
    "dynamics.dx=(u + dB) * dt": ("'(u + dB) * dt'", "exactly one differential"),
    "dynamics.dx=(u - x^3) * dt": ("'x^3'", "affine"),
    "dynamics.dx=u * E[x] * dt": ("'u * E[x]'", "t and the parameters alone"),
    "dynamics.dx=x * dt": ("no control moves a state",),
    "dynamics.dx=[u * dt, dB]": ("shape [2]", "x is one number"),
    "dynamics={x: u * dt}": ("dynamics.x", "write its change, dx"),
    "dynamics=dx = u * dt": ("dynamics", "name: value"),
    "states=[x, y]": ("dynamics", "y has no equation", "add dy"),
    "states=[x, u]": ("controls", "u is already in game.states"),
    "states=[x, t]": ("states", "t is reserved"),
    "states={x: 2.5}": ("states.x", "whole number"),
    "states={x: 2001}": ("states", "over the limit of 2,000"),
    "parameters={dB: 1}": ("parameters", "dB is already in game.private_noises"),
    "parameters={a: x}": ("parameters.a", "only parameters"),
    "parameters={a: 1 / T};horizon=2 * a": ("parameters.a", "game.horizon", "not defined above"),
    FACTOR + "x * dt": ("dynamics.dp", "'x * dt'", "depend on E[x]"),
    FACTOR + "dB": ("dynamics.dp", "a common noise"),
    FACTOR + "dW;initial.p={distribution: normal, std: 1}": ("initial.p", "give a value"),
    "initial={distribution: normal, std: 1}": ("put the law under a name",),
    "initial.x={distribution: normal, sd: 1}": ("initial.x.sd", "did you mean 'std'"),
    "discount=-1": ("discount", "not negative"),
    "sigma=1": ("sigma", "private_noises"),
    "black_box=true": ("black_box", "written with dim"),
    "running_cost=[" + "'" + "u" + " " * 9000 + "'," + "'u" + " " * 95_000 + "']": ("characters",),
}


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "parts"), REFUSALS.items(), ids=lambda value: str(value)[:40])
def test_a_refusal_names_the_key_the_term_the_rule_and_the_fix(settings, parts):
    overrides = parse_overrides(f"game.{setting}" for setting in settings.split(";"))
    with pytest.raises(InputError, match=r"^game") as caught:
        match_job(read_config(equations(), overrides), None)
    rest = str(caught.value)
    for part in parts:
        assert part in rest
        rest = rest.split(part, 1)[1]


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"algorithm": 1}, "algorithm = 1: .*mean control"),
        ({"sampling": "weighted"}, "sampling = 'weighted': .*mean control"),
        ({"reference": "algorithm1"}, "reference = 'algorithm1': .*invertible"),
        ({"estimator": "exploration"}, "as in dx = u"),
        ({"algorithm": 2, "game.dynamics.ddemand": 0}, "a common noise in game.dynamics"),
        ({"time_steps": 10**5, "max_memory_gb": 0.1}, "lower time_steps"),
    ],
)
@SPARE_PARAMETERS
def test_a_setting_that_cannot_apply_is_refused_with_the_reason(overrides, cause):
    with pytest.raises(InputError, match=cause):
        match_job(read_config("storage", {"time_steps": 5} | overrides), None)


def test_a_refusal_comes_before_tensorflow_and_leaves_no_folder(tmp_path):
    config = equations(running_cost="u^2 - 30 * x^2")
    del config["time_steps"]
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(config))
    flags = ["-X", "importtime", "-m", "mfg_tf.train", "--config=game.yaml", "--workdir=run"]
    result = subprocess.run([sys.executable, *flags], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert "no best response" in result.stderr
    assert "numpy" in result.stderr
    assert "tensorflow" not in result.stderr
    assert not (tmp_path / "run").exists()
