"""Every picture of a finished run that has something to show."""

import numpy as np

from mfg_tf.results.result import Result
from mfg_tf.results.simulation import simulate
from mfg_tf.views.answers import answer_pictures
from mfg_tf.views.diagnostics import diagnostic_pictures
from mfg_tf.views.feedback import feedback_pictures
from mfg_tf.views.figures import Picture, png
from mfg_tf.views.report import Image

_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 2**21, 100, 500


def draw_run(result: Result, is_gain_learnt: bool) -> tuple[list[Image], list[Image]]:
    """Those of the answer, and the diagnostics."""
    _, solution, summary, history = result
    problem, policy = solution.problem, solution.policy
    paths = int(np.clip(_NUMBERS // (problem.steps * problem.dim), _FEWEST_PATHS, _MOST_PATHS))
    sample = simulate(solution, np.random.default_rng(0), paths if problem.epsilon else 1)
    answers = answer_pictures(solution, sample)
    answers += feedback_pictures(problem, policy, sample)
    learnt_gain = policy.gain if is_gain_learnt else None
    return _images(answers), _images(diagnostic_pictures(problem, learnt_gain, history, summary))


def _images(pictures: list[Picture]) -> list[Image]:
    return [Image(title, png(figure), caption) for title, figure, caption in pictures]
