"""A finished run whose files are cut short, deleted or joined by strays."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import mfg_tf
from scripts.kill_test import numbers
from tests.support.games import SMALL


@pytest.fixture
def copy(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["feedback.npz", "history.json", "summary.json"])
@pytest.mark.parametrize(
    "harm", [lambda file: file.write_bytes(file.read_bytes()[:99]), Path.unlink]
)
def test_a_lost_file_is_made_again_from_the_checkpoints(small_run, copy, name, harm):
    harm(copy / name)
    with pytest.warns(UserWarning, match=name):
        loaded, whole = mfg_tf.load(copy), mfg_tf.load(small_run)
    assert loaded.history == whole.history
    for key in ("status", "cost", "residual"):
        assert loaded.summary[key] == whole.summary[key]
    np.testing.assert_array_equal(loaded.intercept(3, 0.4), whole.intercept(3, 0.4))
    mfg_tf.solve(SMALL, copy, callback=lambda _: pytest.fail("it has trained again"))
    assert numbers(copy) == numbers(small_run)


@pytest.mark.slow
def test_an_older_checkpoint_does_not_inherit_the_verdict(small_run, copy):
    for file in (copy / "feedback.npz", copy / "checkpoints" / "000009.npz"):
        file.write_bytes(b"")
    with pytest.warns(UserWarning, match="is damaged|is lost"):
        summary = mfg_tf.load(copy).summary
    assert (summary["iterations"], summary["status"]) == (0, "interrupted")
    shutil.rmtree(copy / "checkpoints")
    with pytest.raises(mfg_tf.InputError, match="no whole checkpoint"):
        mfg_tf.load(copy)


@pytest.mark.slow
def test_strays_among_the_checkpoints_are_left_alone(copy):
    strays = [copy / "checkpoints" / name for name in ("000003 (copy).npz", "9.old.npz", "a.npz")]
    for stray in strays:
        stray.write_text("mine")
    assert len(mfg_tf.solve(SMALL | {"iterations": 10}, copy).history) == 10
    assert [stray.read_text() for stray in strays] == ["mine"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure",
    [
        OSError(errno.ENOSPC, "No space left on device"),
        tf.errors.ResourceExhaustedError(None, None, "No space left on device"),
    ],
    ids=["python", "tensorflow"],
)
def test_an_export_onto_a_full_disk_can_be_tried_again(small_run, tmp_path, monkeypatch, failure):
    def save(module, directory, signatures):
        Path(directory, "variables").mkdir(parents=True)
        Path(directory, "saved_model.pb").touch()
        raise failure

    equilibrium = mfg_tf.load(small_run)
    with monkeypatch.context() as patch, pytest.raises(mfg_tf.RunError, match="No space left"):
        patch.setattr(tf.saved_model, "save", save)
        equilibrium.export(tmp_path / "model")
    equilibrium.export(tmp_path / "model")
    served = tf.saved_model.load(tmp_path / "model").intercept(2, [[0.3]])
    np.testing.assert_allclose(served, equilibrium.intercept(2, 0.3), atol=1e-6)
