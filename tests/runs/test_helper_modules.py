"""A function may import other modules from beside its config."""

import shutil
import sys
from pathlib import Path

import pytest

import mfg_tf
from mfg_tf.config.functions import UserFunction
from tests.support.games import run

CONFIG = """
game: {dim: 1, running_cost: {state: 1, mean_field: {python: "coupling:f"}}}
time_steps: 10
report: false
"""
IMPORTS_AT_THE_TOP = "import own_helper\ndef f(t, m):\n    return 1 - own_helper.slope * m\n"
IMPORTS_WHEN_CALLED = "def f(t, m):\n    import own_helper\n    return 1 - own_helper.slope * m\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def write(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


@pytest.mark.slow
@pytest.mark.parametrize("module", [IMPORTS_AT_THE_TOP, IMPORTS_WHEN_CALLED])
def test_a_run_folder_holds_every_module_that_its_function_needs(module):
    files = {
        "game.yaml": CONFIG,
        "coupling.py": module,
        "own_helper/__init__.py": "from .numbers import slope",
        "own_helper/numbers.py": "slope = 0.5",
        "unused.py": "",
    }
    write("project", files)
    cost = mfg_tf.solve("project/game.yaml", "run").summary["cost"]
    shutil.rmtree("project")
    assert not Path("run/unused.py").exists()
    evaluated = run("evaluate", "--workdir=run", "--trust_code", "--paths=2", "--players=10")
    assert (evaluated.returncode, evaluated.stderr) == (0, "")
    trained = run("train", "--config=run/config.yaml", "--workdir=again")
    assert (trained.returncode, trained.stderr) == (0, "")
    assert mfg_tf.load("again").summary["cost"] == cost


def load(folder, files):
    write(folder, files)
    return UserFunction("coupling:f", Path(folder).absolute()).load()


def test_an_import_in_a_function_finds_the_module_beside_its_own_config():
    def with_slope(folder, slope):
        files = {"coupling.py": IMPORTS_WHEN_CALLED, "own_helper.py": f"slope = {slope}"}
        return load(folder, files)

    first, second = with_slope("first", 2), with_slope("second", 3)
    assert [function(0, 1) for function in (first, second, first)] == [-1, -2, -1]
    edited = with_slope("first", 4)
    assert [function(0, 1) for function in (edited, first)] == [-3, -1]


def test_a_helper_may_import_in_its_functions_and_only_what_is_reached_is_run():
    files = {
        "coupling.py": "from own_package.first import f\ndef unused():\n    import own_plots",
        "own_package/first.py": (
            "def f():\n    from . import second\n    from own_k import k\n    return second.k * k"
        ),
        "own_package/second.py": "k = 2",
        "own_k.py": "k = 3",
        "own_plots.py": "open('RAN', 'w').close()",
    }
    search_path = sys.path.copy()
    assert load("project", files)() == 6
    assert sys.path == search_path and not Path("RAN").exists()


@pytest.mark.slow
def test_a_sweep_solves_a_function_that_imports_when_it_is_called():
    files = {"coupling.py": IMPORTS_WHEN_CALLED, "own_helper.py": "slope = 0.5"}
    write("project", files | {"game.yaml": CONFIG})
    swept = run("sweep", "--config=project/game.yaml", "--workdir=sweep")
    assert (swept.returncode, swept.stderr) == (0, "")
