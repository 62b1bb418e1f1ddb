"""A sweep's worker processes: what they import, and that they end with the sweep."""

import os
import subprocess
import sys
import time

import pytest
import yaml

from mfg_tf.runs.locking import locked
from scripts.kill_test import numbers
from tests.support.games import SMALL, command, run
from tests.support.runs import CALLS_PYTHON

pytestmark = pytest.mark.slow
EXACT = ("--config=interbank", "--set=report=false", "--workdir=sweep")


def sweep(*flags, **options):
    """As `mfg-tf sweep`, which unlike `python -m` has no working directory on its path."""
    words = [sys.executable, "-P", "-m", "mfg_tf", "sweep", *flags]
    return subprocess.run(words, capture_output=True, text=True, check=False, **options)


def test_no_file_of_the_working_directory_is_imported_unasked(tmp_path):
    for name in ("random", "numpy", "tensorboard"):
        (tmp_path / f"{name}.py").write_text("open('RAN', 'a')")
    assert sweep(*EXACT, cwd=tmp_path).returncode == 0
    assert not (tmp_path / "RAN").exists()


@pytest.mark.parametrize("way", ["--set", "PYTHONPATH", "python -m"])
def test_a_function_is_found_wherever_train_finds_it(tmp_path, monkeypatch, way):
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs" / "game.yaml").write_text(CALLS_PYTHON)
    (tmp_path / "own_coupling.py").write_text("from own_k import k\nf = lambda t, m: k * m")
    (tmp_path / "own_k.py").write_text("k = 0.5")
    flags = ["--config=configs/game.yaml", "--workdir=sweep"]
    if way == "--set":
        flags.append("--set=game.terminal_cost.mean_field={python: 'own_coupling:f'}")
    if way == "PYTHONPATH":
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    if way == "python -m":
        assert run("sweep", *flags, cwd=tmp_path).returncode == 0
    else:
        (tmp_path / "configs" / "random.py").write_text("raise SystemExit(9)")
        assert sweep(*flags, cwd=tmp_path).returncode == 0


def test_a_worker_that_cannot_start_leaves_its_reason_in_the_log(tmp_path, monkeypatch):
    source = "import os, sys\nif 'mfg_tf.worker' in sys.orig_argv: os.write(2, b'no'); os._exit(7)"
    (tmp_path / "sitecustomize.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert "exit status 7; see train.log" in sweep(*EXACT, cwd=tmp_path).stdout
    assert (tmp_path / "sweep/base/seed=0/train.log").read_text() == "no"


def test_a_killed_sweep_leaves_no_worker_and_its_rerun_ends_with_the_same_numbers(
    tmp_path, small_run
):
    (tmp_path / "game.yaml").write_text(yaml.safe_dump(SMALL))
    flags = "--config=game.yaml", "--workdir=sweep", "--set=checkpoint_seconds=1e-6"
    folder = tmp_path / "sweep/base/seed=0"
    with subprocess.Popen(command("sweep", *flags), cwd=tmp_path) as first:
        while first.poll() is None and not list(folder.glob("checkpoints/*.npz")):
            time.sleep(0.02)
        first.kill()
    with locked(folder, seconds_to_wait=300):  # A worker that lived on would finish the run.
        assert "converged" not in (folder / "train.log").read_text()
    assert run("sweep", *flags, cwd=tmp_path).returncode == 0
    assert numbers(folder) == numbers(small_run)


_REPORTS_ATTEMPTS = """
import sys
def report(event, arguments):
    if event == "fcntl.flock" and "mfg_tf.worker" in sys.orig_argv:
        print("attempt", file=sys.stderr, flush=True)
sys.addaudithook(report)
"""


def test_a_run_waits_for_a_process_that_still_holds_its_folder(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(_REPORTS_ATTEMPTS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    log = tmp_path / "sweep/base/seed=0/train.log"
    with locked(log.parent):
        log.touch()
        process = subprocess.Popen(command("sweep", *EXACT), cwd=tmp_path)
        while process.poll() is None and log.read_text().count("attempt") < 5:
            time.sleep(0.02)
    assert process.wait() == 0
