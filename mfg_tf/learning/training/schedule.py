"""Decides how long to train, and at what learning rate: cosine annealing with warm restarts.

What is trained is the intercept: the part of a player's control that depends on the population's
mean. An iteration fits it to a set of simulated paths, which is called a *bank*.

A run may use *continuation*, which trains with more common noise first. It then has one stage for
each larger level of noise, and a last stage at the game's own level. A stage is made of rounds, and
a round of iterations. Each earlier stage is one short round. In the last stage, every round is
twice as long as the one before.

By default the learning rate falls to zero over each round. So a round ends on a finished model,
whose error is then estimated. Training goes on while that estimate falls and is above the target.
If the final check of the answer still finds too large an error, the model may be *widened* to twice
its units, and trained for another round.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Stop
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.adam import cosine_rates

_FIRST_ROUND_LENGTH = 8
"""The iterations in the first round. Easy games end sooner with fewer, but hard ones then need
more rounds."""
_MAX_WIDENED_ROUND_LENGTH = 64
"""The most iterations in the round that follows a widening of the model, which slows them."""
_PEAK_RATE_DECAY = 0.7
"""The ratio of each round's peak learning rate to the last one's, for the first five restarts.
A lower ratio disturbs a good fit less, and repairs a poor one more slowly."""
_ERROR_PER_CHANGE = 0.1
"""The error that a round is assumed to leave, as a fraction of its change in the intercept. No
estimate of the error is taken to be lower. The target error is this times `accuracy`."""
_CHEAP_WORK = 1e10
"""An amount of `Learner.work` that takes seconds on a laptop. Beyond it, the target error grows
as the square root of the work, which trades accuracy for time. The amount is scaled as
1 / `accuracy`², so that halving `accuracy` still halves the error."""
_STALL_RATIO = 0.9
"""Training has stalled if the error keeps more than this fraction of its value over two rounds,
or over a widening. A higher ratio spends more time on small gains."""
_MAX_REJECTIONS = 5
"""Training stops after this many rounds of a stage have been undone."""
_DETERMINISTIC_STRICTNESS = 40.0
"""With no common noise, an iteration has one path and is cheap. The target error is then
divided by this number."""
_DETERMINISTIC_ROUNDS = 7
"""The most rounds with no common noise. Each halving of `accuracy` adds two."""
_BLACK_BOX_ROUNDS = 4
"""The most rounds for a black box, with two more for each halving of `accuracy`. Its error is
not estimated, and its time goes to the queries, which `Learner.work` does not count."""


@dataclass(frozen=True)
class Round:
    """The current round, which is iterations `start + 1` to `end`, and the history of its stage.

    Checkpoints save these fields by name, so they must not be renamed.
    """

    stage: int = -1
    """The index of the level of noise. It is −1 before training begins."""
    start: int = 0
    end: int = 0
    changes: tuple[float, ...] = ()
    """The relative change in the intercept over each finished round of this stage."""
    rejections: int = 0
    """How many rounds of this stage were undone, because they raised a social planner's cost."""
    shortfalls: tuple[float, ...] = ()
    """The worst error that the final check found, at each time when the model was widened."""
    errors: tuple[float, ...] = ()
    """The control's relative error after each finished round, or 0 if it was not estimated."""

    @property
    def damping(self) -> float:
        """The factor on Newton's step and on the learning rate, which each rejection halves."""
        return 0.5**self.rejections

    def rejected(self, iteration: int) -> "Round":
        """Ends the round at `iteration`, and records that it was undone."""
        return replace(self, end=iteration, rejections=self.rejections + 1)

    def after(self, change: float, error: float = 0.0) -> "Round":
        """Records the `change` and the `error` of the round that has just finished."""
        return replace(self, changes=(*self.changes, change), errors=(*self.errors, error))


@dataclass(frozen=True)
class Schedule:
    """The rounds, learning rates and stopping rule, for a game with common noise `epsilon`."""

    config: Resolved
    parts: Parts
    """The kinds of sampler and target that the run uses."""
    epsilon: float

    @property
    def levels(self) -> list[float]:
        """The size of the common noise in each stage."""
        stages = self.config.continuation
        return [*(stages if isinstance(stages, list) else []), self.epsilon]

    @property
    def last_stage(self) -> int:
        return len(self.levels) - 1

    def needs_error_estimate(self, current: Round) -> bool:
        """Says whether the stopping rule would use an estimate of the error after this round."""
        may_stop = self.config.iterations is None and current.stage == self.last_stage
        # The rule ignores the first round, and needs no estimate if the rounds are limited.
        return may_stop and bool(current.changes) and self._max_rounds == math.inf

    @property
    def _strictness(self) -> float:
        """How many times finer the requested `accuracy` is than the default."""
        return float(Config.model_fields["accuracy"].default / self.config.accuracy)

    @property
    def _max_rounds(self) -> float:
        """The most rounds in the last stage. It is infinite if the estimated error decides."""
        parts = self.parts
        if parts.is_deterministic or (parts.is_black_box and not parts.keeps_one_bank):
            rounds = _DETERMINISTIC_ROUNDS if parts.is_deterministic else _BLACK_BOX_ROUNDS
            return rounds + math.ceil(2 * max(math.log2(self._strictness), 0) - 1e-9)
        if parts.keeps_one_bank:  # Iterations reuse the paths, so more would only fit their noise.
            return 1 if parts.sampler == "fixed_paths" else 2
        return math.inf

    def next_round(
        self, current: Round, done: int, affordable: float, work: float = 0.0
    ) -> Round | Stop:
        """Returns the round to which iteration `done + 1` belongs, or else the reason to stop.

        `affordable` is how many more iterations the budgets allow, and rounds shrink to fit it.
        `work` is the training so far, as `Learner.work` measures it. A `Stop` holds a message, and
        names the limit that ended the run.
        """
        iterations = self.config.iterations
        remaining = min(affordable, math.inf if iterations is None else iterations - done)
        if affordable < 1:
            return Stop("the budget is spent", "budget")
        if remaining < 1:
            return Stop("the iterations are done", "iterations")
        if done < current.end:
            return replace(current, end=int(min(current.end, done + remaining)))
        if current.stage < self.last_stage:
            if length := self._early_stage_length(current.stage + 1, remaining):
                return Round(current.stage + 1, done, done + length)
            current = Round(self.last_stage, done, done)
        if iterations is not None:
            return replace(current, start=done, end=done + int(remaining))
        if current.rejections >= _MAX_REJECTIONS:
            reason = f"{current.rejections} rounds raised the planner's cost, and were undone"
            return Stop(reason, "model")
        if stop := self._reason_to_stop(current, work):
            return stop
        length = _FIRST_ROUND_LENGTH * 2 ** len(current.changes)
        if current.changes and remaining < length / 4:  # So short a round would gain little.
            return Stop("the budget has no room for a useful round", "budget")
        return replace(current, start=done, end=done + int(min(length, remaining)))

    def widened(self, last: Round, affordable: float, shortfall: float) -> Round | None:
        """Returns a round in which to train a wider model, or None if there should be none.

        The run has stopped after its `last` round, and `shortfall` is the worst error that the
        final check found. A model is widened again only if the last widening reduced that error.
        """
        if self.config.iterations is not None:
            return None
        if len(last.shortfalls) >= self.config.model.widenings:
            return None
        if last.stage < self.last_stage or last.rejections >= _MAX_REJECTIONS:
            return None
        if last.shortfalls and shortfall > _STALL_RATIO * last.shortfalls[-1]:
            return None
        doubled_length = _FIRST_ROUND_LENGTH * 2 ** len(last.changes)
        length = min(doubled_length, _MAX_WIDENED_ROUND_LENGTH)
        if affordable < max(length / 4, _FIRST_ROUND_LENGTH):
            return None
        end = last.end + int(min(length, affordable))
        return replace(last, start=last.end, end=end, shortfalls=(*last.shortfalls, shortfall))

    def _early_stage_length(self, stage: int, remaining: float) -> int:
        """Returns the number of iterations in `stage`, or 0 to go straight to the last stage.

        A stage takes at most an equal share of half the `remaining` iterations. The first stage may
        be twice as long as the others, because it starts from an untrained model.
        """
        if stage == self.last_stage:
            return 0
        wanted = _FIRST_ROUND_LENGTH * (2 if stage == 0 else 1)
        return int(min(wanted, remaining / (2 * (self.last_stage - stage))))

    def _reason_to_stop(self, last: Round, work: float) -> Stop | None:
        """Applies the stopping rule at the end of the `last` round."""
        pairs = zip(last.changes, last.errors, strict=True)
        # The first round is left out, since its change measures only the distance from the start.
        errors = [max(error, _ERROR_PER_CHANGE * change) for change, error in pairs][1:]
        target = _ERROR_PER_CHANGE * self.config.accuracy
        if self.parts.is_deterministic:
            target /= _DETERMINISTIC_STRICTNESS
        if errors and errors[-1] < target:
            return Stop(f"the error is down to about {errors[-1]:.2%}")
        if len(last.changes) >= self._max_rounds:
            reason = f"the rounds are done; the last moved the intercept by {last.changes[-1]:.2%}"
            return Stop(reason, "paths" if self._max_rounds <= 2 else "accuracy")
        has_stalled = len(errors) > 2 and min(errors[-2:]) > _STALL_RATIO * errors[-3]
        if has_stalled and not self.parts.is_deterministic:
            return Stop(f"progress has ended, at an error of about {errors[-1]:.2%}", "model")
        # One estimate is trusted only if its round hardly changed the intercept.
        has_settled = len(errors) > 1 or (errors and last.changes[-1] < self.config.accuracy)
        if has_settled and self._max_rounds == math.inf:
            relaxed_target = target * math.sqrt(work / _CHEAP_WORK) / self._strictness
            if errors[-1] < relaxed_target:
                advice = "a smaller value of accuracy would train for longer"
                return Stop(f"the error is about {errors[-1]:.2%}; {advice}")
        return None

    def rates(self, current: Round, done: int) -> Array:
        """Returns the learning rate at each Adam step of iteration `done + 1`."""
        adam = self.config.adam
        rate = adam.learning_rate * current.damping
        if adam.decay == "none":
            return np.full(adam.steps, rate)
        if adam.decay == "iteration":
            return rate * cosine_rates(np.arange(adam.steps), adam.steps)
        steps = (done - current.start) * adam.steps + np.arange(adam.steps)
        peak = rate * _PEAK_RATE_DECAY ** min(len(current.changes), 5)
        return np.asarray(peak * cosine_rates(steps, (current.end - current.start) * adam.steps))
