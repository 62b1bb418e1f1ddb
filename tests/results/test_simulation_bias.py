"""Paths, moments and impulse responses of affine games that are stiff, or have extreme jumps."""

import numpy as np
import pytest
from scipy import stats

import mfg_tf
from tests.support.noisy_games import assert_mean


def with_dynamics(dynamics, workdir=None, steps=None, **keys):
    """A game in which each name with an equation but x is a factor, unless the states are given."""
    names = [key.strip("'") if "'" in key else key[1:] for key in dynamics]
    game = {"states": ["x"], "controls": ["u"], "running_cost": "u^2 + x^2", "dynamics": dynamics}
    game |= {"factors": [name for name in names if name not in keys.get("states", "x")]}
    game |= {"common_noises": ["W"]} if "W" in str(dynamics) else {}
    game |= {"private_noises": ["B"]} if "B" in str(dynamics) else {}
    return mfg_tf.solve({"game": game | keys} | ({"time_steps": steps} if steps else {}), workdir)


def chain(leaving, returning, **parameters):
    rates = [[-leaving, leaving], [returning, -returning]]
    return {"names": ["calm", "storm"], "rates": rates, "parameters": parameters}


def assert_moments(samples, mean, deviation):
    assert_mean(samples[None], mean)
    assert_mean((samples[None] - mean) ** 2, deviation**2)


def test_a_square_has_exact_moments_under_a_rare_jump():
    """To first order in the rate, x(1) is −100 / cosh(1 − s) after one jump at a uniform time s."""
    found = with_dynamics(
        {"dx": "u * dt - 100 * dJ"}, common_jumps={"J": 2e-5}, definitions={"loss": "E[x]^2"}
    ).moments([1])
    tanh = np.tanh(1)
    expected = [2e-5 * 100**2 * tanh, np.sqrt(2e-5 * 100**4 * (tanh - tanh**3 / 3))]
    np.testing.assert_allclose(found["loss"].iloc[0, :2], expected, rtol=1e-3)


@pytest.mark.parametrize("time", ["continuous", "steps", "discrete"])
def test_any_definition_sees_a_rare_jump(time):
    """The factor counts the jumps, and has a Poisson law."""
    dynamics = (
        {"x'": "x + u", "z'": "z + J"} if time == "discrete" else {"dx": "u * dt", "dz": "dJ"}
    )
    definitions = {"hit": "z > 0.5", "cube": "(z + 1)^3"}
    keys = {"horizon": 4, "common_jumps": {"J": 1e-6}, "definitions": definitions}
    table = with_dynamics(dynamics, steps=8 if time == "steps" else None, **keys).moments([1, 4])
    chances = -np.expm1(-1e-6 * np.array([1, 4]))
    np.testing.assert_allclose(table["hit", "mean"], chances, rtol=0.06)
    np.testing.assert_allclose(table["hit", "std"], np.sqrt(chances), rtol=0.03)
    np.testing.assert_allclose(table["cube", "mean"] - 1, 7 * chances, rtol=1e-3)
    np.testing.assert_allclose(table["cube", "std"], 7 * np.sqrt(chances), rtol=1e-3)


def test_any_definition_sees_a_rare_regime():
    keys = {"regimes": chain(1e-7, 2, g=[0, 1]), "definitions": {"f": "g * abs(z)"}}
    table = with_dynamics({"dx": "u * dt", "dz": "dW"}, **keys).moments([1])
    chance = 1e-7 / 2 * -np.expm1(-2)
    expected = [chance * np.sqrt(2 / np.pi), np.sqrt(chance)]
    np.testing.assert_allclose(table["f"].iloc[0, :2], expected, rtol=0.06)


@pytest.mark.slow
def test_a_players_own_rare_jump_counts_in_a_polynomial_and_is_refused_in_any_other_name():
    def table(formula):
        keys = {"states": ["x", "y"], "private_jumps": {"N": 1e-8}, "definitions": {"f": formula}}
        return with_dynamics({"dx": "u * dt", "dy": "10 * dN"}, **keys).moments([1])["f"].iloc[0]

    np.testing.assert_allclose(table("y^2"), [1e-6, 0, 1e-2], rtol=1e-4, atol=1e-10)
    with pytest.raises(mfg_tf.InputError, match=r"moments of f at t = 1 .* too rare"):
        table("y > 1")


def test_heavy_tails_do_not_bias_a_power_or_an_exponential():
    """A sample of a lognormal law with these volatilities has a fraction of its deviation."""
    keys = {"initial": {"z": 1}, "definitions": {"f": "z^2"}}
    power = with_dynamics({"dx": "u * dt", "dz": "1.5 * z * dW"}, **keys)
    exponential = with_dynamics(
        {"dx": "u * dt", "dz": "-2.25 * dt + 3 * dW"}, definitions={"f": "exp(z)"}
    )
    law = stats.lognorm(3, scale=np.exp(-2.25))
    for found in (power, exponential):
        np.testing.assert_allclose(
            found.moments([1])["f"].iloc[0, :2], [law.mean(), law.std()], rtol=1e-5
        )
    response = exponential.impulse_response("W", [1]).at[1, "f"]
    assert response == pytest.approx(np.expm1(3) * law.mean(), rel=1e-5)


def test_a_polynomial_in_a_players_state_separates_the_common_noise_from_their_own():
    """y² is exp(0.8 W − 0.16) exp(1.2 B − 0.36), whose factors are independent."""
    keys = {"states": ["x", "y"], "initial": {"y": 1}, "definitions": {"f": "y^2"}}
    found = with_dynamics({"dx": "u * dt", "dy": "0.4 * y * dW + 0.6 * y * dB"}, **keys).moments(
        [1]
    )
    common, own = stats.lognorm(0.8, scale=np.exp(-0.16)), stats.lognorm(1.2, scale=np.exp(-0.36))
    expected = [
        common.mean() * own.mean(),
        common.std() * own.mean(),
        common.moment(2) ** 0.5 * own.std(),
    ]
    np.testing.assert_allclose(found["f"].iloc[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("dx", "rate"),
    [
        ("u * dt + 0.01 * x * (dJ - 1000 * dt)", 1000),
        ("u * dt + 1e-4 * x * (dJ - 1e7 * dt)", 1e7),
        ("(u - 5 * x) * dt + 1e-4 * dJ", 1e7),
    ],
)
@pytest.mark.parametrize("kind", ["common", "private", "three players"])
def test_frequent_jumps_are_simulated_without_bias(dx, rate, kind):
    keys = {"common_jumps" if kind == "common" else "private_jumps": {"J": rate}}
    if kind == "three players":
        dx, keys = dx.replace("* x * (", "* E[x] * ("), keys | {"players": 3}
    found = with_dynamics(
        {"dx": dx}, horizon=2, initial={"x": 1}, running_cost="u^2 + (x - 1)^2", **keys
    )
    paths, (mean, std, spread) = found.simulate(4000, players=1), found.moments([2])["x"].iloc[0]
    assert_moments(paths["x"][-1], mean, std)
    assert_moments(paths.players["x"][-1, :, 0], mean, np.hypot(std, spread))


STIFF = {"dx": "(u - 2000 * x) * dt + 0.3 * dB + 10 * dW + 0.01 * x * dB"}


def test_a_stiff_gaussian_mean_is_drawn_from_its_exact_transition():
    found = with_dynamics(
        STIFF, horizon=100, initial={"x": 1}, running_cost="u^2 + (x - 0.5 * E[x])^2"
    )
    assert_moments(found.simulate(50)["x"][20:].ravel(), 0, 10 / np.sqrt(2 * 2000))
    with pytest.raises(mfg_tf.InputError, match=r"up to t = 100 need 1,3\d\d,\d+ steps"):
        found.simulate(50, players=2)


@pytest.mark.parametrize("size", ["0.3 * z", "0.3 * sqrt(z^2)"], ids=["affine", "nonlinear"])
@pytest.mark.slow
def test_a_stiff_factor_whose_noise_follows_it_gets_the_steps_that_it_needs(size):
    found = with_dynamics(
        {"dx": "u * dt", "dz": f"500 * (1 - z) * dt + {size} * dW"}, initial={"z": 1}
    )
    assert_moments(found.simulate(200)["z"][10:].ravel(), 1, np.sqrt(0.09 / (1000 - 0.09)))


def test_a_short_burst_of_noise_falls_on_steps_of_its_own():
    size = "30 * (t > 0.5012) * (t < 0.5013) * z"
    found = with_dynamics(
        {"dx": "u * dt", "dz": f"{size} * dW + 0.1 * dJ"},
        initial={"z": 1},
        common_jumps={"J": 1e-9},
    )
    assert_moments(found.simulate(4000)["z"][-1], 1, np.sqrt(np.expm1(0.09)))


def test_a_report_says_what_cannot_be_simulated_and_keeps_the_rest(tmp_path):
    keys = {"horizon": 100, "regimes": chain(1, 1, g=[0, 1])}
    found = with_dynamics({"dx": "(u + g - 2000 * x) * dt + dW"}, tmp_path, **keys)
    assert not found.summary["warnings"]
    assert "This is not drawn, since unbiased paths" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("hazard", [[0, 1], [0, 0], [1e-9, 1]])
def test_a_jump_has_its_response_even_where_its_rate_is_zero(hazard):
    """The gain tanh(2 − t) is the same in both regimes."""
    keys = {"regimes": chain(0.3, 0.8, hazard=hazard), "common_jumps": {"crash": "hazard"}}
    keys["running_cost"] = "u^2 + (x - 1)^2"
    found = with_dynamics({"dx": "u * dt - 0.3 * dcrash"}, horizon=2, initial={"x": 1}, **keys)
    expected = -0.3 * np.cosh([2, 1]) / np.cosh(2)
    np.testing.assert_allclose(found.impulse_response("crash", [0, 1])["x"], expected, rtol=1e-6)


def test_a_jump_that_never_happens_has_a_response_with_no_regimes():
    keys = {"common_jumps": {"crash": 0}, "initial": {"x": 2}, "definitions": {"f": "abs(E[x])"}}
    found = with_dynamics({"dx": "u * dt - 0.25 * x * dcrash"}, horizon=2, **keys)
    expected = -0.5 * np.cosh([2, 1]) / np.cosh(2)
    for name in ("x", "f"):
        np.testing.assert_allclose(
            found.impulse_response("crash", [0, 1])[name], expected, rtol=1e-6
        )


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_crash_that_multiplies_also_narrows_the_players_spread(time):
    """y only ever crashes, so E[y²] = (1 + 1/3) (1 + λ (0.5² − 1))ᵗ, or its exponential."""
    dynamics = {"dx": "u * dt", "dy": "-0.5 * y * dC"}
    if time == "discrete":
        dynamics = {"x'": "x + u", "y'": "y - 0.5 * y * C"}
    start = {"y": {"distribution": "uniform", "low": 0, "high": 2}}
    keys = {"states": ["x", "y"], "initial": start, "definitions": {"f": "y^2"}}
    found = with_dynamics(dynamics, horizon=2, common_jumps={"C": 1e-6}, **keys)
    assert found.impulse_response("C", [1]).at[1, "f"] == pytest.approx(-0.75 * 4 / 3, rel=0.01)


@pytest.mark.slow
def test_a_stiff_game_with_additive_jumps_is_simulated_over_a_long_horizon():
    """y adds up a fast factor, and so has that factor's jumps over its rate of decay."""
    dynamics = {"dx": "u * dt", "dz": "-1e6 * z * dt + dJ + 100 * dW", "dy": "z * dt"}
    paths = with_dynamics(dynamics, horizon=100, common_jumps={"J": 1e4}).simulate(400)
    assert_moments(paths["z"][1:].ravel(), 0.01, 0.1)
    assert_moments(paths["y"][-1], 1, np.sqrt(2e4 * 100) / 1e6)


def test_an_exponential_of_a_normal_start_has_its_exact_spread():
    start = {"y": {"distribution": "normal", "mean": 0, "std": 2}}
    keys = {"states": ["x", "y"], "initial": start, "definitions": {"f": "exp(y)"}}
    found = with_dynamics({"dx": "u * dt", "dy": "0 * dt"}, horizon="infinite", discount=1, **keys)
    law = stats.lognorm(2)
    for figures in (found.moments([1])["f"].iloc[0], found.steady_state().loc["f"]):
        np.testing.assert_allclose(figures, [law.mean(), 0, law.std()], rtol=1e-6)
