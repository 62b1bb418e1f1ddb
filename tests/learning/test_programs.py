"""Compiled programs are shared between runs, and no result shows it."""

from collections import OrderedDict

import numpy as np
import pytest
import tensorflow as tf

import mfg_tf
from mfg_tf.base.arrays import like
from mfg_tf.learning.training import learner, programs
from tests.support.games import SMALL, equations


@pytest.fixture
def kept(monkeypatch):
    monkeypatch.setattr(programs, "_kept", OrderedDict())
    return programs._kept


def powers(factor):
    """x factor³, in a loop."""
    program = programs.compiled(lambda x: tf.foldl(lambda y, _: factor(y) * y, tf.range(3), x))
    return float(program(tf.constant(1.0)))


def test_a_number_is_an_argument_and_one_left_in_a_loop_makes_another_program(kept):
    assert [powers(lambda y, a=a: like(a, y)) for a in (2.0, 3.0)] == [8, 27]
    assert len(kept) == 1
    assert [powers(lambda y, a=a: a) for a in (2.0, 3.0)] == [8, 27]
    assert len(kept) == 3


def test_a_captured_tensor_is_never_shared(kept):
    tables = [tf.fill([1000], value) for value in (2.0, 3.0)]
    assert [powers(lambda y, table=table: table[0]) for table in tables] == [8, 27]


def test_the_programs_kept_are_bounded(kept, monkeypatch):
    monkeypatch.setattr(programs, "MAX_CACHED_PROGRAMS", 2)
    assert [powers(lambda y, a=a: a) for a in (1.0, 2.0, 3.0, 1.0)] == [1, 8, 27, 1]
    assert len(kept) == 2


def as_matrices(k):
    game = {
        "dim": 2,
        "horizon": k,
        "sigma": k,
        "epsilon": k,
        "initial": {"value": [0.1 * k, 0.2]},
        "drift": {"state": [[-k, 0.2], [0, -0.5]], "mean_field": f"{0.2 * k} * sin(m + t)"},
        "terminal_cost": {"state": k, "mean_field": f"cos({k} * m)"},
    }
    return SMALL | {"game": game, "iterations": 2, "seed": int(10 * k)}


def as_equations(k):
    game = equations(
        parameters={"k": k},
        horizon=k,
        discount=k / 2,
        dynamics={"dx": "(k * u + 0.3 * sin(k * E[x])) * dt + k * dB + k * (1 + 0.1 * t) * dW"},
        running_cost="k * u^2 + x * tanh(k * E[u]) + x^2 + x * Var[x]",
    )
    return as_matrices(k) | game | {"method": "newton", "continuation": [2 * k]}


@pytest.mark.slow
@pytest.mark.parametrize("game", [as_matrices, as_equations])
def test_other_numbers_compile_nothing_and_give_what_a_first_solve_would(kept, game):
    def numbers(equilibrium):
        return [equilibrium.summary["cost"], *(record.loss for record in equilibrium.history)]

    earlier, shapes = mfg_tf.solve(game(1.1)), list(kept)
    later = mfg_tf.solve(game(1.3))
    assert set(kept) == set(shapes) != set()
    kept.clear()
    assert numbers(later) == numbers(mfg_tf.solve(game(1.3)))
    assert not np.allclose(numbers(later), numbers(earlier))


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "warm_ups"), [(256, 1), (512, 0)])
def test_only_small_programs_compile_side_by_side(paths, warm_ups, monkeypatch):
    calls = []
    monkeypatch.setattr(learner.Learner, "largest_warm_up", 4 * 256 * 2)
    monkeypatch.setattr(learner, "warm_up", lambda _: calls.append(1) or programs.warm_up())
    mfg_tf.solve("quickstart", overrides={"time_steps": 4, "paths": paths, "iterations": 1})
    assert len(calls) == warm_ups
