"""How long to train: stages of falling noise, then rounds of doubling length.

The learning rate falls to zero over each round, so each ends on a finished model. How far one
round moves the intercept estimates the error of the round before, and decides whether to go on.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.adam import cosine_rates

_FIRST_ROUND = 8
_ROUNDS = 4
"""The most rounds at the default accuracy. Each halving of `accuracy` allows two more."""
_DETERMINISTIC_ROUNDS, _DETERMINISTIC_STRICTNESS = 3, 40
"""With no common noise an iteration is one path: so many more rounds, to so much less change."""
_HEAD_START = 2
"""From a backbone, the second round moves the intercept about this many times less than it does
from zero, for the same error at its end. So it must meet a stricter `accuracy`. In many directions
the backbone explains too little for that."""
_REJECTIONS = 5
_LONGEST_WIDENED_ROUND, _USEFUL_WIDENING = 64, 0.85
"""A model is widened again only if the last time left under this share of the shortfall."""
_RESTART = 0.7
"""Each round's peak learning rate, over that of the round before."""


@dataclass(frozen=True)
class Round:
    """The round under way: iterations `start + 1` to `end`, in `stage` of the continuation."""

    stage: int = -1
    start: int = 0
    end: int = 0
    changes: tuple[float, ...] = ()
    """How far each finished round of this stage moved the intercept, as a fraction."""
    rejections: int = 0
    """How many rounds of this stage were undone, because they raised a planner's cost."""
    shortfalls: tuple[float, ...] = ()
    """The verdict's worst figure, each time that the model was widened."""

    @property
    def damping(self) -> float:
        """The factor on Newton's step and on the learning rate."""
        return 0.5**self.rejections

    def rejected(self, iteration: int) -> "Round":
        return replace(self, end=iteration, rejections=self.rejections + 1)

    def after(self, change: float) -> "Round":
        return replace(self, changes=(*self.changes, change))


class Schedule:
    """The rounds and learning rates of a run whose own common noise is `epsilon`."""

    def __init__(self, config: Resolved, parts: Parts, epsilon: float) -> None:
        self.config, self.is_deterministic = config, parts.is_deterministic
        self.head_start = _HEAD_START if parts.target == "newton" and not config.model.waves else 1
        stages = config.continuation if isinstance(config.continuation, list) else []
        self.levels, self.last_stage = [*stages, epsilon], len(stages)
        halvings = max(0, math.log2(Config.model_fields["accuracy"].default / config.accuracy))
        self.accuracy, self.rounds = config.accuracy, _ROUNDS + math.ceil(2 * halvings - 1e-9)
        if parts.is_deterministic:
            self.accuracy /= _DETERMINISTIC_STRICTNESS
            self.rounds += _DETERMINISTIC_ROUNDS
        elif parts.keeps_one_bank:  # More work on the same paths would only fit their noise.
            self.rounds = 1 if parts.sampler == "fixed_paths" else 2

    def next_round(self, current: Round, done: int, affordable: float) -> Round | str:
        """The round that iteration `done + 1` belongs to, or else the reason to stop.

        `affordable` is how many more iterations the budgets allow. Rounds shrink to fit them.
        """
        iterations = self.config.iterations
        left = min(affordable, math.inf if iterations is None else iterations - done)
        if left < 1:
            return "the budget is spent" if affordable < 1 else "the iterations are done"
        if done < current.end:
            return replace(current, end=int(min(current.end, done + left)))
        if current.stage < self.last_stage:
            if length := self._stage_length(current.stage + 1, left):
                return Round(current.stage + 1, done, done + length)
            current = Round(self.last_stage, done, done)
        if iterations is not None:
            return replace(current, start=done, end=done + int(left))
        if current.rejections >= _REJECTIONS:
            return f"{current.rejections} rounds raised the planner's cost, and were undone"
        if reason := self._reason_to_stop(current.changes):
            return reason
        length = _FIRST_ROUND * 2 ** len(current.changes)
        if current.changes and left < length / 4:
            return "the budget has no room for a useful round"
        return replace(current, start=done, end=done + int(min(length, left)))

    def widened(self, last: Round, affordable: float, shortfall: float) -> Round | None:
        """A round for a wider model, after a run that ended with a `shortfall`, if one may help."""
        if (
            self.config.iterations is not None
            or len(last.shortfalls) >= self.config.model.widenings
        ):
            return None
        if last.stage < self.last_stage or last.rejections >= _REJECTIONS:
            return None
        if last.shortfalls and shortfall > _USEFUL_WIDENING * last.shortfalls[-1]:
            return None
        length = min(_FIRST_ROUND * 2 ** len(last.changes), _LONGEST_WIDENED_ROUND)
        if affordable < max(length / 4, _FIRST_ROUND):
            return None
        end = last.end + int(min(length, affordable))
        return replace(last, start=last.end, end=end, shortfalls=(*last.shortfalls, shortfall))

    def _stage_length(self, stage: int, left: float) -> int:
        """The early stages share half of what is `left`, and are skipped if that is little."""
        if stage == self.last_stage:
            return 0
        wanted = 2 * _FIRST_ROUND if stage == 0 else _FIRST_ROUND
        return int(min(wanted, left / (2 * (self.last_stage - stage))))

    def _reason_to_stop(self, changes: tuple[float, ...]) -> str:
        strictness = self.head_start if len(changes) == 2 else 1
        if len(changes) > 1 and changes[-1] * strictness < self.accuracy:
            return f"the last round moved the intercept by only {changes[-1]:.2%}"
        stalled = len(changes) > 3 and min(changes[-2:]) > 0.9 * changes[-3]
        if stalled and not self.is_deterministic:
            return f"progress has ended; the last moved the intercept by {changes[-1]:.2%}"
        if len(changes) >= self.rounds:
            why = "the rounds for this accuracy are done"
            return f"{why}; the last moved the intercept by {changes[-1]:.2%}"
        return ""

    def rates(self, current: Round, done: int) -> Array:
        """The learning rate at each Adam step of iteration `done + 1`."""
        adam = self.config.adam
        rate = adam.learning_rate * current.damping
        if adam.decay == "none":
            return np.full(adam.steps, rate)
        if adam.decay == "iteration":
            return rate * cosine_rates(np.arange(adam.steps), adam.steps)
        steps = (done - current.start) * adam.steps + np.arange(adam.steps)
        peak = rate * _RESTART ** min(len(current.changes), 5)
        return np.asarray(peak * cosine_rates(steps, (current.end - current.start) * adam.steps))
