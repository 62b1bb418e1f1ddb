"""A sweep solves the configs that it checked, whatever happens to their files afterwards."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import run_locally
from mfg_tf.config.functions import UserFunction, local_modules
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.config.writing import fingerprint
from mfg_tf.runs.snapshots import SNAPSHOTS, Copies, Dependencies, describe, read_snapshot
from mfg_tf.runs.sweeps import make_points, outcome_of, write_snapshots
from tests.support.games import SMALL, run
from tests.support.runs import CALLS_PYTHON, READS_A_FILE

CONFIG, WORKDIR = "project/game.yaml", Path("sweep")


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The folder of the config. Modules that were imported from it are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "project").mkdir()
    yield tmp_path / "project"
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def checked(grid=None, seeds=(0,), settings=()):
    """A sweep as it stands just before its first run starts."""
    points = make_points(CONFIG, list(settings), grid or {}, list(seeds), WORKDIR)
    write_snapshots(CONFIG, list(settings), points, WORKDIR)
    return points


def solved(points):
    run_locally(points, [], [[]], StopRequest(), print)
    return [outcome_of(point) for point in points]


@pytest.mark.slow
def test_edits_to_the_config_and_its_data_change_no_run_and_a_rerun_refuses_them(project):
    files = {"game.yaml": READS_A_FILE, "history.csv": "t,price\n0,1\n0.5,2.5\n1,3\n"}
    write(project, files)
    points = checked(seeds=[0, 1])
    write(
        project, {"game.yaml": READS_A_FILE.replace("u^2 +", "10*u^2 +"), "history.csv": "0,0\n1,0"}
    )
    assert [outcome["cost"] for outcome in solved(points)] == pytest.approx([1.403466] * 2)
    with pytest.raises(mfg_tf.InputError, match="holds a different game"):
        checked(seeds=[0, 1])
    write(project, files)
    result = run("train", f"--config={CONFIG}", "--seed=1", f"--workdir={points[1].folder}")
    assert (result.returncode, result.stderr) == (0, "")
    assert "is finished" in result.stdout


@pytest.mark.slow
def test_modules_and_a_start_are_copied_and_the_run_stays_the_original_configs(project):
    write(
        project,
        {
            "game.yaml": CALLS_PYTHON,
            "own_coupling.py": "from own_package import slope\nf = lambda t, m: slope * m",
            "own_package/__init__.py": "from .numbers import slope",
            "own_package/numbers.py": "slope = 0.5",
        },
    )
    expected = mfg_tf.solve(CONFIG, "project/first").summary["cost"]
    (point,) = checked(settings=["start_from=project/first"])
    project.rename("moved")
    assert solved([point])[0]["cost"] == pytest.approx(expected)
    Path("moved").rename(project)
    flags = f"--config={CONFIG}", "--set=start_from=project/first", f"--workdir={point.folder}"
    result = run("train", *flags)
    assert (result.returncode, result.stderr) == (0, "")
    assert "is finished" in result.stdout


@pytest.mark.slow
def test_a_network_is_copied(project):
    import keras

    keras.Sequential([keras.Input([2]), keras.layers.Dense(1)]).save(project / "network.keras")
    original = (project / "network.keras").read_bytes()
    config = SMALL | {"iterations": 1, "model": {"network": {"file": "network.keras"}}}
    write(project, {"game.yaml": yaml.safe_dump(config)})
    (point,) = checked()
    shutil.rmtree(project)
    with read_snapshot(point.snapshot, 0) as config:
        assert config.model.network.read_bytes() == original


_BESIDE_ITSELF = (
    "from pathlib import Path\nslope = float(Path(__file__).with_name('k').read_text())"
)
_FUNCTION = "\nf = lambda t, m: slope * m"
_CANNOT_BE_COPIED = {
    "a file beside the module": ({"own_coupling.py": _BESIDE_ITSELF + _FUNCTION, "k": "0.5"}, "k"),
    "a module that knows its place": (
        {"own_coupling.py": _BESIDE_ITSELF + _FUNCTION, "k": "0.5"},
        "own_coupling.py",
    ),
    "a file that each call reads": (
        {
            "own_coupling.py": "import numpy\nf = lambda t, m: numpy.loadtxt('project/k') * m",
            "k": "1",
        },
        "k",
    ),
    "a computed import": (
        {"own_coupling.py": "slope = __import__('own_k').k" + _FUNCTION, "own_k.py": "k = 0.5"},
        "own_k.py",
    ),
    "a module on the path": (
        {"library/own_coupling.py": "slope = 0.5" + _FUNCTION},
        "library/own_coupling.py",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("files", "edited"), _CANNOT_BE_COPIED.values(), ids=_CANNOT_BE_COPIED)
def test_what_cannot_be_copied_is_used_in_place_until_it_changes(
    project, monkeypatch, files, edited
):
    write(project, {"game.yaml": CALLS_PYTHON} | files)
    monkeypatch.syspath_prepend(project / "library")
    first, second = checked(seeds=[0, 1])
    assert solved([first])[0]["status"] == "converged"
    write(project, {edited: files[edited] + "1"})
    assert solved([second])[0]["status"] == "failed"
    assert f"{project / edited} has changed or gone" in second.log.read_text()


_EDITS_MIDWAY = """
import sys
from pathlib import Path
from mfg_tf.runs.snapshots import file_digest, refuse_later_changes

file = Path(sys.argv[1])
refuse_later_changes({str(file): file_digest(file)})
print(file.read_text())
file.with_name("new").write_text("10")
file.with_name("new").replace(file)
print(file.read_text())
"""


def test_a_file_that_changes_during_a_run_is_not_read_again(tmp_path):
    (tmp_path / "k").write_text("1")
    command = [sys.executable, "-c", _EDITS_MIDWAY, tmp_path / "k"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.stdout == "1\n"
    assert "has changed or gone" in result.stderr


def test_an_edit_while_the_runs_are_checked_is_refused(project):
    write(project, {"game.yaml": READS_A_FILE, "history.csv": "t,price\n0,1\n1,3\n"})
    points = make_points(CONFIG, [], {}, [0], WORKDIR)
    write(project, {"history.csv": "t,price\n0,1\n1,4\n"})
    with pytest.raises(mfg_tf.InputError, match="changed while the sweep was checking"):
        write_snapshots(CONFIG, [], points, WORKDIR)


def test_a_table_is_copied_once_and_an_edited_copy_is_refused(project):
    write(project, {"game.yaml": READS_A_FILE.replace("history.csv", "history.npy")})
    np.save(project / "history.npy", np.linspace([0, 1], [1, 3], 201))
    points = checked({"game.initial.x": [1, 2]}, seeds=[0, 1])
    (table,) = (WORKDIR / SNAPSHOTS).rglob("*.npy")
    np.save(table, np.linspace([0, 1], [1, 4], 201))
    with (
        pytest.raises(mfg_tf.InputError, match="has changed"),
        read_snapshot(points[0].snapshot, 0),
    ):
        pass


@pytest.mark.slow
def test_each_run_keeps_the_warnings_of_reading_its_config(project):
    """The copy has the number 0.2, and not the spelling 2e-1 that looks like a formula in e."""
    config = READS_A_FILE.replace("{d: ", "{e: 1, d: ").replace("{x: 1}", "{x: 2e-1}")
    write(project, {"game.yaml": config, "history.csv": "t,price\n0,1\n1,3\n"})
    flags = (f"--config={CONFIG}",)
    assert run("train", *flags, "--workdir=alone").returncode == 0
    assert run("sweep", *flags, "--workdir=sweep", "--seeds=0,1").returncode == 0
    alone, *runs = (
        json.loads(Path(folder, "summary.json").read_text())["warnings"]
        for folder in ("alone", "sweep/base/seed=0", "sweep/base/seed=1")
    )
    assert "is read as the number 0.2" in alone[0]
    assert runs == [alone, alone]


@pytest.mark.parametrize("name", shipped_configs())
def test_the_copy_of_a_config_is_the_same_run(name, tmp_path):
    original = read_config(name, {"seed": 3})
    copies = Copies.of(original)
    copies.write(tmp_path)
    snapshot = describe(original, copies, tmp_path, [], Dependencies())
    with read_snapshot(snapshot, 3) as copy:
        assert fingerprint(copy) == fingerprint(original)


def test_a_helper_is_imported_again_if_it_is_edited_or_another_configs(project):
    def slope(folder, helper):
        files = {"own_coupling.py": "from own_k import k\nf = lambda: k", "own_k.py": helper}
        write(project / folder, files)
        return UserFunction("own_coupling:f", project / folder).load()()

    assert [slope("a", "k = 1"), slope("a", "k = 2"), slope("b", "k = 3")] == [1, 2, 3]


def test_imports_are_followed_through_packages_and_functions(tmp_path):
    needed = {
        "a.py": "import numpy, b.c\ndef f():\n    from d import e",
        "b/__init__.py": "from . import g",
        "b/c.py": "from .g import *\nimport a",
        "b/g.py": "",
        "d/e.py": "not Python at all",
    }
    write(tmp_path, needed | {"unused.py": "", "b/unused.py": ""})
    assert local_modules(tmp_path, "a") == sorted(tmp_path / name for name in needed)
