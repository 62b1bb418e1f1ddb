"""Chooses and draws the illustrated sections of a finished run's report."""

from collections.abc import Callable
from functools import cache, partial
from html import escape

import numpy as np

from mfg_tf.exact.stepping import TooManySteps
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.moments.monte_carlo_moments import UnreliableSample
from mfg_tf.results.result import Result
from mfg_tf.results.simulation import Simulation, simulate
from mfg_tf.views.diagnostics import diagnostic_pictures
from mfg_tf.views.figures import Picture, default_style, png, svg_if_needed
from mfg_tf.views.report import Image, ReportSection, run_html
from mfg_tf.views.solution_charts import feedback_pictures, population_pictures

# More paths give smoother fan charts, and take longer. Within these bounds, the number of paths is
# chosen so that the simulated means hold about `_SAMPLE_SIZE` numbers.
_MIN_PATHS, _MAX_PATHS = 100, 500
_SAMPLE_SIZE = 2**21

_MAX_REGIMES = 3
"""The feedback is drawn only in the first so many regimes."""


@default_style()
def illustrated_sections(result: Result, is_gain_learnt: bool) -> list[ReportSection]:
    """Returns the sections that show the solution, followed by one section of diagnostics."""
    _, solution, summary, history = result
    problem = solution.problem
    if solution.form.horizon.is_infinite:
        sections = _infinite_horizon_sections(solution)
    else:
        title = "The local optimum" if problem.planner else "The equilibrium"
        sections = [_simulated_section(title, partial(_finite_horizon_pictures, solution))]
    learnt_gain = solution.policy.gain if is_gain_learnt else None
    diagnostics = diagnostic_pictures(problem, learnt_gain, history, summary)
    return [*sections, ReportSection("Diagnostics", run_html(summary), _rendered(diagnostics))]


def _simulation(solution: LinearFeedback) -> Simulation:
    """Simulates the paths that the pictures show, with a fixed seed."""
    problem = solution.problem
    paths = int(np.clip(_SAMPLE_SIZE // (problem.steps * problem.dim), _MIN_PATHS, _MAX_PATHS))
    return simulate(
        solution, np.random.default_rng(0), paths if solution.form.has_random_mean else 1
    )


def _simulated_section(title: str, draw: Callable[[], list[Picture]]) -> ReportSection:
    """Builds a section of pictures, or gives the reason if a simulation would be biased."""
    try:
        return ReportSection(title, "", _rendered(draw()))
    except (TooManySteps, UnreliableSample) as error:
        return ReportSection(title, f"<p>This is not drawn, since {escape(str(error))}.</p>", [])


def _finite_horizon_pictures(solution: LinearFeedback) -> list[Picture]:
    """Draws the population's paths, and then the feedback in each of the first regimes."""
    simulation = _simulation(solution)
    pictures = population_pictures(solution, simulation)
    chain = solution.form.chain
    suffixes = [f", in {name}" for name in chain.names[:_MAX_REGIMES]] if chain else [""]
    for suffix, in_regime in zip(suffixes, solution.in_regimes, strict=False):
        for picture in feedback_pictures(solution.problem, in_regime.policy, simulation):
            pictures.append(picture._replace(title=picture.title + suffix))
    return pictures


def _infinite_horizon_sections(solution: LinearFeedback) -> list[ReportSection]:
    from mfg_tf.views import infinite_horizon  # It needs pandas, which is slow to import.

    # The simulation is put off, so that a failure is reported in the section that needs it.
    simulation = cache(partial(_simulation, solution))
    policy_pictures = []
    if solution.form.is_stationary and not solution.law:  # The feedback was learnt.
        policy_pictures = infinite_horizon.policy_pictures(solution, simulation().means)
    return [
        ReportSection("The steady state", infinite_horizon.steady_state_html(solution), []),
        ReportSection(
            "The policy", infinite_horizon.policy_html(solution), _rendered(policy_pictures)
        ),
        _simulated_section(
            "Impulse responses", lambda: infinite_horizon.impulse_response_pictures(solution)
        ),
        _simulated_section(
            "The transition from the start", lambda: population_pictures(solution, simulation())
        ),
    ]


def _rendered(pictures: list[Picture]) -> list[Image]:
    return [
        Image(title, png(figure), caption, svg_if_needed(figure))
        for title, figure, caption in pictures
    ]
