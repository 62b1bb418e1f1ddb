import math

import pytest

from mfg_tf import Config
from mfg_tf.base.records import Stop
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.schedule import Round, Schedule
from mfg_tf.runs.upgrade import upgrade_progress
from tests.support.games import linear


def course(changes, errors=(), budget=math.inf, work=0, **settings):
    """The (stage, length) of each round, and the stop. An iteration is so much `work`."""
    parts = Parts("direct", "simulated", "probe", is_deterministic=False)
    schedule = Schedule(Config(**linear() | settings), parts, epsilon=1)
    last, found, changes, errors = Round(), [], iter(changes), iter(errors)
    while True:
        last = schedule.next_round(last, last.end, budget - last.end, work * last.end)
        if isinstance(last, Stop):
            return found, last.limit
        found.append((last.stage, last.end - last.start))
        last = last.after(next(changes), next(errors, 0))


def rounds(*arguments, **settings):
    return course(*arguments, **settings)[0]


def test_a_model_that_has_settled_goes_on_while_its_error_falls_and_is_over_the_aim():
    settled = [1] + [0.001] * 9
    assert len(rounds(settled, [0, 0.001])) == 2
    assert course(settled, [0, 0.03, 0.02, 0.01, 0.006, 0.003]) == (
        [(0, 8 << i) for i in range(6)],
        "accuracy",
    )
    assert course(settled, [0, 0.03, 0.02, 0.02, 0.02]) == (
        [(0, 8 << i) for i in range(5)],
        "model",
    )


def test_the_aim_gives_way_to_work_and_half_the_accuracy_still_halves_the_error():
    errors = [0.16 / 2 ** (i / 2) for i in range(20)]
    dear, careful = (len(rounds(errors, errors, work=1e9, accuracy=a)) for a in (0.04, 0.02))
    assert dear < len(rounds(errors, errors))
    assert errors[careful - 1] == pytest.approx(errors[dear - 1] / 2)


def test_a_checkpoint_with_no_estimates_goes_by_its_changes():
    schedule = Schedule(Config(**linear()), Parts("direct", "newton", "riccati", False), 1)
    saved = upgrade_progress({"history": [], "course": {"changes": [0.5, 0.01]}})["course"]
    last = Round(0, 8, 24, **saved)
    assert isinstance(schedule.next_round(last, 24, math.inf), Stop)
    assert last.after(0.05, 0.02).errors == (0, 0, 0.02)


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
