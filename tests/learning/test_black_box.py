import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.euler.best_response import Box, Riccati
from mfg_tf.learning.training.best_response import SimulatedCost
from scripts.running import begin
from tests.support.games import SHIFT, SLOPE, linear_equilibrium, linear_error, problem_of

STEPS = 5


def linear_box(starts, actions, means, seed):
    ends = (
        starts
        + actions.mean(axis=1)
        + 0.3 * np.random.default_rng(seed).standard_normal(starts.shape)
    )
    return (np.mean(actions**2, axis=1) + (ends + SLOPE * means[:, -1] + SHIFT) ** 2)[:, 0] / 2


def boxed(box, **settings):
    game = {"dim": 1, "sigma": 0.3, "epsilon": 1, "black_box": box}
    return {"game": game, "time_steps": STEPS, "paths": 8192, "report": False} | settings


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["weighted", "direct"])
def test_the_equilibrium_is_learnt_from_costs_alone_within_the_budget(tmp_path, sampling):
    rows = []

    def counted(starts, *arguments):
        rows.append(len(starts))
        return linear_box(starts, *arguments)

    config = boxed(
        counted, sampling=sampling, box_budget=2_000_000, accuracy=1e-3, report=sampling == "direct"
    )
    summary = mfg_tf.solve(config | {"adam": {"steps": 64}}, tmp_path).summary
    equilibrium = mfg_tf.load(tmp_path)
    assert linear_error(equilibrium) < 0.06
    np.testing.assert_allclose(equilibrium.gain.ravel(), linear_equilibrium(STEPS)[0], atol=1e-6)
    assert (summary["status"], summary["cost"]) == ("converged", None)
    assert 1_000_000 < summary["trajectories"] == sum(rows) <= 2_000_000


@pytest.mark.slow
def test_the_estimated_gradient_agrees_in_the_mean_with_automatic_differentiation():
    tf, settings = load_tensorflow(), {"time_steps": 4, "dtype": "float64", "gain": "riccati"}
    learner, state = begin(
        "benchmarks/matrices_2d", settings | {"control_variate": False, "paths": 3}
    )
    draw, gain = (
        learner.sampler.direct.draw(state, 0.9, 0),
        learner.model.gain.values.numpy(),
    )
    paths, exact = (
        draw.paths,
        SimulatedCost(learner.setup).slopes(tf.constant(gain), draw, None).numpy(),
    )

    box = Box(problem_of("benchmarks/matrices_2d", {"time_steps": 4, "game.black_box": True}))
    means, intercepts = (np.repeat(x, 10_000, axis=1) for x in (paths.means, paths.intercepts))
    samples = box.slopes(gain, means, intercepts, seed=0).reshape(4, 3, 10_000, 2)
    stderr = samples.std(axis=2) / 100
    assert (np.abs(samples.mean(axis=2) - exact) < 4 * stderr).all()
    assert np.abs(exact).mean() > 15 * stderr.mean()
    np.testing.assert_allclose(box.probe_gain()[0], Riccati.of(learner.problem).gain, atol=1e-9)


def test_a_configured_game_can_be_handed_out_as_a_box():
    game = {"dim": 1, "terminal_cost": {"state": 1, "mean_field": "2 * m"}}
    box = mfg_tf.as_black_box({"game": game, "time_steps": 2})
    assert box(np.ones([1, 1]), np.full([1, 2, 1], 2.0), np.ones([1, 3, 1]), 0) == [(4 + 25) / 2]


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        (lambda *a: 1 / 0, "raised ZeroDivisionError"),
        (lambda *a: linear_box(*a)[:, None], r"returned the shape \(\d+, 1\)"),
        (lambda *a: np.nan * linear_box(*a), "non-finite cost nan in row 0"),
        (lambda *a: -linear_box(*a), "not convex"),
    ],
)
def test_a_broken_box_is_named(box, cause):
    with pytest.raises(mfg_tf.InputError, match=f"game.black_box: .*{cause}"):
        mfg_tf.solve(boxed(box))


@pytest.mark.slow
def test_a_box_that_fails_midway_leaves_the_last_good_state(tmp_path):
    records = []

    def failing(starts, actions, means, seed):
        if len(records) == 2:
            raise OSError("licence expired")
        return linear_box(starts, actions, means, seed) + 0.05 * np.mean(actions**4, axis=(1, 2))

    with (
        pytest.warns(UserWarning, match="not quadratic"),
        pytest.raises(mfg_tf.InputError, match="licence expired"),
    ):
        mfg_tf.solve(boxed(failing), tmp_path, callback=records.append)
    assert mfg_tf.load(tmp_path).summary["iterations"] == 2


@pytest.mark.slow
def test_a_box_that_is_far_from_quadratic_has_not_converged():
    def quartic(starts, actions, means, seed):
        return linear_box(starts, actions, means, seed) + np.mean(actions**4, axis=(1, 2))

    game = {"dim": 1, "sigma": 0.3, "epsilon": 1, "black_box": quartic}
    with pytest.warns(UserWarning, match="not quadratic"):
        summary = mfg_tf.solve({"game": game, "time_steps": 3, "iterations": 1}).summary
    assert summary["status"] == "not_converged"
    assert "not quadratic in the actions" in summary["advice"][0]
