"""The published games, against closed forms and solves that have none of the package's code.

Each runs as shipped, so the affine ones are in continuous time.
"""

import numpy as np
import pytest
import yaml
from scipy.integrate import solve_bvp, solve_ivp
from scipy.linalg import solve_continuous_are, solve_discrete_are

import mfg_tf
from mfg_tf.config.reading import shipped_configs
from tests.support.games import converged
from tests.support.recursion import Recursion

STORAGE = np.array(
    [
        [-0.224755, 1.204222, 0.944206],
        [-0.347372, 0.828326, 0.805022],
        [-0.088635, 0.399914, 0.325261],
        [-0.117634, 0.0789, 0.159426],
    ]
)
"""From an independent solver at 48 steps: the charge, demand and intercept, at step 24."""


def solved_and_simulated(name):
    equilibrium = converged(name)
    assert equilibrium.summary["time_step_error"] == 0
    return equilibrium, equilibrium.simulate(200)


def gap(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def backward(slope, end, times):
    """The solution of y′ = slope(y) that has the value `end` at the last of `times`."""
    path = solve_ivp(
        lambda t, y: slope(y), times[[-1, 0]], end, t_eval=times[::-1], rtol=1e-11, atol=1e-13
    )
    return path.y[:, ::-1]


def test_a_bank_borrows_in_proportion_to_its_gap():
    equilibrium, paths = solved_and_simulated("interbank")
    a, q, e, c, private = 1, 1, 1.5, 1, 0.04 * 0.96
    eta, noise_cost = backward(
        lambda y: [2 * (a + q) * y[0] + y[0] ** 2 - (e - q**2), -private * y[0] / 2],
        [c, 0],
        paths.times,
    )
    found = [equilibrium.control(k, [[0.2]], [[0.7]]).item() for k in range(len(eta) - 1)]
    assert gap(found, (q + eta[:-1]) * 0.5) < 1e-7
    assert equilibrium.summary["cost"] == pytest.approx(eta[0] / 24 + noise_cost[0], rel=1e-7)


def test_crowding_traders_follow_the_closed_form():
    """2κ m″ + γ m′ − 2φ m = 0, with m(0) = 10 and κ m′(T) + A m(T) = 0."""
    _, paths = solved_and_simulated("trade_crowding")
    rates = np.roots([2 * 0.2, 0.4, -2 * 0.1])
    weights = np.linalg.solve([[1, 1], (0.2 * rates + 2.5) * np.exp(5 * rates)], [10, 0])
    modes = weights * np.exp(rates * paths.times[:, None])
    assert gap(paths["stock"][:, 0], modes.sum(axis=1)) < 1e-7
    assert gap(paths["price_trend"][:, 0], 0.4 * modes[:-1] @ rates) < 1e-7


def test_the_textbook_game_solves_its_two_riccati_equations():
    equilibrium, paths = solved_and_simulated("textbook")
    s, w = 0.5, 2.45
    own, mean = backward(
        lambda y: [y[0] ** 2 - 2 * y[0] - 2, y[1] ** 2 - 3 * y[1] - (2 - s)],
        [1 + w, 1 + w * (1 - s)],
        paths.times,
    )[:, :-1]
    assert gap(equilibrium.gain.ravel(), own) < 1e-7
    assert gap(paths["u"], -mean[:, None] * paths["x"][:-1]) < 1e-7


def test_the_discounted_game_settles_at_its_stationary_equilibrium():
    equilibrium, paths = solved_and_simulated("discounted")
    c1, c2, c3, c4, middle = 0.25, 1.5, 0.5, 0.6, len(paths.times) * 2 // 3
    assert paths["x"][middle] == pytest.approx(c3 * c4 / (c1 + c3 - c1 * c2), rel=0.003)
    assert equilibrium.gain[middle] == pytest.approx((np.sqrt(1 + 8 * (c1 + c3)) - 1) / 2, rel=1e-6)
    exact = solve_bvp(  # m″ − m′ = 2 (c1 + c3 − c1 c2) m − 2 c3 c4, with m(0) = m′(T) = 0.
        lambda t, y: [y[1], y[1] + 2 * (c1 + c3 - c1 * c2) * y[0] - 2 * c3 * c4],
        lambda start, end: [start[0], end[1]],
        np.linspace(0, 20, 100),
        np.zeros([2, 100]),
        tol=1e-7,
        max_nodes=10_000,
    )
    assert gap(paths["u"][:, 0], exact.sol(paths.times[:-1])[1]) < 1e-6


def test_the_price_clears_the_market():
    """With purchases equal to the supply, the mean player's optimality gives the price.

    The shipped price is only stiff, which leaves a gap of some thousandths.
    """
    _, paths = solved_and_simulated("price_formation")
    supply = np.sin(10 * paths.times[:-1])
    assert gap(paths["buy"][:, 0], supply) < 0.015
    assert gap(paths["price"][:, 0], -supply - 10 * (0.5 + (1 - np.cos(10)) / 10)) < 0.015
    assert paths["supply"].shape == (len(supply) + 1, 200)


@pytest.mark.slow
def test_storage_matches_an_independent_solver():
    equilibrium = mfg_tf.solve("storage", overrides={"time_steps": 48})
    assert gap(equilibrium.intercept(24, STORAGE[:, :2]), STORAGE[:, 2:]) < 0.015
    assert equilibrium.summary["cost"] == pytest.approx(0.20283, rel=0.01)
    assert equilibrium.summary["status"] == "converged"
    assert not equilibrium.gain[..., 1].any()


def test_a_flock_steers_by_the_stationary_riccati_gain_far_from_the_horizon():
    equilibrium = mfg_tf.solve("kinetic_flocking", overrides={"game.horizon": 15})
    hessian = solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], np.diag([0.25, 1]), [[1]])
    bird, flock = np.array([[1, 2, 3, 4.0]]), np.array([[5, -1, 0.5, 2]])
    exact = -hessian[1] @ (bird - flock).reshape(2, 2)
    assert gap(equilibrium.control(0, bird, flock), exact) < 1e-6
    paths = equilibrium.simulate(50)
    moved = paths.times[1] * (paths["v"][:-1] + paths["v"][1:]) / 2
    assert gap(np.diff(paths["x"], axis=0), moved) < 0.05
    assert paths["v"][-1].std(axis=0) == pytest.approx(0.2 * np.sqrt(15), rel=0.3)


def test_the_industry_follows_the_stable_root_of_its_euler_equation():
    """8 a[t] = β (price[t+1] + 8 · 0.9 a[t+1]), where m[t+1] = 0.9 m[t] + a[t]."""
    equilibrium, beta = solved_and_simulated("industry")[0], 0.96
    root = np.roots([7.2 * beta, -(8 + 6.48 * beta + 0.5 * beta), 7.2]).min()
    rest = 10 * beta / (0.8 * (1 - 0.9 * beta) + 0.5 * beta)
    means = equilibrium.moments(range(30))["capital", "mean"]
    assert gap(means, rest + (5 - rest) * root ** np.arange(30)) < 1e-10


def test_the_duopolists_each_answer_the_others_feedback():
    """On (own output, the rival's, 1), by iterating one firm's best reply."""
    equilibrium, root = solved_and_simulated("duopoly")[0], 0.96**0.5
    own, rival, level = 0.0, 0.0, 0.0
    for _ in range(60):
        A = np.array([[1, 0, 0], [rival, 1 + own, level], [0, 0, 1]])
        B, Q = np.eye(3, 1), np.array([[2, 1, -5], [1, 0, 0], [-5, 0, 0]])
        P = solve_discrete_are(root * A, root * B, Q, [[12]])
        own, rival, level = -0.96 * P[0] @ A / (12 + 0.96 * P[0, 0])
    assert gap(equilibrium.policy().loc["change"], [own - rival, 2 * rival, level]) < 1e-9


def test_the_large_trader_follows_the_dense_recursion():
    game = yaml.safe_load(shipped_configs()["large_trader"].read_text())["game"]
    for population in game["populations"].values():
        trend = "0.5 * (sale + E[trade])"
        population["running_cost"] = population["running_cost"].replace("price_trend", trend)
    coarse, fine = (Recursion(game).solve(steps)[0] for steps in (200, 400))
    found = solved_and_simulated("large_trader")[0].policy(0)
    assert gap(found, (2 * fine - coarse)[found.columns]) < 1e-3


def test_a_permit_costs_the_expected_marginal_penalty():
    """It is a martingale, and it sets the rate of abating for all the time that is left."""
    _, paths = solved_and_simulated("permit_market")
    left = 3 - paths.times[:-1, None]
    to_come = left + (paths["emissions"][:-1] - 1) * -np.expm1(-0.8 * left) / 0.8
    assert gap(paths["price"], (paths["shortfall"][:-1] + to_come) / (1 / 4 + left)) < 1e-7
    assert np.abs(paths["buy"]).max() < 1e-7


def test_mean_variance_investment_is_zhou_and_lis():
    """The stock held is (b − r) / σ² times the gap to a discounted target, and the frontier is
    Var = (E − bond)² / (exp(ρ T) − 1), with ρ the square of the Sharpe ratio."""
    equilibrium, (r, excess, sigma, aversion) = (
        solved_and_simulated("mean_variance")[0],
        (0.02, 0.06, 0.2, 3),
    )
    bond, gain, t = np.exp(5 * r), np.exp(5 * (excess / sigma) ** 2), np.array([0, 1, 4.5])
    means = equilibrium.moments(t)["wealth", "mean"].to_numpy()
    found = equilibrium.act({"t": t, "wealth": 0.7, "E[wealth]": means})["stock"]
    target = (bond + gain / aversion) * np.exp(-r * (5 - t))
    assert gap(found, excess / sigma**2 * (target - 0.7)) < 1e-8
    mean, std, spread = equilibrium.moments([5])["wealth"].iloc[0]
    assert (mean, std) == pytest.approx((bond + (gain - 1) / aversion, 0), rel=1e-8)
    assert spread**2 == pytest.approx((mean - bond) ** 2 / (gain - 1), rel=1e-7)
    assert equilibrium.summary["reward"] == pytest.approx(mean - aversion * spread**2 / 2)


def test_banks_borrow_against_crashes_by_a_riccati_equation_for_each_regime():
    """On their gap, and on the mean with its constant. A crash leaves 0.7 of each."""
    hazard, Q = np.array([0.05, 1]), np.array([[-0.3, 0.3], [0.8, -0.8]])

    def slope(values):
        P, S, s = values.reshape(3, 2)
        apart = P**2 + (1 + 0.51 * hazard) * P - 2 - Q @ P
        mean = S**2 + 0.51 * hazard * S - 1 - Q @ S
        return np.ravel(
            [apart, mean + 0.5 * S, S * s + (0.5 + 0.3 * hazard) * s + [1, 1.5] - Q @ s]
        )

    equilibrium = solved_and_simulated("crashes")[0]
    P, S, s = backward(slope, np.zeros(6), np.array([0.0, 10]))[:, 0].reshape(3, 2)
    found = [equilibrium.policy(0, regime=regime).loc["borrow"] for regime in ("calm", "storm")]
    assert gap(found, np.column_stack([-P, P - S, -s])) < 1e-7
