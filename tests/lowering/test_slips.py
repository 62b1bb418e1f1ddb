"""Games typed with a common slip. Each is refused or warned of, and its advice is then followed.

The costs that are written out come from Riccati equations that were solved apart from the package.
"""

import re

import numpy as np
import pytest
import yaml
from scipy.linalg import solve_continuous_are, solve_discrete_are

import mfg_tf
from mfg_tf import InputError

CAPITAL = {
    "horizon": "infinite",
    "discount_factor": 0.95,
    "states": ["k"],
    "controls": ["i"],
    "factors": ["z"],
    "common_noises": ["e"],
    "initial": {"k": 1},
    "dynamics": {"z'": "0.8 * z + 0.5 * e", "k'": "0.9 * k + i"},
    "running_cost": "(k - z)^2 + i^2",
}
CAPITAL_COST = 7.87969
REGULATOR = {
    "horizon": "infinite",
    "states": ["x"],
    "controls": ["u"],
    "initial": {"x": 1},
    "dynamics": {"dx": "(u - 0.1 * x) * dt"},
    "running_cost": "x^2 + u^2",
}
TRACKING = REGULATOR | {"horizon": 1, "dynamics": {"dx": "u * dt"}}


def without(game, *keys):
    return {key: value for key, value in game.items() if key not in keys}


def cost(game, overrides=None, **settings):
    return mfg_tf.solve({"game": game} | settings, overrides=overrides).summary["cost"]


def refusal(game, overrides=None, **settings):
    with pytest.raises(InputError) as caught:
        cost(game, overrides, **settings)
    return str(caught.value)


def warning(game):
    with pytest.warns(UserWarning) as caught:
        cost(game)
    (only,) = caught
    return str(only.message)


def advised(message, pattern=r"write (discount\w*: [^;.]*(?:\.\d[^;.]*)*)"):
    """The line of a config that a message asks for."""
    return yaml.safe_load(re.search(pattern, message)[1])


def with_equations(game, **equations):
    return game | {"dynamics": game["dynamics"] | {f"{k}'": v for k, v in equations.items()}}


def discrete_cost(A, B, C, target, start, beta=0.95):
    """The least Σ βᵗ ((target · y)² + u²), where y′ = A y + B u + C e."""
    A, B, C, start = (np.array(part, float) for part in (A, B, C, start))
    P = solve_discrete_are(beta**0.5 * A, beta**0.5 * B[:, None], np.outer(target, target), 1)
    return start @ P @ start + beta / (1 - beta) * C @ P @ C


def regulator_cost(rate):
    return solve_continuous_are(-0.1 - rate / 2, 1, 1, 1).item()


@pytest.mark.parametrize(
    "slip",
    [
        {"discount": 0.95},
        {"discount": "β", "parameters": {"β": 0.95}},
        {"discount": "r", "parameters": {"r": 1 / 0.95 - 1}},
    ],
)
def test_a_discount_under_the_key_of_continuous_time(slip):
    game = without(CAPITAL, "discount_factor") | slip
    mended = without(game, "discount") | advised(refusal(game))
    assert cost(mended) == pytest.approx(CAPITAL_COST, abs=1e-5)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"discount": "beta", "parameters": {"beta": 0.96}}, warning),
        ({"discount": 0.96}, warning),
        ({"discount_factor": 0.96}, refusal),
    ],
)
def test_a_factor_for_the_rate_of_continuous_time(slip, message):
    mended = without(REGULATOR | slip, "discount_factor") | advised(message(REGULATOR | slip))
    assert cost(mended) == pytest.approx(regulator_cost(-np.log(0.96)))
    assert cost(mended) == pytest.approx(0.886812, abs=1e-6)


def test_a_rate_for_the_factor_of_discrete_time():
    game = CAPITAL | {"discount_factor": "r", "parameters": {"r": 1 / 0.95 - 1}}
    assert cost(game | advised(warning(game))) == pytest.approx(CAPITAL_COST, abs=1e-5)


def test_a_beta_that_only_another_parameter_reads():
    game = without(CAPITAL, "discount_factor") | {"parameters": {"beta": 0.95, "r": "1 / beta - 1"}}
    game = with_equations(game, k="(0.85 + r) * k + i")
    message = warning(game)
    assert "if it is meant as game.discount_factor, write discount_factor: beta" in message
    right = discrete_cost([[0.85 + 1 / 0.95 - 1, 0], [0, 0.8]], [1, 0], [0, 0.5], [1, -1], [1, 0])
    assert cost(game | advised(message)) == pytest.approx(right)
    undiscounted = game | advised(message, "for no discount, write (.*)")
    assert cost(undiscounted) == pytest.approx(0.339628, abs=1e-6)


def test_a_finite_cost_may_do_its_own_discounting():
    game = without(CAPITAL, "discount_factor") | {"horizon": 8, "parameters": {"beta": 0.95}}
    own = game | {"running_cost": "beta^t * ((k - z)^2 + i^2)"}
    assert cost(own) == pytest.approx(cost(game | {"discount_factor": "beta"}))


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ("beta^t * ((k - z)^2 + i^2)", "beta"),
        ("beta**t * (k - z)^2 + pow(beta, t) * i^2", "beta"),
        ("((k - z)^2 + i^2) / (1 / beta)^t", "beta"),
        ("0.95^t * ((k - z)^2 + i^2)", 0.95),
        ("weight * ((k - z)^2 + i^2)", "beta"),
    ],
)
@pytest.mark.filterwarnings("ignore:game.parameters.beta is never read")
def test_a_cost_that_discounts_itself_over_an_infinite_horizon(written, named):
    game = without(CAPITAL, "discount_factor") | {"parameters": {"beta": 0.95}}
    weight = {"definitions": {"weight": "beta^t"}} if "weight" in written else {}
    setting = advised(refusal(game | weight | {"running_cost": written}))
    assert setting == {"discount_factor": named}
    assert cost(game | setting) == pytest.approx(CAPITAL_COST, abs=1e-5)


def test_a_continuous_cost_that_discounts_itself():
    game = REGULATOR | {"parameters": {"rho": 0.05}}
    setting = advised(refusal(game | {"running_cost": "exp(-rho * t) * (x^2 + u^2)"}))
    assert setting == {"discount": "rho"}
    assert cost(game | setting) == pytest.approx(regulator_cost(0.05))


@pytest.mark.parametrize(
    "change", [{"running_cost": "(x - exp(-t))^2 + u^2"}, {"dynamics": {"dx": "(u + t) * dt"}}]
)
def test_any_other_use_of_time_needs_a_factor(change):
    assert "add a factor" in refusal(REGULATOR | change)


@pytest.mark.parametrize("lag", ["z(-1)", "z[t-1]", "z( - 1)", "z[-1]"])
def test_a_lag_is_kept_in_a_factor(lag):
    message = refusal(CAPITAL | {"running_cost": f"(k - {lag})^2 + i^2"})
    assert "to keep a past value, add a factor" in message
    equation = advised(message, r"as (past_z': z),")
    game = CAPITAL | {"factors": ["z", "past_z"], "running_cost": "(k - past_z)^2 + i^2"}
    A = [[0.9, 0, 0], [0, 0.8, 0], [0, 1, 0]]
    right = discrete_cost(A, [1, 0, 0], [0, 0.5, 0], [1, 0, -1], [1, 0, 0])
    assert cost(game | {"dynamics": game["dynamics"] | equation}) == pytest.approx(right)


@pytest.mark.parametrize(
    ("key", "equation"),
    [("k", "0.9 * k(-1) + i"), ("k[t]", "0.9 * k[t-1] + i"), ("k_t", "0.9 * k_{t-1} + i")],
)
def test_an_equation_dated_as_in_dynare_gains_no_second_lag(key, equation):
    dynamics = without(CAPITAL["dynamics"], "k'")
    message = refusal(CAPITAL | {"dynamics": dynamics | {key: equation}})
    mended = dynamics | advised(message, r"this equation is (.*)\. In other")
    assert cost(CAPITAL | {"dynamics": mended}) == pytest.approx(CAPITAL_COST, abs=1e-5)
    assert "write k, with no date" in refusal(with_equations(CAPITAL, k="0.9 * k(-1) + i"))


def test_a_second_lag_dated_as_in_dynare_needs_one_more_factor():
    dynamics = {"k'": "0.9 * k + i", "z": "0.5 * z(-1) + 0.3 * z(-2) + 0.5 * e"}
    message = refusal(CAPITAL | {"dynamics": dynamics})
    assert "z keeps its meaning" in message
    mended = without(dynamics, "z") | advised(message, r"this equation is (.*)\. In other")
    mended |= advised(message, "such as (.*)")
    A = [[0.9, 0, 0], [0, 0.5, 0.3], [0, 1, 0]]
    right = discrete_cost(A, [1, 0, 0], [0, 0.5, 0], [1, -1, 0], [1, 0, 0])
    assert cost(CAPITAL | {"factors": ["z", "past_z"], "dynamics": mended}) == pytest.approx(right)


@pytest.mark.parametrize("forecast", ["E[k[t+1]]", "E_t[E[k[t+1]]]"])
def test_the_forecast_of_a_mean_keeps_the_mean(forecast):
    message = refusal(CAPITAL | {"running_cost": f"i^2 + k^2 + k * {forecast}"})
    assert message.count("not a forecast") == 1
    written = message.rpartition("mean, " if forecast[1] == "[" else "write ")[2]
    assert cost(CAPITAL | {"running_cost": f"i^2 + k^2 + k * ({written})"}) == pytest.approx(
        cost(CAPITAL | {"running_cost": "i^2 + k^2 + k * (0.9 * E[k] + E[i])"})
    )


@pytest.mark.parametrize(
    "game",
    [
        CAPITAL | {"running_cost": "0.95^t * (k^2 + i^2)"},
        CAPITAL | {"horizon": 9, "running_cost": "0.95^t * (k^2 + i^2)"},
        CAPITAL | {"horizon": 9, "terminal_cost": "0.95^T * k^2"},
        TRACKING | {"discount": 0.1, "running_cost": "exp(-0.1 * t) * u^2"},
        TRACKING | {"discount": 0.1, "terminal_cost": "exp(-0.1 * T) * x^2"},
    ],
)
def test_a_cost_is_not_discounted_twice(game):
    assert "would be discounted twice" in refusal(game)


def test_a_second_discount_is_merged_with_the_first():
    game = CAPITAL | {"running_cost": "0.99^t * ((k - z)^2 + i^2)"}
    right = discrete_cost([[0.9, 0], [0, 0.8]], [1, 0], [0, 0.5], [1, -1], [1, 0], beta=0.99 * 0.95)
    assert cost(CAPITAL | advised(refusal(game), "write (.*), which")) == pytest.approx(right)


def test_a_finite_game_may_use_beta_and_rho_for_other_things():
    game = TRACKING | {"parameters": {"beta": 0.9, "rho": 0.1}}
    found = cost(game | {"running_cost": "rho * u^2 + beta * x^2"})
    assert found == pytest.approx(0.3 * np.tanh(3))


def test_dynares_lead_is_the_next_value_of_an_equation():
    dynamics = {"k(+1)": "0.9 * k + i", "z'": "0.8 * z + 0.5 * e"}
    assert cost(CAPITAL | {"dynamics": dynamics}) == pytest.approx(CAPITAL_COST, abs=1e-5)


@pytest.mark.parametrize(
    "forecast", ["E_t[z[t+1]]", "E[z[t+1]]", "E_t(z(t+1))", "Eₜ[z[t+1]]", "z(+1)", "E[z(+1)]"]
)
def test_a_forecast_is_written_out(forecast):
    message = refusal(with_equations(CAPITAL, k=f"0.9 * k + i + {forecast}"))
    assert "not a forecast" in message or "Dynare's date" in message
    written = re.search(r"For the forecast, write (\S+ \* z)", message)[1]
    mended = with_equations(CAPITAL, k=f"0.9 * k + i + {written}")
    assert cost(mended) == pytest.approx(11.2044, abs=1e-4)
    assert "For the forecast, write 0.8 * z" in refusal(
        CAPITAL | {"running_cost": f"(k - {forecast})^2 + i^2"}
    )


def test_the_mean_of_a_next_value_with_no_noise_is_no_forecast():
    dynamics = {"k'": "0.9 * k + i", "z'": "0.5 * E[k[t+1]] + e"}
    spelt_out = dynamics | {"z'": "0.5 * (0.9 * E[k] + E[i]) + e"}
    assert cost(CAPITAL | {"dynamics": dynamics}) == pytest.approx(
        cost(CAPITAL | {"dynamics": spelt_out})
    )


@pytest.mark.parametrize("shocks", ["e[t+1] + 0.5 * e", "0.5 * e + e[t+1]", "e[t+1] + 0.5 * e[t]"])
def test_a_moving_average_keeps_its_last_draw_in_a_factor(shocks):
    message = refusal(with_equations(CAPITAL, z=f"0.8 * z + {shocks}"))
    game = with_equations(CAPITAL, z="0.8 * z + e[t+1] + 0.5 * past_e")
    game["dynamics"] |= advised(message, r"add a factor for it, as (.*?), and write past_e")
    assert cost(game | {"factors": ["z", "past_e"]}) == pytest.approx(37.9784, abs=1e-4)


def test_discrete_time_needs_a_horizon():
    game = without(CAPITAL, "horizon")
    mended = game | advised(refusal(game), r"write (horizon: \w+)")
    assert cost(mended) == pytest.approx(CAPITAL_COST, abs=1e-5)
    assert cost(game | {"horizon": 1}) == pytest.approx(1)


@pytest.mark.parametrize("acceleration", ["u", "u - x - 0.1 * v"])
def test_a_prime_that_looks_like_a_derivative_draws_a_warning(acceleration):
    game = REGULATOR | {"states": ["x", "v"], "running_cost": "x^2 + v^2 + u^2"}
    message = warning(game | {"dynamics": {"x'": "v", "v'": acceleration}})
    assert "not its derivative" in message
    cost(game | {"dynamics": {"x[t+1]": "v", "v[t+1]": acceleration}})  # It draws no warning.
    policy = mfg_tf.solve(
        {"game": game | {"dynamics": {"dx": "(v) * dt", "dv": "(u) * dt"}}}
    ).policy()
    np.testing.assert_allclose(policy.loc["u", ["x", "v"]], [-1, -(3**0.5)])


FIRMS = {
    "horizon": "infinite",
    "discount_factor": 0.96,
    "players": 3,
    "states": ["q"],
    "controls": ["i"],
    "initial": {"q": 1},
    "dynamics": {"q'": "q + i"},
}


@pytest.mark.parametrize(
    ("count", "total", "spelt"),
    [
        ({}, "sum(q)", "3 * E[q]"),
        ({}, "np.sum(2 * q) / 2", "3 * E[2 * q]"),
        ({}, "sum(E[q])", "3 * (E[q])"),
        ({"players": "N", "parameters": {"N": 3}}, "sum(q)", "N * E[q]"),
    ],
)
def test_a_sum_over_the_players_is_their_number_times_their_mean(count, total, spelt):
    reward = f"(10 - {total}) * q - 12 * i^2"
    message = refusal(FIRMS | count | {"running_reward": reward})
    call, advice = re.search(
        r"'([^']*)' is ambiguous.* their sum, write (.*?)\. ", message
    ).groups()
    assert advice == spelt
    mended = FIRMS | count | {"running_reward": reward.replace(call, advice)}
    assert cost(mended) == pytest.approx(-129.502, abs=1e-3)


def test_a_parameter_for_the_number_of_players_is_given_to_the_game():
    game = without(FIRMS, "players") | {"parameters": {"players": 3}}
    game["running_reward"] = "(10 - players * E[q]) * q - 12 * i^2"
    mended = game | advised(refusal(game), r"add (players: \w+)")
    assert cost(mended) == pytest.approx(-129.502, abs=1e-3)


def test_a_continuum_has_no_sum_and_a_vector_has_its_own():
    crowd = without(FIRMS, "players")
    assert "for its mean write E[q]" in refusal(crowd | {"running_reward": "-sum(q) * q - i^2"})
    assert "read as i^2 alone" in warning(crowd | {"running_reward": "-q^2 - sum(i^2)"})
    vector = crowd | {"states": {"q": 1}, "running_cost": "sum(q)^2 + i^2"}
    assert cost(vector) == pytest.approx(discrete_cost([[1]], [1], [0], [1], [1], beta=0.96))


@pytest.mark.parametrize(
    "change",
    [
        {"running_cost": "u^2 + exp(x)"},
        {"dynamics": {"dx": "(u + sin(x)) * dt"}},
        {"dynamics": {"dx": "(u + x * E[x]) * dt"}},
        {"private_noises": ["B"], "dynamics": {"dx": "u * dt + sqrt(x) * dB"}},
        {"factors": ["z"], "dynamics": {"dx": "u * dt", "dz": "x * dt"}},
        {"prices": ["p"], "clearing": ["u = 1"], "running_cost": "u^2 + p * u"},
    ],
)
def test_advice_to_take_the_mean_says_that_it_is_another_game(change):
    message = refusal(TRACKING | change)
    assert re.search(r"E\[[xu]\].* another game", message)


@pytest.mark.parametrize(
    ("loadings", "combination"), [((1, 1), "x - y"), ((1, -0.5), "x + 2 * y"), ((1, 0), "state y")]
)
def test_what_no_control_reaches_is_named(loadings, combination):
    dynamics = {f"d{x}": f"({x} + {b} * u) * dt" for x, b in zip("xy", loadings, strict=True)}
    game = REGULATOR | {"states": ["x", "y"], "dynamics": dynamics}
    game["running_cost"] = "x^2 + y^2 + u^2"
    message = refusal(game)
    assert f"{combination} " in message.partition("cannot be stabilised")[0]

    rate = float(re.search(r"a discount over (\S+)", message)[1]) + 0.5
    P = solve_continuous_are((1 - rate / 2) * np.eye(2), np.c_[list(loadings)], np.eye(2), 1)
    assert cost(game | {"discount": rate}) == pytest.approx(P[0, 0])

    steered = re.search(r"give (\w) a control of its own|state (\w) cannot", message)
    name = steered[1] or steered[2]
    dynamics[f"d{name}"] += " + w * dt"
    game |= {"controls": ["u", "w"], "running_cost": "x^2 + y^2 + u^2 + w^2", "discount": 0.1}
    B = np.c_[list(loadings), [name == "x", name == "y"]]
    P = solve_continuous_are(0.95 * np.eye(2), B, np.eye(2), np.eye(2))
    assert cost(game) == pytest.approx(P[0, 0])


def test_a_series_in_years_is_shifted():
    years = {"parameters": {"d": [[2020, 1], [2021, 3], [2022, 5], [2023, 9]]}}
    text = "u^2 + (x - interp({}, d[:, 0], d[:, 1]))^2"
    for horizon in ({}, {"horizon": 3}):
        game = without(TRACKING, "horizon") | years | horizon | {"running_cost": text.format("t")}
        time, span = re.search(
            r"interp\((t \+ \d+), …\) with horizon: (\d+)", refusal(game)
        ).groups()
        mended = game | {"horizon": span, "running_cost": text.format(time)}
        line = "u^2 + (x - 1 - 2 * t - 2 * max(t - 2, 0))^2"
        assert cost(mended) == pytest.approx(cost(TRACKING | {"horizon": 3, "running_cost": line}))


def test_hours_against_the_default_horizon_are_refused_and_a_late_ramp_is_not():
    hours = {"running_cost": "u^2 + (x - interp(t, [0, 1, 2], [5, 6, 4]))^2"}
    assert "only the first two are reached" in refusal(without(TRACKING, "horizon") | hours)
    ramp = {"running_cost": "u^2 + (x - interp(t, [1.5, 2], [0, 1]))^2"}
    assert "is read as a constant" in warning(TRACKING | ramp)


@pytest.mark.parametrize("name", ["T", "horizon"])
def test_a_parameter_for_the_horizon_is_given_to_it(name):
    game = without(TRACKING, "horizon") | {"parameters": {name: 10}}
    mended = game | advised(refusal(game), r"add (horizon: \w+)")
    assert cost(mended) == pytest.approx(np.tanh(10))


def test_one_less_a_matrix_has_both_its_readings_spelt():
    A = np.array([[0.5, 0.2], [0.1, 0.4]])
    game = REGULATOR | {"states": {"x": 2}, "controls": {"u": 2}, "discount": 0.1}
    game |= {"parameters": {"A": A}, "initial": {"x": [1, 2]}, "running_cost": "u @ u + x @ x"}
    message = refusal(game | {"dynamics": {"dx": "(u - (1-A) @ x) * dt"}})
    assert "eye(2)" in message and "write .- " in message
    for text, matrix in (("1 * eye(2) - A", np.eye(2) - A), ("1 .- A", 1 - A)):
        P = solve_continuous_are(-matrix - 0.05 * np.eye(2), *[np.eye(2)] * 3)
        found = cost(game | {"dynamics": {"dx": f"(u - ({text}) @ x) * dt"}})
        assert found == pytest.approx([1, 2] @ P @ [1, 2])


@pytest.mark.parametrize("settings", [{}, {"algorithm": 2}])
@pytest.mark.parametrize("game", [TRACKING, {"dim": 1}])
def test_players_at_the_top_level_needs_a_population(game, settings):
    message = refusal(game, players=2, **settings)
    assert "game.players" in message and "population: particles" in message


KAPPA = TRACKING | {"parameters": {"kappa": 1}, "running_cost": "u^2 + kappa * x^2 * T"}


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("parameters.kapa", "did you mean 'kappa'"),
        ("parameters.gamma", "use one of kappa"),
        ("parameters.T", "set game.horizon"),
        ("parameters.nash", "use one of kappa"),
        ("common_jumps.crash", "it has no game.common_jumps"),
    ],
)
def test_an_override_of_a_name_that_does_not_exist(key, advice):
    assert advice in refusal(KAPPA | {"objective": "nash"}, {f"game.{key}": 4})


def test_an_override_may_add_a_parameter_that_a_formula_uses():
    right = 2 * np.tanh(2)
    added = {"game.parameters.λ": 4, "game.running_cost": "u^2 + λ * x^2"}
    assert cost(TRACKING, added) == pytest.approx(right)
    assert cost(without(KAPPA, "parameters"), {"game.parameters.kappa": 4}) == pytest.approx(right)


SWITCHING = without(CAPITAL, "factors", "common_noises") | {
    "dynamics": {"k'": "0.9 * k + i"},
    "running_cost": "(k - g)^2 + i^2",
}
MOVES = np.array([[0.9, 0.1], [0.4, 0.6]])


def switching(probabilities):
    regimes = {"names": ["normal", "crisis"], "parameters": {"g": [2, -1]}}
    return SWITCHING | {"regimes": regimes | {"probabilities": probabilities}}


def test_a_chain_by_columns_is_transposed():
    message = refusal(switching(MOVES.T))
    assert "its columns sum to 1" in message
    assert cost(switching(advised(message, "transpose it: (.*)"))) == pytest.approx(
        24.3301, abs=1e-4
    )
    rates = {"names": ["a", "b"], "rates": [[-1, 2], [1, -2]]}
    assert "its columns sum to 0" in refusal(TRACKING | {"regimes": rates})


def test_a_chain_may_be_rounded_but_not_wrong():
    for moves in (MOVES.astype(np.float32), [[0.89999998, 0.1], [0.4, 0.6]]):
        assert cost(switching(moves)) == pytest.approx(24.3301, abs=1e-4)
    assert "0.99999, and not to 1, a gap of 1e-05" in refusal(
        switching([[0.89999, 0.1], [0.4, 0.6]])
    )


@pytest.mark.parametrize(
    "dynamics",
    [
        "\n    dq: [q[1] * dt, (push - q[0]) * dt]",
        "\n    dq: [q[1] * dt,\n         (push - q[0:1][0]) * dt]",
        " {dq: [q[1] * dt, (push - max(E[q][0], 1) * 0 - q[0]) * dt]}",
    ],
)
def test_a_list_of_formulas_needs_no_quotes_for_its_indices(dynamics, tmp_path):
    game = "states: {q: 2}|controls: [push]|initial: {q: [0.5, 1]}|horizon: infinite|discount: 0.2"
    lines = [*game.split("|"), "running_cost: push^2 + 2 * q @ q", f"dynamics:{dynamics}"]
    (path := tmp_path / "game.yaml").write_text("game:\n  " + "\n  ".join(lines))
    P = solve_continuous_are([[-0.1, 1], [-1, -0.1]], [[0], [1]], 2 * np.eye(2), 1)
    assert mfg_tf.solve(path).summary["cost"] == pytest.approx([0.5, 1] @ P @ [0.5, 1])


LOAD = np.array([75.5, 74.25, 72.0, 73.5])
HOURLY = {"horizon": 4, "states": ["x"], "controls": ["u"], "dynamics": {"x'": "x + u"}}


@pytest.mark.parametrize(
    ("data", "row", "rows"),
    [
        (LOAD, "d[t]", LOAD),
        (np.c_[-LOAD, LOAD], "d[t, 1]", LOAD),
        (np.c_[-LOAD, LOAD], "d[t][1]", LOAD),
        (np.r_[0, LOAD, 0], "d[t + 1]", LOAD),
        (LOAD[:2], "d[floor(t / 2)]", LOAD[[0, 0, 1, 1]]),
        (LOAD[:1], "d[clip(t, 0, 0)]", LOAD[[0, 0, 0, 0]]),
    ],
)
def test_a_series_has_a_row_for_each_period(data, row, rows):
    game = HOURLY | {"parameters": {"d": data}, "definitions": {"load": row}}
    solved = mfg_tf.solve({"game": game | {"running_cost": "u^2 + (u - load)^2"}})
    assert solved.summary["cost"] == pytest.approx(rows @ rows / 2)
    np.testing.assert_allclose(solved.simulate(1)["u"][:, 0], rows / 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"horizon": 5}, "d has the rows 0 to 3, and row 4 is needed at t = 4"),
        ({"running_cost": "(u - d[t - 1])^2"}, "row -1 is needed at t = 0"),
        ({"terminal_cost": "(x - d[t])^2"}, "terminal_cost.* row 4 is needed at t = 4"),
        ({"definitions": {"now": "d[t]"}, "terminal_cost": "x * now"}, "row 4 is needed"),
        ({"dynamics": {"dx": "u * dt"}}, r"not a whole number; write d\[floor"),
        ({"running_cost": "(u - d(t))^2"}, r"write d\[t\]"),
        ({"running_cost": "(u - d[E[x]])^2"}, "a formula of t"),
        ({"horizon": "infinite"}, "give a finite horizon"),
    ],
)
def test_a_row_that_is_not_there_is_refused(change, words):
    game = HOURLY | {"parameters": {"d": LOAD}, "running_cost": "u^2 + (u - d[t])^2"}
    assert re.search(words, refusal(game | change))
