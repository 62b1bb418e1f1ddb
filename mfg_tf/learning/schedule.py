"""How long to train: stages of falling noise, then rounds of doubling length.

The learning rate falls to zero over each round, so each ends on a finished model. How far one
round moves the intercept estimates the error of the round before, and decides whether to go on.
"""

import math
from dataclasses import dataclass, replace

from mfg_tf.config.schema import Config
from mfg_tf.planning.memory import is_deterministic, keeps_one_bank

_FIRST_ROUND = 8
_ROUNDS = 4
"""The most rounds at the default accuracy. Each halving of `accuracy` allows two more."""
_DETERMINISTIC_ROUNDS = 3
"""The further rounds allowed with no common noise, where an iteration is one path."""


@dataclass(frozen=True)
class Course:
    """The round under way: iterations `start + 1` to `end`, in `stage` of the continuation."""

    stage: int = -1
    start: int = 0
    end: int = 0
    changes: tuple[float, ...] = ()
    """How far each finished round of this stage moved the intercept, as a fraction."""

    def after(self, change: float) -> "Course":
        return replace(self, changes=(*self.changes, change))


def noise_levels(config: Config, epsilon: float) -> list[float]:
    """ε in each stage. The last is the game's own."""
    return [*(config.continuation if isinstance(config.continuation, list) else []), epsilon]


def steer(course: Course, done: int, config: Config, affordable: float) -> Course | str:
    """The round that iteration `done + 1` belongs to, or else the reason to stop.

    `affordable` is how many more iterations the budgets allow. Rounds shrink to fit them.
    """
    left = min(affordable, math.inf if config.iterations is None else config.iterations - done)
    if left < 1:
        return "the budget is spent" if affordable < 1 else "the iterations are done"
    if done < course.end:
        return replace(course, end=int(min(course.end, done + left)))
    last_stage = len(noise_levels(config, 0)) - 1
    if course.stage < last_stage:
        # The stages before the last may take half of what is left, and are skipped if it is little.
        earlier = last_stage - course.stage - 1
        length = (
            int(min(_FIRST_ROUND * (2 if course.stage < 0 else 1), left / (2 * earlier)))
            if earlier
            else 0
        )
        if length:
            return Course(course.stage + 1, done, done + length)
        course = Course(last_stage, done, done)
    if config.iterations is not None:
        return replace(course, start=done, end=done + int(left))
    if reason := _reason_to_stop(course.changes, config):
        return reason
    length = _FIRST_ROUND * 2 ** len(course.changes)
    if course.changes and left < length / 4:
        return "the budget has no room for a useful round"
    return replace(course, start=done, end=done + int(min(length, left)))


def _reason_to_stop(changes: tuple[float, ...], config: Config) -> str:
    is_exact = is_deterministic(config)
    target = config.accuracy / (40 if is_exact else 1)
    if len(changes) > 1 and changes[-1] < target:
        return f"the last round moved the intercept by only {changes[-1]:.2%}"
    halvings = max(0, math.log2(Config.model_fields["accuracy"].default / config.accuracy))
    rounds = _ROUNDS + math.ceil(2 * halvings - 1e-9)
    if is_exact:
        rounds += _DETERMINISTIC_ROUNDS
    elif keeps_one_bank(config):  # More work on the same paths would only fit their noise.
        rounds = 1 if config.algorithm == 1 else 2
    stalled = len(changes) > 3 and min(changes[-2:]) > 0.9 * changes[-3] and not is_exact
    if stalled or len(changes) >= rounds:
        why = "progress has ended" if stalled else "the rounds for this accuracy are done"
        return f"{why}; the last moved the intercept by {changes[-1]:.2%}"
    return ""
