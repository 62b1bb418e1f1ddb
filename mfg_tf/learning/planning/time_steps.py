"""Choosing the steps of a game that names none, so that Euler's scheme is nearly right."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from mfg_tf.base.errors import InputError
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps
from mfg_tf.learning.planning.step_trials import StepTrial, lasting_decay, try_steps
from mfg_tf.learning.planning.uneven_steps import UnevenSteps
from mfg_tf.newton.windows import Windows
from mfg_tf.quadratic.form import Form

FIRST_TRIAL = 23


@dataclass(frozen=True)
class StepChoice:
    most: int
    aim: float = 0.01
    """Euler's gap to continuous time, before any extrapolation."""
    local_aim: float = 0.1
    """The same for the gain and the means at any one time, which extrapolation about squares."""
    fewest: int = 11
    cheap: int = 100
    """So many even steps are preferred to fewer uneven ones."""
    growth: int = 4
    """How far Euler's first order is trusted, as a factor on the steps of a trial."""

    @classmethod
    def of(cls, form: Form, is_trained: bool) -> "StepChoice":
        most = max(min(Windows.most_steps, 2**21 // form.dim**2), FIRST_TRIAL)
        if form.has_infinite_horizon:  # One path has no layer at a horizon, and extrapolates well.
            return cls(most, cls.aim if is_trained else 2 * cls.aim)
        return cls(min(most, 500) if is_trained else most)

    def choose(
        self, on_grid: Callable[[Steps], Problem], first: int = 0, may_be_uneven: bool = False
    ) -> Steps:
        """Even steps, of which there are at least `first`, unless only uneven ones will do."""
        problem = on_grid(max(first, FIRST_TRIAL))
        if problem.form.box:
            raise InputError("time_steps is missing; a black box has steps of its own, so add them")
        if self.most == FIRST_TRIAL:  # In so high a dimension, no trial is worth its time.
            return FIRST_TRIAL
        if (stable := self._stable_steps(problem)) > problem.steps:
            first, problem = stable, on_grid(stable)
        trial = try_steps(problem)
        while True:
            finer, wanted = self.growth * trial.grid.steps, trial.grid.steps * trial.seen / self.aim
            steps = min(max(wanted, self.fewest, first), self.most)
            is_hopeless = self.growth * self.most < wanted < math.inf and finer > self.most / 8
            if steps <= finer or (is_hopeless and may_be_uneven):
                break
            trial = try_steps(on_grid(_prime_from(finer)))
        for_gain = trial.grid.steps * trial.gain_error / self.local_aim
        if for_gain <= max(2 * steps, self.cheap) or not may_be_uneven:
            steps = max(steps, for_gain)
        steps = min(_prime_from(steps), self.most)
        # First order may not hold on fewer steps than were tried, where a fast decay can explode.
        if steps < trial.grid.steps and try_steps(on_grid(steps)).seen > 2 * self.aim:
            steps = trial.grid.steps
        if may_be_uneven and 2 * first < self.most:
            return self._even_or_not(on_grid, problem, trial, steps)
        return steps

    def unresolved_decay(self, problem: Problem) -> float:
        """The rate of a decay that is over within two steps, if no room was left for uneven ones.

        It is 0 if there is none. The cost may be right on such steps, but the early means are not.
        """
        is_crowded = problem.grid.is_even and 2 * problem.steps >= self.most
        if not is_crowded or problem.form.is_affine or problem.window:
            return 0.0
        rate = lasting_decay(problem)
        return rate if 2 * rate * problem.dt > 1 else 0.0

    def _stable_steps(self, problem: Problem) -> int:
        """So many steps as follow the fastest decay that lasts for most of the horizon.

        On steps over twice as long, Euler's scheme turns that decay into an explosion.
        """
        if problem.form.is_affine or problem.window:
            return 0
        rate = lasting_decay(problem)
        steps = math.ceil(rate * problem.grid.duration)
        if steps > 2 * self.most:
            raise InputError(
                f"a state of this game decays at the rate {rate:.3g}, which Euler's scheme follows "
                f"only on about {steps:,} steps. At most {self.most:,} are chosen automatically, "
                "so set time_steps, or replace that state by the value at which it settles"
            )
        return min(steps, self.most)

    def _even_or_not(
        self, on_grid: Callable[[Steps], Problem], problem: Problem, trial: StepTrial, steps: int
    ) -> Steps:
        """So many even `steps` if a `trial` shows them to be enough, and else any better ones.

        Uneven steps are sought at half their number, and then halved, as Richardson's rule needs.
        """
        search = UnevenSteps(self.most // 2, 2 * self.aim, self.local_aim)
        factor = trial.grid.steps / steps  # By first order, on all but what is missed.
        local = None if trial.local is None else factor * trial.local
        expected = search.shortfall(trial._replace(seen=factor * trial.seen, local=local))
        if expected > 1 and steps < self.most and trial.missed:
            expected = search.shortfall(try_steps(on_grid(steps)))
        if expected <= 1 or trial.shares is None:
            return steps
        best = search.search(on_grid, problem.form, trial)
        return best.grid.halved() if search.shortfall(best) / 2 < expected else steps


def _prime_from(least: float) -> int:
    """With a round number of steps, a seasonal term could have the same value at every one."""
    return next(n for n in count(math.ceil(least)) if all(n % k for k in range(2, n)))
