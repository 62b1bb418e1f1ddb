"""Simulating each kind of feedback from a given start, on given common noise.

Most games here have the cost ∫ ½ u² dt + ½ x(T)², whose feedback is u = −x / (1 + T − t), both in
continuous time and on Euler's steps.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.euler.discretisation import euler
from mfg_tf.feedbacks.exact import solution_until, solve_exactly
from mfg_tf.feedbacks.extrapolation import Interpolated
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.population import sample_population
from mfg_tf.lowering.games import lower
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.terms import Policy
from tests.support.games import problem_of

HORIZON, START, PATHS = 2, 1.5, 3
ZEROS = SimpleNamespace(standard_normal=np.zeros)
"""A generator whose normals are 0, so a linear scheme gives its mean conditional on given ones."""


def game_with(noise, **keys):
    game = {
        "horizon": HORIZON,
        "states": ["x"],
        "controls": ["u"],
        "private_noises": ["B"],
        "common_noises": ["W", "V"],
        "initial": {"x": 1},
        "running_cost": "u^2 / 2",
        "terminal_cost": "x^2 / 2",
    } | keys
    game["dynamics"] = {"dx": f"u * dt + {noise}"} | keys.get("dynamics", {})
    return game


def problem_with(noise, steps=10, **keys):
    return euler(lower(read_config({"game": game_with(noise, **keys)}))[1], steps)


def exact(noise, is_continuous, **keys):
    return solve_exactly(problem_with(noise, **keys), is_continuous)[0]


def nonlinear(kind, steps, noise="0.3 * dB - 0.4 * dW + 0.2 * dV"):
    """The feedback u = −x / 2 − cos(3 t) − sin(m), held on steps or interpolated between them."""
    problem = problem_with(noise, steps, terminal_cost="(x + cos(E[x]))^2")

    def intercept(step, means):
        return np.cos(3 * problem.times[step]) + np.sin(means)

    return kind(problem, Policy(np.full([steps, 1, 1], 0.5), intercept), {})


def nonlinear_drift(t, m):
    return -m / 2 - np.cos(3 * t) - np.sin(m)


def normals_for(feedback):
    return np.random.default_rng(1).standard_normal([feedback.problem.steps, PATHS, 2])


def means_of(feedback, normals, rng=None, players=0, times=None):
    noise = Noise(rng or np.random.default_rng(0), normals.shape[1], normals)
    times = feedback.problem.times if times is None else times
    start = np.append(START, feedback.form.initial.mean[1:])
    return sample_population(feedback, times, noise, start, [players]).means[..., 0]


def forced_ode(drift, loading, times, normals):
    """Solves dm = drift dt + loading · dW by SciPy, for a W that is linear within each step."""
    path = [np.full(normals.shape[1], START)]
    for begin, end, normal in zip(times[:-1], times[1:], normals, strict=True):
        slopes = normal / np.sqrt(end - begin)

        def velocity(t, m, slopes=slopes):
            return drift(t, m) + slopes @ loading(t)

        path.append(solve_ivp(velocity, (begin, end), path[-1], rtol=1e-11, atol=1e-12).y[:, -1])
    return np.array(path)


def euler_recursion(drift, loading, times, normals):
    path = [np.full(normals.shape[1], START)]
    for t, dt, normal in zip(times[:-1], np.diff(times), normals, strict=True):
        m = path[-1]
        path.append(m + dt * drift(t, m) + np.sqrt(dt) * np.sum(normal * loading(t, m), axis=1))
    return np.array(path)


def optimal_drift(t, m):
    return -m / (1 + HORIZON - t)


@pytest.mark.parametrize(("kind", "order"), [(LinearFeedback, 1), (Interpolated, 2)])
def test_with_zero_noise_each_scheme_approaches_the_ode_at_its_order(kind, order):
    times = np.linspace(0, HORIZON, 11)
    ode = solve_ivp(nonlinear_drift, (0, HORIZON), [START], t_eval=times, rtol=1e-12, atol=1e-12)
    counts = [40, 80, 160]
    paths = [means_of(nonlinear(kind, n), np.zeros([n, 1, 2]), ZEROS, times=times) for n in counts]
    errors = np.abs(np.array(paths) - ode.y.T).max(axis=(1, 2))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("players", [0, 2])
@pytest.mark.parametrize(
    ("noise", "loading"),
    [
        ("0.3 * dB - 0.4 * dW + 0.2 * dV", lambda t, m: [-0.4, 0.2]),
        ("t * dW + cos(E[x]) * dV", lambda t, m: np.column_stack([t + 0 * m, np.cos(m)])),
        ("0.3 * x * dB - 0.4 * dV", lambda t, m: [0, -0.4]),
    ],
)
def test_euler_steps_follow_the_recursion_on_the_games_own_noises(noise, loading, players):
    feedback = nonlinear(LinearFeedback, 10, noise)
    normals = normals_for(feedback)
    expected = euler_recursion(nonlinear_drift, loading, feedback.problem.times, normals)
    np.testing.assert_allclose(means_of(feedback, normals, players=players), expected, atol=1e-12)


def test_the_midpoint_rule_follows_the_given_increments():
    feedback = nonlinear(Interpolated, 100)
    normals = normals_for(feedback)
    expected = forced_ode(nonlinear_drift, lambda t: [-0.4, 0.2], feedback.problem.times, normals)
    np.testing.assert_allclose(means_of(feedback, normals, ZEROS), expected, atol=1e-3)
    bridged = means_of(feedback, normals)
    assert 1e-3 < np.abs(bridged - expected).max() < 0.03


# In these games a factor z has the jumps or the regimes, so that x is moved by W and V alone.
JUMPS = {"factors": ["z"], "common_jumps": {"J": 2}, "dynamics": {"dz": "-z * dt + dJ"}}
REGIMES = {
    "factors": ["z"],
    "regimes": {"names": ["a", "b"], "rates": [[-1, 1], [2, -2]], "parameters": {"k": [0, 1]}},
    "dynamics": {"dz": "k * dt"},
}
AFFINE_GAMES = {
    "continuum": ({}, 0),
    "few players": ({"players": 3}, 0),
    "all of few players": ({"players": 3}, 3),
    "jumps": (JUMPS, 0),
    "jumps, with players": (JUMPS, 2),
    "regimes": (REGIMES, 0),
}
VARYING = "(t - 0.4) * dW + 0.2 * dV"


@pytest.mark.parametrize("name", AFFINE_GAMES)
def test_an_exact_feedback_on_steps_follows_the_recursion(name):
    keys, players = AFFINE_GAMES[name]
    feedback = exact(VARYING, False, **keys)
    normals, times = normals_for(feedback), feedback.problem.times
    expected = euler_recursion(optimal_drift, lambda t, m: [t - 0.4, 0.2], times, normals)
    np.testing.assert_allclose(means_of(feedback, normals, players=players), expected, atol=1e-12)


@pytest.mark.parametrize("name", AFFINE_GAMES)
def test_an_exact_feedback_in_continuous_time_follows_the_given_increments(name):
    keys, players = AFFINE_GAMES[name]
    feedback = exact(VARYING, True, **keys)
    normals, times = normals_for(feedback), feedback.problem.times
    expected = forced_ode(optimal_drift, lambda t: [t - 0.4, 0.2], times, normals)
    # Many given increments lie between these few times.
    rows = [len(times) - 1, 0, len(times) // 3]
    means = means_of(feedback, normals, players=players, times=times[rows])
    np.testing.assert_allclose(means, expected[rows], atol=0.04)


@pytest.mark.parametrize("scale", [0, 1])
def test_the_exact_transition_has_the_forced_ode_as_its_conditional_mean(scale):
    feedback = exact(VARYING, True)
    normals, times = scale * normals_for(feedback), feedback.problem.times
    expected = forced_ode(optimal_drift, lambda t: [t - 0.4, 0.2], times, normals)
    np.testing.assert_allclose(means_of(feedback, normals, ZEROS), expected, atol=1e-8)


def test_an_infinite_horizon_follows_the_given_increments():
    keys = {"horizon": "infinite", "running_cost": "u^2 / 2 + 2 * x^2", "terminal_cost": 0}
    problem = problem_of({"game": game_with("0.2 * dV", **keys)})
    feedback = solution_until(solve_exactly(problem, True)[0], 3)
    normals, times = normals_for(feedback), feedback.problem.times
    expected = forced_ode(lambda t, m: -2 * m, lambda t: [0, 0.2], times, normals)
    np.testing.assert_allclose(means_of(feedback, normals, ZEROS), expected, atol=1e-8)


def test_between_the_given_steps_the_exact_transition_is_a_brownian_bridge():
    feedback = exact("0.5 * dW", True)
    dt = feedback.problem.dt
    normals = np.zeros([feedback.problem.steps, 4000, 2])
    (means,) = means_of(feedback, normals, times=np.array([dt / 4]))
    assert means.var() == pytest.approx(0.5**2 * dt * 0.25 * 0.75, rel=0.08)


@pytest.mark.parametrize("keys", [{}, JUMPS])
def test_noise_in_proportion_to_the_mean_gives_a_geometric_brownian_motion(keys):
    feedback = exact("0.3 * E[x] * dV", True, **keys)
    normals, times = normals_for(feedback), feedback.problem.times[1:, None]
    motions = np.sqrt(feedback.problem.dt) * normals[..., 1].cumsum(axis=0)
    decay = (1 + HORIZON - times) / (1 + HORIZON)
    expected = START * decay * np.exp(0.3 * motions - 0.3**2 * times / 2)
    np.testing.assert_allclose(means_of(feedback, normals)[1:], expected, rtol=0.03)


@pytest.mark.parametrize("shape", [[9, 1, 2], [11, 1, 2], [10, 1, 1], [10, 1, 3]])
def test_normals_must_cover_each_step_and_brownian_motion_and_no_jump(shape):
    with pytest.raises(InputError, match=r"must have the shape \[10, 1, 2\]"):
        means_of(exact(VARYING, False, **JUMPS), np.zeros(shape))


@pytest.mark.parametrize("start", [[1, 2], 1, [np.nan]])
def test_a_start_that_is_no_mean_is_refused(start):
    noise = Noise(np.random.default_rng(0), 1)
    with pytest.raises(InputError, match=r"^start = "):
        sample_population(nonlinear(LinearFeedback, 4), np.zeros(1), noise, start, [0])
