import numpy as np
import pytest

from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.reference import solve_grid
from tests.games import linear, linear_equilibrium


def test_linear_couplings_have_their_closed_form():
    solution, (_, a, b) = solve_grid(linear()), linear_equilibrium(10)
    means = np.linspace(-2, 2, 7)[:, None]
    for step in range(10):
        np.testing.assert_allclose(
            solution.intercept(step, means), a[step] * means + b[step], atol=1e-6
        )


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


def test_a_game_out_of_reach_is_refused():
    with pytest.raises(InputError, match="needs 1 or 2"):
        solve_grid("flocking")
    with pytest.raises(InputError, match="needs common noise"):
        solve_grid(read_config("selection", {"algorithm": 4}))
