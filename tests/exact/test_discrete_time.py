"""Games in periods, and rewards."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfg_tf
from mfg_tf.cluster.points import Point
from mfg_tf.views.sweep_results import write_sweep_results
from tests.support.games import equations, run

FIRMS = {
    "horizon": 6,
    "discount_factor": 0.9,
    "states": ["x"],
    "controls": ["u"],
    "factors": ["z"],
    "private_noises": ["luck"],
    "common_noises": ["e"],
    "initial": {"x": 2},
    "dynamics": {"z'": "0.8 * z + e", "x'": "0.7 * x + u + 0.1 * luck + 0.2 * e"},
    "running_reward": "(3 + z + 0.1 * t - E[x]) * x - u^2",
    "terminal_reward": "x",
}


def firms(**game):
    return {"game": FIRMS | game}


def test_the_mean_follows_the_first_order_conditions():
    """2 a[t] = β λ[t+1] and λ[t] = 3 + 0.1 t − m[t] + 0.7 β λ[t+1], as one linear system."""
    later, earlier = np.eye(7, k=1), np.eye(7, k=-1)
    running = np.diag([1.0] * 6 + [0])
    system = np.block(
        [[np.eye(7) - 0.7 * earlier, -0.45 * earlier @ later], [running, np.eye(7) - 0.63 * later]]
    )
    means = np.linalg.solve(system, [2, *[0] * 6, *(3 + 0.1 * np.arange(6)), 1])[:7]
    found = mfg_tf.solve(firms())
    np.testing.assert_allclose(found.moments()["x", "mean"], means)
    summary = found.summary
    assert (summary["status"], summary["time_step_error"], summary["caveats"]) == (
        "converged",
        0,
        [],
    )
    players = (paths := found.simulate(20_000, players=1)).players
    x, u, t = players["x"][..., 0], players["u"][..., 0], np.arange(6)[:, None]
    earned = 0.9**t * ((3 + paths["z"][:-1] + 0.1 * t - paths["x"][:-1]) * x[:-1] - u**2)
    earned = earned.sum(axis=0) + 0.9**6 * x[-1]
    assert (
        summary["reward"]
        == -summary["cost"]
        == pytest.approx(earned.mean(), abs=4 * earned.std() / 141)
    )


@pytest.mark.parametrize(
    "dynamics",
    [
        {
            "z[t+1]": "0.8 * z[t] + e[t+1]",
            "x[t + 1]": "0.7 * x[t] + u[t] + luck[t] / 10 + e[t+1] / 5",
        },
        {"z(t+1)": "0.8 * z(t) + e", "x′": "0.7 * x + u + 0.1 * luck + 0.2 * (z(t+1) - 0.8 * z)"},
    ],
)
def test_dated_names_are_the_same_game(dynamics):
    found, usual = mfg_tf.solve(firms(dynamics=dynamics)), mfg_tf.solve(firms())
    np.testing.assert_allclose(found.moments(), usual.moments(), atol=1e-12)


@pytest.mark.parametrize("horizon", [6, "infinite"])
def test_an_impulse_response_is_the_difference_of_two_simulations(horizon):
    """They are stepped here by hand, on the same noise but for 1 more in the first period."""
    found = mfg_tf.solve(
        firms(horizon=horizon, running_reward="(3 + z - E[x]) * x - u^2", terminal_reward=0)
    )

    def simulated(noise):
        x, z, rows = 2.0, 0.0, []
        for t, e in enumerate(noise):
            u = found.act({"t": t, "x": x, "E[x]": x, "z": z}).iat[0, 0]
            rows.append([x, u, z])
            x, z = 0.7 * x + u + 0.2 * e, 0.8 * z + e
        return np.array(rows)

    noise = np.random.default_rng(0).normal(size=6)
    difference = simulated(noise + np.eye(6)[0]) - simulated(noise)
    assert not difference[0].any() and difference[1, 1] > 0.05
    np.testing.assert_allclose(
        found.impulse_response("e", range(6))[["x", "u", "z"]], difference, atol=1e-10
    )


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (
            {"dynamics": {"x'": "x + u", "dz": "dt"}},
            "x' is in discrete time, and game.dynamics.dz in cont",
        ),
        ({"dynamics": {"x'": "x + u * dt", "z'": 0}}, "dt has no meaning in discrete time"),
        ({"dynamics": {"x'": "x + u + de", "z'": 0}}, "de has no meaning in discrete time"),
        ({"dynamics": {"x'": "x + u", "z'": "exp(e)"}}, "a noise enters linearly"),
        ({"dynamics": {"x'": "x[t-1] + u", "z'": 0}}, "as past_x': x"),
        ({"dynamics": {"x'": "x + u + e[t]", "z'": "e[t+1]"}}, "e is read in another period"),
        ({"dynamics": {"x'": "u + z[t+1]", "z'": 0}}, "below its own equation"),
        ({"dynamics": {"x'": "u + z'", "z'": 0}}, r"write x\[t\+1\]"),
        ({"dynamics": {"x'": "u", "x[t+1]": "u", "z'": 0}}, "x has two equations"),
        ({"dynamics": {"x'": "u"}}, "z': z if it stays put"),
        ({"dynamics": {"x": "u", "z": 0}}, "its next value, x'"),
        ({"discount": 0.1}, r"write discount_factor: 1 / \(1 \+ 0.1\)"),
        ({"discount_factor": 1.05}, "at most 1"),
        ({"horizon": 2.5}, "counts the periods"),
        ({"running_reward": "e * x - u^2"}, "no noise in it"),
        ({"running_reward": "x + u^2"}, r"'u\^2' is convex .* under running_cost"),
        ({"running_reward": 0, "running_cost": "x - u^2"}, "concave .* under running_reward"),
        (
            {"running_reward": "5 * x^2 - u^2"},
            "not concave.* the most periods that have one are 1;",
        ),
    ],
)
def test_a_slip_is_refused_with_what_to_write(game, words):
    with pytest.raises(mfg_tf.InputError, match=words):
        mfg_tf.solve(firms(**game))


def test_time_steps_are_refused():
    with pytest.raises(mfg_tf.InputError, match="time_steps = 6: a game in discrete time"):
        mfg_tf.solve(firms() | {"time_steps": 6})


def test_a_reward_is_minus_a_cost_and_the_two_add_up():
    paid = mfg_tf.solve(equations(running_cost="u^2 / 2 + (x - 1)^2", terminal_cost="x^2"))
    earned = mfg_tf.solve(
        equations(
            running_cost="u^2 / 2",
            running_reward="-(x - 1)^2",
            terminal_cost=0,
            terminal_reward="-x^2",
        )
    )
    np.testing.assert_allclose(earned.policy(), paid.policy())
    assert earned.summary["reward"] == pytest.approx(-paid.summary["cost"])
    assert "reward" not in paid.summary


def test_a_sweep_shows_the_reward(tmp_path):
    points = [
        Point({"game.horizon": T}, 0, tmp_path / str(T) / "0", [], True, False, 0) for T in (2, 3)
    ]
    summaries = [mfg_tf.solve(firms(horizon=T)).summary for T in (2, 3)]
    headings = [
        str(column.header) for column in write_sweep_results(points, summaries, tmp_path)[0].columns
    ]
    assert "reward" in headings and "cost" not in headings


def test_the_price_of_anarchy_keeps_the_periods():
    result = mfg_tf.price_of_anarchy(firms())
    assert result.difference > 0.1
    assert len(result.social.gain) == 6


@pytest.mark.slow
def test_people_are_shown_the_reward(tmp_path):
    settings = "--set=iterations=8", "--set=game.horizon=8"
    done = run("train", "--config=commodity", f"--workdir={tmp_path}", *settings)
    summary = mfg_tf.load(tmp_path).summary
    assert summary["reward"] < 0 < summary["cost"]
    assert "8/8  reward -0." in done.stdout and "\n  reward    " in done.stdout
    assert "cost" not in done.stdout
    page = (tmp_path / "report.html").read_text()
    assert "<th>reward</th><td>-0." in page and "maximises their own reward" in page
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["tensors"]
    assert {"iteration/reward", "verdict/reward"} <= set(tags)
    assert not any("cost" in name for name in tags)
    evaluated = run("evaluate", f"--workdir={tmp_path}", "--effort=1").stdout
    assert "reward -0." in evaluated and "cost" not in evaluated
