"""A definition that is a Python function gives the same game as the same formula does."""

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf import InputError

MODULE = """
import numpy as np

def affine(t, m):
    return 0.5 * m[:, 0] - 1

def seasonal(t, m):
    return np.cos(t) * m[:, 0] - 1

def curved(t, m):
    return np.tanh(m[:, 0]) - 1

def curved_at_the_end(t, m):
    return np.tanh(m[:, 0]) - 1 if t == 1 else 0 * m[:, 0]

def of_factor(t, m):
    return m[:, 0] - 2 * m[:, 1]

def pair(t, m):
    return np.stack([0.5 * m[:, 0], 1 - 0.2 * m[:, 0]], axis=1)

def broken(t, m):
    raise KeyError("no such price")
"""
FORMULAS = {
    "affine": "0.5 * E[x] - 1",
    "seasonal": "cos(t) * E[x] - 1",
    "curved": "tanh(E[x]) - 1",
    "curved_at_the_end": "tanh(E[x]) - 1",
    "of_factor": "E[x] - 2 * z",
    "pair": ["0.5 * E[x]", "1 - 0.2 * E[x]"],
}
GAME = {
    "states": "x",
    "controls": "u",
    "private_noises": "B",
    "initial": {"x": 2},
    "dynamics": {"dx": "(u - 0.3 * push) * dt + 0.5 * dB"},
    "running_cost": "u^2 / 2 + (x + push)^2 / 2",
}
COMMON = {"common_noises": "W", "dynamics": {"dx": "u * dt + 0.5 * dB + 0.3 * dW"}}
INFINITE = {"horizon": "infinite", "discount": 0.2}
PLANNER = {"objective": "social"}
PERIODS = {"horizon": 4, "dynamics": {"x'": "x + u - 0.3 * push + 0.5 * B"}}
MARKET = {
    "prices": "p",
    "clearing": "E[u] = p + push",
    "running_cost": "u^2 / 2 + p * u + x^2 / 2",
}
NOISY = COMMON | {"dynamics": {"dx": "u * dt + 0.5 * dB + 0.1 * push * dW"}}
IDLE = [COMMON | {"running_cost": cost} for cost in ("u^2 / 2 + x^2 + push", "u^2 / 2 + x^2")]
"""Games in which the function affects no choice."""
FACTOR = {
    "factors": "z",
    "common_noises": "W",
    "dynamics": {"dx": "u * dt + 0.5 * dB", "dz": "-z * dt + 0.2 * dW"},
}


@pytest.fixture
def config(tmp_path):
    """Writes a config beside the module, with `push` defined as the given entry."""
    (tmp_path / "pushes.py").write_text(MODULE)

    def write(push, changes=None, **settings):
        game = GAME | {"definitions": {"push": push}} | (changes or {})
        path = tmp_path / "game.yaml"
        path.write_text(yaml.safe_dump({"game": game, "report": False} | settings))
        return path

    return write


def python(name):
    return {"python": f"pushes:{name}"} | ({"size": 2} if name == "pair" else {})


def assert_same_equilibrium(from_python, from_formula, tolerance, is_exact):
    for result in (from_python, from_formula):
        assert ("solved exactly" in result.summary["stopped_because"]) == is_exact
    ours, theirs = from_python.simulate(4), from_formula.simulate(4)
    assert np.abs(theirs["u"]).max() > 0.1
    for name in ("x", "u"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=tolerance)
    np.testing.assert_allclose(ours["push"][-1], theirs["push"][-1], atol=tolerance)
    assert from_python.summary["cost"] == pytest.approx(from_formula.summary["cost"], tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*taken by finite differences")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("affine", COMMON),
        ("affine", COMMON | PLANNER),
        ("affine", COMMON | INFINITE),
        ("affine", INFINITE | PLANNER),
        ("affine", MARKET),
        ("affine", NOISY),
        ("seasonal", PERIODS),
        ("of_factor", FACTOR),
        ("pair", COMMON | {"running_cost": "u^2 / 2 + sum((x + push)^2) / 2"}),
        ("curved", {}),
        ("curved", PLANNER),
        ("curved", PERIODS),
        ("curved", MARKET),
        ("curved", INFINITE),
        *(("curved", changes) for changes in IDLE),
        (
            "curved_at_the_end",
            {"dynamics": {"dx": "u * dt"}, "running_cost": "u^2", "terminal_cost": "(x + push)^2"},
        ),
    ],
)
def test_a_function_solves_as_its_formula_does(config, tmp_path, name, changes):
    from_formula = mfg_tf.solve(config(FORMULAS[name], changes))
    mfg_tf.solve(config(python(name), changes), tmp_path / "run")
    from_python = mfg_tf.load(tmp_path / "run", trust_code=True)
    is_exact = not name.startswith("curved") or changes in IDLE
    assert_same_equilibrium(from_python, from_formula, 1e-6, is_exact)
    if (name, changes) in [("curved", INFINITE), ("affine", NOISY)]:
        with pytest.raises(InputError, match="trust_code=True"):
            mfg_tf.load(tmp_path / "run")
        return

    (saved_module,) = (tmp_path / "run").rglob("pushes.py")
    saved_module.write_text("raise SystemExit('it was imported')")
    untrusted = mfg_tf.load(tmp_path / "run")
    np.testing.assert_array_equal(untrusted.gain, from_python.gain)
    point = np.full([1, untrusted.gain.shape[-1]], 1.5)
    np.testing.assert_array_equal(untrusted.intercept(1, point), from_python.intercept(1, point))


@pytest.mark.slow
def test_a_function_is_learnt_as_its_formula_is(config):
    settings = {"time_steps": 6, "iterations": 3, "paths": 256, "model": {"degree": 3}}
    from_formula = mfg_tf.solve(config(FORMULAS["curved"], COMMON, **settings))
    from_python = mfg_tf.solve(config(python("curved"), COMMON, **settings))
    assert_same_equilibrium(from_python, from_formula, 1e-4, is_exact=False)


def test_the_moments_of_a_function_are_those_of_its_formula(config):
    tables = []
    for push in (FORMULAS["seasonal"], python("seasonal")):
        equilibrium = mfg_tf.solve(config(push, COMMON))
        times = [0.25, 0.5]
        tables.append([equilibrium.moments(times), equilibrium.impulse_response("W", times)])
    for from_formula, from_python in zip(*tables, strict=True):
        assert from_formula["push"].to_numpy().any()
        np.testing.assert_allclose(from_python, from_formula, atol=1e-9)


def test_results_that_need_the_function_ask_for_trust(config, tmp_path):
    mfg_tf.solve(config(python("curved")), tmp_path / "run")
    with pytest.raises(InputError, match=r"pushes:curved.*trust_code=True"):
        mfg_tf.load(tmp_path / "run").simulate(2)


def test_a_changed_function_is_another_run(config, tmp_path):
    mfg_tf.solve(config(python("affine")), tmp_path / "run")
    (tmp_path / "pushes.py").write_text(MODULE.replace("0.5 * m[:, 0] - 1", "0.25 * m[:, 0] - 1"))
    with pytest.raises(InputError, match="a Python function of this one now gives other values"):
        mfg_tf.solve(config(python("affine")), tmp_path / "run")


def test_a_callable_needs_no_module(config):
    game = GAME | {"definitions": {"push": lambda t, m: 0.5 * m - 1}}
    from_formula = mfg_tf.solve(config(FORMULAS["affine"]))
    assert_same_equilibrium(mfg_tf.solve({"game": game}), from_formula, 1e-9, is_exact=True)


@pytest.mark.parametrize(
    ("push", "changes", "message"),
    [
        ({"python": "pushes:pair"}, {}, r"push: pushes:pair returned .* have size: 2 beside it"),
        (python("broken"), {}, "push: pushes:broken raised KeyError: 'no such price'"),
        (python("absent"), {}, "cannot import pushes:absent"),
        (python("pair") | {"size": 1.5}, {}, r"push\.size = 1\.5: a size must be a whole number"),
        (python("pair") | {"shape": 2}, {}, "with size: n beside it"),
        (python("seasonal"), INFINITE, "pushes:seasonal has other values at t = 0.37 than at 0"),
        (python("affine"), {"players": 3}, "Python function, whose degree is unknown"),
        (python("affine"), {"running_cost": "u^2 + push * x^2"}, "coefficient of a square"),
        (python("affine"), {"running_cost": "u^2 + x * push(t, E[x])"}, "or push alone"),
        (1, {"terminal_cost": python("affine")}, "a name under game.definitions"),
    ],
)
def test_a_misuse_is_explained(config, push, changes, message):
    with pytest.raises(InputError, match=message):
        mfg_tf.solve(config(push, changes))
