"""The true error of a learnt feedback, measured against the solution of a reference solver.

A feedback is α = −(η x + h(m)), for a player's state x and the population's mean m. Only the
intercept h is learnt, so the error is the L² distance between the two intercepts, along simulated
paths of the reference equilibrium.
"""

import numpy as np

from mfg_tf.base.arrays import rms
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.grid import solve_problem


class ReferenceIntercepts:
    """The intercepts of a reference `policy`, on a fixed sample of its own paths of the mean.

    The sample has about `rows` steps × paths, and at least 64 paths.
    """

    def __init__(self, problem: Problem, policy: Policy, rows: int = 2**15) -> None:
        paths = max(rows // problem.steps, 64)
        increments = draw_increments(problem, np.random.default_rng(0), paths)
        self.means, self.intercepts, *_ = walk(problem, policy, increments)

    @classmethod
    def of(cls, problem: Problem, config: Config) -> "ReferenceIntercepts":
        """Solves the game with the reference solver that `config.reference` names."""
        if config.reference == "grid":
            solution = solve_problem(problem)
            return cls(problem, Policy(solution.gain, solution.intercept))
        # This import loads TensorFlow, which the grid solver does not need.
        from mfg_tf.learning.training.assembly import algorithm_1

        return cls(problem, algorithm_1(problem, config))

    def errors(self, policy: Policy) -> tuple[float, float]:
        """The root mean square error of the intercept of `policy`: absolute, and then relative."""
        learnt = np.stack(
            [policy.intercept(step, means) for step, means in enumerate(self.means[:-1])]
        )
        error = rms(learnt - self.intercepts)
        return error, error / (rms(self.intercepts) or 1)
