"""Long-run limits of nonlinear games: far starts, slow escapes, and switches between basins."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_bvp, trapezoid
from scipy.optimize import brentq

import mfg_tf
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.methods.linear_solution import LinearSolution
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.tables import steady_state
from mfg_tf.verdict.judging import verdict_on
from tests.support.games import infinite_game, problem_of


def industry(start):
    """Firms sell their capital's output at a price that has a pole just below 0."""
    return infinite_game(
        discount=0.05,
        initial={"x": start},
        dynamics={"dx": "(u - 0.2 * x) * dt"},
        running_reward="x * (1 / (E[x] + 0.001) - 0.02) - u^2 / 2",
    )


@pytest.mark.parametrize("start", [1, 17, 20, 30, 40, 1000])
def test_a_far_start_comes_all_the_way_to_the_steady_state(start):
    def price(capital):
        return 1 / (capital + 0.001) - 0.02

    rest, times = brentq(lambda k: price(k) - 0.25 * 0.2 * k, 1, 10), np.linspace(0, 120, 2401)
    guess = np.stack([rest + (start - rest) * np.exp(-0.2 * times), 0.2 * rest + 0 * times])
    capital, invest = solve_bvp(
        lambda t, y: [y[1] - 0.2 * y[0], 0.25 * y[1] - price(y[0])],
        lambda first, last: [first[0] - start, last[0] - rest],
        times,
        guess,
        tol=1e-6,
    ).sol(times)
    reward = trapezoid(np.exp(-0.05 * times) * (capital * price(capital) - invest**2 / 2), times)
    reward += np.exp(-6) / 0.05 * (rest * price(rest) - (0.2 * rest) ** 2 / 2)

    found = mfg_tf.solve(industry(start))
    assert (found.summary["status"], found.summary["caveats"]) == ("converged", [])
    assert found.steady_state().at["x", "mean"] == pytest.approx(rest, rel=1e-6)
    np.testing.assert_allclose(found.moments(times[::100])["x", "mean"], capital[::100], rtol=0.01)
    assert found.summary["reward"] == pytest.approx(reward, rel=0.01)


def test_a_path_that_never_comes_to_rest_has_no_steady_state():
    found = mfg_tf.solve(
        infinite_game(
            discount=0,
            discount_factor=0.9,
            factors=["c", "s"],
            initial={"c": 1},
            dynamics={"x'": "x + u", "c'": "0.8 * c - 0.6 * s", "s'": "0.6 * c + 0.8 * s"},
            running_cost="u^2 + (x - exp(c) - tanh(E[x]) / 2)^2",
        )
    )
    assert found.summary["status"] == "not_converged"
    assert "has not settled" in found.summary["advice"][0]
    with pytest.raises(mfg_tf.InputError, match="has not come to rest"):
        found.steady_state()


class Wells(NamedTuple):
    """x′ = 0.8 x + u + lift + step (1 + tanh(steepness (E[x] − edge))) / 2, plus the noises."""

    start: float
    lift: float
    step: float
    steepness: float
    edge: float
    private: float
    common: float
    effort: float
    weight: float
    target: float
    patience: float = 1.0

    @property
    def config(self):
        push = f"{self.step} * (1 + tanh({self.steepness} * (E[x] - {self.edge}))) / 2"
        noise = f"{self.private} * B + {self.common} * W"
        game = {
            "horizon": "infinite",
            "states": ["x"],
            "controls": ["u"],
            "private_noises": ["B"],
            "common_noises": ["W"],
            "initial": {"x": self.start},
            "dynamics": {"x'": f"0.8 * x + u + {self.lift} + {push} + {noise}"},
            "running_cost": f"{self.effort} * u^2 + {self.weight} * (x - {self.target})^2",
        }
        discount = {"discount_factor": self.patience} if self.patience < 1 else {}
        return {"game": game | discount, "report": False}

    def on_grid(self):
        """The means, their controls and their transition matrix, by iterating on the costate."""
        means, controls = np.linspace(-4, 7, 551), np.zeros(551)
        push = self.lift + self.step * (1 + np.tanh(self.steepness * (means - self.edge))) / 2
        for _ in range(40):
            ahead = 0.8 * means + controls + push
            moves = np.exp(-(((means - ahead[:, None]) / self.common) ** 2) / 2)
            moves /= moves.sum(axis=1, keepdims=True)
            costates = np.linalg.solve(
                np.eye(551) - 0.8 * self.patience * moves, 2 * self.weight * (means - self.target)
            )
            controls += (-self.patience * moves @ costates / (2 * self.effort) - controls) / 2
        return means, controls, moves

    def limits(self):
        """The long-run mean and deviation of the mean, and the average running cost."""
        means, controls, moves = self.on_grid()
        law = np.linalg.matrix_power(moves, 2**20)[275]
        law /= law.sum()
        value = self.weight
        for _ in range(500):  # A player's own Riccati equation.
            gain = 0.8 * self.patience * value / (self.effort + self.patience * value)
            value = self.weight + self.effort * gain**2 + self.patience * value * (0.8 - gain) ** 2
        spread = self.private**2 / (1 - (0.8 - gain) ** 2)
        rates = self.effort * controls**2 + self.weight * (means - self.target) ** 2
        cost = law @ rates + (self.weight + self.effort * gain**2) * spread
        return law @ means, np.sqrt(law @ (means - law @ means) ** 2), cost

    def played(self, fault=lambda means: 0 * means):
        """The grid's feedback as a solution, with a `fault` added to its intercept."""
        problem, (means, controls, _) = problem_of(self.config), self.on_grid()
        gain = problem.truncation.linear.gain

        def intercept(_, points):
            return fault(points) - np.interp(points, means, controls) - gain[0] * points

        return LinearFeedback(problem, Policy(gain, intercept), {})


WASHED_OUT = Wells(0, 0, 0.8, 4, 1.7, 0.05, 0.17, 8, 0.1, 4)
SLOW_ESCAPE = Wells(0, 0, 0.8, 4, 1.7, 0.05, 0.22, 14, 0.1, 4)
TWO_BASINS = Wells(1, -0.4, 0.6, 6, 0, 0.02, 0.2, 10, 0.3, 1, patience=0.95)


@pytest.mark.slow
@pytest.mark.parametrize("game", [WASHED_OUT, SLOW_ESCAPE], ids=["washed out", "slow escape"])
def test_the_average_cost_is_that_of_the_basin_in_which_the_population_ends(game):
    mean, deviation, cost = game.limits()
    found = mfg_tf.solve(game.config)
    assert found.summary["status"] == "converged"
    assert found.summary["cost"] == pytest.approx(cost, rel=0.02)
    steady = found.steady_state().loc["x"]
    assert steady["mean"] == pytest.approx(mean, abs=0.02)
    assert steady["std"] == pytest.approx(deviation, rel=0.04)


@pytest.mark.slow
def test_the_steady_state_counts_a_basin_that_is_seldom_entered(tmp_path):
    mean, deviation, _ = TWO_BASINS.limits()
    assert mfg_tf.solve(TWO_BASINS.config, tmp_path).summary["status"] == "converged"
    steady = mfg_tf.load(tmp_path).steady_state().loc["x"]
    assert steady["mean"] == pytest.approx(mean, abs=0.06)
    assert steady["std"] == pytest.approx(deviation, rel=0.05)


def test_basins_that_the_noise_does_not_mix_have_no_known_average():
    solution = TWO_BASINS._replace(common=0.04, patience=1, effort=30).played()
    verdict = verdict_on(solution, 0, tolerance=0.05)
    assert np.isnan(verdict.cost.value)
    assert len(verdict.objections) == 1 and "too rarely" in verdict.objections[0]
    with pytest.raises(mfg_tf.InputError, match=r"stable steady states near .* too rarely"):
        steady_state(LinearSolution(solution))


@pytest.mark.slow
def test_a_feedback_that_is_wrong_in_the_other_basin_gives_no_steady_state():
    solution = TWO_BASINS.played(fault=lambda means: -0.05 * (means < -0.5))
    with pytest.raises(mfg_tf.InputError, match="where the control's error is"):
        steady_state(LinearSolution(solution))


@pytest.mark.parametrize(("motion", "basins"), [("z", 2), ("z + 0.1 * W", 1)])
def test_basins_are_found_beside_a_constant_factor_but_not_a_random_walk(motion, basins):
    config = TWO_BASINS.config
    config["game"] |= {"factors": ["z"], "initial": {"x": 1, "z": 1}}
    config["game"]["dynamics"]["z'"] = motion
    config["game"]["running_cost"] = "10 * u^2 + 0.3 * (x - z)^2"
    steady_states = np.atleast_2d(problem_of(config).form.settles_near)
    assert len(steady_states) == basins

    def drift(mean):
        """With no noise, the costate of a mean at rest is 0.6 (m − 1) / (1 − 0.8 β)."""
        bought = -0.95 * 0.6 * (mean - 1) / (1 - 0.8 * 0.95) / 20
        return -0.2 * mean + bought - 0.4 + 0.3 * (1 + np.tanh(6 * mean))

    for other in steady_states[1:]:
        np.testing.assert_allclose(other, [brentq(drift, -2, -0.5), 1], rtol=0.01)
