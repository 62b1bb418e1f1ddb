"""What the methods for linear-quadratic games share: their reduction, their plan and their verdict.

Each of them reduces the game to the linear-quadratic standard form, which is a `Form`. A `Problem`
is that form on the time steps of Euler's scheme. Each answer is a feedback α = −(η x + h(m)) that
is affine in a player's own state x, so all of these methods load and judge an answer in one way.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.base.cautions import refuse
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.base.records import QUANTILES, Iteration, Stop, quantiles
from mfg_tf.config.schema import Config, Resolved
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.feedbacks.exact import restored_exact_solution
from mfg_tf.feedbacks.extrapolation import with_saved_correction
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.planning.configuring import classify_form, is_continuous, with_method
from mfg_tf.learning.planning.memory import estimate_gb, exact_gb
from mfg_tf.learning.planning.parts import Hardware, Parts
from mfg_tf.lowering.games import lower
from mfg_tf.methods.advice import Adviser
from mfg_tf.methods.linear_solution import LinearSolution
from mfg_tf.methods.longest_horizon import with_longest_horizon
from mfg_tf.methods.protocol import Judging, Method, Plan, Run, Task
from mfg_tf.methods.richardson import extrapolated
from mfg_tf.methods.splits import with_odds_checked
from mfg_tf.newton.windows import discretise
from mfg_tf.quadratic.form import Form
from mfg_tf.reference.true_error import ReferenceIntercepts
from mfg_tf.results.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.judging import verdict_on
from mfg_tf.views.game import coefficient_lines


def standard_form(task: Task) -> tuple[Config, Form]:
    """Returns the config as it will be run, and the standard form of the task's game.

    It raises an `InputError` that quotes the term at fault, if the game is not linear-quadratic.
    """
    return task.reduced(_reduce)


def _reduce(task: Task) -> tuple[Config, Form]:
    """Reduces a task's game, and marks it as affine if a saved run found it to be.

    Whether a Python function is affine has to be tested numerically, so a saved run's finding is
    taken over. A game with nonlinear formulas that was saved as affine was solved wrongly, so it
    can be opened with a warning but not continued.
    """
    config, form = lower(task.config, task.model)
    if form.is_affine or not task.facts.get("is_affine"):
        return config, form
    if not form.python_terms:
        refuse(
            InputError(
                "this folder's game was solved as an affine one, though its formulas are not "
                "affine, so the answer may be wrong; solve it again in another workdir"
            )
        )
    return config, replace(form, is_affine=True)


@dataclass(frozen=True, kw_only=True)
class LinearPlan(Plan):
    """A plan for a game on the time steps of its `problem`."""

    problem: Problem
    chose_steps: bool
    """Whether planning chose the number of time steps."""
    parts: Parts | None = None
    """The components of the learning algorithm. They are None if nothing is trained."""

    def in_continuous_time(self, feedback: LinearFeedback) -> LinearSolution:
        """Extrapolates a feedback on time steps to continuous time, if the config asks for that."""
        if is_continuous(self.config) and not feedback.is_continuous:
            feedback = extrapolated(feedback)
        return LinearSolution(feedback)

    def reference(self, run: Run) -> ReferenceIntercepts | None:
        """Solves the independent reference that the config asks for, if it asks for one."""
        if self.config.reference == "none" or not run.is_chief:
            return None
        run.display.say(f"solving the {self.config.reference} reference")
        return ReferenceIntercepts.of(self.problem, self.config)

    def describe_time(self) -> str:
        """Says whether the game is solved in continuous time, and on how many steps."""
        problem, form = self.problem, self.problem.form
        is_infinite = form.horizon.is_infinite
        steps = f"{problem.steps} steps"
        if form.is_discrete_time:
            return (
                "infinite horizon, in discrete time" if is_infinite else f"{problem.steps} periods"
            )
        if not is_continuous(self.config):
            return f"{steps} (time_steps chosen)" if self.chose_steps else steps
        if not problem.grid.is_even:
            steps = f"{problem.steps} uneven steps"
        elif is_infinite:
            steps = f"steps of {problem.dt:.2g}"
        text = "infinite horizon, in continuous time" if is_infinite else "in continuous time"
        if self.trains or not form.is_affine:
            text += f", extrapolated from {steps}"
        return text

    def notes(self) -> list[str]:
        """Lists the coefficients of the standard form, and says what the time steps are for."""
        problem = self.problem
        notes = coefficient_lines(problem)
        if problem.form.horizon.is_infinite:
            notes.append(f"arrays have {problem.steps} steps, up to t = {problem.horizon:g}")
        elif is_continuous(self.config):
            notes.append(
                f"time_steps: none, for continuous time; arrays have {problem.steps} steps"
            )
        elif self.chose_steps:
            notes.append("time_steps: chosen")
        return notes

    def memory_gb(self, replicas: int = 1, widenings: int = 0) -> float:
        if not self.parts:
            return exact_gb(self.problem)
        return estimate_gb(self.config, self.problem, self.parts, replicas, widenings)

    def iteration_fields(self, solution: Solution, run: Run) -> dict[str, Any]:
        """Gives the size ε of the common noise, the terminal mean's law, and any true error."""
        feedback = solution.require_linear("a linear-quadratic method")
        fields = {
            "epsilon": feedback.problem.epsilon,
            "terminal_quantiles": quantiles(_terminal_means(feedback)),
        }
        if reference := self.reference(run):
            fields["error"], fields["relative_error"] = reference.errors(feedback.policy)
        return fields

    def review(self, solution: Solution, verdict: Verdict, last: Iteration, stop: Stop) -> Verdict:
        """Objects to an unfinished continuation or coarse time steps, as the `Adviser` finds."""
        adviser = self._adviser(last, stop)
        verdict = replace(verdict, objections=verdict.objections + adviser.objections(verdict))
        caveats = adviser.caveats(verdict, solution.is_continuous)
        return verdict.adding({"time_steps_chosen": self.chose_steps}, caveats)

    def remedy(self, verdict: Verdict, last: Iteration, stop: Stop) -> str:
        return self._adviser(last, stop).remedy(verdict)

    def _adviser(self, last: Iteration, stop: Stop) -> Adviser:
        return Adviser(self.config, self.problem, self.chose_steps, self.trains, last, stop)


def _terminal_means(feedback: LinearFeedback) -> Array:
    """Returns equally likely values of the first component of the terminal mean.

    The exact solution of an affine game has a `law`, which holds the population's moments, and the
    values are then the quantiles of a normal distribution with that mean and variance. Any other
    game that is solved without training has a single path.
    """
    if law := feedback.law:
        mean = law.mean(law.game.end)[0, 0, 0]
        variance = law.covariance(law.game.end)[0, 0, 0]
        normal_quantiles = np.array([NormalDist().inv_cdf(level) for level in QUANTILES])
        return np.asarray(mean + abs(variance) ** 0.5 * normal_quantiles)
    means, _ = feedback.sample(feedback.problem.times, np.random.default_rng(0), 1)
    return means[-1, :, 0]


class LinearQuadraticMethod(Method):
    """A method for games in the standard form. A subclass chooses the time steps, and solves."""

    summary: str
    """A few words that tell the user how this method solves a game, if they are always the same."""

    def plan(self, task: Task, hardware: Callable[[], Hardware]) -> Plan:
        """Completes the standard form by numerical tests, plans, and explains any failure."""
        config, form = standard_form(task)
        try:
            form = classify_form(config, form)
            return self.plan_form(task, config, form, hardware)
        except NoEquilibrium as error:
            if form.horizon.is_infinite:
                raise error from None
            raise with_longest_horizon(error, config, form) from None
        except NumericalFailure as error:
            where = "" if form.is_discrete_time or form.horizon.is_infinite else " on these steps"
            raise InputError(
                f"the game cannot be solved{where}: {error}; {form.failure_advice}"
            ) from None

    @abstractmethod
    def plan_form(
        self, task: Task, config: Config, form: Form, hardware: Callable[[], Hardware]
    ) -> Plan:
        """Chooses the time steps and any other settings, for the completed `form` of the game."""

    def restore(self, task: Task) -> Plan:
        """Puts the game on the saved time steps. It calls none of the user's Python."""
        config, form = standard_form(task)
        facts = task.facts
        steps = TimeGrid(np.array(facts["times"])) if "times" in facts else int(facts["time_steps"])
        problem = discretise(form.on_window(facts), steps)
        return self.plan_on(task, with_method(config, problem), problem)

    def plan_on(self, task: Task, config: Config, problem: Problem) -> Plan:
        """Returns the plan that solves `problem` on its time steps, with a resolved `config`."""
        return LinearPlan(**self.plan_fields(task, config, problem), summary=self.summary)

    def plan_fields(self, task: Task, config: Config, problem: Problem) -> dict[str, Any]:
        """Returns the fields that every `LinearPlan` has.

        Its facts let `restore` rebuild the game on the same time steps, without solving anything.
        An infinite horizon is computed on a finite interval of time, whose length is its `window`.
        """
        form = problem.form
        facts: dict[str, Any] = {"is_affine": form.is_affine, "time_steps": problem.steps}
        if not problem.grid.is_even:
            facts["times"] = problem.times.tolist()
        if form.horizon.is_infinite:
            facts["window"] = form.end_time
            facts["settles_near"] = (
                None if form.settles_near is None else form.settles_near.tolist()
            )
        return {
            "method": self,
            "model": form.model,
            "config": config,
            "facts": facts,
            "problem": problem,
            "chose_steps": task.chooses_steps,
        }

    def load(self, plan: LinearPlan, arrays: Mapping[str, Array]) -> Solution:
        """Rebuilds a saved feedback. Only the weights of a trained model need TensorFlow."""
        if feedback := restored_exact_solution(plan.problem, arrays):
            return LinearSolution(with_saved_correction(feedback, arrays))
        load_tensorflow()
        from mfg_tf.learning.models.feedback import Feedback

        policy = Feedback.restored(plan.problem, Resolved(plan.config), arrays).policy()
        feedback = with_saved_correction(LinearFeedback(plan.problem, policy, arrays), arrays)
        # Neither a checkpoint nor a run that was cut short has been extrapolated yet.
        return plan.in_continuous_time(feedback)

    def judge(self, solution: Solution, judging: Judging) -> Verdict:
        """Judges the feedback, and then checks the odds if the population splits in two."""
        feedback = solution.require_linear("a linear-quadratic method")
        seed, tolerance, effort, history, heartbeat = judging
        verdict = verdict_on(feedback, seed, tolerance, effort, heartbeat)
        return with_odds_checked(verdict, feedback.before_extrapolation, history, tolerance)
