"""Games that are steep in a few places, against the grid solver."""

import numpy as np
import pytest
from scipy.stats import norm

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.euler.best_response import Riccati, spreads
from mfg_tf.euler.walks import TailSampler, draw_increments, paths_of, resting_policy, walk
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import solve_grid
from mfg_tf.verdict.sampled import judge_by_sampling
from tests.support.games import equations, problem_of

STEPS = 20
CAP = equations(
    STEPS,
    running_cost="0.1 * u^2 + u * 6 * max(E[u] - 0.3, 0) + x^2 / 2",
    dynamics={"dx": "u * dt + 0.1 * dB + 0.6 * dW"},
)
"""Buying is dear once everyone buys fast."""
CLIFF = equations(
    STEPS,
    running_cost="u^2 / 2",
    terminal_cost="0.1 * x^2 - 30 * x * max(-1.2 - E[x], 0)",
    dynamics={"dx": "u * dt + 0.3 * dB + 0.5 * dW"},
)
SMOOTH = equations(STEPS, terminal_cost="x^2 + x * cos(2 * E[x])")


def exact_policy(config):
    solution = solve_grid(config)
    return Policy(solution.gain, solution.intercept)


def control_error(config, policy, exact):
    """By its definition, under the equilibrium's law."""
    problem = problem_of(config)
    paths = walk(problem, exact, draw_increments(problem, np.random.default_rng(0), 40_000))
    means, spread = paths.means[:-1], spreads(problem, exact.gain)[:-1]
    played = [-m @ policy.gain[k].T - policy.intercept(k, m) for k, m in enumerate(means)]

    def square(gain, controls):
        return np.mean(np.sum(controls**2, -1)) + np.sum(gain @ spread * gain) / problem.steps

    gap = square(policy.gain - exact.gain, played - paths.controls)
    return np.sqrt(gap / square(exact.gain, paths.controls))


def test_stretched_paths_reach_the_tails_and_their_weights_undo_that():
    problem = problem_of(equations(4, common_noises=["W", "V"], factors=["z"], dynamics={
        "dx": "u * dt + dW", "dz": "2 * dV"
    }))  # fmt: skip
    plain = draw_increments(problem, np.random.default_rng(0), 200_000)
    increments, weights = TailSampler().reach(problem, plain)
    for ends in increments.sum(axis=0).T[:2]:
        assert np.mean(ends > 3) > 10 * norm.sf(3)
        assert np.mean(weights * (ends > 3)) == pytest.approx(norm.sf(3), rel=0.06)
    assert np.mean(weights * increments[0, :, 0] * increments[1, :, 0]) == pytest.approx(
        0, abs=3e-3
    )


def test_the_tails_stop_short_of_where_the_game_is_undefined():
    def stretch(edge):
        problem = problem_of(equations(terminal_cost=f"x^2 + x * log({edge} + E[x])"))
        resting = resting_policy(problem, Riccati.of(problem).full_gain)
        return TailSampler.within_domain(problem, paths_of(problem, resting)).stretch

    assert (stretch(20), stretch(2)) == (2, 1)


@pytest.mark.parametrize(("config", "count"), [(SMOOTH, 0), (CAP, 1), (CLIFF, 1)])
def test_only_a_steep_game_pays_for_local_slopes(config, count):
    problem = problem_of(config)
    secants = Linearisation.of(Riccati.of(problem), paths_of(problem, exact_policy(config))).secants
    assert (secants.duals.shape[0] if secants else 0) == count


@pytest.mark.parametrize(
    ("config", "gain", "fault", "factor"),
    [
        (SMOOTH, 1, lambda m: 0.02 + 0.05 * np.sin(3 * m), 1.5),
        (SMOOTH, 1.03, lambda m: 0 * m, 1.5),
        (SMOOTH, 1, lambda m: np.maximum(m - 0.7, 0), 2.5),
        (CAP, 1, lambda m: 0.02 + 0 * m, 1.5),
        (CLIFF, 1, lambda m: 2 * np.maximum(-1.2 - m, 0), 1.5),
        (CLIFF, 1, lambda m: 0.5 * np.maximum(m - 1.4, 0), 2.5),
    ],
    ids=["bulk", "gain", "tail", "price impact", "on the cliff", "far tail"],
)
def test_the_control_error_of_a_spoilt_answer_is_estimated(config, gain, fault, factor):
    """It is of first order, so it sees less of a fault that keeps the population away."""
    exact = exact_policy(config)
    spoilt = Policy(gain * exact.gain, lambda k, m: exact.intercept(k, m) + fault(m))
    truth, verdict = (
        control_error(config, spoilt, exact),
        judge_by_sampling(problem_of(config), spoilt, 0),
    )
    assert truth > 0.005
    assert 1 / factor < verdict.control_error / truth < factor
    assert (verdict.residual > 3 * truth) == (config is CAP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "objective"), [(CAP, "nash"), (CLIFF, "nash"), (CLIFF, "social")]
)
def test_the_learner_holds_at_a_kink(config, objective):
    if objective == "social":  # Its gradient is then the cliff of a player's.
        cost = "0.1 * x^2 + 15 * max(-1.2 - E[x], 0)^2"
        config = read_config(config, {"game.objective": objective, "game.terminal_cost": cost})
    found = mfg_tf.solve(config)
    error = control_error(config, Policy(found.gain, found.intercept), exact_policy(config))
    assert (found.summary["status"], error < 0.02) == ("converged", True)
    assert "undone" not in found.summary["stopped_because"]
    assert 1 / 2.5 < max(found.summary["control_error"], 0.004) / max(error, 0.004) < 2.5


@pytest.mark.slow
def test_the_learner_holds_at_kinks_in_several_directions():
    """In the coordinates x U, the game is one `CAP` and two `CLIFF`s."""
    U = np.linalg.qr(np.random.default_rng(0).standard_normal([3, 3]))[0]
    game = {
        "states": {"x": 3},
        "controls": {"u": 3},
        "private_noises": {"B": 3},
        "common_noises": {"W": 3},
        "parameters": {"U": U.tolist()},
        "definitions": {"y": "x @ U", "v": "u @ U"},
        "dynamics": {"dx": "u * dt + 0.3 * dB + 0.5 * dW"},
        "running_cost": "0.1 * v[0]^2 + v[0] * 6 * max(E[v[0]] - 0.3, 0) + y[0]^2 / 2"
        " + (v[1]^2 + v[2]^2) / 2",
        "terminal_cost": "y[0]^2 + 0.1 * (y[1]^2 + y[2]^2)"
        " - 30 * (y[1] * max(-1.2 - E[y[1]], 0) + y[2] * max(-1.2 - E[y[2]], 0))",
    }
    config = {"game": game, "time_steps": STEPS, "iterations": 40, "adam": {"batch": 64}}
    cap = read_config(CAP, {"game.dynamics": CLIFF["game"]["dynamics"]})
    parts = [exact_policy(cap), *[exact_policy(CLIFF)] * 2]
    gain = U * np.concatenate([part.gain for part in parts], axis=2) @ U.T

    def intercept(k, m):
        return np.hstack([part.intercept(k, m @ U[:, [i]]) for i, part in enumerate(parts)]) @ U.T

    found = mfg_tf.solve(config)
    error = control_error(config, Policy(found.gain, found.intercept), Policy(gain, intercept))
    assert (found.summary["status"], error < 0.03) == ("converged", True)
    assert 1 / 2.5 < found.summary["control_error"] / error < 2.5


def merit_order(steps):
    return read_config("benchmarks/merit_order", {"time_steps": steps})


def test_the_backbone_at_a_kink_is_smooth_in_time():
    """A model could not undo a jump, or sampling noise, between one step and the next."""
    slopes = best_affine(Riccati.of(problem_of(merit_order(200)))).control_slopes[:, 0, 1]
    assert np.ptp(slopes) > 0.3
    assert np.abs(np.diff(slopes, 2)).mean() < 0.002


@pytest.mark.slow
def test_more_steps_do_not_make_a_kinked_run_less_accurate():
    coarse, fine = (mfg_tf.solve(merit_order(steps)).summary for steps in (53, 212))
    assert (coarse["status"], fine["status"]) == ("converged", "converged")
    assert fine["control_error"] < max(coarse["control_error_upper"], 0.01)


def test_the_grid_solver_holds_under_an_exponential_price():
    config = read_config(CAP, {"game.running_cost": "0.1 * u^2 + u * exp(1.5 * E[u]) + x^2"})
    assert judge_by_sampling(problem_of(config), exact_policy(config), 0).control_error < 0.005
