"""Games that even time steps do not resolve: short pulses, singular terms and fast starts."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.verdict.step_choice import StepChoice

BOX = "where(abs(t - 0.3138) < 0.0005, 2000, 0)"
BELL = "2 * exp(-((t - 0.3138) / 1e-5)^2) / (1e-5 * sqrt(pi))"
WITH_MEAN = "2 * exp(-((t - 0.3138) / 4e-4)^2 - 1e-9 * E[x]^2) / (4e-4 * sqrt(pi))"


def pulsed(drift="0", noise="", cost="0", **game):
    """The tiny tanh makes the game nonlinear, and leaves its answer that of the affine one."""
    names = {"states": ["x"], "controls": ["u"], "initial": {"x": 1}}
    terms = {
        "dynamics": {"dx": f"(u + {drift}) * dt{noise}"},
        "running_cost": f"u^2 + (x - 1e-9 * tanh(E[x]))^2 + {cost}",
    }
    return {"game": names | terms | game, "report": False}


def cost_after_kick(size=2, when=0.3138):
    """Of ∫ u² + x² from x = 1, if x jumps by `size`. The cost to go is then tanh(1 − t) x²."""
    later, cosh, sinh = np.tanh(1 - when), np.cosh(when), np.sinh(when)
    # Before the kick x = cosh t + c sinh t, and its velocity then is −tanh(1 − t) (x + size).
    c = -(sinh + later * (cosh + size)) / (cosh + later * sinh)
    end = cosh + c * sinh
    return end * (sinh + c * cosh) - c + later * (end + size) ** 2


@pytest.mark.parametrize("pulse", [BOX, BELL, WITH_MEAN])
def test_a_short_pulse_in_the_drift_is_resolved(pulse):
    summary = mfg_tf.solve(pulsed(pulse)).summary
    assert (summary["status"], summary["caveats"]) == ("converged", [])
    assert summary["cost"] == pytest.approx(cost_after_kick(), rel=2e-3)


@pytest.mark.parametrize(
    "game",
    [
        pulsed(cost=BOX),
        pulsed(cost=f"{BOX} * x^2"),
        pulsed(cost=f"{BELL} * x"),
        pulsed(noise=f" + sqrt({BOX}) * dB", private_noises=["B"]),
        pulsed(
            running_cost="u^2 * where(abs(t - 0.3138) < 5e-4, 1e-3, 1) + (x - 1e-9 * tanh(E[x]))^2"
        ),
    ],
)
def test_a_short_pulse_in_any_other_term_gives_the_cost_of_the_exact_solver(game):
    affine = game["game"]["running_cost"].replace(" - 1e-9 * tanh(E[x])", "")
    exact = mfg_tf.solve(game, overrides={"game.running_cost": affine}).summary["cost"]
    assert abs(exact - np.tanh(1)) > 0.1  # That is the cost with no pulse.
    summary = mfg_tf.solve(game).summary
    assert (summary["status"], summary["cost"]) == ("converged", pytest.approx(exact, rel=2e-3))


@pytest.mark.slow
def test_a_learnt_game_resolves_a_pulse(tmp_path):
    game = pulsed(BOX, " + 0.2 * dW", common_noises=["W"])
    summary = mfg_tf.solve(game | {"iterations": 4}, tmp_path).summary
    exact = cost_after_kick() + 0.04 * np.log(np.cosh(1))
    assert (summary["status"], summary["cost"]) == ("converged", pytest.approx(exact, abs=0.015))
    means = mfg_tf.load(tmp_path).moments([0.313, 0.315])["x", "mean"]
    assert means.diff().iloc[1] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("pulse", [BOX, BELL, WITH_MEAN])
def test_the_error_of_steps_that_miss_a_pulse_shows_it(pulse, monkeypatch):
    given = mfg_tf.solve(pulsed(pulse) | {"time_steps": 50}).summary
    assert given["time_step_error"] == pytest.approx(1 - given["cost"] / cost_after_kick(), abs=0.4)
    assert any("between t = 0.3 and 0.32" in caveat for caveat in given["caveats"])
    monkeypatch.setattr(StepChoice, "choose", lambda *_: 53)
    assert mfg_tf.solve(pulsed(pulse)).summary["status"] == "not_converged"


@pytest.mark.slow
def test_a_singular_inflow_that_the_steps_miss_has_not_converged():
    """The inflow integrates to 1, so the cost is (1 + 1)² / 2."""
    game = pulsed("0.25 * (1 - t)^(-0.75)", running_cost="u^2", terminal_cost="x^2")
    with pytest.warns(UserWarning, match="solved on a grid"):
        summary = mfg_tf.solve(game).summary
    assert summary["status"] == "not_converged"
    assert summary["time_step_error"] == pytest.approx(1 - summary["cost"] / 2, rel=0.3)


def fast_start(horizon, start):
    dynamics = {"dx": "(u - 0.1 * x) * dt + 0.2 * x * dB"}
    names = {"states": ["x"], "controls": ["u"], "private_noises": ["B"], "initial": {"x": start}}
    game = {"horizon": horizon, "discount": 0.05, "running_reward": "x / E[x]^2 - u^2 / 2"}
    return {"game": names | game | {"dynamics": dynamics}, "report": False}


def fast_start_by_collocation(horizon, start):
    """The mean, the control and the reward so far, by SciPy."""

    def slopes(t, y):
        m, u, _ = y
        return [u - 0.1 * m, 0.15 * u - 1 / m**2, np.exp(-0.05 * t) * (1 / m - u**2 / 2)]

    times = np.append(0, np.geomspace(1e-5, horizon, 600))
    means = np.minimum((start**1.5 + 2 * times) ** (2 / 3), 4)
    guess = [means, np.sqrt(2 / means), 0 * times]
    found = solve_bvp(
        slopes, lambda a, b: [a[0] - start, b[1], a[2]], times, guess, tol=1e-6, max_nodes=10**4
    )
    assert found.success
    return found.sol


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "start"), [(300, 0.1), (300, 0.01), ("infinite", 0.1)])
def test_a_fast_start_on_a_long_horizon_is_resolved(horizon, start):
    equilibrium, exact = (
        mfg_tf.solve(fast_start(horizon, start)),
        fast_start_by_collocation(300, start),
    )
    first = equilibrium.act({"t": 0, "x": start, "E[x]": start})["u"].item()
    later = equilibrium.moments([1])["x", "mean"].item()
    assert equilibrium.summary["status"] == "converged"
    assert equilibrium.summary["reward"] == pytest.approx(exact(300)[2], rel=2e-3)
    assert [first, later] == pytest.approx([exact(0)[1], exact(1)[0]], rel=5e-3)


def test_uneven_steps_are_saved_and_named(tmp_path):
    solved = mfg_tf.solve(pulsed(BOX) | {"report": True}, tmp_path)
    loaded, times = mfg_tf.load(tmp_path), solved.times
    assert np.sum(np.abs(times - 0.3138) <= 0.0005) > 4 and len(times) == len(solved.gain) + 1
    assert json.loads((tmp_path / "run.json").read_text())["times"] == times.tolist()
    np.testing.assert_array_equal(loaded.simulate(1).times, times)
    np.testing.assert_array_equal(loaded.simulate(1).means, solved.simulate(1).means)
    again = mfg_tf.solve(
        read_config(tmp_path / "config.yaml"), tmp_path, overrides={"tolerance": 0.04}
    )
    assert again.summary["cost"] == pytest.approx(solved.summary["cost"], rel=1e-12)
    assert not solved.summary["warnings"] and (tmp_path / "report.html").exists()


def test_a_smooth_game_keeps_even_steps():
    times = mfg_tf.solve(pulsed("sin(3 * t)")).times
    np.testing.assert_allclose(np.diff(times), 1 / (len(times) - 1))


def test_a_grid_finds_its_steps_and_undoes_halving():
    grid = TimeGrid(np.array([0, 0.1, 0.1001, 1]))
    np.testing.assert_allclose(grid.halved().coarsened().times, grid.times)
    assert grid.steps_at(np.array([0, 0.0999, 0.1, 0.5, 1])).tolist() == [0, 0, 1, 2, 3]
    np.testing.assert_allclose(grid.positions(np.array([0.05, 0.10005])), [0.5, 1.5])
    np.testing.assert_allclose(grid.continued(2.5).times[-2:], [1.8999, 2.7998])


def without_spread(**game):
    """All players are at the mean, so no comparison of their controls sees the gain."""
    names = {"states": ["x"], "controls": ["u"], "dynamics": {"dx": "u * dt"}}
    return mfg_tf.solve({"game": names | {"running_cost": "u^2 / 2"} | game, "report": False})


def gains_at(solved, times):
    means = solved.moments(times)["x", "mean"].to_numpy()
    at, above = (solved.act({"t": times, "x": means + gap, "E[x]": means}) for gap in (0, 1))
    return (at - above).u.to_numpy()


@pytest.mark.parametrize("weight", [10, 100])
def test_the_gain_is_right_near_a_heavy_terminal_cost(weight):
    cost = f"{weight} * x^2 / 2 + x * tanh(E[x])"
    solved = without_spread(initial={"x": 1}, terminal_cost=cost)
    times = np.array([0, 0.85, 0.95, 0.99])
    assert gains_at(solved, times) == pytest.approx(weight / (1 + weight * (1 - times)), rel=0.01)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [("400", 20), ("1e3 / sqrt(pi) * exp(-((t - 0.37) * 1e3)^2)", 1 / 1.37)],
)
def test_the_gain_is_right_in_a_population_at_rest(weight, expected):
    solved = without_spread(running_cost=f"u^2 / 2 + {weight} * x^2 / 2 + x * E[x]^3")
    assert gains_at(solved, np.zeros(1)) == pytest.approx([expected], rel=0.002)


def with_fast_factor(rate):
    dynamics = {"dz": f"-{rate} * z * dt", "dx": "(u + z) * dt"}
    cost = "x^2 / 2 + x * tanh(E[x])"
    return without_spread(factors=["z"], initial={"z": 1}, dynamics=dynamics, terminal_cost=cost)


@pytest.mark.parametrize("rate", [30, 100])
def test_a_fast_decay_does_not_explode_on_the_chosen_steps(rate):
    solved, multiples = with_fast_factor(rate), np.array([0.5, 1, 3])
    assert solved.summary["status"] == "converged"
    decayed = solved.moments(multiples / rate)["z", "mean"].to_numpy()
    assert decayed == pytest.approx(np.exp(-multiples), rel=0.02)
    # The factor pushes x by 1 / rate in all. The mean then ends at a third of that.
    assert solved.summary["cost"] == pytest.approx(7 / 18 / rate**2, rel=1e-3)


@pytest.mark.slow
def test_a_decay_that_is_over_within_two_chosen_steps_has_not_converged():
    summary = with_fast_factor(1200).summary
    assert summary["status"] == "not_converged"
    assert any("decays at the rate 1.2e+03" in line for line in summary["advice"])


def test_a_decay_that_no_chosen_steps_can_follow_is_refused():
    with pytest.raises(mfg_tf.InputError, match=r"decays at the rate 1e\+04.*10,000 steps"):
        with_fast_factor(10_000)
