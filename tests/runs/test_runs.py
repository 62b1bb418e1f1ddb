"""The run folder: resuming, refusing, and surviving damage."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfg_tf
from mfg_tf.reference import solve_grid
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.locking import locked
from mfg_tf.storage.files import read_arrays
from scripts.kill_test import numbers
from tests.support.games import SMALL, SMALL_NEWTON, error_against, linear, linear_error


@pytest.fixture
def copy(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "copy")


def contents(workdir):
    return {file: file.read_bytes() for file in workdir.rglob("[!.]*") if file.is_file()}


def logged_steps(workdir, tag):
    events = EventAccumulator(
        str(workdir / "tensorboard"), {"tensors": 0}, purge_orphaned_data=False
    )
    return [event.step for event in events.Reload().Tensors(tag)]


@pytest.mark.slow
def test_a_run_survives_an_error_a_damaged_checkpoint_and_a_full_disk(
    small_run, tmp_path, monkeypatch
):
    def stop_at_4(record):
        if record.number == 4:
            raise KeyError

    config = SMALL | {"checkpoint_seconds": 1e-6}
    with pytest.raises(KeyError):
        mfg_tf.solve(config, tmp_path, callback=stop_at_4)
    assert mfg_tf.load(tmp_path).summary["status"] == "interrupted"

    data = bytearray((last := tmp_path / "checkpoints" / "000004.npz").read_bytes())
    data[len(data) // 2] ^= 1
    last.write_bytes(data)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_at_7(record):
        if record.number == 7:
            monkeypatch.setattr(os, "fsync", full)

    with (
        pytest.warns(UserWarning, match="000004.npz is damaged"),
        pytest.raises(mfg_tf.RunError, match="No space left"),
    ):
        mfg_tf.solve(config, tmp_path, callback=fill_at_7)
    monkeypatch.undo()
    assert mfg_tf.load(tmp_path).summary["iterations"] == 7

    mfg_tf.solve(config, tmp_path)
    assert numbers(tmp_path) == numbers(small_run)
    assert logged_steps(tmp_path, "iteration/cost") == list(range(1, 10))
    assert logged_steps(tmp_path, "adam/loss") == list(range(32, 289, 32))
    assert len(list((tmp_path / "checkpoints").iterdir())) == 3


@pytest.mark.slow
def test_newtons_method_resumes_in_mid_round_and_reruns_from_its_config(tmp_path):
    def stop_at_6(record):
        if record.number == 6:
            raise KeyError

    with pytest.raises(KeyError):
        mfg_tf.solve(SMALL_NEWTON, tmp_path / "stopped", callback=stop_at_6)
    equilibrium = mfg_tf.solve(SMALL_NEWTON, tmp_path / "stopped")
    mfg_tf.solve(tmp_path / "stopped" / "config.yaml", tmp_path / "whole")
    assert numbers(tmp_path / "stopped") == numbers(tmp_path / "whole")
    assert error_against(solve_grid(SMALL), equilibrium) < 0.15


@pytest.mark.slow
def test_an_exact_run_has_the_keys_and_tags_of_a_trained_one(small_run, tmp_path):
    def keys(workdir):
        events = EventAccumulator(str(workdir / "tensorboard")).Reload().Tags()["tensors"]
        files = ("summary.json", "run.json")
        found = {key for name in files for key in json.loads((workdir / name).read_text())}
        arrays = read_arrays(workdir / "feedback.npz")
        return found | set(events) | {name.split(".")[0] for name in arrays}

    mfg_tf.solve(config := linear() | {"report": False}, tmp_path)
    assert keys(small_run) - keys(tmp_path) == {"iteration/mean_gap", "curvature", "intercept"}
    records = []
    assert (
        linear_error(mfg_tf.solve(config | {"accuracy": 0.01}, tmp_path, callback=records.append))
        < 1e-12
    )
    assert not records


@pytest.mark.slow
def test_a_finished_run_does_no_work_until_it_is_extended(copy):
    before, records = contents(copy), []
    for config in (SMALL, copy / "config.yaml"):
        mfg_tf.solve(config, copy, callback=records.append)
    assert not records
    assert contents(copy) == before
    mfg_tf.solve(SMALL | {"iterations": 11}, copy, callback=records.append)
    assert [record.number for record in records] == [10, 11]
    assert logged_steps(copy, "verdict/residual") == [11]


@pytest.mark.slow
def test_the_resolved_config_reruns_the_same_run(small_run, tmp_path):
    mfg_tf.solve(small_run / "config.yaml", tmp_path)
    assert numbers(tmp_path) == numbers(small_run)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"game.epsilon": 0.5}, "different game: game.epsilon is 1 there and 0.5 here"),
        ({"game.horizon": 2}, "different game: game.horizon"),
        ({"seed": 1}, "different run: seed"),
        ({"estimator": "corrected"}, "different run: estimator"),
    ],
)
def test_another_run_is_refused_and_nothing_is_touched(copy, overrides, reason):
    before = contents(copy)
    with pytest.raises(mfg_tf.InputError, match=reason):
        mfg_tf.solve(SMALL, copy, overrides=overrides)
    assert contents(copy) == before


def test_a_python_function_that_changed_is_another_game(tmp_path):
    def config(slope):
        cost = {"state": 1, "mean_field": lambda t, m: slope * m}
        return linear(2, terminal_cost=cost) | {"iterations": 1, "paths": 64, "report": False}

    mfg_tf.solve(config(1), tmp_path)
    with pytest.raises(mfg_tf.InputError, match="now gives other values"):
        mfg_tf.solve(config(2), tmp_path)


@pytest.mark.slow
def test_a_live_run_a_foreign_file_and_a_newer_format_are_refused(copy, tmp_path):
    with locked(copy), pytest.raises(mfg_tf.InputError, match="another live process"):
        mfg_tf.solve(SMALL, copy)
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(mfg_tf.InputError, match="belongs to no run"):
        mfg_tf.solve(SMALL, tmp_path)
    (copy / "run.json").write_text('{"format_version": 5}')
    for action in (lambda: mfg_tf.load(copy), lambda: mfg_tf.solve(SMALL, copy)):
        with pytest.raises(mfg_tf.InputError, match=r"newer format 5.*upgrade"):
            action()


def released(name, tmp_path):
    """A copy of a folder that a release wrote, once it is seen to load. Never regenerate them."""
    data = Path(__file__).parents[1] / "data"
    workdir = shutil.copytree(data / name, tmp_path / name)
    expected = json.loads((data / f"{name[:8]}_intercepts.json").read_text())[name]
    equilibrium = mfg_tf.load(workdir)
    means = np.array([[-0.5], [0.5]]).repeat(equilibrium.gain.shape[-1], axis=1)
    np.testing.assert_allclose(
        [equilibrium.intercept(step, means) for step in (0, 3)], expected, atol=1e-5
    )
    assert equilibrium.config.method == {"1": "best_response", "2": "newton"}[name[7]]
    return workdir


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "format_1_hermite",
        "format_1_mlp",
        "format_2_newton",
        "format_2_equations",
        "format_2_planner",
    ],
)
def test_a_run_folder_of_a_released_format_loads_and_resumes(tmp_path, name):
    """These folders were interrupted after iteration 3."""
    workdir, records = released(name, tmp_path), []
    equilibrium = mfg_tf.solve(workdir / "config.yaml", workdir, callback=records.append)
    assert records[0].number == 4
    assert error_against(solve_grid(workdir / "config.yaml"), equilibrium) < 0.05
    assert RunFolder(workdir).manifest()["format_version"] == 4


@pytest.mark.slow
def test_a_format_1_run_that_named_no_method_goes_on_with_best_responses(tmp_path):
    """Its R is a rotation, so its gain is a matrix although RᵀR is the identity."""
    workdir, records = released("format_1_rotation", tmp_path), []
    cost = {"state": [[0, 1], [-1, 0]], "mean_field": 1}
    config = {
        "game": {"dim": 2, "sigma": 1, "terminal_cost": cost},
        "time_steps": 4,
        "report": False,
    }
    equilibrium = mfg_tf.solve(config, workdir, callback=records.append)
    assert (records[0].number, records[0].sampling) == (4, "weighted")
    assert equilibrium.summary["terminal_mean"] == pytest.approx([0.5, -0.5], abs=0.01)


def test_a_finished_exact_run_of_a_released_format_loads_and_does_no_work(tmp_path):
    workdir = released("format_2_exact", tmp_path)
    before = contents(workdir)
    assert linear_error(mfg_tf.solve(workdir / "config.yaml", workdir)) < 1e-12
    assert contents(workdir) == before


@pytest.mark.parametrize("name", ["exact", "chosen", "path", "continued"])
def test_an_exact_run_of_format_2_is_judged_again_and_keeps_its_answer(tmp_path, name):
    """Two are affine, on given steps and on chosen ones. Two are on one path, one after stages."""
    workdir = released(f"format_2_{name}", tmp_path)
    before = mfg_tf.load(workdir)
    mfg_tf.solve(workdir / "config.yaml", workdir, overrides={"tolerance": 0.04})
    after = mfg_tf.load(workdir)
    assert RunFolder(workdir).manifest()["format_version"] == 4
    assert (after.summary["status"], after.history) == ("converged", before.history)
    np.testing.assert_array_equal(after.simulate(3).controls, before.simulate(3).controls)
    stderr = before.summary["cost_stderr"]
    assert after.summary["cost"] == pytest.approx(before.summary["cost"], abs=4 * stderr + 1e-12)


def test_a_format_2_run_that_chose_its_steps_keeps_them_and_is_asked_by_name(tmp_path):
    workdir = released("format_2_chosen", tmp_path)
    request = {"game": mfg_tf.load(workdir).config.game, "report": False}
    kept = mfg_tf.solve(request, workdir, overrides={"tolerance": 0.04})
    assert (len(kept.gain), kept.summary["continuous_time"]) == (179, False)
    np.testing.assert_allclose(kept.policy(0), mfg_tf.solve(request).policy(0), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact", "path", "continued"])
def test_an_exact_run_of_format_2_that_was_stopped_before_its_answer_finishes(tmp_path, name):
    workdir = released(f"format_2_{name}", tmp_path)
    expected = mfg_tf.load(workdir).simulate(2).controls
    for file in ("feedback.npz", "history.json", "summary.json"):
        (workdir / file).unlink()
    RunFolder(workdir).checkpoint_files()[-1].unlink()
    found = mfg_tf.solve(workdir / "config.yaml", workdir)
    np.testing.assert_allclose(found.simulate(2).controls, expected, atol=1e-9)
    assert found.summary["status"] == "converged"
