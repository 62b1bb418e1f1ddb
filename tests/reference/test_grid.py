import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.reference import solve_grid
from tests.support.games import equations, linear, linear_equilibrium

CONGESTION = np.array(
    [[0.666865, -0.473357], [-0.197876, -0.646561], [-0.425944, -0.720786], [-0.376866, -0.705337]]
)
"""Some means at step 20, each with its intercept."""


def test_linear_couplings_have_their_closed_form():
    solution, (_, a, b) = solve_grid(linear()), linear_equilibrium(10)
    means = np.linspace(-2, 2, 7)[:, None]
    for step in range(10):
        np.testing.assert_allclose(
            solution.intercept(step, means), a[step] * means + b[step], atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("benchmarks/general_2d", 2.2348491636835255),
        ("selection", 0.31996130545990165),
        ("benchmarks/systemic_risk_stiff", 3.0468751041996383),
    ],
)
def test_costs_match_an_independent_solver(name, cost):
    assert solve_grid(name).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
def test_the_terminal_law_tends_to_the_continuous_one_at_first_order():
    epsilon, y = 0.8, np.linspace(-4.5, 4.5, 1201)
    exact = np.exp(-(y**2 + np.sin(3 * y) / 3) / epsilon**2)

    def distance(steps):
        game = linear(
            steps, epsilon=epsilon, terminal_cost={"state": 1, "mean_field": "cos(3 * m)"}
        )
        solution, law = solve_grid(game), 1.0 * (np.abs(y) < 1e-9)
        for step in range(steps):
            ahead = (
                y
                - (solution.gain[step, 0, 0] * y + solution.intercept(step, y[:, None])[:, 0])
                / steps
            )
            law = np.exp(-((y[:, None] - ahead) ** 2) * steps / (2 * epsilon**2)) @ law
            law /= law.sum()
        return np.abs(law - exact / exact.sum()).sum()

    distances = np.array([distance(steps) for steps in (20, 40, 80)])
    np.testing.assert_allclose(np.log2(distances[:-1] / distances[1:]), 1, atol=0.1)
    assert distances[-1] < 0.02


@pytest.mark.parametrize(
    "noise",
    ["0.4 * dW", "0", "0.3 * dW - 0.2 * dV", "(0.3 + 0.1 * t * tanh(E[x])) * dV"],
    ids=["of rank one", "flat", "correlated", "varying"],
)
def test_any_noise_and_a_strong_mean_control_give_the_affine_answer(noise):
    """The affine solver samples no noise and has no grid."""
    config = equations(
        4,
        factors=["p"],
        common_noises=["W", "V"],
        initial={"p": 2},
        dynamics={"dx": "(u + p) * dt + dB + 0.5 * dW", "dp": f"{noise}"},
        running_cost="u^2 / 2 + 30 * E[u] * u + (x - p)^2",
    )
    solution, exact = solve_grid(config, points=48), mfg_tf.solve(config)
    means = solution.sample_means(50)[2]
    np.testing.assert_allclose(solution.intercept(2, means), exact.intercept(2, means), atol=1e-5)
    assert solution.cost == pytest.approx(exact.summary["cost"], rel=1e-4)


def test_congestion_in_the_controls_matches_an_independent_solver():
    found = solve_grid("benchmarks/congestion").intercept(20, CONGESTION[:, :1])
    np.testing.assert_allclose(found, CONGESTION[:, 1:], atol=1e-5)


def test_a_game_out_of_reach_is_refused():
    with pytest.raises(InputError, match="needs 1 or 2"):
        solve_grid("flocking")
    with pytest.raises(InputError, match="needs common noise"):
        solve_grid(read_config("selection", {"algorithm": 4}))
