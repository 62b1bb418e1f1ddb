"""Why a run of a linear-quadratic method has not converged, and which setting to change.

A run has converged if there is no objection to it. Where a setting can help, an objection ends with
`set KEY to VALUE`. That names one setting of the solver, and never changes the game. The advice
comes from rules of thumb, which are tried in order.

The *verdict* holds the answer's measured errors. `epsilon` is the size of the common noise, which
*continuation* lowers in stages to the game's own. The *weights* are the Girsanov weights of tilted
fictitious play. In a control −(η x + h(m)), the *gain* is η and the *intercept* is h.
"""

import math
from dataclasses import dataclass
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.configuring import is_continuous
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.step_choice import StepChoice

_DEGENERATE_SHARE = 0.05
"""Importance weights count as degenerate if the effective sample is under this share of paths."""
_HOPELESS_FACTOR = 4
"""More best responses are not expected to close an error of over this many tolerances."""
_ROUNDING_LIMIT = 0.1
"""An exact answer whose relative error is above this is not worth a looser tolerance."""


@dataclass(frozen=True)
class Adviser:
    """Advises on a run whose last iteration was `last`, and which ended for the reason `stop`."""

    config: Config
    problem: Problem
    chose_steps: bool
    trains: bool
    last: Iteration
    stop: Stop

    @property
    def _step_choice(self) -> StepChoice:
        """The aim and the cap under which planning chooses the time steps of this game."""
        return StepChoice.of(self.problem.form, self.trains)

    def caveats(self, verdict: Verdict, was_extrapolated: bool) -> list[str]:
        """Lists the caveats that come from the time steps, which the verdict cannot see."""
        caveats = []
        if is_continuous(self.config) and not was_extrapolated:
            caveats.append(
                "the answer is Euler's on the chosen steps: extrapolation to continuous time did "
                "not settle, as when a coefficient jumps in time or the game is stiff"
            )
        aim = self._step_choice.aim
        # Uneven steps stop just short of their cap.
        is_capped = self.chose_steps and self.problem.steps >= 0.9 * self._step_choice.most
        if is_capped and (verdict.time_step_error or 0) > 2 * aim:
            caveats.append(f"the steps were chosen within a cap, and miss their aim of {aim:.0%}")
        return caveats

    def objections(self, verdict: Verdict) -> list[str]:
        """Lists the reasons to fail the run that come from how it went, each with its advice."""
        problem, config, last = self.problem, self.config, self.last
        objections = []
        if last.epsilon != problem.epsilon:
            advice = self._relax_limit()
            objections.append(f"continuation stopped at epsilon = {last.epsilon:g}: {advice}")

        # With no common noise, fictitious play must have settled well within the tolerance.
        # Distances are compared with √(horizon × energy), which is about how far the control moves
        # a player.
        distance_scale = math.sqrt(problem.horizon * verdict.energy)
        if not problem.epsilon and (last.mean_gap or 0) > config.tolerance / 10 * distance_scale:
            if config.averaging_rate != 1:
                advice = _set("averaging_rate", 1)
            else:
                advice = self.remedy(verdict)
            objections.append(
                f"the mean is still moving (the last answer was {last.mean_gap:.2g} from the "
                f"average); {advice}"
            )

        objections += self._objections_to_time_steps(verdict)

        if verdict.saddle_gain:
            objection = (
                f"this is not a minimum: the planner gains {verdict.saddle_gain:.2g} by moving the "
                "mean to one side"
            )
            if self.trains:
                objection += f"; {self._relax_limit()}"
            objections.append(objection)
        return objections

    def _objections_to_time_steps(self, verdict: Verdict) -> list[str]:
        """Objects if continuous time was asked for, and the chosen steps are too far from it."""
        problem, last, step_error = self.problem, self.last, verdict.time_step_error
        objections = []
        # An affine game is solved on chosen steps if its solve in continuous time has failed.
        fell_back_to_steps = (
            last.sampling == "exact" and problem.form.is_affine and self.chose_steps
        )
        is_within_tolerance = step_error is not None and step_error < self.config.tolerance
        if (fell_back_to_steps or is_continuous(self.config)) and not is_within_tolerance:
            size = "could not be estimated" if step_error is None else f"is about {step_error:.1%}"
            objection = (
                "no steps were asked for, and the answer is not seen to be within the tolerance of "
                f"continuous time, since the time step's error {size}"
            )
            if problem.ending.takes_time_steps:
                objection += ": set time_steps, to solve Euler's game"
            objections.append(objection)
        decay_rate = self._step_choice.unresolved_decay(problem) if self.chose_steps else 0.0
        if decay_rate:
            objections.append(
                f"a state decays at the rate {decay_rate:.3g}, which is too fast for the chosen "
                "steps to follow from the start: set time_steps to many more, to solve Euler's "
                "game, or replace that state by the value at which it settles"
            )
        return objections

    def remedy(self, verdict: Verdict) -> str:
        """Names the likeliest cause of too large an error, and the setting that removes it."""
        config, problem, last, stop = self.config, self.problem, self.last, self.stop
        if last.sampling == "exact" or not self.trains:
            return self._remedy_without_training(verdict)
        is_degenerate = last.effective_sample_size < _DEGENERATE_SHARE * config.paths
        if last.sampling == "weighted" and is_degenerate:
            if config.algorithm == 1:  # This algorithm has no direct sampling.
                advice = _set("algorithm", 2 if problem.has_private_noise else 3)
            else:
                advice = _set("sampling", "direct")
            return f"the weights are degenerate: {advice}"
        if config.gain == "joint":
            return f"a trained gain is hard to tell from the intercept: {_set('gain', 'probe')}"
        if stop.limit != "budget" and self._can_switch_to_newton():
            if problem.form.is_affine or not problem.epsilon:
                return f"this game needs no training: {_set('method', 'newton')}"
            low, high = verdict.bounds
            is_stuck = stop.limit != "iterations" or low > _HOPELESS_FACTOR * config.tolerance
            # A small error in the control with a large one in the mean is a sign of slow
            # convergence.
            if is_stuck or high < config.tolerance:
                return f"best responses may crawl or overshoot here: {_set('method', 'newton')}"
        return self._relax_limit()

    def _relax_limit(self) -> str:
        """Advises relaxing the limit that ended the training.

        Four times the work about halves a Monte Carlo error, so most limits are raised fourfold.
        """
        config, model, last, stop = self.config, self.config.model, self.last, self.stop
        if stop.limit == "budget":
            # A black box that stopped with over half of its time left has run out of trajectories.
            if config.time_budget and not (
                last.trajectories and last.seconds < config.time_budget / 2
            ):
                return _set("time_budget", max(round(4 * config.time_budget), 60))
            return _set("box_budget", 4 * config.box_budget)
        if stop.limit == "iterations":
            return _set("iterations", max(4 * last.number, 32))
        if stop.limit == "accuracy":
            return _set("accuracy", min(config.accuracy / 2, 2 * config.tolerance))
        if stop.limit == "model" and model.kind == "hermite" and not self.problem.form.is_affine:
            return _set("model.kind", "mlp")
        if stop.limit == "model" and model.kind in ("mlp", "mlp_per_step"):
            return _set("model.width", max(model.width * (4 if model.widenings else 2), 32))
        return _set("paths", 4 * config.paths)

    def _can_switch_to_newton(self) -> bool:
        """Whether the run uses another method, and none of its settings rules Newton's out."""
        try:
            check_conflicts(self.config.model_copy(update={"method": "newton"}), self.problem)
        except InputError:
            return False
        return self.config.method != "newton"

    def _remedy_without_training(self, verdict: Verdict) -> str:
        """Explains why a solver that trains nothing has missed the tolerance."""
        if self.problem.form.is_affine:
            if verdict.shortfall < _ROUNDING_LIMIT:
                return f"it is solved to rounding: {_set('tolerance', 2 * verdict.shortfall)}"
            return "it is solved to rounding, which is large in these units"
        objective = self.problem.objective
        may_continue = objective.is_eased_by_noise and self.problem.ending.allows_continuation
        if may_continue and not self.config.continuation:
            return f"{objective.search_failure}: {_set('continuation', True)}"
        return objective.search_failure


def _set(key: str, value: Any) -> str:
    """Words the advice to change a setting, with the value as a config would spell it.

    >>> _set("accuracy", 0.1 / 3), _set("continuation", True)
    ('set accuracy to 0.033', 'set continuation to true')
    """
    text = f"{value:.2g}" if isinstance(value, float) else str(value).lower()
    return f"set {key} to {text}"
