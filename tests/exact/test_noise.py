"""Noise that multiplies, and jumps."""

import numpy as np
import pytest
from scipy.stats import poisson

import mfg_tf
from tests.support.games import converged
from tests.support.noisy_games import FOR_EVER, assert_mean, game

SCALED = "(u + 0.3 * x) * dt + (0.5 * x + 0.3 * u + 0.2 * E[x] + 0.1) * dB"
BOTH = SCALED + " + (0.2 * x + 0.3 * u - 0.1 * E[u]) * dW + (u + 0.2) * dN - 0.25 * x * dC"
JUMPS = {"private_jumps": {"N": 0.7}, "common_jumps": {"C": 0.8}}


@pytest.mark.parametrize(
    "config",
    [
        game(BOTH, **JUMPS),
        game(BOTH, steps=8, **JUMPS),
        game({"x'": BOTH.replace(" * dt", "").replace("d", "")}, horizon=4, **JUMPS),
        game("u * dt + 0.3 * E[x] * dB + 0.4 * x * dW + dN - x * dC / 4", players=3, **JUMPS),
    ],
    ids=["continuous", "grid", "periods", "three players"],
)
def test_simulated_players_have_the_exact_moments_and_pay_the_exact_cost(config):
    equilibrium = converged(config)
    paths, moments = equilibrium.simulate(30_000, players=1), equilibrium.moments()
    rows = np.linspace(0, len(paths.times) - 2, 4).astype(int)
    for name in "xu":
        means, (mean, std, spread) = paths[name][rows], moments[name].to_numpy()[rows].T
        assert_mean(means, mean)
        assert_mean((means - mean[:, None]) ** 2, std**2)
        assert_mean(np.mean((paths.players[name][rows] - means[..., None]) ** 2, -1), spread**2)
    x, u, m = paths.players["x"][:-1], paths.players["u"], paths["x"][:-1, :, None]
    rates = np.mean(u**2 + (x - 0.5 * m - 1) ** 2, axis=-1)
    weights = np.full(len(rates), paths.times[1])
    if equilibrium.summary["continuous_time"]:  # The trapezoidal rule, with its last value held.
        weights[[0, -1]] *= [0.5, 1.5]
    assert_mean((weights @ rates)[None], equilibrium.summary["cost"])


@pytest.mark.parametrize(("weight", "horizon"), [(1, 20), (1e-3, 1)])
def test_the_simulations_own_step_does_not_bias_the_spread(weight, horizon):
    """Its average over the middle of the horizon is known far better than any one moment."""
    equilibrium = converged(game("u * dt + (1 + x) * dB", f"{weight} * u^2 + x^2", horizon=horizon))
    paths = equilibrium.simulate(1000, players=2)
    middle = slice(len(paths.times) // 4, -len(paths.times) // 4)
    gaps = (paths.players["x"] - paths["x"][..., None])[middle]
    exact = equilibrium.moments(paths.times[middle])["x", "spread"]
    assert_mean(np.mean(gaps**2, axis=(0, 2))[None], np.mean(exact**2))


def test_jumps_are_drawn_whole_and_are_not_compensated():
    dynamics = {"dx": "-0.25 * x * dC", "dy": "dN + 0 * u * dt"}
    config = game(dynamics, "u^2", states=["x", "y"], initial={"x": 1}, horizon=2, **JUMPS)
    equilibrium = converged(config)
    paths = equilibrium.simulate(4000, players=2)
    crashes, own = np.log(paths["x"][-1]) / np.log(0.75), paths.players["y"][-1].ravel()
    for counts, mean in ((crashes, 1.6), (own, 1.4)):
        np.testing.assert_allclose(counts, counts.round(), atol=1e-8)
        assert_mean(counts.round() == np.arange(4)[:, None], poisson.pmf(range(4), mean))
    np.testing.assert_allclose(paths["y"][-1], 1.4)
    response = equilibrium.impulse_response("C", [0, 1])["x"]
    np.testing.assert_allclose(response, -0.25 * np.exp([0, -0.2]))


def test_a_control_needs_no_cost_where_its_noise_bounds_it():
    config = game("(0.03 * x + 0.07 * u) * dt + 0.25 * u * dW", 0, terminal_cost="(x - 2)^2")
    np.testing.assert_allclose(
        converged(config).policy(0.5).loc["u"], [-1.12, 0, 2.24 * np.exp(-0.015)], atol=1e-9
    )


def test_for_ever_a_geometric_noise_moves_the_riccati_equation():
    """P² + (ρ − σ²) P = 1, for the cost (u² + x²) / 2."""
    equilibrium = converged(game("u * dt + 0.8 * x * dB", "(u^2 + x^2) / 2", **FOR_EVER))
    assert equilibrium.policy().at["u", "x"] == pytest.approx(-np.roots([1, 0.1 - 0.64, -1]).max())
    assert equilibrium.summary["determinacy"] == "unknown" and not equilibrium.summary["caveats"]


def test_the_steady_state_is_the_limit_of_the_moments():
    equilibrium = converged(game(BOTH, **JUMPS, **FOR_EVER))
    late = equilibrium.moments([80]).iloc[0].unstack().loc[["x", "u"]]
    np.testing.assert_allclose(
        equilibrium.steady_state(), late[["mean", "std", "spread"]], rtol=1e-6
    )


def test_a_spread_that_grows_without_bound_is_said():
    """Its variance grows at the rate 0.0625, which the discount outweighs."""
    dynamics, start = {"dx": "u * dt", "dy": "0.25 * y * dB"}, {"x": 1, "y": 1}
    equilibrium = converged(game(dynamics, states=["x", "y"], initial=start, **FOR_EVER))
    assert equilibrium.steady_state().loc["y"].tolist() == pytest.approx([1, 0, np.inf])
    assert "spread in y grows without bound" in equilibrium.summary["caveats"][0]


@pytest.mark.parametrize("objective", ["nash", "social"])
@pytest.mark.parametrize(
    ("more", "bound"),
    [({"steps": 12}, 1e-8), ({"horizon": 2}, 2e-3), (FOR_EVER, 2e-3)],
    ids=["grid", "continuous", "for ever"],
)
def test_a_game_that_is_hardly_nonlinear_has_the_affine_answer(more, bound, objective):
    """The one prices the noise into its costs, and the other solves the coupled equations."""
    cost, times = "u^2 + (x - 0.5 * E[x] - 1)^2", [0, 0.25, 0.5]
    exact, found = (
        converged(game(SCALED, cost + term, objective=objective, **more))
        for term in ("", " + 1e-12 * x * sin(E[x])")
    )
    assert found._solution.linear.law is None
    first, second = (run.moments(times) for run in (found, exact))
    np.testing.assert_allclose(
        *(x.xs("mean", axis=1, level=1) for x in (first, second)), atol=bound
    )
    # A spread moves faster than the mean, for which the steps are chosen.
    np.testing.assert_allclose(first, second, atol=5 * bound)
    assert found.summary["cost"] == pytest.approx(exact.summary["cost"], rel=bound)
    paths, k = found.simulate(1, players=40_000), len(found.gain) // 8
    apart = (paths.players["x"][k] - paths["x"][k]) ** 2
    assert_mean(apart, exact.moments(paths.times[[k]])["x", "spread"] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"algorithm": 2}])
def test_the_learner_takes_a_private_noise_that_multiplies(settings):
    dx, cost = SCALED + " + 0.5 * dW", "u^2 + (x - 0.5 * E[x] - 1)^2"
    exact = converged(game(dx, cost, 8))
    found = converged(game(dx, cost + " + 1e-6 * x * sin(E[x])" * (not settings), 8) | settings)
    assert found.summary["iterations"] > 1
    means = exact.simulate(200).means[4]
    learnt, true = (run.control(4, means + 0.3, means) for run in (found, exact))
    assert np.linalg.norm(learnt - true) < 0.02 * np.linalg.norm(true)
    assert found.summary["cost"] == pytest.approx(exact.summary["cost"], rel=0.01)


def test_a_planner_may_pay_for_the_variance_and_has_no_defector():
    dx, cost = "u * dt + dB + 0.3 * dW", "u^2 + (E[x] - 2)^2 + 2 * "
    square, variance = (
        converged(game(dx, cost + term, objective="social")) for term in ("(x - E[x])^2", "Var[x]")
    )
    np.testing.assert_allclose(variance.policy(0.3), square.policy(0.3))
    assert "defection_gain" in square.summary and "defection_gain" not in variance.summary


def test_a_selfish_players_variance_is_a_known_cost_under_a_private_noise():
    """With no gain, E[x²] grows at the rate 0.25."""
    equilibrium = converged(game("u * dt + 0.5 * x * dB", "u^2 + Var[x]", initial={"x": 1}))
    assert equilibrium.summary["cost"] == pytest.approx(4 * np.expm1(0.25) - 1)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (game("u * dt + x^2 * dB"), r"'x\^2' has degree 2.*another game"),
        (game("u * dt + sqrt(x) * dW"), r"'sqrt\(x\)' is not a polynomial.*another game"),
        (game("u * dt + x * E[x] * dB"), r"'x \* E\[x\]' reads E\[x\].*another game"),
        (game("u * dt + x * dW", "u^2 + x * sin(E[x])"), r"'sin\(E\[x\]\)'.*a common noise that"),
        (game("u * dt + dN", "u^2 + x * sin(E[x])", **JUMPS), "a game with jumps.*another game"),
        (game("u * dt + x * dB", players=3), "finitely many.*players: 1, for the same game"),
        (game("u * dt + x * dW", "u^2 + Var[x]^2"), r"'Var\[x\]' is not known.*another game"),
        (game("u * dt + x * dB", "u^2 + u * Var[x]"), r"'Var\[x\]' is not known"),
        (game("u * dt + x * dB", "u^2 + x * sin(E[x]) + Var[x]"), r"'Var\[x\]' is not known"),
        (game("u * dt", "u^2 + Std[x]", objective="social"), r"'Std\[x\]'.*its own spread"),
        (game("u * dt + dN", private_jumps={"N": -1}), "game.private_jumps.N = -1.*not negative"),
        (game("u * dt + dN", private_jumps={"N": "t"}), "t is not a parameter"),
        (game("u * dt + N", **JUMPS), "N is a noise, which enters as dN"),
        (game("u * dt + dN", **JUMPS) | {"algorithm": 3}, "takes no jumps or regimes"),
        (game("u * dt + u * dB", "x^2"), "no best response at t = 1.*; weigh the control more$"),
        (game("u * dt + (x + u) * dB + 3 * x * dW", **FOR_EVER), "stable in mean square"),
        (
            game(
                "u * dt + 3 * (x + u) * dB + 3 * x * dC",
                "u^2 + x * (x + sin(E[x]))",
                private_noises="B C",
                **FOR_EVER,
            ),
            "no control keeps a player's state stable in mean square",
        ),
    ],
)
def test_what_is_not_solved_is_refused_with_its_cause(config, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        mfg_tf.solve(config)
