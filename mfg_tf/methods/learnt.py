"""The two methods that train a Keras model with Adam, on simulated paths of the common noise.

In a linear-quadratic game, a player's control is α = −(η x + h(m)), where x is their own state and
m is the population's mean. The matrix η is the gain. The function h is the intercept, and it is
what the model learns.

`LearntMethod` fits the model to the steps of Newton's method, or to best responses as in the tilted
fictitious play of Delarue and Vasileiadis, "Exploration noise for learning linear-quadratic mean
field games". `BlackBoxMethod` runs that fictitious play on a game whose costs can only be
simulated. The training loop itself is in `mfg_tf.methods.training`. This module plans a run, and
needs no TensorFlow, so that bad input is refused quickly.

Unless the config insists on training, a run takes one of these routes:

1. If a numerical test finds that the game's Python functions are affine, the game is handed to the
   exact method, which solves Riccati equations.
2. A game with common noise is trained to the end.
3. A game with no common noise comes here only if its config asks for *continuation*. The model is
   trained under an artificial common noise that is lowered in stages, and Newton's method on the
   mean's one path then finishes from the trained feedback. If planning finds that no such stage is
   needed, Newton's method does all of the work.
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
    """The plan of a run that trains."""

    initialisation: TrainingPlan | None
    """What a small pilot simulation found, from which a new model is scaled and initialised. It is
    None if training resumes from a checkpoint."""


class LearntMethod(LinearQuadraticMethod):
    """Trains a model of the intercept, in a game whose formulas are known."""

    name = "learnt"

    def objection(self, task: Task) -> str | None:
        _, form = standard_form(task)
        return "a black box hides the game's costs" if form.box else None

    def plan_form(
        self, task: Task, config: Config, form: Form, hardware: Callable[[], Hardware]
    ) -> Plan:
        """Chooses the time steps, the stages of any continuation, and the model's sizes."""
        if form.is_affine and may_be_exact(config):  # This is the first route.
            return ExactMethod().plan_form(task, config, form, hardware)
        config, problem = with_grid(config, form)
        if form.is_affine:
            # Training would settle on something even in a game that has no equilibrium, so the
            # Riccati equations are solved only to raise `NoEquilibrium`. If they merely break down
            # numerically, that proves nothing, and training goes ahead.
            with contextlib.suppress(NumericalFailure):
                solve_affine(form, problem.steps)
        initialisation = plan_for(config, problem, hardware())
        config = initialisation.config
        has_stages_of_noise = bool(config.continuation)
        if _finishes_by_newton(config, problem) and not has_stages_of_noise:
            return PathMethod().plan_on(task, config, problem)
        return self.plan_on(task, config, problem, initialisation)

    def plan_on(
        self,
        task: Task,
        config: Config,
        problem: Problem,
        initialisation: TrainingPlan | None = None,
    ) -> Plan:
        """Returns the plan that trains on the time steps of `problem`, with a resolved `config`."""
        summary = f"{config.model.kind}, {config.paths:,} paths an iteration"
        if config.method == "best_response":
            summary = f"Algorithm {config.algorithm}, {summary}"
        return LearntPlan(
            **self.plan_fields(task, config, problem),
            summary=summary,
            trains=True,
            parts=choose_parts(config, problem),
            initialisation=initialisation,
            warnings=initialisation.warnings if initialisation else (),
            box=initialisation.pilot.box if initialisation else None,
        )

    def solve(self, plan: LearntPlan, run: Run) -> Answer:
        """Trains from the start or from the newest checkpoint, on the run's devices."""
        from mfg_tf.methods.training import Training, on_devices  # This imports TensorFlow.

        replicas = run.contexts.enter_context(on_devices(run.strategy))
        training = Training(plan, plan.initialisation, run, replicas)
        if _finishes_by_newton(plan.config, plan.problem):
            return PathMethod().solve_from(plan, run, training.train_under_noise())
        return training.train_and_judge()


class BlackBoxMethod(LearntMethod):
    """Learns from the costs that a simulator returns, by tilted fictitious play.

    The gain, and the gradients that best responses need, come from finite differences of those
    costs. So does the final estimate of the exploitability. Every trajectory that the simulator is
    asked for counts against the config's `box_budget`.
    """

    name = "black_box"

    def objection(self, task: Task) -> str | None:
        _, form = standard_form(task)
        return None if form.box else "the game has no black box"


def _finishes_by_newton(config: Config, problem: Problem) -> bool:
    """Whether the run takes the third route, and so ends with Newton's method on one path.

    `may_be_exact` is false if the config insists on a trained answer, by asking for fictitious play
    or by bringing its own network.
    """
    return may_be_exact(config) and not problem.form.has_common_noise
