"""The methods that train a Keras model of the feedback with Adam.

`LearntMethod` takes any game in the linear-quadratic standard form. Its model is regressed on the
steps of Newton's method, or on best responses as in the tilted fictitious play of Delarue and
Vasileiadis, "Exploration noise for learning linear-quadratic mean field games". `BlackBoxMethod`
runs that fictitious play on a game whose costs can only be simulated.

Planning needs no TensorFlow, so that bad input is refused quickly.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from mfg_tf.base.errors import NumericalFailure
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.learning.planning.configuring import with_grid
from mfg_tf.learning.planning.defaults import TrainingPlan, plan_for
from mfg_tf.learning.planning.parts import Hardware, choose_parts
from mfg_tf.methods.linear_quadratic import LinearPlan, LinearQuadraticMethod, standard_form
from mfg_tf.methods.protocol import Answer, Plan, Run, Task
from mfg_tf.methods.untrained import ExactMethod, PathMethod
from mfg_tf.quadratic.form import Form


@dataclass(frozen=True, kw_only=True)
class LearntPlan(LinearPlan):
    beginning: TrainingPlan | None
    """How the model is initialised. It is None if training resumes from a checkpoint."""


class LearntMethod(LinearQuadraticMethod):
    """Trains a model of the feedback's intercept on simulated paths of the common noise.

    With `continuation`, a game with no common noise is trained under a noise that vanishes, and
    Newton's method on one path then finishes from the trained feedback.
    """

    name = "learnt"
    summary = "a model is trained"

    def objection(self, task: Task) -> str | None:
        _, form = task.reduced(standard_form)
        return "a black box hides the game's costs" if form.box else None

    def plan_form(self, task: Task, form: Form, hardware: Callable[[], Hardware]) -> Plan:
        config, _ = task.reduced(standard_form)
        if form.is_affine and may_be_exact(config):  # Its Python functions have turned out affine.
            return ExactMethod().plan_form(task, form, hardware)
        config, problem = with_grid(config, form)
        if form.is_affine:
            # Training would settle on something even with no equilibrium. This raises if so.
            with contextlib.suppress(NumericalFailure):
                solve_affine(form, problem.steps)
        beginning = plan_for(config, problem, hardware())
        config = beginning.config
        if _ends_on_path(config, problem) and not config.continuation:
            # Planning has found no stage of noise to train on.
            return LinearPlan(**PathMethod().plan_fields(task, config, problem))
        return self._plan(task, config, problem, beginning)

    def restore(self, task: Task) -> Plan:
        plan = super().restore(task)
        assert isinstance(plan, LinearPlan)
        return self._plan(task, plan.config, plan.problem, None)

    def _plan(
        self, task: Task, config: Config, problem: Problem, beginning: TrainingPlan | None
    ) -> Plan:
        summary = f"{config.model.kind}, {config.paths:,} paths an iteration"
        if config.method == "best_response":
            summary = f"Algorithm {config.algorithm}, {summary}"
        fields = self.plan_fields(task, config, problem)
        fields["summary"] = summary
        return LearntPlan(
            **fields,
            trains=True,
            parts=choose_parts(config, problem),
            beginning=beginning,
            warnings=beginning.warnings if beginning else (),
            box=beginning.pilot.box if beginning else None,
        )

    def solve(self, plan: LearntPlan, run: Run) -> Answer:
        from mfg_tf.methods.training import Training, on_devices  # This imports TensorFlow.

        replicas = run.contexts.enter_context(on_devices(run.strategy))
        training = Training(plan, plan.beginning, run, replicas)
        if _ends_on_path(plan.config, plan.problem):
            return PathMethod().solve_from(plan, run, training.train_under_noise())
        return training.train_and_judge()


class BlackBoxMethod(LearntMethod):
    """Learns from the costs that a simulator returns, by tilted fictitious play.

    The gain, and the gradients that best responses need, come from finite differences of those
    costs. The verdict uses the simulator too, and every trajectory counts against `box_budget`.
    """

    name = "black_box"

    def objection(self, task: Task) -> str | None:
        _, form = task.reduced(standard_form)
        return None if form.box else "the game has no black box"


def _ends_on_path(config: Config, problem: Problem) -> bool:
    """Whether Newton's method on one path finishes the run."""
    return may_be_exact(config) and not problem.form.has_common_noise
