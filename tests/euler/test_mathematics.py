"""The pieces of the method, each against something that does not share its code."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mfg_tf.base.backend import load_tensorflow
from mfg_tf.config.reading import read_config
from mfg_tf.euler.best_response import Riccati
from mfg_tf.learning.training.adam import AdamMoments, adam_step
from mfg_tf.learning.training.best_response import BestResponseTarget, SimulatedCost, learn_gain
from mfg_tf.learning.training.learner import Regression
from mfg_tf.learning.training.loop import training_iterations
from mfg_tf.learning.training.samplers import draw_players
from scripts.running import begin
from tests.support.games import linear, problem_of

tf = load_tensorflow()


def assert_first_order(errors):
    """Errors at doubling step counts halve."""
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.15)


def test_the_gain_tends_to_the_closed_form_at_first_order():
    def error(steps):
        """η[k] acts over step k, so it is compared with 1 / (2 − t) at the step's middle."""
        gain = Riccati.of(problem_of(linear(steps))).gain.ravel()
        np.testing.assert_allclose(gain, 1 / (2 - np.arange(steps) / steps))
        return np.abs(gain - 1 / (2 - (np.arange(steps) + 0.5) / steps)).max()

    assert_first_order([error(steps) for steps in (20, 40, 80)])


@pytest.mark.parametrize(
    ("name", "a", "e", "c", "gap"),
    [("systemic_risk", 1, 1.5, 1, 0.008), ("benchmarks/systemic_risk_stiff", 2, 10, 0.1, 0.08)],
)
def test_the_systemic_risk_gain_tends_to_the_continuous_one(name, a, e, c, gap):
    exact = solve_ivp(
        lambda _, y: 2 * (a + 1) * y + y**2 - (e - 1), (1, 0), [c], dense_output=True, rtol=1e-10
    )

    def error(steps):
        gain = Riccati.of(problem_of(name, {"time_steps": steps})).gain.ravel()
        return np.abs(gain / (exact.sol(np.arange(steps) / steps)[0] + 1) - 1).max()

    errors = [error(steps) for steps in (100, 200, 400)]
    assert_first_order(errors)
    assert errors[0] < gap


@pytest.mark.parametrize("weight", [1, 300])
def test_adam_alone_finds_the_gain_of_least_squares_unless_the_cost_is_stiff(weight):
    """There it is the policy iteration after it, on the known matrices, that finds it."""
    costs = {"game.sigma": 0, "game.running_cost.state": [[weight, 1], [0, 2]]}
    config = read_config("benchmarks/general_2d", costs)
    problem, game = problem_of(config), config.game
    terms = game.drift, game.running_cost, game.terminal_cost, game.control_offset
    (A, Q, R, S), B = (np.array(term.state) for term in terms), np.array(game.drift.control)
    # Every state and control as a linear map of the start and all the controls.
    unknowns, dt, rows = np.eye(2 + problem.steps), problem.dt, []
    state = unknowns[:2]
    for control in unknowns[2:, None]:
        rows += [dt**0.5 * Q @ state, dt**0.5 * (control + S @ state)]
        state = state + dt * (A @ state + B @ control)
    system = np.vstack([*rows, R @ state])
    first_gain = np.linalg.lstsq(system[:, 2:], system[:, :2])[0][:1]
    by_adam = learn_gain(problem, newton_steps=0).gain[0]
    assert np.allclose(by_adam, first_gain, rtol=1e-5) == (weight == 1)
    np.testing.assert_allclose(learn_gain(problem).gain[0], first_gain, rtol=1e-7)


def test_adam_agrees_with_keras():
    import keras

    variable, vector = keras.Variable([1.0, -2.0]), tf.constant([1.0, -2.0])
    optimiser, moments = keras.optimizers.Adam(0.1, 0.9, 0.99, 1e-12), AdamMoments.zeros(vector)
    for _ in range(20):
        optimiser.apply([variable**3], [variable])
        vector, moments = adam_step(vector, vector**3, moments, 0.1)
    np.testing.assert_allclose(vector, variable.numpy(), atol=1e-5)


WEIGHTED = {"sampling": "weighted", "gain": "riccati", "model.degree": 2, "dtype": "float64"}


@pytest.fixture(scope="module")
def tilted():
    """Three iterations at ϖ = 1.3, on a game with a start away from 0."""
    game = linear(5, initial={"distribution": "normal", "mean": 0.4, "std": 0.5})
    sizes = {"averaging_rate": 1.3, "paths": 40_000, "adam.steps": 60, "iterations": 3}
    learner, first = begin(game, WEIGHTED | sizes)
    return learner, [state for state, _ in training_iterations(learner, first)]


@pytest.mark.slow
def test_the_average_obeys_the_identity_of_the_method(tilted):
    learner, states = tilted
    gain, noise = 1 / (2 - np.arange(5)[:, None, None] / 5), learner.sampler.noise.numpy()
    for n, state in enumerate(states, 1):
        means, tilt = (tensor.numpy() for tensor in state.proxies)
        share = 1.3 ** -(n - 1) / sum(1.3**-j for j in range(n))
        expected = means[:-1] - 0.2 * (gain * means[:-1] + share * tilt / 1.3) + noise
        assert np.abs(tilt).mean() > 0.1
        np.testing.assert_allclose(means[1:], expected, atol=1e-12)


@pytest.mark.slow
def test_the_weights_average_one_and_centre_the_tilted_noise(tilted):
    learner, (*_, state) = tilted
    sampler = learner.sampler
    raw = np.exp(sampler.log_weights(state.proxies.tilt, sampler.noise))
    assert raw.mean() == pytest.approx(1, abs=0.015)
    paths = sampler.draw(
        state.weights, state.proxies, sampler.girsanov_weights(state.proxies), 4
    ).paths
    end = paths.shocks.numpy().sum(axis=0)[:, 0]
    assert end.mean() > 0.3
    assert np.mean(paths.weights[0] * end) == pytest.approx(0, abs=0.02)


def frozen_paths(tilted):
    learner, (_, state, _) = tilted
    weights = learner.sampler.girsanov_weights(state.proxies)
    return learner, state, learner.sampler.draw(state.weights, state.proxies, weights, 3)


@pytest.mark.slow
def test_the_estimators_gradients_agree_in_the_mean(tilted):
    learner, _, draw = frozen_paths(tilted)
    samples = []
    for estimator, variate in [
        ("noiseless", True),
        ("noiseless", False),
        ("corrected", False),
        ("exploration", False),
    ]:
        config = learner.config.model_copy(
            update={"estimator": estimator, "control_variate": variate}
        )
        cost = SimulatedCost(learner.setup._replace(config=config))
        slopes = cost.slopes(learner.model.gain.values, draw, None)
        samples.append((slopes[..., 0] * draw.paths.weights).numpy())
    for first, second in itertools.pairwise(samples):
        assert (np.abs((first - second).mean(1)) < 4 * (first - second).std(1) / 200).all()
    assert np.abs(samples[0].mean()) > 10 * samples[0].std() / 200
    assert samples[0].std() < samples[1].std() < samples[3].std()


@pytest.mark.slow
def test_the_expanded_cost_has_the_gradient_of_the_simulated_cost(tilted):
    learner, state, draw = frozen_paths(tilted)
    config = learner.config.model_copy(update={"control_variate": False, "estimator": "corrected"})
    simulated = SimulatedCost(learner.setup._replace(config=config))
    config = config.model_copy(update={"adam": config.adam.model_copy(update={"batch": 40_000})})
    expanded = Regression(
        setup := learner.setup._replace(config=config), BestResponseTarget(setup, simulated.slopes)
    )
    elsewhere, gradients = state.weights.trainable + 0.3, []
    for loss in (simulated, expanded):
        bank = loss.prepare(state.weights, draw, None, ())
        with tf.GradientTape() as tape:
            tape.watch(elsewhere)
            value = loss(state.weights._replace(trainable=elsewhere), bank)
        gradients.append(tape.gradient(value, elsewhere).numpy())
    assert np.abs(gradients[0]).max() > 0.01
    np.testing.assert_allclose(*gradients, atol=1e-10)


@pytest.mark.slow
def test_particles_tend_to_the_exact_population_like_one_over_root_m(tilted):
    learner, state, draw = frozen_paths(tilted)
    few = type(draw.paths)(*(tensor[:, :400] for tensor in draw.paths[:-1]))._replace(
        weights=tf.ones([1, 400], tf.float64)
    )

    def loss(**changes):
        config = learner.config.model_copy(update={"paths": 400} | changes)
        cost = SimulatedCost(learner.setup._replace(config=config))
        players = draw_players(learner.problem, config, learner.replicas, 400)
        return float(
            cost(
                state.weights,
                cost.prepare(
                    state.weights, draw._replace(paths=few, private_draws=players), None, ()
                ),
            )
        )

    exact, particles = loss(), {"population": "particles", "private_noise": "shared"}
    errors = [
        np.sqrt(
            np.mean([(loss(players=m, seed=seed, **particles) - exact) ** 2 for seed in range(20)])
        )
        for m in (4, 1024)
    ]
    assert math.log(errors[1] / errors[0], 256) == pytest.approx(-0.5, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("standardise", ["cholesky", "diagonal"])
def test_hermite_is_orthonormal_and_does_not_jump_when_restandardised(standardise):
    learner, _ = begin(
        "quickstart",
        WEIGHTED | {"model.degree": 4, "time_steps": 2, "model.standardise": standardise},
    )
    model, rng = learner.model.intercept, np.random.default_rng(0)
    radius, model.radius = model.radius, 1e3
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    basis = model.basis(tf.constant(list(itertools.product(nodes, nodes)))).numpy()
    gram = basis.T * np.outer(weights, weights).ravel() @ basis / (2 * np.pi)
    np.testing.assert_allclose(gram, np.eye(15), atol=1e-12)

    model.follow(np.zeros([2, 2]), np.tile(np.eye(2), [2, 1, 1]))
    model.coefficients.assign(rng.standard_normal([2, 15, 2]))
    intercept, points = learner.model.policy().intercept, rng.standard_normal([50, 2])
    before = intercept(1, points)
    model.follow(np.full([2, 2], 0.5), np.tile([[2, 0.5], [0.5, 1]], [2, 1, 1]))
    assert model.centre.numpy()[1, 0, 0] == 0.5
    np.testing.assert_allclose(intercept(1, points), before, atol=1e-8)
    assert np.ptp(intercept(0, points), axis=0).max() == 0
    model.radius = radius
    np.testing.assert_allclose(*model.basis(tf.constant([[30.0, 40], [300, 400]], tf.float64)))
