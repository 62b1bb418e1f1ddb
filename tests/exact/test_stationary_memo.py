"""The algebraic Riccati equations of a game are solved once, and forgotten with the game."""

import gc
from dataclasses import replace

import numpy as np
import pytest

import mfg_tf
from mfg_tf.exact import infinite_horizon
from mfg_tf.exact.infinite_horizon import solve_stationary
from tests.support.games import infinite_game

GAME = infinite_game(
    initial={"x": 1}, dynamics={"dx": "u * dt"}, running_cost="x^2 / 2 + u^2 / 2", discount=1
)


def gain_of(form):
    return solve_stationary(form).law.feedback.gain(np.zeros(1, int)).item()


def test_a_longer_window_reuses_the_answer_and_another_discount_does_not():
    form = mfg_tf.solve(GAME)._solution.linear.form
    feedback = solve_stationary(form).law.feedback
    assert solve_stationary(form.until(2 * form.end_time)).law.feedback is feedback
    assert gain_of(form) == pytest.approx((5**0.5 - 1) / 2)
    assert gain_of(replace(form, discount=2.0)) == pytest.approx(2**0.5 - 1)


def test_the_answer_is_forgotten_with_the_game():
    before = set(infinite_horizon._SOLVED)
    result = mfg_tf.solve(GAME)
    assert len(set(infinite_horizon._SOLVED) - before) == 1
    del result
    gc.collect()
    assert set(infinite_horizon._SOLVED) <= before
