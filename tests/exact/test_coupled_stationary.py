"""Coupled Riccati equations with an infinite horizon that are badly scaled, or settle slowly."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.numerics.fixed_point import fixed_point
from tests.support.recursion import in_time, random_game

pytestmark = pytest.mark.filterwarnings("ignore:game.regimes.parameters.* is never read")
GAMES = Path(__file__).parents[1] / "data" / "games"


def population_costs(config):
    summary = mfg_tf.solve(config).summary
    assert summary["status"] == "converged" and summary["control_error"] < 1e-8
    return list(summary["population_costs"].values())


def test_regimes_whose_feedback_settles_slowly():
    """These are the costs with a horizon of 400, where the equations are integrated in time."""
    found = population_costs(GAMES / "slowly_settling_regimes.yaml")
    assert found == pytest.approx([25.9069, 734.8727], rel=1e-6)


def test_teams_whose_units_are_fifteen_decades_apart():
    """The costs in natural units are scaled by each population's unit of cost, and by a year."""
    found = population_costs(GAMES / "teams_in_extreme_units.yaml")
    assert found == pytest.approx([0.172689e-5 / 365, 0.045136e-6 / 365], rel=2e-5, abs=0)


def test_a_value_that_is_zero_but_for_rounding_is_judged():
    team = {"players": 3, "objective": "social", "states": ["x"], "controls": ["u"]}
    team |= {"dynamics": {"dx": "(u - 0.5*x)*dt + 0.1*dW"}}
    team |= {"running_cost": "u^2 + (x - 0.3*E[x] - g)^2"}
    pair = {"players": 2, "states": ["y"], "controls": ["v"]}
    pair |= {"dynamics": {"dy": "(v - 0.2*y)*dt + 0.2*dW"}}
    pair |= {"running_cost": "v^2 + (y + 0.25*E[x] - 0.3*f)^2"}
    regimes = {"names": ["p", "q"], "rates": [[-1, 1], [0.7, -0.7]]}
    game = {
        "horizon": "infinite",
        "discount": 0.1,
        "common_noises": ["W"],
        "factors": ["f"],
        "dynamics": {"df": "-f*dt + 0.3*dW"},
        "regimes": regimes | {"parameters": {"g": [0.5, -0.5]}},
        "populations": {"a": team, "b": pair},
    }
    assert population_costs({"game": game}) == pytest.approx([2.327938, 0.208523], rel=3e-6)


def test_one_populations_value_function_under_regimes_prices_its_start():
    found = mfg_tf.solve(GAMES / "planner_with_regimes_and_prices.yaml")
    value = found.value_function(population="p0")
    start = {"x1": -0.589, "E[x1]": -0.589, "f": -0.262, "1": 1}
    w = np.array([start.get(name, 0) for name in value.columns])
    priced = (w @ value.to_numpy() @ w + value.at["x0", "x0"] * 0.373**2) / 2
    assert priced == pytest.approx(found.summary["population_costs"]["p0"], rel=1e-8)


def in_other_units(game, rng):
    """With each name and the costs in units of their own, and the costs' unit."""
    game, kinds = copy.deepcopy(game), game["populations"].values()
    names = [name for kind in kinds for name in kind["states"] + kind["controls"]]
    names += game["factors"] + game.get("prices", [])
    cost, *sizes = (10.0 ** rng.integers(-6, 7, len(names) + 1)).tolist()
    units, pattern = dict(zip(names, sizes, strict=True)), "|".join(names)

    def rewritten(text):
        return re.sub(
            rf"E\[(\w+)\]|\b({pattern})\b", lambda x: f"({x[0]} / {units[x[1] or x[2]]})", text
        )

    for section in [game, *game["populations"].values()]:
        for key, text in section["dynamics"].items():
            unit = units[key[:-1] if key.endswith("'") else key[1:]]
            section["dynamics"][key] = f"{unit} * ({rewritten(text)})"
        for name, start in section["initial"].items():
            if isinstance(start, dict):
                start |= {end: units[name] * start[end] for end in ("low", "high")}
            else:
                section["initial"][name] = units[name] * start
        for key in section.keys() & {"running_cost", "running_reward"}:
            section[key] = f"{cost} * ({rewritten(section[key])})"
    if "clearing" in game:
        game["clearing"] = list(map(rewritten, game["clearing"]))
    return game, cost


@pytest.mark.parametrize("seed", [1, 3, 16, 18, 23, 27])
def test_the_outcome_does_not_depend_on_the_units(seed):
    time = "periods for ever" if seed % 2 else "for ever"
    game = in_time(random_game(seed, varies=False, is_rough=seed % 4 > 1)["game"], time)["game"]
    other, unit = in_other_units(game, np.random.default_rng(seed))
    expected = unit * np.array(population_costs({"game": game}))
    np.testing.assert_allclose(
        population_costs({"game": other}), expected, rtol=1e-7, atol=1e-15 * unit
    )


def test_every_entry_of_a_fixed_point_converges_in_its_own_unit():
    sizes = np.array([[1e20, 1.0], [1e-20, 0.0]])
    found = fixed_point(lambda _: lambda x: 2 * sizes - x - x * x / (sizes + 1e-300), 3 * sizes)
    np.testing.assert_allclose(found, sizes, rtol=1e-12)


def test_a_map_with_no_fixed_point_is_reported():
    with pytest.raises(NumericalFailure, match="does not settle"):
        fixed_point(lambda _: lambda x: x * x + 1, np.array([[0.3]]))
