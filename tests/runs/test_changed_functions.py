"""A Python function that has changed makes another run, and one that has not resumes."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import threading
from argparse import Namespace
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.runs.fingerprints import describe, differences, opaque_parts
from mfg_tf.runs.snapshots import Copies
from tests.support.games import run, tracking
from tests.support.runs import begin, coupled, reopen

CONFIG = """
game:
  dim: 1
  sigma: 0.3
  initial: {value: 1}
  running_cost: {state: 1, mean_field: {python: "coupling:f"}}
time_steps: 100
report: false
"""
PULSE = "import numpy as np\ndef f(t, m):\n    return -np.tanh(m) + %s * (0.415 < t < 0.435)\n"
"""The pulse lies between the times at which a function's values are compared."""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("game.yaml").write_text(CONFIG)
    Path("coupling.py").write_text(PULSE % 0)
    yield
    sys.modules.pop("pulse_size", None)


def as_format(number, folder):
    """Rewrites `run.json` with only what that format recorded about a function."""
    dropped = {"functions", "python", "sources", "probe_times"}
    if number < 3:
        dropped.add("probes")
    manifest = json.loads((folder / "run.json").read_text())
    manifest = {key: value for key, value in manifest.items() if key not in dropped}
    # With no common noise, the signature is the value at the initial mean, at 2 times on 2 paths.
    manifest |= {"format_version": number, "signature": [-np.tanh(1)] * 4}
    (folder / "run.json").write_text(json.dumps(manifest))
    (folder / ".mfg_tf-written").unlink()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--workdir=run"], []])
def test_train_refuses_a_function_whose_source_has_changed(flags):
    assert run("train", "--config=game.yaml", *flags).returncode == 0
    again = run("train", "--config=game.yaml", *flags)
    assert ("is finished" in again.stdout, again.stderr) == (True, "")
    Path("coupling.py").write_text(PULSE % 20)
    refused = run("train", "--config=game.yaml", *flags)
    assert refused.returncode == 2
    assert "has changed" in refused.stderr and "--workdir" in refused.stderr


def test_a_change_in_a_module_beside_it_is_seen():
    Path("coupling.py").write_text("import pulse_size\n" + PULSE % "vars(pulse_size)['SI' + 'ZE']")
    Path("pulse_size.py").write_text("SIZE = 0\n")
    begin("game.yaml", Path("run"))
    Path("pulse_size.py").write_text("SIZE = 20\n")
    with pytest.raises(InputError, match=r"pulse_size.* has changed"):
        reopen("game.yaml", Path("run"))


@pytest.mark.parametrize("number", [2, 3, 4])
def test_a_comment_and_a_move_change_nothing_but_an_edit_does(number, tmp_path, monkeypatch):
    code = "from pathlib import Path\nHERE = Path(__file__).parent\n" + PULSE % "(not HERE) * %s"
    Path("coupling.py").write_text(code % 0)
    cost = mfg_tf.solve("game.yaml", "run").summary["cost"]
    if number < 4:
        as_format(number, Path("run"))
    monkeypatch.chdir(shutil.copytree(".", tmp_path / "moved"))
    Path("coupling.py").write_text(code % 20)
    with pytest.raises(InputError, match="has changed"):
        mfg_tf.solve("game.yaml", "run")
    Path("coupling.py").write_text("# A comment.\n\n" + code % 0)
    assert mfg_tf.solve("game.yaml", "run", overrides={"tolerance": 0.04}).summary["cost"] == cost
    assert json.loads(Path("run/run.json").read_text())["sources"].keys() == {"coupling.py"}


WITH_A_CLOCK = """
import datetime, time
import numpy as np
T0, STARTED = time.time(), datetime.datetime.now()
SIZE = float(np.loadtxt("size.txt"))
def f(t, m):
    import pulse_size
    message = f"{time.time() - T0} s since {STARTED} or {pulse_size.SECOND}"
    return -np.tanh(m) + SIZE * (0.415 < t < 0.435)
"""


@pytest.mark.slow
def test_a_clock_reading_is_no_change_but_a_changed_data_file_is():
    Path("coupling.py").write_text(WITH_A_CLOCK)
    Path("pulse_size.py").write_text("import time\nSECOND = int(time.time())\n")
    Path("size.txt").write_text("0")
    flags = ("--config=game.yaml", "--workdir=run")
    assert run("train", *flags).returncode == 0
    again = run("train", *flags)
    assert ("is finished" in again.stdout, again.stderr) == (True, "")
    evaluated = run("evaluate", "--workdir=run", "--trust_code", "--paths=2", "--players=10")
    assert (evaluated.returncode, evaluated.stderr) == (0, "")
    Path("size.txt").write_text("20")
    with pytest.raises(InputError, match=r"SIZE, which .* changed data file"):
        reopen("game.yaml", Path("run"))


def test_a_clock_does_not_excuse_the_data_in_the_same_list():
    header = "import time, numpy\nSTATE = [time.time_ns(), float(numpy.loadtxt('size.txt'))]\n"
    Path("coupling.py").write_text(header + PULSE % "STATE[1]")
    Path("size.txt").write_text("0")
    begin("game.yaml", Path("run"))
    Path("size.txt").write_text("20")
    with pytest.raises(InputError, match=r"STATE, which .* start_from"):
        reopen("game.yaml", Path("run"))


def test_an_old_folder_with_no_copy_to_compare_says_so():
    begin("game.yaml", Path("run"))
    as_format(3, Path("run"))
    with pytest.warns(UserWarning, match="cannot be compared"):
        reopen("run/config.yaml", Path("run"))


def test_a_function_is_the_same_in_a_config_whose_noise_an_algorithm_has_removed():
    Path("game.yaml").write_text(CONFIG.replace("sigma: 0.3", "sigma: 0.3\n  epsilon: 2"))
    begin(read_config("game.yaml", {"algorithm": 4}), Path("run"))
    saved = reopen("run/config.yaml", Path("run"))
    assert saved.config.game.epsilon == 0


DEFINED_IN_PYTHON = """
game:
  states: [x]
  controls: [u]
  initial: {x: 1}
  definitions: {target: {python: "coupling:f"}}
  dynamics: {dx: u*dt}
  running_cost: u^2 + (x - target)^2
time_steps: 100
"""


def test_a_function_among_the_definitions_is_compared_and_copied():
    Path("game.yaml").write_text(DEFINED_IN_PYTHON)
    begin("game.yaml", Path("run"))
    reopen("game.yaml", Path("run"))
    assert Copies.of(read_config("game.yaml")).module_files() == {Path("coupling.py").absolute()}
    Path("coupling.py").write_text(PULSE % 20)
    with pytest.raises(InputError, match="has changed"):
        reopen("game.yaml", Path("run"))


def test_a_folder_of_format_2_refuses_a_function_with_other_values():
    """The module is unchanged, so only the values that the folder saved can show the change."""
    code = "import numpy as np\nSIZE = np.loadtxt('size.txt')\nf = lambda t, m: -SIZE * np.tanh(m)"
    Path("coupling.py").write_text(code)
    Path("size.txt").write_text("1")
    begin("game.yaml", Path("run"))
    as_format(2, Path("run"))
    reopen("game.yaml", Path("run"))
    Path("size.txt").write_text("2")
    with pytest.raises(InputError, match="now gives other values"):
        reopen("game.yaml", Path("run"))


def passed_from_python(monkeypatch, code):
    """Writes a module, and imports it afresh as a script would."""
    Path("pulse_size.py").write_text(code)
    monkeypatch.syspath_prepend(Path.cwd())
    sys.modules.pop("pulse_size", None)
    return importlib.import_module("pulse_size").f


def game_of(function):
    return tracking(function, horizon=1, steps=100, start=0)


def test_a_function_from_python_is_known_by_its_source_under_any_python(monkeypatch):
    begin(game_of(passed_from_python(monkeypatch, PULSE % 0)), Path("run"))
    with pytest.raises(InputError, match="has changed"):
        reopen(game_of(passed_from_python(monkeypatch, PULSE % 20)), Path("run"))
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    reopen(game_of(passed_from_python(monkeypatch, "# A comment.\n" + PULSE % 0)), Path("run"))
    with pytest.warns(UserWarning, match="cannot be compared"):
        reopen(game_of(passed_from_python(monkeypatch, PULSE % 20)), Path("run"))


def test_a_function_is_not_known_by_a_file_that_was_edited_after_its_import(monkeypatch):
    imported_earlier = passed_from_python(monkeypatch, PULSE % 3)
    Path("pulse_size.py").write_text(PULSE % 30)
    begin(game_of(imported_earlier), Path("run"))
    with pytest.raises(InputError, match="has changed"):
        reopen(game_of(passed_from_python(monkeypatch, PULSE % 30)), Path("run"))


def test_two_lambdas_on_one_line_are_told_apart():
    first, second = lambda t, m: np.minimum(m, 9e6), lambda t, m: np.minimum(m, 8e6)
    begin(game_of(first), Path("run"))
    reopen(game_of(first), Path("run"))
    with pytest.raises(InputError, match="has changed"):
        reopen(game_of(second), Path("run"))


def test_another_version_of_python_goes_by_the_source(monkeypatch):
    begin("game.yaml", Path("run"))
    begin(coupled("m + 1"), Path("in_memory"))
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    reopen("game.yaml", Path("run"))
    with pytest.warns(UserWarning, match="cannot be compared"):
        reopen(coupled("m + 1"), Path("in_memory"))
    Path("coupling.py").write_text(PULSE % 20)
    with pytest.raises(InputError, match=r"source of coupling\.py has changed"):
        reopen("game.yaml", Path("run"))


def test_a_function_from_python_with_other_code_and_the_same_values_is_refused():
    begin(coupled("np.minimum(m, 9e6) + 1"), Path("run"))
    with pytest.raises(InputError, match="has changed"):
        reopen(coupled("np.minimum(m, 8e6) + 1"), Path("run"))


def test_a_black_box_is_known_by_its_closure():
    def config(cap):
        def box(starts, actions, means, seed):
            ends = starts + actions.mean(axis=1) - np.minimum(means[:, -1], cap) / 2
            return ((actions**2).mean(axis=1) + ends**2)[:, 0]

        return {"game": {"dim": 1, "epsilon": 0.5, "black_box": box}, "time_steps": 4}

    begin(config(9e6), Path("run"))
    reopen(config(9e6), Path("run"))
    with pytest.raises(InputError, match=r"cap, which the Python function of game\.black_box"):
        reopen(config(8e6), Path("run"))


class Bookkeeper:
    def __init__(self, cap):
        self.cap, self.calls, self.times, self.cache, self.result = cap, 0, [], {}, None

    def __call__(self, t, m):
        self.calls += 1
        self.times.append(t)
        self.last = self.cache.setdefault(str(t), np.cos(t))
        return np.minimum(m, self.cap) / 2 + self.last


def test_counters_caches_and_unread_attributes_are_no_change():
    def config(function):
        return tracking(function, horizon=1, steps=10, start=0) | {"report": False}

    used = Bookkeeper(9e6)
    used.result = mfg_tf.solve(config(used), "run")
    for function in (used, Bookkeeper(9e6)):
        again = mfg_tf.solve(config(function), "run")
        assert again.summary["seconds"] == used.result.summary["seconds"]
    with pytest.raises(InputError, match="cap, which"):
        mfg_tf.solve(config(Bookkeeper(8e6)), "run")


_SCRIPT = """
import argparse, logging, os, sys
import mfg_tf, numpy as np, pandas as pd
from scipy.stats import norm
options = argparse.Namespace(slope=0.5, process=os.getpid())
log, table, shape = logging.getLogger("mine"), pd.Series([1.0, 2.0], ["a", "b"]), os.getpid()
def f(t, m):
    import pulse_size
    log.debug("at %s", t)
    size = pulse_size.SIZE * (0.415 < t < 0.435) * ("a" in {"a", "b", "c"})
    return (options.slope * norm.cdf(m) + table["a"] + size).reshape(m.shape)
game = {"dim": 1, "running_cost": {"state": 1, "mean_field": f}}
mfg_tf.solve({"game": game, "time_steps": 100, "report": False}, "run")
"""


@pytest.mark.slow
def test_a_script_resumes_in_a_new_process_until_a_module_that_it_imports_changes():
    def script(size):
        Path("pulse_size.py").write_text(f"SIZE = {size}\n")
        words, environment = [sys.executable, "-Bc", _SCRIPT], os.environ | {"PYTHONHASHSEED": ""}
        return subprocess.run(words, capture_output=True, text=True, env=environment).stderr

    assert [script(0), script(0)] == ["", ""]
    assert "pulse_size.SIZE, which the Python function" in script(20)


@dataclass(frozen=True, slots=True)
class Coupling:
    slope: float

    @property
    def doubled(self):
        return 2 * self.slope

    def __call__(self, t, m):
        return self.doubled * m


Mode = Enum("Mode", ["low", "high"])


def through_a_global(slope):
    scope = {"slope": slope}
    exec("def g(m): return slope * m\ndef f(t, m): return [g(x) for x in m]", scope)
    return scope["f"]


def holding(value):
    return lambda t, m: value.slope * m


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda t, m: k * m,
        lambda k: lambda t, m, table={"k": np.array([k])}: table["k"] * m,  # noqa: B008
        lambda k: partial(np.multiply, k),
        lambda k: np.vectorize(lambda t, m: k * m),
        lambda k: holding(cache(lambda t: k * t)),
        lambda k: Coupling(k).__call__,
        Coupling,
        through_a_global,
        lambda k: holding(Namespace(slope=k, made=object())),
        lambda k: holding(Mode(k)),
        lambda k: holding(Fraction(k, 3)),
        lambda k: holding([1.0, k / 3]),
        lambda k: holding({k, "a"}),
        lambda k: holding(pd.DataFrame({"a": ["x"], "b": [k]})),
        lambda k: holding(pd.Series([1.0], [k])),
        lambda k: holding((interpolate.interp1d([0, 1], [0, k]), stats.norm())),
    ],
)
def test_a_description_follows_all_that_a_function_reads(make):
    first, same, other = describe(make(1)), describe(make(1)), describe(make(2))
    assert first == same and list(differences(first, other))
    assert not list(opaque_parts(first))


def test_the_last_digits_of_a_computed_array_are_no_change():
    first, second = holding(np.array([0.1 + 0.2, 1e-17])), holding(np.array([0.3, -2e-17]))
    assert describe(first) == describe(second)


def test_what_cannot_be_looked_into_is_named():
    lock = threading.Lock()
    config = tracking(lambda t, m: m + lock.locked(), horizon=1, steps=10, start=0)
    begin(config, Path("run"))
    with pytest.warns(UserWarning, match="lock, which .* cannot be compared"):
        reopen(config, Path("run"))
