"""A run's true error, against a reference solver."""

import numpy as np

from mfg_tf.arrays import rms
from mfg_tf.config.schema import Config
from mfg_tf.errors import RunError
from mfg_tf.feedback.model import Feedback
from mfg_tf.game.model import Policy, Problem, common_shocks, walk
from mfg_tf.learning.loop import play
from mfg_tf.learning.replicas import Replicas
from mfg_tf.planning.defaults import make_plan
from mfg_tf.reference.grid import solve_problem
from mfg_tf.reference.picard import Picard


class Truth:
    """The intercept of a reference `policy`, on paths of its own equilibrium."""

    def __init__(self, problem: Problem, policy: Policy, rows: int = 2**15) -> None:
        shocks = common_shocks(problem, np.random.default_rng(0), max(rows // problem.steps, 64))
        self.means, self.intercepts = walk(problem, policy, shocks)

    def errors(self, policy: Policy) -> tuple[float, float]:
        """The root mean square of |H − θ|, and the same over that of |θ|."""
        learnt = np.stack([policy.intercept(*pair) for pair in enumerate(self.means[:-1])])
        error = rms(learnt - self.intercepts)
        return error, error / (rms(self.intercepts) or 1)


def reference_policy(problem: Problem, config: Config) -> Policy:
    """The solution of the solver that `config.reference` names, with its own defaults."""
    if config.reference == "grid":
        solution = solve_problem(problem)
        return Policy(solution.gain, solution.intercept)
    game = config.game.model_copy(update={"black_box": None})
    plan = make_plan(Config(game=game, time_steps=config.time_steps, algorithm=1))
    model = Feedback(plan.problem, plan.config, plan.survey)
    learner = Picard(plan.problem, plan.config, model, Replicas())
    *_, (state, record) = play(learner, learner.begin(plan))
    if record.effective_sample_size < 0.01 * learner.bank_size:
        raise RunError(
            "reference = 'algorithm1': its weights are degenerate on this game, so it is no "
            "reference; use grid, or none"
        )
    model.write(state.weights)
    return model.policy()
