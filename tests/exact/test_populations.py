"""Games with several kinds of player."""

import json

import numpy as np
import pytest

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.config.writing import fingerprint
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from tests.support.games import equations, problem_of, run


def population(x, running_cost, terminal_cost="0", drift="0", **keys):
    """Its state is `x`, and its control u`x`."""
    return {
        "states": [x],
        "controls": [f"u{x}"],
        "private_noises": [f"B{x}"],
        "dynamics": {f"d{x}": f"(u{x} + {drift}) * dt + 0.4 * dB{x} + 0.5 * dW"},
        "running_cost": running_cost,
        "terminal_cost": terminal_cost,
    } | keys


def game(steps=10, **populations):
    return {"game": {"common_noises": ["W"], "populations": populations}, "time_steps": steps}


CHASE = game(
    cats=population("x", "ux^2 / 2", "(x - E[y])^2", initial={"x": -1}),
    mice=population("y", "uy^2", "(y - 1 + E[x] / 2)^2 / 2"),
)


@pytest.mark.parametrize("objective", ["nash", "social"])
def test_two_like_halves_play_as_the_whole(objective):
    def terms(x, u, mean, mean_control):
        running = f"{u}^2 / 2 + {u} * {mean_control} / 3 + ({x} - {mean} / 2)^2"
        return running, f"({x} - 1 + {mean})^2", f"{mean} - {mean_control} / 4"

    law = {"distribution": "normal", "mean": 0.5, "std": 0.3}
    means = "((E[x] + E[y]) / 2)", "((E[ux] + E[uy]) / 2)"
    halves = game(**{x: population(x, *terms(x, f"u{x}", *means), initial={x: law}) for x in "xy"})
    whole = game(all=population("x", *terms("x", "ux", "E[x]", "E[ux]"), initial={"x": law}))
    split, together = (
        mfg_tf.solve(config, overrides={"game.objective": objective}) for config in (halves, whole)
    )
    states, means = np.random.default_rng(0).normal(size=[2, 5, 2])
    for step in range(10):
        found = split.control(step, states, means[:, [0, 0]])
        expected = np.hstack([together.control(step, states[:, [i]], means[:, :1]) for i in (0, 1)])
        np.testing.assert_allclose(found, expected, atol=1e-10)
    cost = pytest.approx(together.summary["cost"], rel=1e-12)
    assert split.summary["population_costs"] == {"x": cost, "y": cost}


def test_unlike_populations_solve_their_first_order_conditions():
    """In expectation the mean controls a and b are constant, and the means end at a − 1 and b.

    So a + 2 (a − 1 − b) = 0, and 2 b + (b − 1 + (a − 1) / 2) = 0.
    """
    exact = np.linalg.solve([[3, -2], [0.5, 3]], [2, 1.5])
    np.testing.assert_allclose(mfg_tf.solve(CHASE).control(0, [[-1, 0]], [[-1, 0]]), [exact])


def test_each_population_pays_what_a_simulation_of_its_players_does():
    equilibrium, rng = mfg_tf.solve(CHASE), np.random.default_rng(0)
    means = equilibrium.simulate(40_000).means
    states, paid = means[0], 0
    for step in range(10):
        own, mean = (equilibrium.control(step, x, means[step]) for x in (states, means[step]))
        paid = paid + own**2 * [0.5, 1] / 10
        private = 0.4 * rng.normal(size=states.shape) / 10**0.5
        states = states + (own - mean) / 10 + means[step + 1] - means[step] + private
    (x, y), (mean_x, mean_y) = states.T, means[-1].T
    paid = paid.mean(axis=0) + np.mean([(x - mean_y) ** 2, (y - 1 + mean_x / 2) ** 2 / 2], axis=1)
    costs = equilibrium.summary["population_costs"]
    assert list(costs.values()) == pytest.approx(paid, rel=0.02)
    assert sum(costs.values()) == pytest.approx(equilibrium.summary["cost"])


def test_a_large_population_does_not_hide_a_small_ones_error():
    config = game(
        large=population("x", "1e6 * ux^2", "1e6 * (x - 100)^2"),
        small=population("y", "uy^2 / 2", "(y - E[x] / 50)^2"),
    )
    exact = mfg_tf.solve(config)._solution.linear.policy
    wrong = Policy(
        exact.gain, lambda step, means: exact.intercept(step, means) + np.array([0, 0.5])
    )
    verdict = judge_by_sampling(problem_of(config), wrong, 0)
    large, small = verdict.populations.values()
    assert max(verdict.residual, verdict.mean_error, large.residual, large.mean_error) < 0.01
    assert min(small.residual, small.mean_error) > 0.2
    assert small.exploitability.value == pytest.approx(verdict.exploitability.value)


@pytest.mark.slow
def test_a_run_names_the_population_that_has_not_converged():
    config = game(
        large=population("x", "1e6 * ux^2", "1e6 * (x - 1e4)^2"),
        small=population("y", "uy^2 / 2", "(y - 3 * cos(3 * E[y]))^2"),
    )
    untrained = {"iterations": 1, "adam.learning_rate": 1e-9, "continuation": False}
    summary = mfg_tf.solve(config, overrides=untrained).summary
    assert summary["residual_upper"] < 0.05 and summary["status"] == "not_converged"
    assert [advice.split(",")[0] for advice in summary["advice"]] == ["for small"]


@pytest.mark.slow
def test_populations_in_very_different_units_are_both_learnt():
    small = population("y", "1e-4 * uy^2 / 2", "1e-4 * (y - cos(2 * E[y]))^2")
    large = population("x", "ux^2 / 2", "(x - 1000 * sin(E[x] / 500))^2 / 4")
    large["dynamics"] = {"dx": "ux * dt + 500 * dV"}
    config = game(large=large, small=small)
    both = mfg_tf.solve(config, overrides={"game.common_noises": ["W", "V"]})
    assert both.summary["status"] == "converged"
    alone, means = solve_grid(game(small=small)), both.simulate(300).means
    found = [both.intercept(k, means[k])[:, 1:] for k in range(10)]
    exact = [alone.intercept(k, means[k, :, 1:]) for k in range(10)]
    assert np.linalg.norm(np.subtract(found, exact)) < 0.03 * np.linalg.norm(exact)


@pytest.mark.slow
def test_every_view_names_them_as_text(tmp_path):
    config, name = tmp_path / "game.json", "<b>big</b> cats"
    cats, mice = CHASE["game"]["populations"].values()
    config.write_text(json.dumps(game(**{name: cats, "mice": mice})))
    trained = run("train", f"--config={config}", f"--workdir={tmp_path / 'run'}")
    looked = run("evaluate", f"--workdir={tmp_path / 'run'}", "--players=20", "--effort=1")
    for output in (trained.stdout, looked.stdout):
        for kind in (name, "mice"):
            (line,) = (line for line in output.splitlines() if f"population {kind}" in line)
            assert "cost" in line and "exploitability" in line
    report = (tmp_path / "run" / "report.html").read_text()
    assert "population &lt;b&gt;big" in report and "<b>" not in report
    assert mfg_tf.load(tmp_path / "run").simulate(2)["uy"].shape == (10, 2)


def test_their_order_is_part_of_a_runs_identity():
    swapped = game(**dict(reversed(CHASE["game"]["populations"].items())))
    assert fingerprint(read_config(swapped)) != fingerprint(read_config(CHASE))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("cats.terminal_cost", "(x - y)^2", r"'x - y' reads y, of game.populations.mice.*E\[y\]"),
        ("cats.dynamics.dx", "(ux + uy) * dt", r"cats.dynamics.dx: 'ux \+ uy' reads uy.*E\[uy\]"),
        ("cats.dynamics.dx", "ux * dt + dBy", "reads dBy.*make it a common noise"),
        ("cats.dynamics.dy", "0", "belongs in game.populations.mice.dynamics"),
        ("cats.initial.y", 1, "belongs in game.populations.mice.initial"),
        ("cats.initial.x", {"distribution": "normal", "sd": 1}, "cats.initial.x.sd.*'std'"),
        ("cats.states", ["y"], "y is already in game.populations.cats.states"),
        ("cats.horizon", 2, "move it up to game.horizon"),
        ("cats.runing_cost", 2, "did you mean 'running_cost'"),
        ("cats.running_cost", "-ux^2", "cats.running_cost.*concave"),
        ("mice.running_cost", "y^2", "mice.running_cost.*uy free"),
        ("mice.dynamics.dy", "dW", "mice.dynamics: no control moves"),
        ("mice.controls", [], "mice.controls.*at least one"),
        ("dogs", 3, "dogs.*needs a mapping"),
        ("dogs", {"states": "z"}, "dogs.controls is missing"),
    ],
)
def test_a_wrong_population_is_refused(key, value, message):
    with pytest.raises(mfg_tf.InputError, match=message):
        problem_of(CHASE, {f"game.populations.{key}": value})


def test_a_stranger_is_found_through_a_definition():
    overrides = {"game.definitions.gap": "x - y", "game.populations.cats.terminal_cost": "gap^2"}
    with pytest.raises(mfg_tf.InputError, match=r"'x - y', in game.definitions.gap, reads y"):
        problem_of(CHASE, overrides)


def test_a_players_keys_cannot_stay_at_the_top():
    with pytest.raises(mfg_tf.InputError, match=r"game.states.*each has its own"):
        problem_of(equations(populations=CHASE["game"]["populations"]))
