"""An `Equilibrium` in Python's hands."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.errors import Interrupted
from tests.support.games import SHIFT, SLOPE, equations, linear, linear_error


@pytest.fixture(scope="module")
def exact():
    return mfg_tf.solve(linear())


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_has_the_same_feedback(small_run, exact, clone):
    coupling = {"state": 1, "mean_field": lambda t, m: SLOPE * m + SHIFT}
    with_lambda = mfg_tf.solve(linear(terminal_cost=coupling) | {"start_from": exact})
    assert linear_error(clone(with_lambda)) < 1e-9
    for original in (mfg_tf.load(small_run), mfg_tf.solve(equations())):
        twin = clone(clone(original))
        assert (twin.summary, twin.history) == (original.summary, original.history)
        np.testing.assert_array_equal(twin.simulate(5).controls, original.simulate(5).controls)


def test_an_error_survives_the_way_back_from_a_worker():
    error = pickle.loads(pickle.dumps(Interrupted(15)))
    assert (str(error), error.exit_status) == (str(Interrupted(15)), 143)


_POOLS = """
import multiprocessing, mfg_tf

if __name__ == "__main__":
    game = {"game": {"dim": 1, "terminal_cost": {"state": 1, "mean_field": 1}}, "time_steps": 2}
    first = mfg_tf.solve(learnt := game | {"algorithm": 4, "iterations": 1})
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for task in ((mfg_tf.solve, [learnt]), (first.intercept, [0, 0])):
            try:
                pool.apply_async(*task).get(60)
            except mfg_tf.RunError as error:
                print(error)
        assert pool.apply_async(mfg_tf.solve, [game]).get(60).summary["status"] == "converged"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(mfg_tf.solve, [game]).control(0, 0, 0).item())
"""


@pytest.mark.slow
def test_a_forked_pool_is_told_to_spawn_and_a_spawned_one_returns_its_answers(tmp_path):
    (script := tmp_path / "pools.py").write_text(_POOLS)
    *errors, answer = subprocess.check_output([sys.executable, script], text=True).splitlines()
    assert ['get_context("spawn")' in error for error in errors] == [True, True]
    assert float(answer) == pytest.approx(-0.5)


def test_scalars_and_flat_arrays_are_points(exact):
    table = exact.control(2, [[0.5], [1]], [[0.2], [0.3]])
    np.testing.assert_array_equal(exact.control(2.0, [0.5, 1], np.array([0.2, 0.3])), table)
    np.testing.assert_array_equal(exact.control(np.int64(2), 0.5, 0.2), table[:1])
    np.testing.assert_array_equal(exact.control(2, 1, [0.2, 0.3])[1], table[1])
    plane = mfg_tf.solve(linear(dim=2))
    np.testing.assert_array_equal(plane.intercept(0, [1, 2]), plane.intercept(0, [[1, 2]]))
    assert exact.simulate(1e3).means.shape == (11, 1000, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda run: run.intercept(True, 0), "step = True: must be a whole number from 0 to 9"),
        (lambda run: run.control(0.5, 0, 0), "step = 0.5"),
        (lambda run: run.control(0, "a", 0), "states = 'a': needs numbers"),
        (lambda run: run.control(0, [1, 2], [1, 2, 3]), "2 states need 1 or 2 means"),
        (lambda run: run.simulate(2.5), "paths = 2.5"),
        (lambda run: run.simulate(10**15), "lower paths"),
        (lambda run: run.simulate(seed=-1), "seed = -1: must be a whole number from 0 up"),
        (lambda run: run.simulate(players=-1), "players = -1"),
    ],
)
def test_a_wrong_argument_is_named(exact, call, cause):
    with pytest.raises(mfg_tf.InputError, match=cause):
        call(exact)


def test_players_have_the_spread_of_the_closed_form_and_play_the_feedback():
    """The gain is 1 / (2 − t), so a step scales a player's gap by (2 − t − Δ) / (2 − t)."""
    start = {"x": {"distribution": "uniform", "low": 0, "high": 3}}
    costs = {"running_cost": "u^2 / 2", "terminal_cost": "(x + E[x])^2 / 2"}
    equilibrium = mfg_tf.solve(equations(initial=start, **costs))
    left, variances = 2 - np.arange(11) / 10, [0.75]
    for k in range(10):
        variances.append(variances[-1] * (left[k + 1] / left[k]) ** 2 + 0.1)
    np.testing.assert_allclose(equilibrium.covariance[:, 0, 0], variances)

    simulation = equilibrium.simulate(paths=2, seed=1, players=20_000)
    x, u = simulation.players["x"], simulation.players["u"]
    np.testing.assert_array_equal(simulation.means, equilibrium.simulate(2, 1).means)
    np.testing.assert_allclose(x.mean(axis=2), simulation["x"], atol=0.03)
    np.testing.assert_allclose(x.var(axis=2).T, [variances] * 2, rtol=0.05)
    played = equilibrium.control(4, x[4, 1], simulation["x"][4, 1])
    np.testing.assert_allclose(u[4, 1], played[:, 0], atol=1e-12)
