"""Every limit of docs/config.md, at its edge."""

import re
import time
from pathlib import Path

import pytest

from mfg_tf import InputError
from mfg_tf.config.documents import parse_document
from mfg_tf.config.reading import read_config
from mfg_tf.language.parsing import parse_formula
from mfg_tf.language.scopes import Scope
from mfg_tf.learning.planning import defaults, memory
from mfg_tf.model.reading import read_model
from mfg_tf.runs import sweeps
from mfg_tf.runs.job import match_job
from mfg_tf.views import progress
from tests.support.files import parameter
from tests.support.games import equations, linear


def config_bytes(size, folder):
    (path := folder / "game.yaml").write_text("game: {dim: 1} #".ljust(size, "-"))
    read_config(path)


def config_values(count, _):
    """The list, 998 lists of 1,000 values with their own entries, and the rest."""
    rest = ", 1" * (count - 1 - 998 * 1001)
    parse_document(f"[&a [{'1, ' * 1000}]{', *a' * 997}{rest}]", "game.yaml")


def matrix_bytes(size, folder):
    with (path := folder / "A.npy").open("wb") as file:
        file.write(
            b"\x93NUMPY\x01\x00\x36\x00{'descr': '<f8', 'fortran_order': False, 'shape': ()}\n"
        )
        file.truncate(size)
    parameter(path)


def formula(text):
    parse_formula("key", text, Scope())


def equations_length(length, _):
    texts = {f"a{i}": "1".ljust(10_000) for i in range(9)}
    costs = {"running_cost": "u^2".ljust(length - 90_004), "terminal_cost": 0}
    read_model(read_config(equations(definitions=texts, dynamics={"dx": "u*dt"}, **costs)).game)


def declared(kind, name):
    """Reads a game with a vector of this `kind`, whose other formulas suit any size."""
    game = {"states": {"x": 2}, "controls": {"u": 2}, "common_noises": {"W": 2}, "terminal_cost": 0}
    game |= {"dynamics": {"dx": "(sum(u) - x) * dt + dB + sum(dW)"}, "running_cost": "u @ u"}
    return lambda size, _: read_model(read_config(equations(**game | {kind: {name: size}})).game)


def hermite_terms(terms, _):
    """In d = 1 a degree gives one term more, so the count is set directly."""
    memory._check_terms(1, terms - 1)


def sweep_runs(runs, folder):
    with pytest.raises(InputError, match=r"over the limit|at the only point") as caught:
        sweeps.make_points("nothing", [], {}, list(range(runs)), folder)
    if "limit" in str(caught.value):
        raise caught.value


EDGES = {
    "1 MB": (10**6, config_bytes),
    "20 levels": (20, lambda n, _: parse_document("[" * n + "1" + "]" * n, "game.yaml")),
    "1,000,000 values": (10**6, config_values),
    "200 MB": (2 * 10**8, matrix_bytes),
    "10,000 characters": (10**4, lambda n, _: formula("1".ljust(n))),
    "200 levels": (200, lambda n, _: formula("-" * n + "1")),
    "100,000 characters": (10**5, equations_length),
    "2,000 each of coordinates": (2000, declared("states", "x")),
    "controls": (2000, declared("controls", "u")),
    "noises": (2000, declared("common_noises", "W")),
    "2,000 and": (2000, lambda n, _: read_config(linear(dim=n))),
    "and 100,000": (10**5, lambda n, _: read_config(linear(n))),
    "5,000": (5000, hermite_terms),
    "| 10,000 |": (10**4, sweep_runs),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", EDGES)
def test_a_limit_holds_exactly_where_the_docs_put_it(words, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "config.md").read_text()
    assert words in page.split("## Limits")[1]
    limit, attempt = EDGES[words]
    attempt(limit, tmp_path)
    with pytest.raises(InputError, match=r"over|deeper|above"):
        attempt(limit + 1, tmp_path)


def test_the_limit_on_memory_is_the_estimate():
    job = match_job(read_config("quickstart"), None)
    needed = memory.estimate_gb(job.config, job.plan.problem, job.plan.parts)
    match_job(read_config("quickstart", {"max_memory_gb": needed}), None)
    with pytest.raises(InputError, match="over max_memory_gb"):
        match_job(read_config("quickstart", {"max_memory_gb": 0.999 * needed}), None)


COSINE = {"state": 1, "mean_field": "cos(m)"}
VECTORS = {"states": {"x": 400}, "controls": {"u": 400}, "common_noises": {"W": 400}}
VECTORS |= {"running_cost": "u @ u", "terminal_cost": "sum((x + cos(E[x]))^2)"}


@pytest.mark.parametrize(
    "config",
    [
        linear(40, dim=1500, terminal_cost=COSINE),
        linear("auto", dim=1900, terminal_cost=COSINE),
        linear(50_000, terminal_cost=COSINE) | {"sampling": "weighted"},
        equations(30, **VECTORS) | {"max_memory_gb": 2.2, "bank_rows": 2**18},
    ],
    ids=["dim", "no steps", "steps", "equations"],
)
def test_a_run_that_cannot_fit_is_refused_before_any_pilot(config, monkeypatch):
    monkeypatch.setattr(defaults, "make_pilot", lambda *_: pytest.fail("the pilot has started"))
    with pytest.raises(InputError, match="over max_memory_gb"):
        match_job(read_config(config), None)


def test_an_affine_game_needs_no_room_for_training():
    config = linear(30, dim=40) | {"paths": 10**9, "adam": {"batch": "full"}}
    assert match_job(read_config(config), None).plan.memory_gb() < 0.3


def test_a_long_task_says_that_it_is_still_going(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_REMINDER", 0.01)
    said = ""
    with progress.TerminalDisplay().busy("planning"):
        for _ in range(3000):
            if said := capsys.readouterr().err:
                break
            time.sleep(0.01)
    assert re.match(r"still planning, after \d+ s", said)
