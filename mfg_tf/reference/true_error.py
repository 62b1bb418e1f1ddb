"""The true error of a learnt feedback, measured against the solution of a reference solver.

A feedback is α = −(η x + h(m)), for a player's state x and the population's mean m. The gain η
solves a Riccati equation, and only the intercept h is learnt. So the error is the L² distance
between the two intercepts, along simulated paths of the reference equilibrium.
"""

import numpy as np

from mfg_tf.base.arrays import rms
from mfg_tf.base.errors import RunError
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.learning.planning.defaults import plan_for
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.grid import solve_problem


class ReferenceIntercepts:
    """The intercepts of a reference `policy`, on a fixed sample of its own paths of the mean.

    The sample has about `rows` steps × paths, and at least 64 paths.
    """

    def __init__(self, problem: Problem, policy: Policy, rows: int = 2**15) -> None:
        paths = max(rows // problem.steps, 64)
        increments = draw_increments(problem, np.random.default_rng(0), paths)
        # A walk is a simulation of the population's mean by Euler's scheme.
        self.means, self.intercepts, *_ = walk(problem, policy, increments)

    @classmethod
    def of(cls, problem: Problem, config: Config) -> "ReferenceIntercepts":
        """Solves the game with the reference solver that `config.reference` names."""
        if config.reference == "grid":
            solution = solve_problem(problem)
            return cls(problem, Policy(solution.gain, solution.intercept))
        return cls(problem, algorithm_1(problem, config))

    def errors(self, policy: Policy) -> tuple[float, float]:
        """Returns the absolute and the relative root mean square error of `policy`'s intercept."""
        learnt = np.stack(
            [policy.intercept(step, means) for step, means in enumerate(self.means[:-1])]
        )
        error = rms(learnt - self.intercepts)
        return error, error / (rms(self.intercepts) or 1)


def algorithm_1(problem: Problem, config: Config) -> Policy:
    """Solves a game by Algorithm 1 with its default settings, for use as a reference.

    That is Picard iteration with least-squares Monte Carlo, from Delarue and Vasileiadis,
    "Exploration noise for learning linear-quadratic mean field games".

    Raises `RunError` if the Girsanov weights leave an effective sample under 1% of the paths.
    """
    # This import loads TensorFlow, which the grid solver does not need.
    from mfg_tf.learning.training.loop import begin, training_iterations

    reference_config = Config(
        game=config.game, time_steps=problem.steps, algorithm=1, method="best_response"
    )
    # The reference uses the game's formulas, even if the run under test sees only a black box.
    learner, start = begin(plan_for(reference_config, problem.without_box))
    *_, (state, record) = training_iterations(learner, start)  # Only the last iteration is kept.
    n_paths = learner.setup.bank_size
    if record.effective_sample_size < 0.01 * n_paths:
        raise RunError(
            "reference = 'algorithm1': its weights are degenerate on this game, so it cannot "
            "serve as a reference; use grid, or none"
        )
    learner.model.write(state.weights)
    return learner.model.policy()
