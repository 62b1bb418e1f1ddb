"""Nonlinear games for ever, against solvers that have none of the package's code."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp, trapezoid
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import brentq

import mfg_tf
from mfg_tf.euler.walks import TailSampler, draw_increments
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.terms import Policy
from mfg_tf.runs.inspection import inspect_run
from mfg_tf.runs.loading import load_run
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import infinite_game, problem_of


def gap(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def bent(noise, **game):
    """The mean's costate has the source 2 m + sin 2m − 1, and its control is −λ."""
    return infinite_game(
        **{"discount": 0.5, "initial": {"x": -1}, "common_noises": ["W"]} | game,
        dynamics={"dx": f"u * dt + {noise} * dW"},
        running_cost="u^2 / 2 + x^2 + x * (sin(2 * E[x]) - 1)",
    )


def source(m, objective="nash"):
    return 2 * m + np.sin(2 * m) - 1 + (objective == "social") * 2 * m * np.cos(2 * m)


def rate(m, a):
    return a**2 / 2 + m**2 + m * (np.sin(2 * m) - 1)


@pytest.mark.parametrize(("objective", "rho"), [("nash", 0.5), ("nash", 0), ("social", 0.5)])
def test_with_no_common_noise_the_path_is_the_stable_manifold(objective, rho):
    rest, times = brentq(source, 0, 0.5, (objective,)), np.linspace(0, 30, 6001)
    m, costate = solve_bvp(
        lambda t, y: [-y[1], rho * y[1] - source(y[0], objective)],
        lambda start, end: [start[0] + 1, end[0] - rest],
        times,
        np.zeros([2, len(times)]),
        tol=1e-7,
    ).sol(times)
    found = mfg_tf.solve(bent(0, objective=objective, discount=rho))
    assert (found.summary["status"], found.summary["caveats"]) == ("converged", [])
    assert gap(found.moments(times[::50])["x", "mean"], m[::50]) < 1e-3
    assert found.steady_state().at["x", "mean"] == pytest.approx(rest, rel=1e-3)
    cost = trapezoid(np.exp(-rho * times) * rate(m, costate), times) if rho else rate(rest, 0)
    assert found.summary["cost"] == pytest.approx(cost, rel=2e-3)


def test_the_path_goes_to_the_steady_state_on_its_own_side():
    rest = brentq(lambda m: m - np.tanh(2 * m), 0.5, 1)
    for side in (1, -1):
        game = {"dynamics": {"dx": "u * dt"}, "running_cost": "u^2 + (x - tanh(2 * E[x]))^2"}
        found = mfg_tf.solve(infinite_game(**game, initial={"x": side * 0.3}))
        assert found.steady_state().at["x", "mean"] == pytest.approx(side * rest, rel=1e-4)
        assert found.summary["determinacy"] == "unknown"


def test_a_nonlinear_game_with_no_stable_path_is_refused_with_its_roots():
    cost = "u^2 / 2 + x^2 / 2 - 1.5 * x * E[x] + 0.01 * x * tanh(E[x])"
    with pytest.raises(mfg_tf.InputError, match=r"linearised .* no path is stable: its roots"):
        mfg_tf.solve(infinite_game(dynamics={"dx": "(u + 2 * E[x]) * dt"}, running_cost=cost))


def stationary_costate(objective, rho=0.5, noise=0.8):
    """ρ λ = source − λ λ′ + ½ ε² λ″, on a range that the mean never leaves."""
    points = np.linspace(-5, 5, 400)

    def slopes(m, y):
        return [y[1], (rho * y[0] - source(m, objective) + y[0] * y[1]) * 2 / noise**2]

    guess = np.stack([1.2 * points, 1.2 + 0 * points])
    found = solve_bvp(
        slopes, lambda a, b: [a[0] + 6, b[0] - 6], points, guess, tol=1e-6, max_nodes=10**5
    )
    assert found.success
    return lambda m: found.sol(m)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "rho"), [("nash", 0.5), ("social", 0)])
def test_a_stationary_intercept_is_learnt_in_continuous_time(objective, rho, tmp_path):
    costate = stationary_costate(objective, rho)
    mfg_tf.solve(bent(0.8, objective=objective, discount=rho) | {"report": False}, tmp_path)
    found = mfg_tf.load(tmp_path)
    assert found.summary["status"] == "converged"
    means = found.simulate(200, until=8)["x"][::10].ravel()
    error = gap(found.act({"x": means, "E[x]": means})["u"], -costate(means))
    assert error < 0.015
    assert np.array_equal(found.intercept(0, means), found.intercept(len(found.gain) - 1, means))

    points = np.linspace(-4, 4, 2001)  # The stationary density is exp(−2 ∫ λ / ε²).
    density = np.exp(-2 * (np.cumsum(costate(points)) - costate(points) / 2) * 0.004 / 0.64)
    density /= density.sum()
    centre, steady = density @ points, found.steady_state()
    assert steady.at["x", "mean"] == pytest.approx(centre, abs=0.02)
    assert steady.at["x", "std"] == pytest.approx(
        np.sqrt(density @ (points - centre) ** 2), rel=0.03
    )
    if not rho:
        cost, stderr = found.summary["cost"], found.summary["cost_stderr"]
        assert cost == pytest.approx(
            density @ rate(points, costate(points)), abs=4 * stderr + 0.004
        )


@pytest.mark.parametrize("fault", [lambda m: 0.05 + 0 * m, lambda m: 0.1 * np.sin(3 * m)])
def test_the_verdict_measures_a_spoilt_stationary_answer(fault):
    problem, costate = problem_of(bent(0.8)), stationary_costate("nash")
    gain = problem.truncation.linear.gain

    def judged(share):
        policy = Policy(
            gain, lambda _, m: costate(m[:, 0])[:, None] - gain[0] * m + share * fault(m)
        )
        return verdict_on(solution := LinearFeedback(problem, policy, {}), 0), solution

    verdict, solution = judged(1)
    means, controls = solution.sample(
        problem.times[problem.head // 2 : problem.head], np.random.default_rng(0), 500
    )
    assert verdict.control_error == pytest.approx(gap(controls + fault(means), controls), rel=0.4)
    assert judged(0)[0].control_error < verdict.control_error / 2


def test_a_feedback_that_lets_the_mean_run_away_is_objected_to():
    problem = problem_of(bent(0.8))
    gain = problem.truncation.linear.gain
    verdict = verdict_on(
        LinearFeedback(problem, Policy(gain, lambda _, m: -(gain[0] + 0.6) * m), {}), 0
    )
    assert "does not stabilise" in verdict.objections[0]


def test_the_tails_are_reached_all_along_a_window():
    problem = problem_of(bent(0.8))
    plain = draw_increments(problem, np.random.default_rng(0), 40_000)
    increments, weights = TailSampler().reach(problem, plain)
    length = problem.head // 4
    ends = increments[2 * length : 3 * length, :, 0].sum(axis=0) / np.sqrt(length * problem.dt)
    assert np.mean(ends > 3) > 4 * 0.00135
    assert np.mean(weights * (ends > 3)) == pytest.approx(0.00135, rel=0.2)


def commodity_purchases():
    """By time iteration on E λ′, where λ = 0.3 (stock − 1) + 0.95² E λ′."""
    stocks, harvests = np.linspace(-4, 6, 61), np.linspace(-3, 3, 49)
    m, z = np.meshgrid(stocks, harvests, indexing="ij")
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    costate = 0.3 * (m - 1)
    for _ in range(60):
        spline = RectBivariateSpline(stocks, harvests, costate)
        later = sum(
            w * spline.ev(m, 0.5 * z + 0.4 * e)
            for e, w in zip(nodes, weights / weights.sum(), strict=True)
        )
        expected, low, high = RectBivariateSpline(stocks, harvests, later), m * 0 - 6, m * 0 + 6
        for _ in range(24):
            buy = (low + high) / 2
            ahead = expected.ev(0.95 * m + buy, z)
            is_over = np.exp(1.5 * (buy - z)) + 0.2 * buy + 0.95 * ahead > 0
            low, high = np.where(is_over, low, buy), np.where(is_over, buy, high)
        costate = 0.3 * (m - 1) + 0.95**2 * ahead
    return RectBivariateSpline(stocks, harvests, buy).ev


@pytest.mark.slow
def test_the_commodity_game_matches_time_iteration(tmp_path):
    found, exact = mfg_tf.solve("commodity", tmp_path), commodity_purchases()
    paths = found.simulate(300, until=20)
    assert found.summary["status"] == "converged"
    assert gap(paths["buy"], exact(paths["stock"][:-1], paths["harvest"][:-1])) < 0.015

    def means(impulse):
        noise = np.random.default_rng(0).normal(size=[6, 20_000]) + impulse * np.eye(6, 1)
        stock, harvest, rows = np.full(20_000, 0.25), np.zeros(20_000), []
        for e in noise:
            rows.append(np.exp(1.5 * ((buy := exact(stock, harvest)) - harvest)).mean())
            stock, harvest = 0.95 * stock + buy, 0.5 * harvest + 0.4 * e
        return np.array(rows)

    assert gap(found.impulse_response("weather", range(6))["price"], means(1) - means(0)) < 0.03

    rest = brentq(lambda m: exact(m, 0) - 0.05 * m, -2, 3)
    assert found.summary["linearisation_gap"] > 0.1
    assert abs(found.steady_state().at["stock", "mean"] - rest) < 0.2
    page = (tmp_path / "report.html").read_text()
    assert "linearised policy" in page and 'alt="Learnt and linearised"' in page


@pytest.mark.slow
@pytest.mark.parametrize("horizon", ["infinite", 1])
def test_a_learnt_run_in_continuous_time_is_continued_evaluated_and_exported(horizon, tmp_path):
    import tensorflow as tf

    config, folder = bent(0.8, horizon=horizon, discount=2) | {"report": False}, tmp_path / "run"
    mfg_tf.solve(config | {"iterations": 4}, folder)
    found = mfg_tf.solve(config | {"iterations": 12}, folder)
    assert (found.summary["iterations"], found.summary["continuous_time"]) == (12, True)
    figures = inspect_run(load_run(folder, trusted=False), tmp_path / "out", 1, [200], 10, 0)
    for entry in (figures, *figures["finite_populations"]):
        assert entry["cost"] == pytest.approx(
            found.summary["cost"], abs=4 * entry["cost_stderr"] + 0.02
        )
    found.export(tmp_path / "model")
    served = tf.saved_model.load(tmp_path / "model").intercept(3, [[0.5]])
    assert served.numpy() == pytest.approx(found.intercept(3, 0.5), rel=1e-5)
    again = mfg_tf.solve(config | {"iterations": 1, "start_from": found})
    # On the short horizon the mean is still near −1 at this step, and nothing is learnt at 0.5.
    mean, gap = (0.5, 0.05) if horizon == "infinite" else (-0.5, 0.02)
    assert again.intercept(3, mean) == pytest.approx(found.intercept(3, mean), abs=gap)


def test_the_price_of_anarchy_for_ever():
    result = mfg_tf.price_of_anarchy(bent(0, discount=0))
    nash, social = (
        rate(brentq(source, 0, 0.5, (objective,)), 0) for objective in ("nash", "social")
    )
    assert result.difference == pytest.approx(nash - social, rel=0.01)


@pytest.mark.slow
def test_a_path_that_outlasts_the_longest_window_has_not_converged():
    game = {
        "factors": ["z"],
        "initial": {"z": 2},
        "running_cost": "u^2 + (x - tanh(z + E[x] / 2))^2",
    }

    def solved(persistence):
        dynamics = {"x'": "x + u", "z'": f"{persistence} * z"}
        return mfg_tf.solve(
            infinite_game(**game, dynamics=dynamics, discount=0, discount_factor=0.9)
        ).summary

    slow, unit = solved(0.9999), solved(1)
    assert slow["status"] == "not_converged" and "has not settled" in slow["advice"][0]
    assert unit["status"] == "converged" and not unit["caveats"]
