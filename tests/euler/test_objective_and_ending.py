"""What a game on time steps takes from its objective and from its ending."""

import numpy as np
import pytest

from mfg_tf.euler.conditions import average_slopes, jacobians_at
from mfg_tf.euler.problem import MeanPaths
from tests.support.games import equations, infinite_game, problem_of

DYNAMICS = {"dx": "(u + sin(E[x])) * dt + 0.3 * dB"}


def at_rest(problem, mean):
    return MeanPaths(np.full([problem.steps + 1, 1, 1], mean), np.zeros([problem.steps, 1, 1]))


@pytest.mark.parametrize(("objective", "slope"), [("nash", 0), ("social", np.cos(0.4))])
def test_only_a_planners_costate_follows_the_drifts_slope_in_the_mean(objective, slope):
    problem = problem_of(equations(objective=objective, dynamics=DYNAMICS))
    slopes = average_slopes(problem, at_rest(problem, 0.4))
    of_mean, _, of_costate, *_ = jacobians_at(problem, slopes, 0)
    assert of_mean.item() == pytest.approx(np.cos(0.4))
    assert of_costate.item() == pytest.approx(slope)


def test_only_a_planner_refuses_a_step_that_raises_the_cost():
    problem = problem_of(equations(objective="social", dynamics=DYNAMICS))
    planner, player = problem.objective, problem.selfish.objective
    assert planner.accepts_step(lambda: False) and not planner.accepts_step(lambda: True)
    assert player.accepts_step(lambda: pytest.fail("a Nash game has no cost to compare"))
    assert planner.step_length(0.5) < planner.step_length() < player.step_length(0.5) == 1


def test_a_finite_horizon_is_reliable_to_its_end_and_discounts_its_terminal_cost():
    problem = problem_of(equations(discount=0.5, dynamics=DYNAMICS))
    assert problem.head == problem.steps and problem.ending.first_guess is None
    assert problem.discounts == pytest.approx(np.exp(-0.5 * problem.times))
    assert problem.ending.head_discounts == pytest.approx(problem.discounts[:-1])


@pytest.mark.parametrize("discount", [0, 0.5])
def test_the_reliable_steps_of_a_truncated_horizon_carry_the_weight_of_all_time(discount):
    cost = "u^2 / 2 + x^2 + x * (sin(2 * E[x]) - 1)"
    problem = problem_of(
        infinite_game(discount=discount, dynamics={"dx": "u * dt"}, running_cost=cost)
    )
    all_time = problem.dt / -np.expm1(-discount * problem.dt) if discount else 1
    assert problem.head < problem.steps and not problem.ending.has_final_mean
    assert problem.dt * problem.ending.head_discounts.sum() == pytest.approx(all_time)
