"""Every picture of a finished run that has something to show."""

from collections.abc import Callable
from functools import cache, partial
from html import escape

import numpy as np

from mfg_tf.exact.stepping import TooManySteps
from mfg_tf.results.result import Result
from mfg_tf.results.sampled import UnreliableSample
from mfg_tf.results.simulation import Simulation, simulate
from mfg_tf.solutions.solution import Solution
from mfg_tf.views.answers import answer_pictures
from mfg_tf.views.diagnostics import diagnostic_pictures
from mfg_tf.views.feedback import feedback_pictures
from mfg_tf.views.figures import Picture, own_style, png, svg_if_needed
from mfg_tf.views.report import Image, Section, run_html

_NUMBERS, _FEWEST_PATHS, _MOST_PATHS = 2**21, 100, 500


@own_style()
def draw_run(result: Result, is_gain_learnt: bool) -> list[Section]:
    """The sections of the answer, and last the diagnostics."""
    _, solution, summary, history = result
    problem, policy, form = solution.problem, solution.policy, solution.form
    if form.has_infinite_horizon:
        sections = _long_run(solution)
    else:
        title = "The local optimum" if problem.planner else "The equilibrium"

        def pictures() -> list[Picture]:
            sample = _sample(solution)
            return answer_pictures(solution, sample) + _feedback(solution, sample)

        sections = [_section(title, pictures)]
    diagnostics = diagnostic_pictures(
        problem, policy.gain if is_gain_learnt else None, history, summary
    )
    return [*sections, Section("Diagnostics", run_html(summary), _images(diagnostics))]


def _sample(solution: Solution) -> Simulation:
    problem = solution.problem
    paths = int(np.clip(_NUMBERS // (problem.steps * problem.dim), _FEWEST_PATHS, _MOST_PATHS))
    return simulate(
        solution, np.random.default_rng(0), paths if solution.form.has_random_mean else 1
    )


def _section(title: str, pictures: Callable[[], list[Picture]]) -> Section:
    """If what it shows cannot be simulated without bias, it says so instead."""
    try:
        return Section(title, "", _images(pictures()))
    except (TooManySteps, UnreliableSample) as error:
        return Section(title, f"<p>This is not drawn, since {escape(str(error))}.</p>", [])


def _long_run(solution: Solution) -> list[Section]:
    from mfg_tf.views import long_run  # It needs pandas, which is slow to import.

    sample = cache(partial(_sample, solution))
    is_learnt = solution.form.is_stationary and not solution.law
    policies = long_run.policy_pictures(solution, sample().means) if is_learnt else []
    return [
        Section("The steady state", long_run.steady_html(solution), []),
        Section("The policy", long_run.policy_html(solution), _images(policies)),
        _section("Impulse responses", lambda: long_run.response_pictures(solution)),
        _section("The transition from the start", lambda: answer_pictures(solution, sample())),
    ]


def _feedback(solution: Solution, sample: Simulation, most: int = 3) -> list[Picture]:
    """In each of the first regimes."""
    chain = solution.form.chain
    names = [f", in {one}" for one in chain.names[:most]] if chain else [""]
    return [
        picture._replace(title=picture.title + name)
        for name, one in zip(names, solution.in_regimes, strict=False)
        for picture in feedback_pictures(solution.problem, one.policy, sample)
    ]


def _images(pictures: list[Picture]) -> list[Image]:
    return [Image(title, png(one), caption, svg_if_needed(one)) for title, one, caption in pictures]
