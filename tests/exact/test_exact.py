"""Affine games in continuous time, against closed forms and SciPy's integrators."""

import json
import pickle
import shutil
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfg_tf
from mfg_tf.base.records import Estimate
from mfg_tf.config.reading import read_config
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.law import Law
from mfg_tf.exact.probing import mark_if_affine
from mfg_tf.lowering.games import lower
from mfg_tf.reference import solve_grid
from mfg_tf.runs.folder import RunFolder
from mfg_tf.verdict.affine.judging import judge_exactly
from mfg_tf.verdict.judging import play_with_finite_population, verdict_on
from tests.support.games import SPARE_PARAMETERS, converged, equations, run, tracking

TIMES = np.linspace(0, 1, 7)
POLE = {"horizon": 2, "running_cost": "u^2 / 2 + x^2 / 2 - 2 * x * E[x]", "terminal_cost": 0}
QUIET = {"dynamics": {"dx": "u * dt + dB"}, "initial": {"x": 1}}


def game(steps=None, **keys):
    return equations(steps, **{"initial": {"x": 1}} | keys) | {"report": False}


def solved_exactly(steps=None, **keys):
    equilibrium = converged(game(steps, **keys))
    assert equilibrium.summary["residual"] < 1e-6
    return equilibrium


def laws(equilibrium, times=TIMES):
    return np.array([equilibrium.policy(t).loc["u"] for t in times])


def follower(target, kinks=(), weight=lambda t: 1):
    """The law at `TIMES`, for the cost ½ weight u² + ½ (x − ½ E[x] − target)²."""

    def rates(t, y):
        own, slope, level = y
        return np.array([own**2, slope**2, slope * level]) / weight(t) - [1, 0.5, -target(t)]

    found, values = {}, np.zeros(3)
    for start, end in pairwise(sorted({*TIMES, *kinks}, reverse=True)):
        found[start] = values / weight(start)
        inside = lambda t, y, a=start, b=end: rates(np.clip(t, b + 1e-13, a - 1e-13), y)  # noqa: E731
        values = solve_ivp(inside, [start, end], values, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    own, slope, level = np.array([found.get(t, values / weight(0)) for t in TIMES]).T
    return np.stack([-own, own - slope, -level], axis=1)


KNOTS = np.linspace(0, 1, 41) ** 1.3
LEVELS = np.random.default_rng(0).standard_normal(41)
TARGETS = {
    "sin(40 * t)": (lambda t: np.sin(40 * t), ()),
    "interp(t, knots, levels)": (lambda t: np.interp(t, KNOTS, LEVELS), KNOTS),
    "floor(7.5 * t) - max(t, 0.3)": (
        lambda t: 7.5 * t // 1 - max(t, 0.3),
        [0.3, *np.arange(8) / 7.5],
    ),
    "1e5 * (abs(t - 0.41) < 1e-6)": (lambda t: 1e5 * (abs(t - 0.41) < 1e-6), (0.409999, 0.410001)),
    "99 * exp(-((t - 0.41) / 0.002)^2)": (
        lambda t: 99 * np.exp(-(((t - 0.41) / 0.002) ** 2)),
        (0.4, 0.42),
    ),
    "1e5 * exp(-((t - 0.41) / 1e-6)^2)": (
        lambda t: 1e5 * np.exp(-(((t - 0.41) / 1e-6) ** 2)),
        (0.40999, 0.41001),
    ),
    "1e5 * ((t - 0.41)^2 < 1e-10)": (
        lambda t: 1e5 * (abs(t - 0.41) < 1e-5),
        (0.40999, 0.41001),
    ),
}


@pytest.mark.parametrize("formula", TARGETS)
@SPARE_PARAMETERS
def test_no_kink_jump_or_pulse_is_stepped_over(formula):
    equilibrium = solved_exactly(
        parameters={"knots": KNOTS, "levels": LEVELS},
        running_cost=f"u^2 / 2 + (x - E[x] / 2 - ({formula}))^2 / 2",
        terminal_cost=0,
    )
    exact = follower(*TARGETS[formula])
    assert np.abs(exact[:, 2]).max() > 0.01
    np.testing.assert_allclose(laws(equilibrium), exact, atol=1e-7 * np.abs(exact).max())


def test_at_a_jump_in_the_weight_the_law_is_the_later_one():
    cost = "(1 + 3 * (t >= 0.5)) * u^2 / 2 + (x - E[x] / 2 - 1)^2 / 2"
    exact = follower(lambda t: 1, weight=lambda t: 1 + 3 * (t >= 0.5))
    np.testing.assert_allclose(
        laws(solved_exactly(running_cost=cost, terminal_cost=0)), exact, atol=1e-8
    )


def test_a_python_coupling_with_a_kink_and_a_jump_is_solved_exactly():
    def coupling(t, m):
        return -m / 2 - abs(t - 0.3) - (t > 0.7)

    equilibrium = mfg_tf.solve(tracking(coupling, 1, None, 1, epsilon=0.5))
    found = np.array([equilibrium.policy(t).loc["alpha"] for t in TIMES])
    np.testing.assert_allclose(
        found, follower(lambda t: abs(t - 0.3) + (t > 0.7), (0.3, 0.7)), atol=1e-7
    )


@pytest.mark.parametrize(
    "coupling",
    [
        "m + (t > 0.995) * m^3",
        "-100 + 3 * exp(-(m - 35)^2)",
        "min(m, 0)",
        "1e-15 * abs(m)",
        lambda t, m: m + (t > 0.995) * m**3,
        lambda t, m: -100 + 3 * np.exp(-((m - 35) ** 2)),
        lambda t, m: np.minimum(m, 0),
        lambda t, m: np.abs(m),
        lambda t, m: m + (np.abs(m - 0.2) < 1e-3),
    ],
)
def test_a_bend_that_is_late_far_narrow_or_at_the_start_is_not_taken_for_affine(coupling):
    form = lower(read_config(tracking(coupling, 1, None, 0, epsilon=0.5)))[1]
    assert not mark_if_affine(form, None).is_affine


def test_a_planner_with_a_python_coupling_has_the_formulas_optimum():
    python, formula = (
        mfg_tf.solve(tracking(coupling, 1, None, 1, 0.5), overrides={"game.objective": "social"})
        for coupling in (lambda t, m: np.sin(t) - m / 2, "sin(t) - m / 2")
    )
    np.testing.assert_allclose(python.policy(0.2), formula.policy(0.2), rtol=1e-9)
    assert python.policy(0).loc["alpha"].iloc[:2].sum() == pytest.approx(-np.tanh(0.5) / 2)


@pytest.mark.parametrize(("weight", "penalty"), [(1e-8, 0), (1, 1e12), (2e-5, 100)])
def test_a_cheap_control_or_a_hard_target_has_its_closed_form(weight, penalty):
    equilibrium = solved_exactly(
        running_cost=f"{weight} * u^2 + x^2", terminal_cost=f"{penalty} * x^2"
    )
    times, rate = 1 - np.geomspace(1e-6, 1, 7), weight**-0.5
    slope, share = np.tanh(rate * (1 - times)), penalty * rate
    np.testing.assert_allclose(
        laws(equilibrium, times)[:, 0], -rate * (share + slope) / (1 + share * slope), rtol=1e-7
    )


def test_a_fast_oscillator_has_its_cost():
    normal = {"distribution": "normal", "mean": 1, "std": 0.3}
    summary = solved_exactly(
        horizon=10,
        states=["x", "v"],
        private_noises=["B", "C"],
        common_noises=["W", "Z"],
        initial={"x": normal, "v": normal},
        dynamics={"dx": "v * dt + 0.3 * (dB + dW)", "dv": "(u - 25 * x) * dt + 0.3 * (dC + dZ)"},
        running_cost="u^2 / 2 + 0.025 * (x^2 + v^2) + 0.02 * (x * E[x] + v * E[v])",
        terminal_cost="0.05 * (x^2 + v^2)",
    ).summary
    assert summary["cost"] == pytest.approx(7.97756, abs=5e-6)
    assert (summary["cost_stderr"], summary["time_step_error"]) == (0, 0)


def test_a_mean_that_grows_leaves_the_gain_and_the_cost_alone():
    dynamics = {"dx": "(u + 2 * E[x]) * dt + dB + dW"}
    equilibrium = solved_exactly(
        horizon=50, dynamics=dynamics, running_cost="u^2 / 2 + (x - E[x])^2 / 2", terminal_cost=0
    )
    assert equilibrium.gain[0].item() == pytest.approx(1)
    assert equilibrium.summary["cost"] == pytest.approx(np.log(np.cosh(50)) / 2)
    assert equilibrium.moments([50])["x", "mean"].item() == pytest.approx(np.exp(100), rel=1e-7)


def test_a_cost_that_no_player_can_change_is_simulated_if_it_is_not_quadratic():
    plain, curved = (
        solved_exactly(running_cost=f"u^2 / 2 + {k} * cos(E[x])", terminal_cost=0) for k in (0, 1)
    )
    exact = quad(lambda t: np.cos(1) * np.exp(-t / 8), 0, 1)[0]
    assert (plain.summary["cost"], plain.summary["cost_stderr"]) == (0, 0)
    assert 0 < curved.summary["cost_stderr"] < 0.01
    assert curved.summary["cost"] == pytest.approx(exact, abs=4 * curved.summary["cost_stderr"])
    kinked = solved_exactly(
        dynamics={"dx": "(u - 1) * dt"}, running_cost="u^2 + abs(E[x] - 0.3)", terminal_cost=0
    )
    assert kinked.summary["cost"] == pytest.approx((0.3**2 + 0.7**2) / 2, rel=1e-8)


def test_noise_that_multiplies_the_mean_has_exact_moments_and_unbiased_paths():
    equilibrium = solved_exactly(
        dynamics={"dx": "u * dt + 0.4 * E[x] * dW"}, running_cost="u^2 + E[x]^2", terminal_cost=0
    )
    std = np.sqrt(np.expm1(0.16))
    assert equilibrium.moments([1])["x", "std"].item() == pytest.approx(std)
    assert equilibrium.summary["cost"] == pytest.approx(np.expm1(0.16) / 0.16)
    ends = equilibrium.simulate(10_000).means[-1]
    assert (ends.std(), np.log(ends).mean()) == pytest.approx((std, -0.08), abs=0.015)


def test_paths_of_a_stiff_game_have_the_exact_moments():
    """A step of the grid that they are shown on is a hundred times too long for Euler's scheme."""
    equilibrium = solved_exactly(running_cost="1e-8 * u^2 + (x - 2)^2", terminal_cost=0)
    paths = equilibrium.simulate(4000, players=1)
    middle = len(paths.times) // 2
    means, gaps = paths["x"][middle], paths.players["x"][middle, :, 0] - paths["x"][middle]
    assert means.mean() == pytest.approx(2, abs=3e-4)
    assert (means.std(), gaps.std()) == pytest.approx(np.array([0.5, 1]) / np.sqrt(2e4), rel=0.05)


def test_a_finite_population_pays_the_price_of_its_own_noise():
    """With no feedback on the mean, the empirical one is the mean field plus B / √n."""
    solution = solved_exactly(
        running_cost="u^2 / 2 + (x - E[x])^2 / 2 + E[x]^2", terminal_cost=0
    )._solution.linear
    found = play_with_finite_population(solution, 4, 0, 1)
    assert found.distance == pytest.approx(np.sqrt(1 / 8))
    assert found.cost.value == pytest.approx(0.75 * np.log(np.cosh(1)) / 2 + 1 + (0.25 + 0.25) / 2)


def test_the_gap_of_eulers_game_is_measured_against_continuous_time():
    limit, coarse = solved_exactly().summary["cost"], solved_exactly(5).summary
    assert coarse["time_step_error"] >= abs(coarse["cost"] / limit - 1) > 0.05
    assert "with time_steps left out" in coarse["caveats"][0]


# The verdict.


def spoilt(equilibrium, gain=0.0, slope=0.0, level=0.0, window=(0, 1)):
    solution = equilibrium._solution.linear
    law = solution.law

    def inside(at):
        times = law.clock.times(at)[:, None, None]
        return (window[0] <= times) & (times < window[1])

    feedback = FeedbackGains(
        lambda at: law.feedback.gain(at) + gain * inside(at),
        lambda at: law.feedback.mean_gain(at) + np.array([slope, level]) * inside(at),
    )
    solution.law = Law(law.game, feedback)
    return verdict_on(solution, 0)


@pytest.mark.parametrize("steps", [None, 40])
@pytest.mark.parametrize("objective", ["nash", "social"])
@pytest.mark.parametrize("fault", [{"gain": 0.3}, {"slope": 0.3}, {"level": -0.3}])
def test_the_verdict_rejects_a_perturbed_answer(steps, objective, fault):
    equilibrium = solved_exactly(
        steps, objective=objective, running_cost="u^2 / 2 + (x - E[x] / 2)^2 + u * E[u] / 4"
    )
    verdict = spoilt(equilibrium, **fault)
    assert verdict.residual > 0.05
    assert (verdict.mean_error > 0.01) == ("gain" not in fault)
    if objective == "social":  # The planner's gain is all that was lost.
        assert verdict.exploitability.value == pytest.approx(
            verdict.cost.value - equilibrium.summary["cost"]
        )


def test_exploitability_is_what_a_player_gains_in_closed_form():
    """With no coupling, it is the excess cost. The fault lasts for an eighth of the horizon."""
    equilibrium = solved_exactly(running_cost="u^2 / 2 + x^2 / 2", discount=0.5)
    verdict = spoilt(equilibrium, level=2, window=(0.25, 0.375))
    exact = 2 * (np.exp(-0.125) - np.exp(-0.1875)) / 0.5
    assert verdict.exploitability.value == pytest.approx(exact)
    assert verdict.cost.value - equilibrium.summary["cost"] == pytest.approx(exact)


@pytest.mark.parametrize("steps", [None, 200])
def test_the_mean_error_sees_a_slow_drift_that_the_residual_hides(steps):
    keys = {
        "horizon": 20,
        "running_cost": "u^2 / 2 + (x - 0.99 * E[x])^2 / 2",
        "terminal_cost": 0,
    } | QUIET
    equilibrium = solved_exactly(steps, **keys)
    exact = equilibrium.moments()["x", "mean"].to_numpy()
    verdict = spoilt(equilibrium, level=0.01, window=(0, 21))
    moved = equilibrium.moments()["x", "mean"].to_numpy()
    assert verdict.mean_error == pytest.approx(
        np.abs(moved - exact).max() / np.ptp(moved), rel=0.02
    )
    assert verdict.mean_error > 0.1 > 0.01 > verdict.residual


def test_the_verdict_sees_for_itself_that_a_player_has_no_best_reply():
    solution = solved_exactly(5)._solution.linear
    form = lower(read_config(game(5, terminal_cost="-9 * x^2")))[1]
    law = Law(AffineGame(form, solution.law.clock), solution.law.feedback)
    assert judge_exactly(law, [Estimate(0, 0)])[0].residual == np.inf


def test_a_distant_mean_does_not_hide_a_wrong_gain():
    assert spoilt(solved_exactly(initial={"x": 1e12}, terminal_cost=0), gain=0.3).residual > 0.05


def test_the_price_of_exploring_has_its_closed_form():
    summary = solved_exactly(running_cost="u^2 / 2 + x^2 / 2", terminal_cost=0).summary
    exact = quad(lambda t: np.tanh(1 - t) ** 2 * t / 4, 0, 1)[0] / 2
    assert summary["exploitability_without_common_noise"] == pytest.approx(exact, rel=1e-5)


# Games with no equilibrium.

TWO = {"states": {"x": 2}, "controls": {"u": 2}, "running_cost": f"sum({POLE['running_cost']})"}
NONE = {
    "the mean's pole": (POLE, "no equilibrium"),
    "two poles at once": (POLE | TWO, "no equilibrium"),
    "a player's own pole": (POLE | {"running_cost": "u^2 / 2 - x^2 / 2"}, "no best response"),
    "a planner's": (
        POLE | {"running_cost": "u^2 / 2 + x^2 / 2 - x * E[x]", "objective": "social"},
        "no lower bound",
    ),
}


@pytest.mark.parametrize("steps", [None, pytest.param(37, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NONE)
def test_no_equilibrium_is_said_with_the_longest_horizon(name, steps, tmp_path):
    keys, cause = NONE[name]
    with pytest.raises(mfg_tf.InputError, match=rf"{cause}.*in continuous time is 1\.571;"):
        mfg_tf.solve(game(steps, **keys), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 30])
def test_the_longest_horizon_holds_when_coefficients_read_the_time(steps):
    keys = POLE | {"horizon": 3, "running_cost": "u^2 / 2 + x^2 / 2 - (1 + t) * x * E[x]"}
    with pytest.raises(mfg_tf.InputError) as error:
        mfg_tf.solve(game(steps, **keys))
    longest = float(str(error.value).split("has one ")[1].split(" is ")[1].split(";")[0])
    solved_exactly(steps, **keys | {"horizon": 0.999 * longest})
    with pytest.raises(mfg_tf.InputError, match="no equilibrium"):
        mfg_tf.solve(game(steps, **keys | {"horizon": 1.001 * longest}))


def test_a_shorter_horizon_is_not_advised_where_none_would_help():
    with pytest.raises(mfg_tf.InputError, match="no shorter horizon has one") as error:
        mfg_tf.solve(game(objective="social", running_cost="u^2 / 2 - u * E[u]"))
    assert "shorten" not in str(error.value)


def test_a_learner_is_not_sent_after_an_equilibrium_that_does_not_exist():
    with pytest.raises(mfg_tf.InputError, match=r"no equilibrium.*1\.571"):
        mfg_tf.solve(game(20, **POLE) | {"algorithm": 2})


def test_a_grid_that_hides_the_pole_says_so():
    summary = solved_exactly(1, **POLE).summary
    assert summary["time_step_error"] is None
    assert "exists only on the grid" in summary["caveats"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "bound"), [(None, 1e-8), (1000, 0.02)])
def test_with_no_common_noise_the_path_passes_the_pole(steps, bound):
    equilibrium = solved_exactly(steps, **POLE | QUIET)
    found = equilibrium.moments(times := np.linspace(0, 2, 5))["x", "mean"]
    np.testing.assert_allclose(found, np.cos(2 - times) / np.cos(2), atol=bound)
    assert "may be unstable" in equilibrium.summary["caveats"][-1]
    assert equilibrium.summary["mean_error"] < 1e-6
    with pytest.raises(mfg_tf.InputError, match="no equilibrium"):
        mfg_tf.solve(game(**POLE | QUIET | {"horizon": 1.5 * np.pi}))


def test_a_noise_that_cancels_is_no_noise():
    assert (
        solved_exactly(**POLE, dynamics={"dx": "u * dt + dW - dW"}).summary["terminal_mean"][0] < -2
    )


def test_a_singular_coefficient_falls_back_to_a_grid_and_is_not_passed_as_exact():
    with pytest.warns(UserWarning, match="on a grid.*singular at the horizon"):
        summary = mfg_tf.solve(game(running_cost="(1 - t) * u^2 / 2 + x^2")).summary
    assert (summary["status"], summary["continuous_time"]) == ("not_converged", False)
    assert summary["time_step_error"] > 0.05


# The run.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    mfg_tf.solve(game(), workdir := tmp_path_factory.mktemp("exact") / "run")
    return workdir


def test_nothing_on_the_exact_path_imports_tensorflow(tmp_path):
    script = f"""
import runpy, sys, mfg_tf
sys.modules["tensorflow"] = sys.modules["keras"] = None
for module, flags in (("train", ["--config=interbank"]), ("evaluate", ["--paths=10"])):
    from absl import flags as absl
    for name in list(absl.FLAGS):
        if name in ("workdir", "seed"):
            delattr(absl.FLAGS, name)
    sys.argv = [module, "--workdir={tmp_path}", *flags]
    try:
        runpy.run_module("mfg_tf." + module, run_name="__main__")
    except SystemExit as end:
        assert not end.code
del sys.modules["tensorflow"]
found = mfg_tf.load("{tmp_path}").with_parameters(a=2)
found.simulate(5, players=2), found.moments(), found.value_function(), found.plot(10)
mfg_tf.solve("charging", overrides={{"time_steps": 10}})
assert "tensorflow" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    law = "at t = 0: borrow = -1.132 reserve + 1.132 E[reserve]"
    assert "in continuous time" in done.stdout.splitlines()[0]
    assert law in done.stdout and law in (tmp_path / "report.html").read_text()
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    assert {"verdict/cost", "iteration/cost", "terminal_mean"} <= set(tags["tensors"])
    assert "pictures/Mean states" in tags["images"]


def test_the_command_refuses_a_game_with_no_equilibrium(tmp_path):
    (tmp_path / "game.json").write_text(json.dumps(game(**POLE)))
    done = run("train", f"--config={tmp_path / 'game.json'}", f"--workdir={tmp_path / 'run'}")
    assert (done.returncode, "1.571" in done.stderr) == (2, True)


def test_a_saved_or_pickled_answer_is_the_same_between_the_steps(folder):
    first = solved_exactly()
    for other in (mfg_tf.load(folder), pickle.loads(pickle.dumps(first))):
        np.testing.assert_array_equal(other.policy(0.123456), first.policy(0.123456))
        np.testing.assert_array_equal(other.simulate(3).means, first.simulate(3).means)
        assert other.config.time_steps == len(other.gain) == first.summary["time_steps"]
    step = len(first.gain) // 4
    assert first.control(step, 2, 1).item() == pytest.approx(
        first.policy(0.25).loc["u"] @ [2, 1, 1]
    )


def test_the_saved_config_reruns_the_game_in_continuous_time(folder):
    saved = mfg_tf.load(folder)
    for config in (folder / "config.yaml", saved.config):
        summary = mfg_tf.solve(config).summary
        assert (summary["cost"], summary["time_step_error"]) == (saved.summary["cost"], 0)
        assert mfg_tf.solve(config, folder).summary == saved.summary
    for steps in (1, saved.config.time_steps):
        with pytest.raises(mfg_tf.InputError, match="different game: time_steps"):
            mfg_tf.solve(game(steps), folder)


def test_an_exact_run_is_only_judged_again(folder, tmp_path):
    copy, records = shutil.copytree(folder, tmp_path / "copy"), []
    again = mfg_tf.solve(game() | {"tolerance": 0.01}, copy, callback=records.append)
    assert (records, again.summary["goal"]["tolerance"], again.summary["iterations"]) == (
        [],
        0.01,
        1,
    )


@pytest.mark.parametrize("lost", ["feedback.npz", "summary.json", "history.json", "*/*.npz *.npz"])
def test_an_exact_folder_is_mended(folder, tmp_path, lost):
    copy, cost = shutil.copytree(folder, tmp_path / "copy"), RunFolder(folder).summary()["cost"]
    for file in (file for pattern in lost.split() for file in copy.glob(pattern)):
        file.write_bytes(file.read_bytes()[:40])
    if "*" not in lost:
        with pytest.warns(UserWarning, match="mend"):
            assert mfg_tf.load(copy).summary["cost"] == pytest.approx(cost)
    mfg_tf.solve(game(), copy)
    assert mfg_tf.load(copy).summary["cost"] == pytest.approx(cost)


def test_the_grid_solver_has_the_steps_that_the_answer_is_shown_on():
    config = tracking("1 - m / 2", 1, None, 1, epsilon=0.5)
    exact, reference = mfg_tf.solve(config), solve_grid(config, 256)
    assert exact.gain.shape == reference.gain.shape
    assert reference.intercept(10, [[0.8]]) == pytest.approx(exact.intercept(10, 0.8), rel=0.02)


def test_the_price_of_anarchy_is_exact():
    """The means pay ½ u² + ⅛ m², and selfish players act as if it were ¼ m²."""
    found = mfg_tf.price_of_anarchy(
        game(
            dynamics={"dx": "u * dt"},
            running_cost="u^2 / 2 + (x - E[x] / 2)^2 / 2",
            terminal_cost=0,
        )
    )
    k = 0.5**0.5
    selfish = quad(lambda s: (k * np.sinh(k * s)) ** 2 / 2 + np.cosh(k * s) ** 2 / 8, 0, 1)[0]
    assert (found.social_cost, found.nash_cost) == pytest.approx(
        (np.tanh(0.5) / 4, selfish / np.cosh(k) ** 2)
    )
    assert found.ratio_stderr == 0


@pytest.mark.slow
def test_an_exact_answer_is_exported_and_starts_a_learner(folder, tmp_path):
    from mfg_tf.base.backend import load_tensorflow

    exact = mfg_tf.load(folder)
    exact.export(tmp_path / "model")
    served = load_tensorflow().saved_model.load(str(tmp_path / "model"))
    np.testing.assert_allclose(
        served.control(7, [[0.5]], [[2.0]]), exact.control(7, 0.5, 2), rtol=1e-6
    )
    curved = game(8, terminal_cost="(x - cos(E[x]))^2") | {"iterations": 1, "paths": 256}
    mfg_tf.solve(curved | {"start_from": exact}, tmp_path / "run")
    assert mfg_tf.solve(tmp_path / "run" / "config.yaml").summary["iterations"] == 1
