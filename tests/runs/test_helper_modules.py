"""A function may import other modules from beside its config."""

import shutil
import sys
from pathlib import Path

import pytest

import mfg_tf
from tests.support.games import run

CONFIG = """
game: {dim: 1, running_cost: {state: 1, mean_field: {python: "coupling:f"}}}
time_steps: 10
report: false
"""
IMPORTS_AT_THE_TOP = "import own_helper\ndef f(t, m):\n    return 1 - own_helper.slope * m\n"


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
@pytest.mark.parametrize("module", [IMPORTS_AT_THE_TOP])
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
