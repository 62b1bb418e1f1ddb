"""The two methods that train nothing: Riccati equations, and Newton's method on one path.

A game is *affine* if its drifts, and the gradients of its costs, are affine in the population's
means. Its equilibrium then follows from Riccati equations. In any game with no common noise the
mean has a single path, and Newton's method solves the optimality conditions along it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.base.records import Stop
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.feedbacks.exact import solve_exactly
from mfg_tf.learning.planning.configuring import needs_no_grid, on_grid, with_grid, with_method
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.learning.planning.parts import Hardware
from mfg_tf.methods.linear_quadratic import LinearPlan, LinearQuadraticMethod, standard_form
from mfg_tf.methods.linear_solution import LinearSolution
from mfg_tf.methods.protocol import Answer, Plan, Run, Task
from mfg_tf.methods.single_path import check_path_is_solvable, solve_on_path
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.coefficients import why_not_affine
from mfg_tf.verdict.step_choice import FIRST_TRIAL_STEPS

_ASKS_FOR_TRAINING = "the config asks for best responses, or brings its own network"
"""The objection to a config for which `may_be_exact` is false."""


@dataclass(frozen=True, kw_only=True)
class ExactPlan(LinearPlan):
    """The plan of a new run of the exact method, which already has its answer."""

    answer: Answer


class ExactMethod(LinearQuadraticMethod):
    """Solves an affine game by Riccati equations, in continuous time or on the given steps.

    Only those equations show whether the game has an equilibrium, and one that has none must be
    refused before a folder is made. So they are solved in planning, and the plan keeps the answer.
    """

    name = "exact"
    summary = "exact, since the game is affine"

    def objection(self, task: Task) -> str | None:
        config, form = standard_form(task)
        return why_not_affine(form) if may_be_exact(config) else _ASKS_FOR_TRAINING

    def plan_form(
        self, task: Task, config: Config, form: Form, hardware: Callable[[], Hardware]
    ) -> Plan:
        """Solves in continuous time unless the config fixes the steps, and else on those steps."""
        if needs_no_grid(config, form):
            try:
                # The solution brings its own steps, so these serve only to check the game.
                problem = on_grid(config, form, FIRST_TRIAL_STEPS)
                return self._solved(task, config, problem, is_continuous=True)
            except NumericalFailure as error:
                if (
                    form.horizon.is_infinite
                ):  # Its algebraic equations have no steps to fall back on.
                    raise
                caution(f"the game is solved on a grid, and not in continuous time: {error}")
        return self._solved(task, *with_grid(config, form), is_continuous=False)

    def _solved(self, task: Task, config: Config, problem: Problem, is_continuous: bool) -> Plan:
        check_conflicts(with_method(config, problem), problem)
        feedback, caveats = solve_exactly(problem, is_continuous)
        stop = Stop("the game is affine, and is solved exactly")
        answer = Answer(LinearSolution(feedback), stop, caveats=tuple(caveats))
        fields = self.plan_fields(task, with_method(config, feedback.problem), feedback.problem)
        return ExactPlan(**fields, summary=self.summary, answer=answer)

    def solve(self, plan: ExactPlan, run: Run) -> Answer:
        run.heartbeat()
        return plan.answer


class PathMethod(LinearQuadraticMethod):
    """Solves a game with no common noise by Newton's method on the mean's deterministic path."""

    name = "path"
    summary = "on one path, since there is no common noise"

    def objection(self, task: Task) -> str | None:
        config, form = standard_form(task)
        if form.has_common_noise:
            return "the game has common noise"
        if config.continuation:
            return "the config asks to train under a common noise that vanishes"
        return None if may_be_exact(config) else _ASKS_FOR_TRAINING

    def plan_form(
        self, task: Task, config: Config, form: Form, hardware: Callable[[], Hardware]
    ) -> Plan:
        """Chooses the time steps, and refuses a game that can be seen to fail."""
        # A numerical test has found the game's Python functions affine, which algebra cannot see.
        if form.is_affine:
            return ExactMethod().plan_form(task, config, form, hardware)
        config, problem = with_grid(config, form)
        check_conflicts(config, problem)
        check_path_is_solvable(problem)
        return self.plan_on(task, config, problem)

    def solve(self, plan: LinearPlan, run: Run) -> Answer:
        return self.solve_from(plan, run, run.starting_policy())

    def solve_from(self, plan: LinearPlan, run: Run, start: Policy | None) -> Answer:
        """Finds an equilibrium. If there are several, it seeks the one that `start` leads to."""
        run.heartbeat()
        feedback, last_step = solve_on_path(plan.problem, start, run.heartbeat)
        stop = Stop(f"Newton's last step moved the control by {last_step:.1g} of its size")
        return Answer(plan.in_continuous_time(feedback), stop, last_step)
