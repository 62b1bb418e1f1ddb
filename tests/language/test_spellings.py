"""One game in many spellings and layouts: each gives that game, or a refusal."""

import json
import random
from functools import cache

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.model.reading import read_model
from mfg_tf.views.game import game_text
from tests.support.games import SPARE_PARAMETERS, problem_of

VALUES = {"a": 0.7, "d": 1.3, "e": 0.4, "σ₁": 2.0, "t": 0.25, "E[x]": -0.6}
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
FUNCTIONS = {"abs": abs, "cos": np.cos, "tanh": np.tanh}
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}
LAYOUTS = [
    "b: {}",
    'b: "{}"',
    "b: '{}'",
    "b:\n      {}",
    "b: >\n      {}",
    "b: |-\n      {}",
    "b: {}   # a note",
]
GAME = """\
time_steps: 2
game:
  parameters: {a: 0.7, d: 1.3, e: 0.4, σ₁: 2}
  states: [x]
  controls: [u]
  dynamics: {dx: (u + b) * dt}
  running_cost: u^2
  definitions:
    """


def formula(rng, depth, is_loose):
    """A random formula's text, value and precedence. A loose one may use a paper's notation."""

    def part(needed=0):
        text, value, precedence = formula(rng, depth - 1, is_loose)
        brackets = choice("({})", "( {} )", loose=("[{}]",))
        return brackets.format(text) if precedence < needed else text, value

    def choice(*plain, loose=()):
        return rng.choice([*plain, *loose] if is_loose else plain)

    kind = rng.choice(["name", "number"] if not depth else [*OPERATIONS, "minus", "^", "call"])
    if kind == "name":
        name = rng.choice(list(VALUES))
        spelt = choice(name, loose=("E[x(t)]", "E(x)", "E[x_t]") if name == "E[x]" else ())
        return spelt, VALUES[name], 5
    if kind == "number":
        number = rng.choice([1, 2, 0.5])
        return choice(f"{number}", f"{number:.2f}", f"{number:.1E}"), number, 5
    if kind == "minus":
        text, value = part(3)
        return choice("-", "- ", "−") + text, -value, 1
    if kind == "^":
        text, value = part(5)
        return text + choice("^2", "**2", "²", " ^ 2", loose=("^{2}",)), value**2, 4
    if kind == "call":
        name = rng.choice(list(FUNCTIONS))
        text, value = part()
        bars = (f"|{text}|",) if name == "abs" else ()
        return (
            choice(f"{name}({text})", f"np.{name}({text})", loose=bars),
            FUNCTIONS[name](value),
            5,
        )
    left, a = part(PRECEDENCE[kind])
    right, b = part(PRECEDENCE[kind] + 1)
    if kind == "/" and abs(b) < 0.01:
        return left, a, PRECEDENCE[kind]
    others = {"*": [" · ", "×"], "-": [" − ", " – "]}.get(kind, [])
    sign = choice(kind, f" {kind} ", *others, loose=(" ",) if kind == "*" else (f" {kind}",))
    if sign == " " and left[-1].isdigit() and right[0] in "ade(" and rng.random() < 0.5:
        sign = ""  # A product such as 2a.
    return left + sign + right, OPERATIONS[kind](a, b), PRECEDENCE[kind]


def drift(text, path):
    path.write_text(GAME + text + "\n", "utf-8")
    point = np.array([VALUES["t"]]), np.full([1, 1, 1], VALUES["E[x]"]), np.zeros([1, 1, 1])
    return problem_of(path).couplings.drift(*point).item()


@SPARE_PARAMETERS
@pytest.mark.filterwarnings("ignore:.* is read as one number, a sum")
@pytest.mark.parametrize("is_loose", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_formula_has_its_value_or_is_refused(seed, is_loose, tmp_path):
    rng = random.Random(seed)
    count = 40
    read = 0
    for _ in range(count):
        text, value, _ = formula(rng, rng.randint(1, 3), is_loose)
        folded = "b:\n      " + text.replace(" + ", "\n      + ").replace(" - ", "\n      - ")
        for layout in [*(template.format(text) for template in LAYOUTS), folded]:
            try:
                actual = drift(layout, tmp_path / "game.yaml")
            except InputError:
                assert is_loose or text.startswith("- "), layout
            else:
                assert actual == pytest.approx(value, rel=1e-9, abs=1e-12), layout
                read += 1
    assert read > count * len(LAYOUTS) / 2


WRITERS = {
    "json": json.dumps,
    "json with tabs": lambda data: json.dumps(data, indent="\t", ensure_ascii=False),
    "block": lambda data: yaml.safe_dump(data, sort_keys=False, allow_unicode=True),
    "narrow": lambda data: yaml.safe_dump(data, sort_keys=False, width=20, indent=4),
    "flow": lambda data: yaml.safe_dump(data, sort_keys=False, default_flow_style=True),
    "framed": lambda data: yaml.safe_dump(
        data, sort_keys=False, explicit_start=True, explicit_end=True, default_style='"'
    ),
    "indented lists": lambda data: yaml.dump(data, Dumper=Indenting, sort_keys=False),
}


class Indenting(yaml.SafeDumper):
    """Indents a list past its key, as editors do."""

    def increase_indent(self, flow=False, indentless=False):
        return super().increase_indent(flow, False)


def printed(config):
    return game_text(read_model(read_config(config).game), "")


@cache
def cost(config):
    steps = {} if read_config(config).game.is_discrete_time else {"time_steps": 20}
    return mfg_tf.solve(config, overrides=steps).summary["cost"]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("name", ["crashes", "duopoly", "large_trader", "permit_market"])
def test_a_config_is_the_same_however_it_is_saved(name, writer, tmp_path):
    text = WRITERS[writer](yaml.safe_load(shipped_configs()[name].read_text("utf-8")))
    for encoding, newline in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]:
        (path := tmp_path / "game.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
        assert printed(path) == printed(name)
    assert cost(path) == cost(name)
