"""How long to train: stages of falling noise, then rounds of doubling length.

The learning rate falls to zero over each round, so each ends on a finished model, whose error is
then estimated. Training goes on while that estimate falls, and is above the aim.
"""

import math
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.records import Stop
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.learning.planning.parts import Parts
from mfg_tf.learning.training.adam import cosine_rates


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
    errors: tuple[float, ...] = ()
    """The control's error at the end of each round of `changes`, or 0 if it was not estimated."""

    @property
    def damping(self) -> float:
        """The factor on Newton's step and on the learning rate."""
        return 0.5**self.rejections

    def rejected(self, iteration: int) -> "Round":
        return replace(self, end=iteration, rejections=self.rejections + 1)

    def after(self, change: float, error: float = 0.0) -> "Round":
        errors = self.errors + (0.0,) * (len(self.changes) - len(self.errors))
        return replace(self, changes=(*self.changes, change), errors=(*errors, error))


@dataclass(frozen=True)
class Schedule:
    """The rounds and learning rates of a run whose own common noise is `epsilon`."""

    config: Resolved
    parts: Parts
    epsilon: float
    first_round: int = 8
    longest_widened_round: int = 64
    restart: float = 0.7
    """Each round's peak learning rate, over that of the round before."""
    error_a_change: float = 0.1
    """The error that a round leaves, over how far it moved the intercept. The aim is this times
    `accuracy`, and no error is taken to be under this times the move."""
    cheap_work: float = 1e10
    """In rows × weights, which is seconds on a laptop. Past it, the aim gives way as the square
    root of the work. It goes as 1 / `accuracy`², so that half of that still halves the error."""
    progress: float = 0.9
    """An error that keeps this share of itself, over two rounds or a widening, has stalled."""
    most_rejections: int = 5
    one_path_strictness: float = 40.0
    """With no common noise an iteration is one path, and the aim is this many times lower, …"""
    one_path_rounds: int = 7
    """… for so many rounds, and two more for each halving of `accuracy`."""
    box_rounds: int = 4
    """The same for a black box, whose error is not estimated and whose work is not Adam's."""

    @property
    def levels(self) -> list[float]:
        stages = self.config.continuation
        return [*(stages if isinstance(stages, list) else []), self.epsilon]

    @property
    def last_stage(self) -> int:
        return len(self.levels) - 1

    def wants_error(self, current: Round) -> bool:
        """Whether an estimate of the error, at the end of this round, could decide anything."""
        is_open = self.config.iterations is None and current.stage == self.last_stage
        return is_open and bool(current.changes) and self._most_rounds == math.inf

    @property
    def _care(self) -> float:
        return float(Config.model_fields["accuracy"].default / self.config.accuracy)

    @property
    def _most_rounds(self) -> float:
        if self.parts.is_deterministic or (
            self.parts.target == "observed" and not self.parts.keeps_one_bank
        ):
            rounds = self.one_path_rounds if self.parts.is_deterministic else self.box_rounds
            return rounds + math.ceil(2 * max(math.log2(self._care), 0) - 1e-9)
        if self.parts.keeps_one_bank:  # More work on the same paths would only fit their noise.
            return 1 if self.parts.sampler == "fixed_paths" else 2
        return math.inf

    def next_round(
        self, current: Round, done: int, affordable: float, work: float = 0.0
    ) -> Round | Stop:
        """The round that iteration `done + 1` belongs to, or else the reason to stop.

        `affordable` is how many more iterations the budgets allow. Rounds shrink to fit them.
        `work` is what has been done so far, in the units of `cheap_work`.
        """
        iterations = self.config.iterations
        left = min(affordable, math.inf if iterations is None else iterations - done)
        if left < 1:
            spent = Stop("the budget is spent", "budget")
            return spent if affordable < 1 else Stop("the iterations are done", "iterations")
        if done < current.end:
            return replace(current, end=int(min(current.end, done + left)))
        if current.stage < self.last_stage:
            if length := self._stage_length(current.stage + 1, left):
                return Round(current.stage + 1, done, done + length)
            current = Round(self.last_stage, done, done)
        if iterations is not None:
            return replace(current, start=done, end=done + int(left))
        if current.rejections >= self.most_rejections:
            undone = f"{current.rejections} rounds raised the planner's cost, and were undone"
            return Stop(undone, "model")
        if stop := self._stop(current, work):
            return stop
        length = self.first_round * 2 ** len(current.changes)
        if current.changes and left < length / 4:
            return Stop("the budget has no room for a useful round", "budget")
        return replace(current, start=done, end=done + int(min(length, left)))

    def widened(self, last: Round, affordable: float, shortfall: float) -> Round | None:
        """A round for a wider model, after a run that ended with a `shortfall`, if one may help."""
        if (
            self.config.iterations is not None
            or len(last.shortfalls) >= self.config.model.widenings
        ):
            return None
        if last.stage < self.last_stage or last.rejections >= self.most_rejections:
            return None
        if last.shortfalls and shortfall > self.progress * last.shortfalls[-1]:
            return None
        length = min(self.first_round * 2 ** len(last.changes), self.longest_widened_round)
        if affordable < max(length / 4, self.first_round):
            return None
        end = last.end + int(min(length, affordable))
        return replace(last, start=last.end, end=end, shortfalls=(*last.shortfalls, shortfall))

    def _stage_length(self, stage: int, left: float) -> int:
        """The early stages share half of what is `left`, and are skipped if that is little."""
        if stage == self.last_stage:
            return 0
        wanted = self.first_round * (2 if stage == 0 else 1)
        return int(min(wanted, left / (2 * (self.last_stage - stage))))

    def _stop(self, last: Round, work: float) -> Stop | None:
        pairs = zip_longest(last.changes, last.errors, fillvalue=0.0)
        errors = [max(error, self.error_a_change * change) for change, error in pairs][1:]
        aim = self.error_a_change * self.config.accuracy
        if self.parts.is_deterministic:
            aim /= self.one_path_strictness
        if errors and errors[-1] < aim:
            return Stop(f"the error is down to about {errors[-1]:.2%}")
        if len(last.changes) >= self._most_rounds:
            done = f"the rounds are done; the last moved the intercept by {last.changes[-1]:.2%}"
            return Stop(done, "paths" if self._most_rounds <= 2 else "accuracy")
        has_stalled = len(errors) > 2 and min(errors[-2:]) > self.progress * errors[-3]
        if has_stalled and not self.parts.is_deterministic:
            return Stop(f"progress has ended, at an error of about {errors[-1]:.2%}", "model")
        is_steady = len(errors) > 1 or (errors and last.changes[-1] < self.config.accuracy)
        gives_way = is_steady and self._most_rounds == math.inf
        if gives_way and errors[-1] < aim * math.sqrt(work / self.cheap_work) / self._care:
            return Stop(f"the error is about {errors[-1]:.2%}; a lower accuracy would go on")
        return None

    def rates(self, current: Round, done: int) -> Array:
        """The learning rate at each Adam step of iteration `done + 1`."""
        adam = self.config.adam
        rate = adam.learning_rate * current.damping
        if adam.decay == "none":
            return np.full(adam.steps, rate)
        if adam.decay == "iteration":
            return rate * cosine_rates(np.arange(adam.steps), adam.steps)
        steps = (done - current.start) * adam.steps + np.arange(adam.steps)
        peak = rate * self.restart ** min(len(current.changes), 5)
        return np.asarray(peak * cosine_rates(steps, (current.end - current.start) * adam.steps))
