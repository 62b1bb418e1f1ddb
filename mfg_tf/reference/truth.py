"""A run's true error, against a reference solver."""

import numpy as np

from mfg_tf.base.arrays import rms
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.grid import solve_problem


class Truth:
    """The intercept of a reference `policy`, on paths of its own equilibrium."""

    def __init__(self, problem: Problem, policy: Policy, rows: int = 2**15) -> None:
        increments = draw_increments(
            problem, np.random.default_rng(0), max(rows // problem.steps, 64)
        )
        self.means, self.intercepts, *_ = walk(problem, policy, increments)

    @classmethod
    def of(cls, problem: Problem, config: Config) -> "Truth":
        """From the solver that `config.reference` names."""
        if config.reference == "grid":
            solution = solve_problem(problem)
            return cls(problem, Policy(solution.gain, solution.intercept))
        from mfg_tf.learning.training.assembly import algorithm_1

        return cls(problem, algorithm_1(problem, config))

    def errors(self, policy: Policy) -> tuple[float, float]:
        """The root mean square of |H − θ|, and the same over that of |θ|."""
        learnt = np.stack([policy.intercept(*pair) for pair in enumerate(self.means[:-1])])
        error = rms(learnt - self.intercepts)
        return error, error / (rms(self.intercepts) or 1)
