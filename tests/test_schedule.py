import math

from mfg_tf import Config
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.schedule import Round, Schedule
from tests.games import linear


def rounds(changes, budget=math.inf, **settings):
    """The (stage, length) of each round, when the rounds move the intercept by `changes`."""
    parts = Parts("direct", "simulated", "probe", is_deterministic=False)
    schedule = Schedule(Config(**linear() | settings), parts, epsilon=1)
    last, found, changes = Round(), [], iter(changes)
    while not isinstance(last := schedule.next_round(last, last.end, budget - last.end), str):
        found.append((last.stage, last.end - last.start))
        last = last.after(next(changes))
    return found


def test_rounds_double_until_the_accuracy_is_met():
    changes = [1, 0.1, 0.03, 0.015, 0.008]
    assert rounds(changes) == [(0, 8), (0, 16), (0, 32)]
    assert rounds(changes, accuracy=0.01)[-1] == (0, 128)


def test_training_stops_once_progress_has_ended():
    assert len(rounds([1, 0.1, 0.1, 0.1, 0.1, 0.1], accuracy=1e-4)) == 4


def test_rounds_shrink_to_fit_a_budget_and_still_reach_the_last_stage():
    assert rounds([1] * 9, budget=40) == [(0, 8), (0, 16), (0, 16)]
    assert rounds([1] * 9, iterations=12, continuation=[3, 2]) == [(0, 3), (1, 4), (2, 5)]
    assert rounds([1] * 9, iterations=1, continuation=[3, 2]) == [(2, 1)]


def test_a_wider_model_gets_a_round_only_within_the_budgets_and_while_that_helps():
    def widened(last, affordable=math.inf, shortfall=0.1, **settings):
        config = Config(**linear() | settings, model={"widenings": 2})
        parts = Parts("direct", "newton", "riccati", False)
        return Schedule(config, parts, 1.0).widened(last, affordable, shortfall)

    last = Round(0, 8, 24, (0.5, 0.01))
    once = widened(last)
    assert (once.start, once.end, widened(last, affordable=20).end) == (24, 56, 44)
    assert widened(last, affordable=3) is widened(last, iterations=24) is None
    assert widened(once, shortfall=0.095) is None
    assert widened(widened(once, shortfall=0.07), shortfall=0.05) is None
