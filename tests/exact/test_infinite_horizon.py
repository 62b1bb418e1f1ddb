"""Affine games with an infinite horizon, against SciPy's Riccati solvers and closed forms."""

import json
import pickle

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import mfg_tf
from mfg_tf.exact.affine_game import FeedbackGains
from mfg_tf.exact.clocks import ConstantCurve
from mfg_tf.exact.law_selection import law_over_time, occupation_of
from mfg_tf.exact.occupation import OccupationMeasure
from mfg_tf.feedbacks.exact import exact_solution
from mfg_tf.verdict.judging import play_with_finite_population, verdict_on
from tests.support.games import infinite_game, run

STORAGE = infinite_game(
    factors=["d"],
    private_noises=["B"],
    common_noises=["W"],
    initial={"x": {"distribution": "normal", "mean": 1, "std": 0.4}},
    definitions={"price": "2 * (d + E[u])"},
    dynamics={"dx": "(u - 0.3 * E[x]) * dt + 0.2 * dB", "dd": "1.5 * (0.5 - d) * dt + 0.8 * dW"},
    running_cost="price * u + u^2 / 4 + x^2 / 2",
    discount=0.5,
)
UNSTABLE = infinite_game(
    initial={"x": 1}, dynamics={"dx": "(0.5 * x + u) * dt"}, running_cost="(x - E[x])^2 + u^2"
)


def changed(config, **game):
    return {"game": config["game"] | game}


def herding(pull, weight=1.5):
    cost = f"u^2 / 2 + x^2 / 2 - {weight} * x * E[x]"
    return infinite_game(
        initial={"x": 1}, dynamics={"dx": f"(u + {pull} * E[x]) * dt"}, running_cost=cost
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_discrete_time", [False, True])
@pytest.mark.parametrize("rate", [0, 0.2])
def test_a_game_with_no_coupling_is_scipys_regulator(rate, is_discrete_time, seed):
    rng = np.random.default_rng(seed)
    A, B, root, start = (rng.normal(size=shape) for shape in ([3, 3], [3, 2], [5, 5], [3]))
    H, beta = root @ root.T, np.exp(-rate)
    Q, S, R = H[:3, :3], H[:3, 3:], H[3:, 3:]
    if is_discrete_time:
        P = solve_discrete_are(beta**0.5 * A, beta**0.5 * B, Q, R, s=S)
        gain = np.linalg.solve(R + beta * B.T @ P @ B, S.T + beta * B.T @ P @ A)
        time = {
            "dynamics": {"x'": "A @ x + B @ u + 0.3 * w"},
            "discount": 0,
            "discount_factor": beta,
        }
        shaken = 0.09 * np.trace(P) * (beta / (1 - beta) if rate else 1)
    else:
        P = solve_continuous_are(A - rate / 2 * np.eye(3), B, Q, R, s=S)
        gain = np.linalg.solve(R, S.T + B.T @ P)
        time = {"dynamics": {"dx": "(A @ x + B @ u) * dt + 0.3 * dw"}, "discount": rate}
        shaken = 0.09 * np.trace(P) / (rate or 1)
    found = mfg_tf.solve(
        infinite_game(
            states={"x": 3},
            controls={"u": 2},
            private_noises={"w": 3},
            parameters={"A": A, "B": B, "Q": Q, "S": S, "R": R},
            initial={"x": start},
            running_cost="x @ Q @ x + 2 * x @ S @ u + u @ R @ u",
            **time,
        )
    )
    assert (found.summary["status"], found.summary["determinacy"]) == ("converged", "unique")
    np.testing.assert_allclose(found.policy(7.0), np.hstack([-gain, np.zeros([2, 4])]), atol=1e-8)
    np.testing.assert_allclose(found.value_function().iloc[:3, :3], 2 * P, rtol=1e-8)
    assert found.summary["cost"] == pytest.approx(shaken + bool(rate) * start @ P @ start, rel=1e-8)


@pytest.mark.parametrize("objective", ["nash", "social"])
def test_a_stable_game_is_the_limit_of_long_horizons(objective):
    config = changed(STORAGE, objective=objective)
    ever, long = mfg_tf.solve(config), mfg_tf.solve(changed(config, horizon=80))
    assert abs(ever.policy().at["u", "1"]) > 0.01
    np.testing.assert_allclose(ever.policy(), long.policy(), atol=1e-7)
    np.testing.assert_allclose(ever.moments([0, 1, 30]), long.moments([0, 1, 30]), atol=1e-6)
    np.testing.assert_allclose(ever.value_function(), long.value_function(), atol=1e-6)
    np.testing.assert_allclose(
        ever.steady_state().to_numpy().ravel(), long.moments(40).iloc[0], atol=1e-6
    )
    assert ever.summary["cost"] == pytest.approx(long.summary["cost"], rel=1e-7)
    ten = [
        play_with_finite_population(run._solution.linear, 10, 0, 1).cost.value
        for run in (ever, long)
    ]
    assert ten[0] == pytest.approx(ten[1], rel=1e-7) != ever.summary["cost"]


def test_the_long_run_average_is_the_slope_of_the_cost_in_the_horizon():
    config = changed(STORAGE, discount=0)
    short, long = (mfg_tf.solve(changed(config, horizon=T)).summary["cost"] for T in (40, 50))
    assert mfg_tf.solve(config).summary["cost"] == pytest.approx((long - short) / 10, rel=1e-5)


@pytest.mark.parametrize("term", ["Std[x]", "cos(E[x])"])
def test_a_cost_that_is_not_quadratic_is_taken_along_the_transition(term):
    config = changed(
        UNSTABLE, private_noises=["B"], discount=0.5, running_cost=f"u^2 + x^2 + {term}"
    )
    config["game"] |= {"dynamics": {"dx": "u * dt + dB"}, "initial": STORAGE["game"]["initial"]}
    ever, long = (mfg_tf.solve(changed(config, horizon=T)).summary for T in ("infinite", 60))
    assert ever["cost"] == pytest.approx(long["cost"], rel=1e-6)


def test_the_stabilising_equilibrium_is_not_the_limit_of_long_horizons():
    assert mfg_tf.solve(UNSTABLE).moments(5).iat[0, 0] == pytest.approx(np.exp(-2), rel=1e-7)
    assert mfg_tf.solve(changed(UNSTABLE, horizon=20)).moments(5).iat[0, 0] > 10


@pytest.mark.parametrize("part", ["gain", "slope", "constant"])
def test_the_verdict_measures_a_spoilt_feedback(part):
    solution = mfg_tf.solve(STORAGE)._solution.linear
    law = occupation_of(solution.law)
    gain, mean_gain = (curve.value for curve in law.feedback)
    factors = {"gain": (1.2, 1), "slope": (1, [1, 1.1, 1]), "constant": (1, [1, 1, 0])}[part]
    feedback = FeedbackGains(
        ConstantCurve(factors[0] * gain), ConstantCurve(factors[1] * mean_gain)
    )
    spoilt = OccupationMeasure(law.game, feedback)
    verdict = verdict_on(
        exact_solution(solution.form, law_over_time(spoilt, solution.form.end_time)), 0
    )
    at = law.game.end
    (points,), (spread,) = spoilt.sigma_points(at), spoilt.spread(at)

    def size(own, mean):
        return np.sqrt(np.mean((points @ mean.T) ** 2) + (own @ spread @ own.T).item())

    played = [curve.value for curve in feedback]
    truth = size(played[0] - gain, played[1] - mean_gain) / size(*played)
    assert truth > 0.02
    assert verdict.control_error == pytest.approx(truth, rel=0.15)


def test_of_many_equilibria_the_fastest_is_given_with_a_caveat():
    """The roots solve s² + 1.9 s + 0.3 = 0. A slow factor's own must be kept too."""
    roots = np.sort(np.roots([1, 1.9, 0.3]))
    config = changed(herding(-2), factors=["z"])
    config["game"]["dynamics"]["dz"] = "-0.01 * z * dt"
    found = mfg_tf.solve(config)
    assert found.summary["determinacy"] == "many"
    np.testing.assert_allclose(found.summary["roots"], [*roots, -0.01])
    assert found.moments(1).iat[0, 0] == pytest.approx(np.exp(roots[0]))
    assert "decays fastest" in found.summary["caveats"][0]


def test_with_no_stable_path_the_command_shows_the_roots(tmp_path):
    (config := tmp_path / "game.json").write_text(json.dumps(herding(2)))
    done = run("train", f"--config={config}", f"--workdir={tmp_path / 'run'}")
    assert done.returncode == 2
    assert "no path is stable: its roots are 0.41557, 1.6844" in done.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("game", "words"),
    [
        ({"running_cost": "u^2 + t * x"}, "t cannot be read .* add a factor"),
        ({"parameters": {"k": "1 / T"}}, "T is infinite"),
        ({"terminal_reward": "x"}, "terminal_reward.*no end"),
        ({"discount_factor": 0.9}, r"write discount: -log\(0.9\)"),
        ({"running_cost": "u^2 + (x - Std[x])^2"}, "Var and Std change"),
        ({"running_cost": "u^2 - x^2"}, "no best response"),
        ({"states": ["x", "y"], "dynamics": {"dx": "u * dt", "dy": "y * dt"}}, "y cannot be stab"),
        ({"factors": ["z"], "dynamics": {"dx": "u * dt", "dz": "z * dt"}}, "factor .* too fast"),
        (
            {"discount": 0, "dynamics": {"dx": "u * dt"}, "running_cost": "u^2 + x"},
            "has no limit as the discount vanishes",
        ),
        ({"dynamics": {"dx": "(0.05 * x + u) * dt"}, "running_cost": "u^2"}, "pulls the state x"),
        ({"dynamics": {"dx": "(0.05 * x + u) * dt"}}, "a root is on the line"),
        (herding(-2, 3)["game"], "none of the fastest is a function of the means"),
        (herding(0)["game"] | {"objective": "social"}, "no stationary optimum"),
        (
            {"common_noises": ["W"], "dynamics": {"dx": "(x + u) * dt + 3 * E[x] * dW"}},
            "mean square",
        ),
    ],
)
def test_a_game_that_cannot_last_for_ever_is_refused_with_its_cause(game, words):
    with pytest.raises(mfg_tf.InputError, match=words):
        mfg_tf.solve(changed(UNSTABLE, **game))


@pytest.mark.parametrize(
    "setting",
    [{"time_steps": 50}, {"algorithm": 4}, {"reference": "grid"}, {"model": {"kind": "hermite"}}],
)
def test_a_setting_of_a_finite_horizon_is_refused(setting):
    with pytest.raises(mfg_tf.InputError, match=f"{next(iter(setting))}.*infinite; remove it"):
        mfg_tf.solve(UNSTABLE | setting)


@pytest.mark.parametrize("horizon", ["inf", ".inf", "Infinite", "∞", np.inf])
def test_every_spelling_of_for_ever_is_one_config(horizon):
    assert mfg_tf.solve(changed(UNSTABLE, horizon=horizon)).config == mfg_tf.solve(UNSTABLE).config


def test_the_steady_state_tells_what_settles_from_what_grows():
    """The players follow a random walk with a trend, at the rate η, so their gap to it settles."""
    config = infinite_game(
        factors=["z", "c", "s"],
        private_noises=["B"],
        common_noises=["W"],
        initial={"c": 1},
        definitions={"gap": "x - z", "square": "(E[x] - z)^2"},
        dynamics={"dx": "u * dt + dB", "dz": "-0.1 * dt + dW", "dc": "-s * dt", "ds": "c * dt"},
        running_cost="u^2 + (x - z)^2",
    )
    table, eta = mfg_tf.solve(config).steady_state(), np.sqrt(1.0025) - 0.05
    lag, size = 0.1 / eta - 0.1 / (eta + 0.1), (2 * eta) ** -0.5
    np.testing.assert_allclose(table.loc["x"], [-np.inf, np.inf, size])
    np.testing.assert_allclose(table.loc["gap"], [lag, size, size])
    np.testing.assert_allclose(table.loc["u"], [-0.1, eta * size, eta * size])
    assert np.isnan(table.at["c", "mean"])
    assert table.at["square", "mean"] == pytest.approx(lag**2 + size**2, rel=0.05)


def test_the_steady_state_under_a_noise_that_multiplies_a_factor():
    def deviation(drift):
        dynamics = {"dx": "u * dt", "dz": f"{drift} * dt + 0.3 * z * dW"}
        game = {"factors": ["z"], "common_noises": ["W"], "initial": {"z": 1}, "dynamics": dynamics}
        return (
            mfg_tf.solve(infinite_game(**game, running_cost="u^2 + (x - z)^2"))
            .steady_state()
            .at["z", "std"]
        )

    assert deviation("(1 - z)") == pytest.approx(np.sqrt(0.09 / (2 - 0.09)))
    assert deviation("0") == np.inf


def test_a_simulation_goes_on_until_any_time():
    found = mfg_tf.solve(STORAGE)
    paths, steady = found.simulate(4000, until=50), found.steady_state()
    assert paths.times[-1] == 50
    assert paths["price"][-1].mean() == pytest.approx(steady.at["price", "mean"], abs=0.04)
    assert paths["price"][-1].std() == pytest.approx(steady.at["price", "std"], rel=0.05)
    assert found.plot(20, until=3).axes[0].get_xlim()[1] < 4
    acted = found.act({"x": 1, "E[x]": 2, "d": 3}).iat[0, 0]
    assert acted == pytest.approx(found.policy().iloc[0] @ [1, 2, 3, 1])
    finite = mfg_tf.solve(changed(STORAGE, horizon=1))
    for call, words in [
        (lambda: found.moments(np.inf), "steady_state gives"),
        (lambda: found.simulate(until=0), "above 0"),
        (lambda: finite.simulate(until=1), "infinite horizon"),
        (finite.steady_state, "use moments"),
    ]:
        with pytest.raises(mfg_tf.InputError, match=words):
            call()


@pytest.mark.parametrize("config", [STORAGE, "industry"])
def test_a_run_is_saved_and_reported(config, tmp_path):
    found = mfg_tf.solve(config, tmp_path)
    copies = mfg_tf.load(tmp_path), pickle.loads(pickle.dumps(found))
    for copy in (*copies, mfg_tf.solve(tmp_path / "config.yaml", tmp_path)):
        np.testing.assert_allclose(copy.moments([3, 500]), found.moments([3, 500]), atol=1e-9)
    page = (tmp_path / "report.html").read_text()
    titles = "The steady state", "The policy", "Impulse responses", "The transition", "The game"
    places = [page.index(f"<h2>{title}") for title in titles]
    assert places == sorted(places)
    assert f"<td>{found.steady_state().at['price', 'mean']:.6g}<" in page
    with pytest.raises(mfg_tf.InputError, match=r"different game: game\.horizon"):
        mfg_tf.solve(config, tmp_path, overrides={"game.horizon": 5})


def test_comparative_statics_are_of_the_steady_state():
    config = changed(herding("pull"), parameters={"pull": -2}, running_reward="x")
    table = mfg_tf.solve(config).vary("pull", [-2, -4, 2])
    assert list(table["status"]) == ["converged", "converged", "no_equilibrium"]
    assert table["determinacy"].iloc[0] == "many"
    assert table["x", "mean"].iloc[0] == pytest.approx(-1 / 0.3)


def random_game(seed, decades):
    """The same game for a seed, in units that are up to so many `decades` from 1."""
    rng = np.random.default_rng(seed)
    n, k, f = (int(size) for size in rng.integers(1, 4, 3))
    shapes = {"A": [n, n], "B": [n, k], "C": [n, n], "F": [n, f], "Z": [f, f], "Y": [f, n]}
    shapes |= {"K": [n, n], "U": [k, k], "V": [k, f], "G": [n, n]}
    parameters = {name: rng.normal(size=shape) / 3 for name, shape in shapes.items()}
    state, factor, control, cost = 10.0 ** (decades * rng.integers(-1, 2, 4))
    x, z, u, rate = f"(x / {state})", f"(z / {factor})", f"(u / {control})", seed // 2 % 3 / 5
    drifts = {
        "x": f"{state} * (A @ {x} + B @ {u} + C @ E[{x}] + F @ {z})",
        "z": f"{factor} * (Z @ {z} - 0.7 * {z} + Y @ E[{x}] + 1)",
    }
    noises = {"x": f"{state} * d_b", "z": f"{factor} * d_w"}
    time = {
        "discount": rate,
        "dynamics": {f"d{a}": f"{b} * dt + {noises[a]}" for a, b in drifts.items()},
    }
    if seed % 2:
        dynamics = {
            f"{a}'": f"{a} + {b} + {noises[a].replace('d_', '_')}" for a, b in drifts.items()
        }
        time = {"discount": 0, "discount_factor": np.exp(-rate), "dynamics": dynamics}
    paid = f"sum((G @ {x})^2) + {u} @ ({u} + U @ E[{u}] + V @ {z}) + {x} @ K @ E[{x}]"
    names = {"states": {"x": n}, "controls": {"u": k}, "factors": {"z": f}}
    names |= {"private_noises": ["_b"], "common_noises": ["_w"], "parameters": parameters}
    objective = "nash" if seed % 5 else "social"
    return infinite_game(
        **names, **time, objective=objective, running_cost=f"{cost} * ({paid})"
    ), cost


def test_a_random_game_has_no_deviation_that_pays_or_is_refused_in_any_units():
    def outcome(seed, decades):
        config, unit = random_game(seed, decades)
        try:
            summary = mfg_tf.solve(config).summary
        except mfg_tf.InputError as error:
            assert "its roots are" in str(error) or "no lower bound" in str(error)
            return np.nan
        assert summary["status"] == "converged" and summary["residual"] < 1e-6
        return summary["cost"] / unit

    costs = [outcome(seed, 0) for seed in range(40)]
    assert 2 < np.isnan(costs).sum() < 25
    assert [outcome(seed, 4) for seed in range(40)] == pytest.approx(costs, rel=1e-6, nan_ok=True)
