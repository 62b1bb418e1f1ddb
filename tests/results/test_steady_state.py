"""The steady state of affine games: what settles, what grows, and what cannot be known."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import solve_continuous_lyapunov

import mfg_tf

INF, NAN = np.inf, np.nan
TWO_REGIMES = {"names": ["low", "high"], "rates": [[-1, 1], [1, -1]], "parameters": {"g": [0, 2]}}


def config(dynamics, **keys):
    """A game with an infinite horizon, in which each other name with an equation is a factor."""
    is_discrete = "'" in "".join(dynamics)
    names = [key.strip("'") if is_discrete else key[1:] for key in dynamics]
    game = {"horizon": "infinite", "states": ["x"], "controls": ["u"], "dynamics": dynamics}
    game |= {"discount_factor": 0.95} if is_discrete else {"discount": 0.1}
    game |= {"factors": [name for name in names if name not in keys.get("states", "x")]}
    game |= {"common_noises": ["W"]} if "W" in str(dynamics) else {}
    game |= {"private_noises": ["B"]} if "B" in str(dynamics) else {}
    if not {"running_cost", "running_reward"} & set(keys):
        game["running_cost"] = "u^2 + (x - z)^2" if "z" in names else "u^2 + x^2"
    return {"game": {key: value for key, value in (game | keys).items() if value is not None}}


def limits(dynamics, **keys):
    return mfg_tf.solve(config(dynamics, **keys)).steady_state()


def of_factor(dz, formula, **keys):
    """The mean and the standard deviation of a definition."""
    dynamics = {"dx": "(u - x) * dt", "dz": dz} if "dt" in dz or "dW" in dz else None
    dynamics = dynamics or {"x'": "x + u", "z'": dz}
    return limits(dynamics, definitions={"f": formula}, **keys).loc["f"].to_numpy()[:2]


def assert_figures(found, expected, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_a_constant_control_has_no_spread_though_the_state_spreads_without_bound(unit):
    dynamics, reward = {"dx": f"({unit} * u + 0.02 * x) * dt + 0.2 * x * dB"}, "- u^2 / 2"
    table = limits(dynamics, initial={"x": unit}, running_reward=f"0.1 * x / {unit} {reward}")
    assert_figures(table.loc["u"], [0.1 / (0.1 - 0.02), 0, 0])
    assert_figures(table.loc["x"], [INF, 0, INF])


def geometric(rate, volatility, start=1):
    dynamics = {"dx": "(u - 0.1 * x) * dt", "da": f"rate * a * dt + {volatility} * a * dW"}
    keys = {"initial": {"a": start}, "parameters": {"rate": rate}}
    return config(dynamics, running_reward="a * x - u^2 / 2", **keys)


@pytest.mark.parametrize(
    ("rate", "volatility", "start", "expected"),
    [
        (-0.001, 0.1, 1, [0, INF]),
        (0.01, 0.2, 1, [INF, INF]),
        (1e-9, 0.2, -1e-9, [-INF, INF]),
        (0, 0.2, 3, [3, INF]),
        (-0.005, 0.1, 2, [0, 2]),
        (-0.006, 0.1, 2, [0, 0]),
    ],
)
def test_a_geometric_brownian_motion_has_its_known_limits(rate, volatility, start, expected):
    """Its mean grows at the rate μ, and its mean square at the rate 2μ + σ²."""
    table = mfg_tf.solve(geometric(rate, volatility, start)).steady_state()
    assert_figures(table.loc["a"], [*expected, 0])
    assert_figures(table.loc["u"] * (0.2 - rate), [*expected, 0])
    if not np.isfinite(expected[1]):
        assert_figures(table.loc["x"] * (0.2 - rate) * 0.1, [*expected, 0])


@pytest.mark.slow
def test_vary_and_the_report_show_a_variance_that_grows(tmp_path):
    found = mfg_tf.solve(geometric(-0.001, 0.1), tmp_path)
    assert "<img" in (tmp_path / "report.html").read_text() and not found.summary["warnings"]
    table = found.vary("rate", [-0.001, -0.1])
    assert_figures(table["a"], [[0, INF, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("dz", "formula", "expected"),
    [
        ("z + 0.01 * W", "exp(z)", [INF, INF]),
        ("z + 0.01 * W", "-2^z", [-INF, INF]),
        ("z - 0.00005 + 0.01 * W", "3 * exp(z)", [3, INF]),
        ("-0.001 * dt + 0.1 * dW", "exp(z)", [INF, INF]),
        ("-0.007 * dt + 0.1 * dW", "exp(z)", [0, INF]),
        ("-0.02 * dt + 0.1 * dW", "1 + exp(z)", [1, 0]),
        ("0.1 * dW", "exp(z) * (z - 1000)", [INF, INF]),
        ("0.1 * dW", "z^2", [INF, INF]),
        ("0.1 * dW", "abs(z)", [INF, INF]),
        ("0.1 * dW", "log(1 + z^2)", [INF, np.pi / 2**0.5]),
        ("0.1 * dW", "tanh(z)", [0, 1]),
        ("1e-9 * dW", "1 / (1 + exp(-z))", [0.5, 0.5]),
        ("0.1 * dW", "clip(z, -1e6, 3e6)", [1e6, 2e6]),
        ("0.1 * dW", "sin(z)", [0, 0.5**0.5]),
        ("0.1 * dW", "z^2 / (1 + z^2)", [1, 0]),
        ("0.1 * dW", "exp(-z^2)", [0, 0]),
        ("0.001 * dt + dW", "z > 7", [1, 0]),
        ("-0.001 * dt + dW", "max(z, 0)", [0, 0]),
        ("0.01 * dt", "sin(z)", [NAN, 0]),
        ("0.01 * dt", "sqrt(z)", [INF, 0]),
        ("0.01 * (z + 1) * dt", "atan(z)", [np.pi / 2, 0]),
    ],
)
def test_a_function_of_a_factor_that_never_settles(dz, formula, expected):
    assert_figures(of_factor(dz, formula), expected, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("exp(3 * z)", lambda z: np.exp(3 * z)),
        ("z^3 - z", lambda z: z**3 - z),
        ("max(z - 5, 0)", lambda z: max(z - 5, 0)),
        ("tanh(z)", np.tanh),
        ("exp(z^2 / 8)", lambda z: np.exp(z**2 / 8)),
        ("log(z + 20)", lambda z: np.log(z + 20)),
    ],
)
def test_a_function_of_a_slow_stationary_factor_has_the_normal_laws_moments(formula, function):
    def moment(power):
        def integrand(z):
            return function(z) ** power * stats.norm.pdf(z, 1)

        return integrate.quad(integrand, -15, 20, points=[1, 5], epsabs=0, limit=200)[0]

    found = of_factor("2e-6 * (1 - z) * dt + 2e-3 * dW", formula)
    assert_figures(found, [moment(1), np.sqrt(moment(2) - moment(1) ** 2)], rtol=1e-4)


def test_a_moment_that_does_not_exist_is_infinite():
    assert_figures(of_factor("-2 * z * dt + 2 * dW", "exp(z^2 / 3)"), [3**0.5, INF], rtol=1e-4)


@pytest.mark.parametrize(
    ("rate", "weight", "discount", "noise"),
    [
        (1e-3, 1e-8, None, "dW"),
        (1e-8, 1e-8, 0.1, "dW"),
        (1e-6, 1e-8, 0.1, "(dJ - dt)"),
        (1e-3, 1, None, "(dJ - dt)"),
    ],
)
def test_a_slow_factor_settles_beside_a_fast_control(rate, weight, discount, noise):
    dynamics = {"dx": "u * dt", "dz": f"-{rate} * z * dt + 0.01 * {noise}"}
    jumps = {"J": 1} if "J" in noise else None
    table = limits(
        dynamics, common_jumps=jumps, running_cost=f"{weight} * u^2 + (x - z)^2", discount=discount
    )
    speed = weight**-0.5
    target = speed**2 / (speed + rate)
    # In the coordinates z and u = target z − speed x.
    drift, noise = [[-rate, 0], [-rate * target, -speed]], 0.01 * np.array([1, target])
    control = solve_continuous_lyapunov(drift, -np.outer(noise, noise))[1, 1] ** 0.5
    assert_figures(table.loc[["z", "u"], "std"], [0.01 / np.sqrt(2 * rate), control], rtol=1e-3)
    assert table.at["x", "std"] == pytest.approx(table.at["z", "std"], rel=2e-3)


@pytest.mark.parametrize(("rate", "odds"), [(1e-8, 1), (1e-11, 3)])
def test_slow_regimes_mix_the_steady_states_of_each(rate, odds):
    """With g fixed, x settles at g / (2 + ρ). The `odds` are those of the low regime."""
    regimes = TWO_REGIMES | {"rates": [[-rate, rate], [odds * rate, -odds * rate]]}
    keys = {"regimes": regimes, "definitions": {"cube": "x^3", "size": "abs(x)"}}
    table = limits({"dx": "(u - x) * dt"}, running_cost="u^2 + (x - g)^2", **keys)
    for name, power in (("x", 1), ("cube", 3), ("size", 1)):
        high = (2 / 2.1) ** power
        assert_figures(table.loc[name], np.array([1, odds**0.5, 0]) * high / (1 + odds), atol=1e-7)


@pytest.mark.parametrize(("penalty", "has_unit_root"), [(1e-9, False), (1e-6, False), (0, True)])
def test_a_root_just_under_one_settles(penalty, has_unit_root):
    dynamics = {"a'": "1.05 * (a + y - c)", "y'": "1 + 0.9 * y + W"}
    keys = {"states": ["a", "y"], "controls": ["c"], "initial": {"y": 10}}
    cost = f"c^2 + {penalty} * a^2"
    table = limits(dynamics, running_cost=cost, discount_factor=1 / 1.05, **keys)
    assert_figures(table["mean"], [0, 10, 10], atol=1e-4)
    assert np.isinf(table.at["a", "std"]) == has_unit_root


def test_a_trend_does_not_make_a_variance_grow_under_jumps():
    dynamics = {"dx": "u * dt", "dtrend": "dt", "dz": "(trend - z) * dt + 2 * dJ"}
    assert_figures(limits(dynamics, common_jumps={"J": 0.5}).loc["z"], [INF, 1, 0])


def test_a_cycle_has_no_limit_and_its_radius_has():
    dynamics = {"dx": "u * dt", "dz": "-s * dt", "ds": "z * dt"}
    definitions = {"square": "z^2 + s^2", "radius": "sqrt(square)", "size": "abs(z)"}
    table = limits(dynamics, initial={"z": 2}, definitions=definitions)
    assert_figures(table.loc[["z", "square", "radius", "size"], "mean"], [NAN, 4, 2, NAN])


def test_functions_of_a_players_own_state_have_a_spread():
    """The factor and the gap are independent standard normal variables."""
    dynamics = {"dx": "u * dt", "dy": "-2 * y * dt + 2 * dB", "dz": "-2 * z * dt + 2 * dW"}
    definitions = {"level": "exp(y + z)", "size": "abs(y) + z", "width": "2 * Std[y]"}
    table = limits(dynamics, states=["x", "y"], definitions=definitions)
    e = np.e
    assert_figures(table.loc["level"], [e, e * (e - 1) ** 0.5, (e**4 - e**3) ** 0.5])
    assert_figures(table.loc["size"], [(2 / np.pi) ** 0.5, 1, (1 - 2 / np.pi) ** 0.5], rtol=1e-3)
    assert_figures(table.loc["width"], [2, 0, 0])


def test_a_polynomial_has_the_moments_of_a_heavy_tailed_law():
    """With dz = (1 − z) dt + σ z dW, 1 / z has a gamma law."""
    for variance, has_fourth_moment in ((0.25, True), (1, False)):
        law = stats.invgamma(1 + 2 / variance, scale=2 / variance)
        deviation = np.sqrt(law.moment(4) - law.moment(2) ** 2) if has_fourth_moment else INF
        found = of_factor(f"(1 - z) * dt + {variance**0.5} * z * dW", "z^2")
        assert_figures(found, [law.moment(2), deviation])


def test_any_other_function_is_simulated_once_its_arguments_have_settled():
    law = stats.invgamma(9, scale=8)
    mean = law.expect(np.log)
    deviation = law.expect(lambda z: (np.log(z) - mean) ** 2) ** 0.5
    found = of_factor("(1 - z) * dt + 0.5 * z * dW", "log(z)", initial={"z": 1e4})
    assert_figures(found, [mean, deviation], atol=0.01)


def test_a_rare_jump_counts_in_the_long_run():
    """After a jump, z stays over 1 for log(100) units of time."""
    found = of_factor("-z * dt + 100 * dJ", "z > 1", common_jumps={"J": 1e-7})
    chance = 1e-7 * np.log(100)
    assert_figures(found, [chance, chance**0.5], rtol=0.05)


@pytest.mark.slow
def test_a_square_root_diffusion_has_an_exact_mean_and_a_simulated_deviation():
    dynamics = {"dx": "u * dt", "dz": "(2 - z) * dt + 0.5 * sqrt(abs(z)) * dW"}
    table = limits(dynamics, initial={"z": 1})
    assert table.at["z", "mean"] == pytest.approx(2, rel=1e-9)
    assert table.at["z", "std"] == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("dz", "formula", "cause"),
    [
        ("0.01 * z * dt + 0.2 * z * dW", "log(z)", "never settles"),
        ("(1 - z) * dt + 0.5 * z * dW", "exp(z)", "tails are therefore heavy"),
        ("(1 - z) * dt + dW", "1 / z", "divisor comes near 0"),
        ("-0.001 * dt + 0.1 * dW", "max(exp(z) - 1, 0)", "never settles"),
        ("0.1 * dW", "max(z, 0) - max(z - 1, 0)", "small difference"),
        ("-0.001 * z * dt + 0.1 * abs(z) * dW", "z", "variance may be infinite"),
    ],
)
def test_a_limit_that_cannot_be_known_is_refused(dz, formula, cause):
    with pytest.raises(mfg_tf.InputError, match=f"steady state of f cannot be known.*{cause}"):
        of_factor(dz, formula, initial={"z": 1})


@pytest.mark.slow
def test_vary_and_the_report_keep_the_rest_of_a_steady_state_that_is_refused(tmp_path):
    game = geometric(0.01, 0.2)
    game["game"]["definitions"] = {"f": "log(a)"}
    found = mfg_tf.solve(game, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "steady state of f cannot be known" in page and "<img" in page
    row = found.vary("rate", [0.02]).iloc[0]
    assert row["a", "mean"] == INF and np.isnan(row["f", "mean"])
    assert "steady state of f cannot be known" in row["advice", ""]


def test_a_time_at_which_the_moments_overflow_is_refused():
    with pytest.raises(mfg_tf.InputError, match=r"cannot be followed up to t = 1e\+06.*overflows"):
        mfg_tf.solve(geometric(0.01, 0.2)).moments([1e6])


def test_a_comparison_settles_where_only_the_difference_of_its_sides_does():
    """y lags a trend by 0.5 on average, with a variance of 1 / 2."""
    dynamics = {"dx": "u * dt", "dz": "0.5 * dt + dW", "dy": "(z - y) * dt"}
    chance = stats.norm.cdf(0, 0.5, 0.5**0.5)
    table = limits(dynamics, definitions={"ahead": "y > z"})
    assert_figures(table.loc["ahead"], [chance, np.sqrt(chance * (1 - chance)), 0], rtol=1e-3)


@pytest.mark.parametrize("dynamics", [{"dx": "u * dt"}, {"x'": "x + u"}])
def test_a_function_that_jumps_at_the_point_of_rest_has_the_limit_of_its_approach(dynamics):
    definitions = {"ratio": "E[u] / E[x]", "above": "E[x] > 0", "log": "log(E[x])"}
    definitions |= {"root": "E[x]^0.5", "side": "sign(x - E[x])"}
    start = {"x": {"distribution": "normal", "mean": 1, "std": 1}}
    found = mfg_tf.solve(config(dynamics, initial=start, definitions=definitions))
    table, gain = found.steady_state(), found.policy().at["u", "x"]
    assert_figures(table.loc[list(definitions), "mean"], [gain, 1, -INF, 0, 0])
    assert table.at["side", "spread"] == pytest.approx(1)


def test_an_exponential_has_moments_under_a_crash_that_only_shrinks_its_argument():
    """Each crash resets z to 0, and it then climbs as 1 − exp(−t), so it is uniform on (0, 1)."""
    found = of_factor("(1 - z) * dt - z * dJ", "exp(z)", common_jumps={"J": 1})
    mean = np.e - 1
    assert_figures(found, [mean, np.sqrt((np.e**2 - 1) / 2 - mean**2)], rtol=0.015)


def test_a_name_that_differs_by_regime_is_simulated_if_its_moments_are_too_many(monkeypatch):
    """The factor is N(0, ½), and g is 0 or 2 with equal odds, so g z has the variance 1."""
    monkeypatch.setattr("mfg_tf.moments.affine_limits._MAX_SECOND_MOMENTS", 0)
    found = of_factor("-z * dt + dW", "g * z", regimes=TWO_REGIMES)
    assert_figures(found, [0, 1], rtol=0.05)


def test_a_moment_that_diverges_in_one_tail_is_infinite():
    """The stationary density of x is proportional to exp(−η x²), where η is the gain."""
    definitions = {"mild": "max(x, 0) * exp(0.7 * x^2)", "wild": "max(x, 0) * exp(x^2)"}
    steady = mfg_tf.solve(config({"dx": "u * dt + dB"}, definitions=definitions)).steady_state()
    gain = (np.sqrt(4.01) - 0.1) / 2
    mean = np.sqrt(gain / np.pi) / (2 * (gain - 0.7))
    assert list(steady.loc["mild"]) == pytest.approx([mean, 0, INF], rel=1e-3)
    assert list(steady.loc["wild"]) == [INF, 0, INF]
