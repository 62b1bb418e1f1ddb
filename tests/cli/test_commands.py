"""The commands, as processes."""

import csv
import json
import signal
import subprocess
import time

import numpy as np
import pytest
import yaml

import mfg_tf
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.cluster.workers import run_locally
from mfg_tf.runs.sweeps import make_points, write_snapshots
from mfg_tf.storage.files import csv_bytes
from scripts.kill_test import kill_once, numbers
from tests.support.games import SMALL, command, run
from tests.support.processes import own_messages


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "small.yaml").write_text(yaml.safe_dump(SMALL))
    return f"--config={path}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "--config=quickstar"], "did you mean 'quickstart'"),
        (["train", "--confg=quickstart"], "did you mean 'config'"),
        (["train", "--config=quickstart", "--algorithm=7"], "algorithm = 7"),
        (["train", "--config=quickstart", "--set", "game.sigma"], "KEY=VALUE"),
        (["train"], "--config is missing"),
        (["evaluate", "--workdir=nowhere"], "holds no saved run"),
        (
            ["sweep", "--config=quickstart", "--workdir=s", "--grid=game.sigma=[1, -1]"],
            "at game.sigma=-1",
        ),
    ],
)
def test_bad_input_gets_one_line_and_status_2_and_leaves_nothing(tmp_path, arguments, cause):
    result = run(*arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_configs_are_listed_and_printed_without_training(tmp_path):
    assert "systemic_risk" in run("train", "--list_configs").stdout
    printed = run("train", "--config=flocking", "--print_config", cwd=tmp_path).stdout
    assert yaml.safe_load(printed)["model"]["inputs"] == 3
    assert "# memory: about 1." in printed
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_reader_that_leaves_early_causes_no_traceback():
    arguments = command("train", "--config=storage", "--print_config")
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 128 + signal.SIGPIPE


@pytest.mark.slow
def test_warnings_about_input_are_printed_with_the_config_and_kept_with_the_run(tmp_path):
    flags = ["--config=interbank", "--set=game.discount=0.95", "--set=report=false"]
    printed = run("train", *flags, "--print_config")
    assert printed.stderr.startswith("warning: game.discount is a rate")
    assert run("train", *flags, f"--workdir={tmp_path}").stderr == printed.stderr
    (warning,) = mfg_tf.load(tmp_path).summary["warnings"]
    assert printed.stderr == f"warning: {warning}\n"


@pytest.mark.slow
def test_divergence_is_status_3_and_keeps_the_last_good_model(tmp_path, config):
    result = run("train", config, f"--workdir={tmp_path / 'run'}", "--set=adam.learning_rate=1e30")
    assert result.returncode == 3
    assert "set adam.learning_rate to" in result.stderr
    equilibrium = mfg_tf.load(tmp_path / "run")
    assert equilibrium.summary["status"] == "diverged"
    assert np.isfinite(equilibrium.intercept(2, [[0.1]])).all()


@pytest.mark.slow
def test_signals_and_kills_change_no_number(tmp_path, config, small_run):
    workdir = tmp_path / "run"
    train = command("train", config, f"--workdir={workdir}", "--set=checkpoint_seconds=1e-6")
    with subprocess.Popen(
        train, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not (workdir / "summary.json").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGUSR1)
        assert "same command continues" in process.communicate()[1]
    assert process.returncode == 128 + signal.SIGUSR1
    assert json.loads((workdir / "summary.json").read_text())["status"] == "interrupted"
    assert kill_once(train, workdir, 0.5, in_a_write=True).startswith("killed")
    result = subprocess.run(train, capture_output=True, text=True, check=True)
    assert own_messages(result.stderr) == []
    assert "tensorboard --logdir=" in result.stdout
    assert numbers(workdir) == numbers(small_run)


@pytest.mark.slow
def test_evaluate_sharpens_the_figures_and_exports(small_run, tmp_path):
    result = run(
        "evaluate", f"--workdir={small_run}", f"--output={tmp_path}", "--players=2,200", "--paths=9"
    )
    assert (result.returncode, own_messages(result.stderr)) == (0, [])
    figures, summary = (
        json.loads((tmp_path / "evaluation.json").read_text()),
        mfg_tf.load(small_run).summary,
    )
    assert figures["cost"] == pytest.approx(summary["cost"], abs=4 * summary["cost_stderr"])
    assert figures["cost_stderr"] < 0.6 * summary["cost_stderr"]
    few, many = figures["finite_populations"]
    assert few["distance"] > 5 * many["distance"]
    with np.load(tmp_path / "paths.npz") as paths:
        means, controls = paths["means"][..., 0], paths["controls"][..., 0]
    table, levels = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True)
        for name in ("paths.csv", "quantiles.csv")
    )
    assert table.dtype.names == ("path_number", "t", "x", "alpha")
    np.testing.assert_array_equal(table["x"].reshape(9, 7), means.T)
    np.testing.assert_array_equal(table["alpha"].reshape(9, 7)[:, :-1], controls.T)
    np.testing.assert_array_equal(levels["x_50"], np.sort(means)[:, 4])
    assert len((tmp_path / "history.csv").read_text().splitlines()) == 10


def test_a_spreadsheet_runs_no_formula():
    table = csv_bytes([{"a": "-cos(m)", "b": -1.5, "=c": "=1+1"}])
    assert table.decode().splitlines() == ["a,b,'=c", "'-cos(m),-1.5,'=1+1"]


@pytest.mark.slow
def test_a_sweep_outlives_a_failure_and_reruns_only_what_is_missing(tmp_path, config):
    flags = [config, f"--workdir={tmp_path / 'sweep'}", "--set=iterations=1", "--jobs=2"]
    flags += ["--set=sampling=direct", "--set=gain=riccati"]  # The least to compile.
    first = run("sweep", *flags, "--grid=adam.learning_rate=[1e30, 0.01]")
    assert first.returncode == 1
    assert "exit status 3" in first.stdout
    second = run("sweep", *flags, "--grid=adam.learning_rate=[0.01]", "--seeds=0,1")
    assert second.returncode == 0
    assert "2 run(s), of which 1 to do" in second.stdout
    (row,) = csv.DictReader((tmp_path / "sweep" / "sweep.csv").read_text().splitlines())
    costs = [mfg_tf.load(folder).summary["cost"] for folder in tmp_path.glob("sweep/*=0.01/seed=*")]
    assert (float(row["cost_mean"]), float(row["cost_std"])) == pytest.approx(
        (np.mean(costs), np.std(costs, ddof=1))
    )
    assert (tmp_path / "sweep" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_sweep_keeps_its_worker_and_each_run_has_its_own_log_and_numbers(
    tmp_path, config, small_run, monkeypatch
):
    workers, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: workers.append(start(*a, **k)) or workers[-1]
    )
    grid = {"game.horizon": [2, 1]}
    path = config.removeprefix("--config=")
    points = make_points(path, [], grid, [0], tmp_path)
    write_snapshots(path, [], points, tmp_path)
    run_locally(points, [], [[]], StopRequest(), print)
    assert [worker.returncode for worker in workers if "-m" in worker.args] == [0]
    for point in points:
        assert point.log.read_text().count(f"run folder:  {point.folder}") == 1
    assert numbers(points[1].folder) == numbers(small_run)


def test_a_sweep_whose_first_folder_cannot_be_made_ends_with_that_error(tmp_path):
    (point,) = make_points("interbank", [], {}, [0], tmp_path)
    point.folder.parent.mkdir(parents=True, exist_ok=True)
    point.folder.write_text("a file")
    with pytest.raises(mfg_tf.InputError, match="seed=0 is not a folder"):
        run_locally([point], [], [[]], StopRequest(), print)
