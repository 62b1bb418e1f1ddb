"""The game that is printed before a run is the game: typed again, it has the same equilibrium."""

import random
import re

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.lowering.games import lower
from mfg_tf.views.game import game_text
from tests.support.games import equations, problem_of

pytestmark = pytest.mark.filterwarnings("ignore:game.*parameters.* is never read")
SHIPPED = [name for name in shipped_configs() if "/" not in name]


def printout(config):
    return game_text(problem_of(config).form.model, "any")


def sections_of(text):
    sections, heading = {}, None
    width = len(re.search(r"^  horizon +", text, re.MULTILINE)[0])
    for line in text.splitlines()[1:]:
        heading = line[:width].strip() or heading
        sections.setdefault(heading, []).append(line[width:])
    return sections


def assignments(lines):
    """From `a = 1, b = 2` and `A (2 × 2) = …`."""
    parts = [part for line in lines for part in re.split(r", (?=[^\W\d]\w* = )", line)]
    pairs = [part.split(" = ", 1) for part in parts]
    return {name.partition(" (")[0]: value for name, value in pairs}


def declared(lines, prefix=""):
    found = re.findall(r"(\w+)(?: \((\d+)\))?", "".join(lines))
    return {name.removeprefix(prefix): int(size) if size else None for name, size in found}


def retyped(text):
    """A config made from the printout alone."""
    printed = sections_of(text)
    (horizon,), (players,) = printed["horizon"], printed["players"]
    prefix = "" if "discrete time" in horizon else "d"
    game = {"horizon": re.match(r"(?:from 0 to )?([^,]+)", horizon)[1]}
    for kind, number in re.findall(r"discount (rate|factor) (\S+)", horizon):
        game["discount" if kind == "rate" else "discount_factor"] = number
    game["objective"] = "social" if players.endswith("planner") else "nash"
    for kind in ("parameters", "definitions"):
        game[kind] = assignments(printed.get(kind, []))
    for kind in ("factors", "prices"):
        game[kind] = declared(printed.get(kind, []))
    game["clearing"] = printed.get("clearing", [])
    if "regimes" in printed:
        names, *rest = printed["regimes"]
        tables = {name: yaml.safe_load(rows) for name, rows in assignments(rest).items()}
        moves = {key: tables.pop(key) for key in ("rates", "probabilities") if key in tables}
        names, first = names.split("; starting in ")
        game["regimes"] = {"names": names, "initial": first, "parameters": tables} | moves
        regimes = names.split(", ")

    def by_regime(lines):
        """Each line that differs between regimes becomes a choice on a switching parameter."""
        merged = {}
        for line in lines:
            regime, name, formula = re.fullmatch(r"(?:in (\w+): )?(?:(\S+) = )?(.*)", line).groups()
            if regime:
                game["regimes"]["parameters"]["place"] = list(range(len(regimes)))
                other = merged.get(name, 0)
                formula = f"where(place == {regimes.index(regime)}, {formula}, {other})"
            merged[name] = formula
        return merged

    rates, dynamics = by_regime(printed.get("jump rates", [])), by_regime(printed["dynamics"])
    starts = {}
    for line in printed["start"]:
        if law := re.fullmatch(
            r"(\w+) has mean (.*) and (standard deviation|covariance) (.*)", line
        ):
            spread = "covariance" if law[3] == "covariance" else "std"
            starts[law[1]] = {"distribution": "normal", "mean": law[2], spread: law[4]}
        else:
            starts |= assignments([line])

    def noises(kind, is_own=lambda name: True):
        names = {k: n for k, n in declared(printed.get(f"{kind} noises", [])).items() if is_own(k)}
        return {
            f"{kind}_noises": {
                k.removeprefix(prefix): n for k, n in names.items() if k not in rates
            },
            f"{kind}_jumps": {k.removeprefix(prefix): rates[k] for k in names if k in rates},
        }

    def motion(names):
        keys = [f"d{name}" if prefix else f"{name}'" for name in names]
        own = {key.replace("'", "[t+1]"): dynamics[key] for key in keys}
        return {"dynamics": own, "initial": {name: starts[name] for name in names}}

    def population(description):
        pattern = r"(?:(\w+): )?(a continuum|\d+)( as a team)?(?:, with (.*))?"
        name, count, team, members = re.fullmatch(pattern, description).groups()
        section = {"players": "infinite" if count == "a continuum" else count}
        section |= {"objective": "social"} if team else {}
        for kind in ("states", "controls"):
            names = declared(printed.get(kind, []))
            section[kind] = {k: n for k, n in names.items() if not name or k in members.split(", ")}
        section |= motion(section["states"])
        used = re.findall(r"\w+", str(section["dynamics"]))
        section |= noises("private", lambda noise: not name or noise in used)
        for key in ("running cost", "running reward", "terminal cost", "terminal reward"):
            lines = [line for line in printed.get(key, []) if not name or f"{name}: " in line]
            if lines:
                lines = [line.replace(f"{name}: ", "") for line in lines]
                section[key.replace(" ", "_")] = by_regime(lines)[None]
        return name, section

    game |= noises("common") | motion(game["factors"])
    populations = dict(map(population, players.split("; ")[:-1]))
    if None not in populations:
        return {"game": game | {"populations": populations}}
    for table in ("dynamics", "initial"):
        populations[None][table] |= game[table]
    if "m" not in game["parameters"] and "alpha" in populations[None]["controls"]:
        game["definitions"] = {"m": "E[x]"} | game["definitions"]  # A game as matrices.
    return {"game": game | populations[None]}


def numbers_of(config):
    """The start, and every drift, noise and cost in every regime, at one arbitrary point."""
    form = lower(read_config(config))[1]
    rng, found = np.random.default_rng(0), [form.initial.mean, form.initial.covariance]
    names = "states controls means mean_controls variances private_noise common_noise"
    point = {name: rng.uniform(0.2, 1, [1, 1, 200]) for name in names.split()}
    point["dt"] = np.ones([1, 1, 1])
    for regime in form.in_regimes:
        formulas = [part for motion in regime.motions.values() for part in motion[1:5]]
        formulas += [
            x.formula for each in regime.populations for x in (each.running, each.terminal)
        ]
        formulas += [gap for _, gap in regime.market.equations] if regime.market else []
        found += [formula.evaluate(np.array([0.0]), **point) for formula in formulas]
        found += [formula.evaluate(np.array([1.0]), **point) for formula in formulas]
    found += [form.discount, form.end_time, form.objective == "social"]
    found += [[each.players, each.is_team] for each in form.populations]
    found += [form.chain.generator, form.chain.first] if form.chain else []
    return np.concatenate([np.ravel(values) for values in found])


def assert_reads_back(config):
    text = printout(config)
    again, original = numbers_of(retyped(text)), numbers_of(config)
    np.testing.assert_allclose(again, original, rtol=1e-4, atol=1e-5, err_msg=text)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_game_is_printed_whole_on_one_screen(name):
    assert len(printout(name).splitlines()) <= 30
    assert_reads_back(name)


def with_factor(**game):
    dynamics = {"dx": "u * dt", "dtheta": "0.4 * dW"} | game.pop("dynamics", {})
    costs = {"running_cost": "u^2 / 2 + (x - theta)^2", "terminal_cost": 0}
    config = equations(factors=["theta"], dynamics=dynamics, **costs | game)
    return {"game": config["game"]}


def test_a_factor_that_is_only_noise_keeps_it(capsys):
    solved = mfg_tf.solve(with_factor(), progress=True)
    text = capsys.readouterr().out
    assert "dtheta = 0.4 * dW\n" in text
    assert text.startswith("method newton: exact")
    again = mfg_tf.solve(retyped(text[: text.index("theta)^2") + 8]))
    assert again.summary["cost"] == pytest.approx(solved.summary["cost"], rel=1e-12)
    assert again.summary["cost"] > 0.06


REGIMES = {"names": ["low", "high"], "rates": [[-1, 1], [2, -2]], "parameters": {"k": [0, 3]}}
GAMES = {
    "a noise that multiplies": with_factor(dynamics={"dx": "u * dt + 0.3 * x * dB"}),
    "an equation that uses another": equations(
        factors=["z"], dynamics={"dz": "0.4 * dW", "dx": "u * dt - 2 * dz"}
    ),
    "a jump": with_factor(private_jumps={"N": 0.25}, dynamics={"dx": "u * dt + 2 * dN"}),
    "an equation that uses a jump": equations(
        factors=["z"], common_jumps={"J": 0.1}, dynamics={"dz": "dJ", "dx": "u * dt - 2 * dz"}
    ),
    "definitions": with_factor(
        definitions={"a": 2, "b": "a", "shock": "0.4 * dW", "c": "E[x]", "d": "x + b * c"},
        dynamics={"dtheta": "shock"},
        terminal_cost="d^2 + Var[x - theta]",
    ),
    "numbers that switch": with_factor(
        regimes=REGIMES | {"initial": "high"},
        dynamics={"dtheta": "2 * k * dW"},
        terminal_cost="(k + 1) * (x + E[k * x])^2",
    ),
    "a series": with_factor(
        parameters={"d": [[0, 1], [0.5, 3], [1, 2]]},
        terminal_cost="(x - interp(t, d[:, 0], d[:, 1]))^2",
    ),
    "discrete time": equations(
        horizon=3,
        discount_factor=0.9,
        factors=["z"],
        parameters={"load": [3, 1, 4]},
        initial={"x": {"distribution": "uniform", "low": 0, "high": 1}, "z": 2},
        dynamics={"z'": "0.5 * W", "x'": "x + u - z[t+1] + load[t] + B"},
        running_cost=0,
        running_reward="x - u^2",
    ),
    "a correlated start": equations(
        states={"x": 2},
        initial={"x": {"distribution": "normal", "mean": [1, 2], "covariance": [[2, 1], [1, 3]]}},
        running_cost="u^2 + ([1, 1] @ x)^2",
        terminal_cost="sum(E[x][1] * [1, 1]) * x[0]",
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_each_kind_of_term_is_printed(name):
    assert_reads_back({"game": GAMES[name]["game"]})


def test_a_noise_that_the_algorithm_removes_is_not_printed():
    assert "dx = u * dt + 0.5 * dW\n" in printout(equations() | {"algorithm": 3})
    assert "private noises" not in printout("selection")


def random_formula(rng, shape, depth):
    """A number, a vector or a matrix, by every operation that gives one."""
    leaves = {
        "s": ["a", "t", "E[x][0]", "2", "(-0.5)", "1"],
        "v": ["E[x]", "w", "[1, 1]", "[-2, -2]", "[0, 0]", "[a, t]"],
        "M": ["A", "eye(2)", "[[1, 1], [1, 1]]", "outer(E[x], w)", "diag(E[x])"],
    }
    rules = {
        "s": "s + s|s - s|s * s|s / (2 + s^2)|-s|s^2|(2^s)^2|2^(s / 9)^2|v @ v|sum(v)|sum(M)|s - 0"
        "|v[1]|M[0, 1]|(s < s) < 0.5|max(s, s)|where(s > t, s, s)|cos(s)|mean(v)|0 - s|norm(v)",
        "v": "v + v|v - s|s - v|v * v|s * v|M @ v|v @ M|v^2|-v|M[:, 0]|diag(M)|abs(v)|[s, s]",
        "M": "M + M|s .- M|M .+ v|M .* M|M .* v|s * M|M @ M|M.T|M .^ 2|1 ./ (2 .+ M .^ 2)|[v, v]",
    }
    if not depth:
        return rng.choice(leaves[shape])

    def part(match):
        return f"({random_formula(rng, match[0], rng.randint(0, depth - 1))})"

    return re.sub(r"\b[svM]\b", part, rng.choice(rules[shape].split("|")))


@pytest.mark.parametrize("seed", range(4))
def test_a_random_formula_is_printed_as_itself(seed):
    rng = random.Random(seed)
    for _ in range(30):
        game = {"states": {"x": 2}, "controls": {"u": 2}, "running_cost": "u @ u"}
        game["parameters"] = {"a": 0.7, "w": [0.3, -1.2], "A": [[0.5, 0.2], [-0.1, 0.4]]}
        game["dynamics"] = {"dx": f"(u + ({random_formula(rng, 'v', 3)})) * dt"}
        assert_reads_back({"game": game})
