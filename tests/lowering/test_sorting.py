"""The algebra that sorts equations into coefficients, against Python's own evaluation of them."""

import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.language.formulas import walk
from mfg_tf.model.reading import read_model
from mfg_tf.quadratic.reduction import reduced
from tests.support.games import SPARE_PARAMETERS, equations, problem_of

pytestmark = SPARE_PARAMETERS

PARAMETERS = {"k": 0.7, "c": [0.5, -1.5], "Q": [[1, 0.3], [-0.8, 0.4]]}
SHAPES = {"x": (2,), "y": (), "u": (2,), "w": (), "p": (), "dB": (2,), "dC": (), "dW": (2,)}
STEP, HORIZON = 2, 0.03

# A grammar of the class. A capital letter is a vector, and a small one a number:
# f is fixed, c common, l affine and q quadratic. The first choices end the recursion.
GRAMMAR = {
    "f": ["k", "1.5", "t / T", "c[1]", "cos(<f>)", "<f> * <f>", "<F> @ <F>", "where(t, <f>, 3)"],
    "F": ["c", "Q[0]", "Q[:, 1]", "c * t", "<f> * <F>", "<m> @ <F>", "sin(<F>)"],
    "m": ["Q", "Q.T", "eye(2)", "inv(Q)", "diag(<F>)", "<f> * <m>", "<m> @ <m>", "(<m> + <m>).T"],
    "c": ["p", "E(y)", "E(x)[0]", "k", "E(<l>)", "tanh(<c>)", "<c> * <c>", "norm(<C>)", "<f>-<c>"],
    "C": ["E(x)", "E(x - c * y)", "c", "p * c", "E(<L>)", "sin(<C>)", "<c> * <C>", "<m> @ <C>"],
    "l": [
        "y", "x[0]", "<own>", "x[-1]", "<f> * <l>", "<l> - <l>", "<c> + <l>", "<F> @ <L>",
        "sum(<L>)", "<l> / (2 + cos(<f>))", "-<l>", "<L>[1]", "where(t < 0.01, <l>, <l>)", "<l>**1",
    ],
    "L": [
        "x", "x[::-1]", "<Own>", "c * y", "<m> @ <L>", "<L> @ <m>", "<L> + <l>", "<C> - <L>",
        "<F> * <L>", "array([<l>, <l>])", "diag(<L>) @ <F>", "where(c > 0, <L>, <l>)",
    ],
    "q": [
        "<l>**2", "<l> * <l>", "<L> @ <L>", "<c> * <l>", "<L> @ <m> @ <L>", "sum(<L>**2)",
        "norm(<L>)**2", "abs(<l>)**2", "<q> + <q>", "<c> - <q>", "<f> * <q>", "<C> @ <L>",
        "(<L> * <L>)[0]", "sum(<l> * <L>)", "where(<c> > 0, <l>, 1)", "sum(diag(<L>) @ diag(<L>))",
    ],
}  # fmt: skip


def random_text(rng, template, has_controls=True, depth=3):
    def expand(match):
        if match[1].lower() == "own":
            return {"own": "yw", "Own": "xu"}[match[1]][has_controls]
        choices = GRAMMAR[match[1]] if depth > 0 else GRAMMAR[match[1]][:4]
        return f"({random_text(rng, rng.choice(choices), has_controls, depth - 1)})"

    return re.sub(r"<(\w+)>", expand, template)


def directly(text, point, means):
    """Python's value for `text`. The argument of E is evaluated again, at the means."""
    functions = {
        name: getattr(np, name)
        for name in ["sin", "cos", "tanh", "eye", "diag", "where", "sum", "array"]
    }
    names = functions | {
        "inv": np.linalg.inv,
        "norm": np.linalg.norm,
        "t": STEP / 100,
        "T": HORIZON,
    }
    names |= {name: np.array(value) for name, value in PARAMETERS.items()}
    names |= point | {"E": lambda function: function(*(means[name] for name in "xyuw"))}
    return eval(text.replace("E(", "E(lambda x, y, u, w: "), names)


@pytest.mark.parametrize("seed", range(60))
def test_the_coefficients_give_the_drift_noise_and_costs_of_the_formulas(seed):
    rng = np.random.default_rng(seed)
    texts = {
        "dx": random_text(rng, "(u + <L>) * dt + <m> @ dB + <F> * dC")
        + random_text(rng, " + <c> * dW", has_controls=False),
        "dy": random_text(rng, "<f> * (dt * <l> - <F> @ dB) + w * dt"),
        "dp": random_text(rng, "<c> * dt") + random_text(rng, " - <C> @ dW", has_controls=False),
        "running_cost": random_text(rng, "1e4 * (u @ u + w**2) + <q> + <q> + <q>"),
        "terminal_cost": random_text(rng, "<q> + <q>", has_controls=False),
    }
    written = {key: text.replace("array(", "(") for key, text in texts.items()}
    game = {"states": [{"x": 2}, "y"], "controls": [{"u": 2}, "w"], "factors": ["p"]}
    game |= {"private_noises": [{"B": 2}, "C"], "common_noises": {"W": 2}, "horizon": HORIZON}
    game |= {"dynamics": {key: written.pop(key) for key in ("dp", "dy", "dx")}} | written
    problem = problem_of(equations(3, parameters=PARAMETERS, **game))

    point, means = ({k: rng.normal(size=shape) for k, shape in SHAPES.items()} for _ in range(2))
    point |= {"p": means["p"], "dt": 0.37}
    x, m = (np.hstack([array[name] for name in "xyp"]) for array in (point, means))
    alpha, a = (np.hstack([array[name] for name in "uw"]) for array in (point, means))
    A, B, M, L, N, G, Sigma = (series[min(STEP, len(series) - 1)] for series in problem.matrices)

    def at(function, step=STEP):
        return function(problem.times[step, None], m[None, None], a[None, None])[0, 0]

    def running(x, alpha):
        f, u = map(at, problem.couplings[1:3])
        return x @ M @ x / 2 + alpha @ L @ x + alpha @ N @ alpha / 2 + f @ x + u @ alpha

    def terminal(x):
        return x @ G @ x / 2 + at(problem.couplings.terminal, -1) @ x

    increments = np.append(point["dW"], np.zeros(4))[None]
    shock = problem.noise.shocks(problem.times[STEP, None], m[None], increments, problem.epsilon)
    change = 0.37 * (A @ x + B @ alpha + at(problem.couplings.drift)) + shock[0]
    change += Sigma @ np.append(point["dB"], point["dC"])
    expected = [directly(texts[key], point, means) for key in ("dx", "dy", "dp")]
    np.testing.assert_allclose(change, np.hstack(expected), atol=1e-9)
    cost = at(problem.running_cost) + running(x, alpha) - running(m, a)
    assert cost == pytest.approx(directly(texts["running_cost"], point, means), abs=1e-8)
    cost = at(problem.terminal_cost, -1) + terminal(x) - terminal(m)
    expected = directly(texts["terminal_cost"], point | {"t": HORIZON}, means)
    assert cost == pytest.approx(expected, abs=1e-9)


def test_a_variance_is_that_of_the_players_under_the_gain():
    config = equations(
        states=["x", "v"],
        initial={"x": {"distribution": "uniform", "low": 0, "high": 3}},
        dynamics={"dx": "v * dt", "dv": "(u + Std[x]) * dt + (1 + t) * dB"},
        definitions={"spreads": "Var[[x, (1 + t) * x - v + E[x]]]", "none": "Var[E[x]]"},
    )
    for steps in (10, 20):
        found = mfg_tf.solve(config, overrides={"time_steps": steps}).simulate(1)
        hessian, gains, dt = np.diag([2.0, 0]), [], 1 / steps
        F, B = np.array([[1, dt], [0, 1]]), np.array([0, dt])
        for _ in range(steps):
            gains.insert(0, B @ hessian @ F / (dt + B @ hessian @ B))
            hessian = np.diag([2 * dt, 0]) + F.T @ hessian @ (F - np.outer(B, gains[0]))
        covariance = np.diag([0.75, 0])
        for step, gain in enumerate(gains):
            closed = F - np.outer(B, gain)
            covariance = closed @ covariance @ closed.T + np.diag([0, dt * (1 + step * dt) ** 2])
        weights = np.array([[1, 0], [2, -1]])
        np.testing.assert_allclose(
            found["spreads"][-1, 0], np.diag(weights @ covariance @ weights.T)
        )
        assert not found["none"].any()


def size_of(config):
    """The operations that all of a game's terms take."""
    game = reduced(read_model(read_config(config).game))
    (cost,) = game.running
    terms = [*cost.hessian.values(), cost.at_means, *cost.slopes.values()]
    terms += [term for motion in game.motions.values() for term in motion[1:]]
    return sum(len(list(walk(term))) for term in terms)


def test_a_vector_is_never_taken_apart():
    def game(size):
        return equations(
            states={"x": size},
            controls={"u": size},
            dynamics={"dx": "(u + sin(E[x])) * dt + dB"},
            running_cost="norm(u)^2 + sum((x - cos(E[u]))^2)",
            terminal_cost=0,
        )

    assert size_of(game(1000)) == size_of(game(2))


@pytest.mark.parametrize(
    "step", ["(_ + _) / 2", "_ * k - _ / 2 + E[_]", "where(t < 1, _, -_)", "_^1 + sin(E[_])^2"]
)
def test_the_work_grows_with_the_text_and_not_with_its_expansion(step):
    """Written out, the last definition has 2^600 terms."""

    def chain(length):
        names = ["x", *(f"a{i}" for i in range(length))]
        return equations(
            parameters={"k": 0.5},
            definitions={new: step.replace("_", old) for old, new in pairwise(names)},
            dynamics={"dx": f"(u + {names[-1]}) * dt"},
            running_cost=f"u^2 + {names[-1]}^2",
        )

    assert size_of(chain(600)) < 2.1 * size_of(chain(300))


def test_repeated_powers_are_refused_at_the_first_that_is_too_high():
    definitions = {"a0": "x + 1"} | {f"a{i + 1}": f"a{i}^2 + a{i}" for i in range(600)}
    with pytest.raises(InputError, match=r"'a1\^2', in game.definitions.a2, has degree 4"):
        problem_of(equations(definitions=definitions, running_cost="u^2 + a600"))
    problem_of(equations(definitions=definitions | {"a0": "E[x]"}, running_cost="u^2 + a600 * x"))


SOUND = {
    "dynamics.dx": "(u - k * (x - E[x]) + Std[x]) * dt + 0.3 * dB + tanh(E(x)) * dW",
    "running_cost": "u^2 / 2 + where(t < T / 2, 1, k) * sum((c * x - inv(Q) @ c * E[u])^2)",
    "terminal_cost": "[x, 1] @ Q.T @ diag(c) @ [x, E[x]] * interp(t, [0, 1], c)",
    "definitions.gap": "abs(x - E[x])^2 - Var[x]",
}
PIECES = [
    *"xutkcQTE()[],:+-*/@^<=.012 ",
    "dt",
    "dB",
    "dW",
    "Var",
    "norm",
    "diag",
    "where",
    "²",
    ".T",
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    st.sampled_from(list(SOUND)),
    st.lists(
        st.tuples(st.integers(0, 70), st.integers(0, 8), st.sampled_from(["", *PIECES])), max_size=3
    ),
    st.none() | st.none() | st.text(max_size=12) | st.lists(st.sampled_from(PIECES)).map("".join),
)
def test_mangled_text_gives_a_game_or_a_refusal_that_names_a_key(key, edits, other):
    text = SOUND[key] if other is None else other
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    overrides = {f"game.{name}": formula for name, formula in (SOUND | {key: text}).items()}
    try:
        problem = problem_of(equations(3, parameters=PARAMETERS), overrides)
    except InputError as error:
        assert str(error).startswith(("game.", "a player"))
        return
    assert problem.form.observed()["x"].shape == ()
    means, controls = np.ones([4, 2, 1]), np.ones([3, 2, 1])
    try:
        costs, field = problem.mean_cost(means, controls), problem.field(means, controls)
    except InputError as error:
        assert re.match(r"game\..*(is not finite|has no best response)", str(error))
        return
    assert costs.shape == (2,) and np.isfinite(costs).all()
    assert [(term.shape[-1], np.isfinite(term).all()) for term in field] == [(1, True)] * 4
