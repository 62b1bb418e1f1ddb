"""Properties of random affine games, which have every term of the standard form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import mfg_tf
from mfg_tf.exact.law_selection import law_of
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import ANY_DISCOUNT, SPARE_PARAMETERS
from tests.support.recursion import Recursion, in_time, random_game
from tests.support.standard import random_affine

pytestmark = [SPARE_PARAMETERS, ANY_DISCOUNT]

games = st.integers(0, 10**6).map(
    lambda seed: replace(random_affine(seed, coupling=0.3), steps=None)
)
objectives = st.sampled_from(["nash", "social"])
powers = st.integers(-6, 6).map(lambda power: 10.0**power)
few = settings(max_examples=6)


def solved_if_it_can_be(config):
    try:
        equilibrium = mfg_tf.solve(config)
    except mfg_tf.InputError as error:
        assert "longest horizon" in str(error)
        assume(False)
    assert equilibrium.summary["status"] == "converged"
    return equilibrium


def costs_of_deviating(game, equilibrium, start, deviation, together):
    """With no noise, for −1, 0 and 1 times the `deviation`, of one player or of all `together`."""
    dim, shares = len(start), np.array([[-1], [0], [1]])

    def rates(t, values):
        x, m = values[3:].reshape(2, 3, dim)
        on_own, on_mean, level = np.split(equilibrium.policy(t).to_numpy(), [dim, 2 * dim], axis=1)
        (A, B, M, L, N, _), shift = game.matrices(t), shares * deviation(t)
        a = m @ (on_own + on_mean).T + level.T + together * shift
        alpha = x @ on_own.T + m @ on_mean.T + level.T + shift
        b, f, u, c = (term(t, m, a) for term in (game.b, game.f, game.u, game.c))
        paid = np.sum(x * (x @ M / 2 + f), 1) + np.sum(alpha * (x @ L.T + alpha @ N / 2 + u), 1)
        moves = [x @ A.T + alpha @ B.T + b, m @ A.T + a @ B.T + b]
        return np.append(np.exp(-game.discount * t) * (paid + c[:, 0]), moves)

    first = np.concatenate([np.zeros(3), np.tile(start, 3), np.tile(game.start, 3)])
    last = solve_ivp(rates, [0, game.horizon], first, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    (x, m), idle = last[3:].reshape(2, 3, dim), np.zeros([3, game.controls])
    g, c = (term(game.horizon, m, idle) for term in (game.g, game.c))
    return last[:3] + np.exp(-game.discount * game.horizon) * (
        np.sum(x * (x @ game.G / 2 + g), 1) + c[:, 0]
    )


@few
@given(games, objectives, st.integers(0, 100))
def test_no_deviation_pays(game, objective, seed):
    """The cost is quadratic in the deviation's size, so its slope and curvature tell."""
    equilibrium, rng = (
        solved_if_it_can_be(game.config(objective=objective)),
        np.random.default_rng(seed),
    )
    size, frequency, is_planner = *rng.standard_normal([2, game.controls]), objective == "social"
    start = game.start + (not is_planner) * rng.standard_normal(len(game.start))
    less, same, more = costs_of_deviating(
        game, equilibrium, start, lambda t: size * np.cos(3 * frequency * t + 1), is_planner
    )
    assert abs(more - less) < 1e-6 * (more + less - 2 * same)
    assert equilibrium.summary["residual"] < 1e-6


@few
@given(games, objectives)
def test_eulers_game_tends_to_the_continuous_one_at_first_order(game, objective):
    def figures(steps):
        found = solved_if_it_can_be(replace(game, steps=steps).config(objective=objective))
        laws = [found.policy(share * game.horizon).to_numpy() for share in (0, 0.5)]
        return np.concatenate(
            [np.ravel(laws), found.moments([game.horizon / 2]).iloc[0], [found.summary["cost"]]]
        )

    limit, coarse, fine = figures(None), figures(64), figures(128)
    first, second, extrapolated = (
        np.linalg.norm(estimate - limit) for estimate in (coarse, fine, 2 * fine - coarse)
    )
    assert np.log2(first / second) == pytest.approx(1, abs=0.1)
    assert extrapolated < 0.1 * second


@few
@given(games, powers, powers, powers, st.sampled_from([0, 1e4]))
def test_units_do_not_matter(game, state, time, cost, origin):
    first = solved_if_it_can_be(game.config())
    moved = solved_if_it_can_be(
        game.config({"state": state, "time": time, "cost": cost, "origin": origin * state})
    )
    assert moved.summary["cost"] == pytest.approx(cost * first.summary["cost"], rel=1e-6)
    times, names = np.array([0, 0.3, 1]) * game.horizon, [f"{k}[0]" for k in "xu"]
    np.testing.assert_allclose(
        moved.moments(time * times)[names], first.moments(times)[names], rtol=1e-6, atol=1e-7
    )
    assert moved.summary["residual"] < 1e-6


@few
@given(games, objectives, st.sampled_from([None, 9]))
def test_the_value_function_prices_the_start(game, objective, steps):
    equilibrium = solved_if_it_can_be(replace(game, steps=steps).config(objective=objective))
    value, start, dim = (
        equilibrium.value_function(0).to_numpy(),
        np.r_[game.start, game.start, 1],
        len(game.start),
    )
    priced = (start @ value @ start + np.sum(value[:dim, :dim] * game.covariance)) / 2
    assert priced == pytest.approx(equilibrium.summary["cost"], rel=1e-7)


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_any_mix_of_features_follows_the_dense_recursion(seed, is_rough):
    config = random_game(seed, is_rough=is_rough)
    equilibrium, last = mfg_tf.solve(config), 1 if "regimes" in config["game"] else None
    policy, values = Recursion(config["game"]).solve(6, last or 0)
    assert equilibrium.summary["control_error"] < 1e-9
    found = equilibrium.policy(0, regime=last)
    np.testing.assert_allclose(found, policy.loc[found.index, found.columns], atol=1e-10)
    for name, value in values.items():
        found = equilibrium.value_function(0, population=name, regime=last)
        np.testing.assert_allclose(found, value.loc[found.index, found.columns], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["continuous", "for ever", "periods", "periods for ever"])
@pytest.mark.parametrize("seed", range(100, 108))
def test_any_mix_in_any_time_has_no_deviation_that_pays(seed, time):
    """The verdict solves each one's own control problem. It must also see a feedback 5% off."""
    equilibrium = mfg_tf.solve(in_time(random_game(seed, False, True)["game"], time))
    summary, law = equilibrium.summary, equilibrium._solution.linear.law
    assert summary["status"] == "converged" and summary["residual"] < 1e-6
    off = law.clock.tabulate(lambda at: 1.05 * law.feedback.mean_gain(at), law.feedback)
    played = law_of(law.game, law.feedback._replace(mean_gain=off))
    assert verdict_on(exact_solution(law.form, played), 0).residual > 1e-3


def test_each_coordinate_may_have_units_of_its_own():
    def solve(k):
        return solved_if_it_can_be(
            {
                "game": {
                    "horizon": 3,
                    "states": ["p", "q"],
                    "controls": ["a", "b"],
                    "common_noises": ["W"],
                    "initial": {"p": k, "q": 1 / k},
                    "definitions": {
                        "x": f"p / {k}",
                        "v": f"q * {k}",
                        "u": f"a * {k}",
                        "w": f"b / {k}",
                    },
                    "dynamics": {
                        "dp": f"{k} * (9 * v + w) * dt",
                        "dq": f"((u - 9 * x + E[w]) * dt + dW) / {k}",
                    },
                    "running_cost": "u^2 + w^2 + u * w + u * E[w] + (x - E[v] - sin(t))^2",
                    "terminal_cost": "1000 * v^2",
                }
            }
        ).moments([0, 1, 3])[["x", "v", "u", "w"]]

    np.testing.assert_allclose(solve(1e7), solve(1), rtol=1e-6, atol=1e-7)
