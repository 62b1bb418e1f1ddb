"""A model holds a game as it was written, whatever its degree, and can be bound to new values."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.base.cautions import cautions_to
from mfg_tf.config.reading import read_config
from mfg_tf.language.spelling import spell
from mfg_tf.language.syntax import Syntax
from mfg_tf.lowering.games import lower
from mfg_tf.model.reading import read_model, rebound
from mfg_tf.quadratic.reduction import reduced

BASE = {"states": "x", "controls": "u", "dynamics": {"dx": "u * dt"}, "running_cost": "u^2"}


def section(game, overrides=None):
    return read_config({"game": game}, overrides or {}).game


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"running_cost": "u^2 / 2 + x^4"}, "'x\\^4' has degree 4: a cost must be"),
        ({"dynamics": {"dx": "(u - x^3) * dt"}}, "'x\\^3' has degree 3: a drift must be"),
        ({"dynamics": {"dx": "(u - E[x] * x) * dt"}}, "in a drift, the coefficient"),
        ({"private_noises": "B", "dynamics": {"dx": "u * dt + sqrt(x) * dB"}}, "size of a noise"),
    ],
)
def test_only_the_reduction_refuses_a_game_that_is_not_linear_quadratic(change, refusal):
    model = read_model(section(BASE | change))
    with pytest.raises(InputError, match=refusal):
        reduced(model)


def test_each_regime_of_a_general_game_can_be_evaluated():
    game = {
        "states": "x",
        "controls": "u",
        "factors": "z",
        "prices": "p",
        "private_noises": "B",
        "common_noises": "W",
        "regimes": {"names": "a b", "rates": [[-1, 1], [1, -1]], "parameters": {"k": [2, 5]}},
        "dynamics": {"dx": "(u - k * x^3) * dt + sqrt(x) * dB", "dz": "t * dt + sin(E[x]) * dW"},
        "running_reward": "log(u) - p * u",
        "terminal_cost": "k * abs(x - z)",
        "clearing": "E[u] = k * p^2",
    }
    x, u = np.array([1.0, 4.0]), np.array([2.0, 3.0])
    given = {
        "states": x[None, :, None],
        "controls": u[None, :, None],
        "mean_controls": np.array([[[2.5, 0.5]]]),
    }

    def at(vector):
        return vector(np.array([0.25]), np.array([[[0.3, 7.0]]]), **given)[0].T

    for regime, k in zip(read_model(section(game)).in_regimes, (2, 5), strict=True):
        (private,), (common,) = regime.channels(is_common=False), regime.channels(is_common=True)
        np.testing.assert_allclose(at(regime.drift), [u - k * x**3, [0.25, 0.25]])
        np.testing.assert_allclose(at(private), [[1, 2], [0, 0]])
        np.testing.assert_allclose(at(common), [[0], [np.sin(0.3)]])
        np.testing.assert_allclose(at(regime.running_costs), [0.5 * u - np.log(u)])
        np.testing.assert_allclose(at(regime.terminal_costs), [k * (7 - x)])
        np.testing.assert_allclose(at(regime.excess_demand), [[2.5 - k / 4]])


def test_the_form_gives_back_the_model_without_the_noise_that_an_algorithm_removes():
    config = read_config("interbank", {"algorithm": 4})
    model = read_model(config.game)
    assert model.has_random_mean
    assert not lower(config, model)[1].model.has_random_mean
    assert lower(read_config("interbank"), model)[1].model is model


ADJUSTABLE = {
    "horizon": 2,
    "players": "infinite",
    "parameters": {"n": 2, "w": [1, 2], "power": 2, "i": 0, "load": [1, 2, 3], "c": "1 / T"},
    "regimes": {"names": "a b", "rates": [[-1, 1], [1, -1]], "parameters": {"k": [1, 2]}},
    "states": {"x": "n"},
    "controls": {"u": "n"},
    "private_noises": {"B": "n"},
    "initial": {"x": "w"},
    "definitions": {"lead": "x[i] - E[x[i]]"},
    "dynamics": {"dx": "(u - k * x) * dt + w * dB"},
    "running_cost": "sum(u^2) + c * lead^power + load[floor(t)] * sum(w * x)",
}
MATRICES = {
    "dim": 2,
    "parameters": {"q": [1, 2], "s": 0.5},
    "sigma": "s",
    "running_cost": {"state": "q", "mean_field": "s * sin(m)"},
}


def outcome(read):
    """All that can be seen of a reading: its warnings, and its refusal or its numbers."""
    seen = []
    try:
        with cautions_to(seen.append):
            model = read()
        seen += [model.horizon, model.names, model.shares.tolist(), model.initial.mean.tolist()]
        point = np.linspace(0.5, 1, model.dim)[None, None]
        own = {"states": 3 * point, "controls": -point}
        for regime in model.in_regimes:
            for vector in (regime.drift, regime.running_costs, *regime.channels(is_common=False)):
                values = vector(np.array([0.5]), point, **own, mean_controls=2 * point)
                seen += [spell(vector.formula), values.tolist()]
        seen += [matrix.tolist() for matrix in reduced(model).matrices(np.array([0.5]))]
    except InputError as error:
        seen.append(f"refused: {error}")
    return seen


@pytest.mark.parametrize(
    ("game", "values", "refusal"),
    [
        (ADJUSTABLE, {"parameters.n": 3, "parameters.w": [3, 1, 2]}, ""),
        (ADJUSTABLE, {"parameters.n": 3}, "game.initial.x"),
        (ADJUSTABLE, {"regimes.parameters.k": [0, 7]}, ""),
        (ADJUSTABLE, {"regimes.parameters.k": [[1, 2], [3, 4]]}, ""),
        (ADJUSTABLE, {"regimes.parameters.k": [1, 2, 3]}, "3 value(s) for 2 regimes"),
        (ADJUSTABLE, {"parameters.power": 1}, ""),
        (ADJUSTABLE, {"parameters.power": 3}, "has degree 3"),
        (ADJUSTABLE, {"parameters.i": 1}, ""),
        (ADJUSTABLE, {"parameters.i": 2}, "index 2 is out of range"),
        (ADJUSTABLE, {"horizon": 3}, ""),
        (ADJUSTABLE, {"horizon": 4}, "row 3 is needed"),
        (ADJUSTABLE, {"horizon": "infinite"}, "T is infinite"),
        (ADJUSTABLE, {"players": 5}, ""),
        (ADJUSTABLE, {"players": 1}, ""),
        (MATRICES, {"parameters.q": [[1, 2], [0, 1]], "parameters.s": 2}, ""),
        (MATRICES, {"parameters.s": -1}, "game.sigma"),
    ],
)
def test_rebinding_parses_nothing_and_equals_reading_afresh(game, values, refusal, monkeypatch):
    model = read_model(section(game))
    before = outcome(lambda: model)
    changed = section(game, {f"game.{key}": value for key, value in values.items()})
    afresh = outcome(lambda: read_model(changed))
    assert afresh != before
    assert str(afresh[-1]).startswith("refused") == bool(refusal)
    assert refusal in str(afresh[-1])

    def must_not_parse(_, text):
        raise AssertionError(f"{text} was parsed again")

    monkeypatch.setattr(Syntax, "__init__", must_not_parse)
    assert outcome(lambda: rebound(model, changed)) == afresh
    assert outcome(lambda: model) == before
    with pytest.raises(AssertionError, match="parsed again"):
        read_model(changed)


def test_a_value_may_be_rebound_to_a_new_formula():
    model = read_model(section(ADJUSTABLE))
    changed = rebound(model, section(ADJUSTABLE, {"game.parameters.c": "n + 5"}))
    assert changed.parameters["c"] == 7
    assert "n + 5" not in model.syntax


@pytest.mark.parametrize(("dim", "noises"), [(1, ["W"]), (2, ["W[0]", "W[1]"])])
def test_a_game_as_matrices_keeps_its_labels(dim, noises):
    model = read_model(section({"dim": dim, "epsilon": 1}))
    assert (model.mean_labels, model.noise_labels) == (["m[0]", "m[1]"][:dim], noises)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_game_as_matrices_has_results_by_name(dim):
    cost = {"state": 1, "mean_field": "0.5 * m + 1"}
    game = {"dim": dim, "sigma": 1, "epsilon": 1, "terminal_cost": cost}
    simulation = mfg_tf.solve({"game": game, "time_steps": 4}).simulate(3, players=2)
    component = slice(None) if dim > 1 else 0
    assert simulation.means[1:].all()
    np.testing.assert_array_equal(simulation["x"], simulation.means[..., component])
    np.testing.assert_array_equal(simulation["alpha"], simulation.controls[..., component])
    assert simulation.players["x"][:, :, 0].shape == simulation["x"].shape
