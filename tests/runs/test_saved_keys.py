"""The keys on disk. They are the format of the run folder, so they are spelt out here again."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.records import Iteration
from mfg_tf.methods.checkpoints import ROUND_FIELDS
from mfg_tf.runs.folder import ITERATION, RunFolder
from mfg_tf.storage.files import read_arrays
from tests.support.games import SMALL_NEWTON, equations, linear

DATA = Path(__file__).parents[1] / "data"
TAG = {"kind", "is_extrapolated"}
BACKBONE = {"backbone.centre", "backbone.offset", "backbone.slope"}
CORRECTION = {
    f"correction.{name}" for name in ("gain", "error", "centre", "offset", "slope", "frame")
}
SERIES = {"gain.edges", "gain.series", "mean_gain.edges", "mean_gain.series"}
RECORD = {
    "number", "planned", "stage", "epsilon", "sampling", "loss", "cost", "effective_sample_size",
    "change", "mean_gap", "seconds", "trajectories", "error", "relative_error", "notes", "blocks",
    "terminal_quantiles", "cost_stderr", "control_error",
}  # fmt: skip
NONLINEAR = linear(epsilon=0, terminal_cost={"state": 1, "mean_field": "2 + sin(m) / 2"})
EXACT_ANSWERS = {
    "tabulated": (linear(4), {"gain", *BACKBONE}),
    "tabulated, extrapolated": ({"game": NONLINEAR["game"]}, {"gain", *BACKBONE, *CORRECTION}),
    "coupled": (equations(players=3) | {"time_steps": 4}, {"gain.values", "mean_gain.values"}),
    "continuous": ({"game": linear()["game"]}, {"breakpoints", "steps", *SERIES}),
}


def tag_of(arrays):
    return arrays["kind"].item() + (", extrapolated" if arrays["is_extrapolated"] else "")


def last_checkpoint(workdir):
    arrays = read_arrays(RunFolder(workdir).checkpoint_files()[-1])
    return arrays, json.loads(arrays.pop("progress").tobytes())


@pytest.mark.parametrize("tag", EXACT_ANSWERS)
def test_the_keys_of_an_exact_answer(tmp_path, tag):
    config, expected = EXACT_ANSWERS[tag]
    solved = mfg_tf.solve(config | {"report": False}, tmp_path)
    arrays = read_arrays(tmp_path / "feedback.npz")
    assert (arrays.keys(), tag_of(arrays)) == (expected | TAG, tag)
    checkpoint, progress = last_checkpoint(tmp_path)
    assert checkpoint.keys() == {f"weights/{key}" for key in arrays}
    assert progress == {"history": json.loads((tmp_path / "history.json").read_text())}
    assert progress["history"][0].keys() == RECORD
    np.testing.assert_array_equal(mfg_tf.load(tmp_path).intercept(1, 0.3), solved.intercept(1, 0.3))


@pytest.mark.slow
def test_the_keys_of_a_learnt_answer_and_its_checkpoint(small_run, tmp_path):
    released = read_arrays(DATA / "format_3_tilted" / "feedback.npz")
    arrays = read_arrays(small_run / "feedback.npz")
    assert (arrays.keys(), tag_of(arrays)) == (released.keys() | TAG, "learnt")
    checkpoint, progress = last_checkpoint(small_run)
    weights = {f"{role}/{key}" for role in ("weights", "anchor") for key in arrays}
    assert checkpoint.keys() == weights | {"adam/first", "adam/second", "adam/count"}
    first_checkpoint = read_arrays(small_run / "checkpoints" / "000000.npz")
    assert {"proxies/means", "proxies/tilt"} < first_checkpoint.keys()
    counters = {"iteration", "seconds", "pace", "trajectories"}
    assert progress.keys() == counters | {"course", "replicas", "history"}
    lists = {"changes", "shortfalls", "errors"}
    assert progress["course"].keys() == lists | {"stage", "start", "end", "rejections"}

    mfg_tf.solve(SMALL_NEWTON | {"iterations": 2}, tmp_path)
    assert read_arrays(tmp_path / "feedback.npz").keys() == arrays.keys() | BACKBONE


def test_every_field_of_an_iteration_is_saved():
    assert set(ITERATION.field_of_key.values()) == {field.name for field in fields(Iteration)}


@pytest.mark.slow
def test_every_field_of_a_round_is_saved():
    from mfg_tf.learning.training.schedule import Round

    assert set(ROUND_FIELDS.field_of_key.values()) == {field.name for field in fields(Round)}


def test_loading_goes_by_the_tag_and_not_by_the_arrays(tmp_path):
    solved = mfg_tf.solve(linear(4) | {"report": False}, tmp_path)
    arrays = read_arrays(tmp_path / "feedback.npz")
    np.savez(tmp_path / "feedback.npz", **arrays, breakpoints=np.zeros(2))
    np.testing.assert_array_equal(mfg_tf.load(tmp_path).gain, solved.gain)
    np.savez(tmp_path / "feedback.npz", **arrays | {"kind": "spline"})
    with pytest.raises(mfg_tf.InputError, match="unknown kind 'spline'"):
        mfg_tf.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "tag"),
    [
        ("format_1_hermite", "learnt"),
        ("format_2_newton", "learnt"),
        ("format_2_exact", "tabulated"),
        ("format_3_steps", "tabulated"),
        ("format_3_regimes", "coupled"),
        ("format_3_continuous", "continuous"),
        ("format_3_extrapolated", "learnt, extrapolated"),
        ("format_3_path_extrapolated", "tabulated, extrapolated"),
    ],
)
def test_an_older_folder_is_read_as_format_4_and_left_as_it_is(tmp_path, name, tag):
    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    folder = RunFolder(shutil.copytree(DATA / name, tmp_path / name))
    before = contents()
    arrays, history = folder.results()
    assert tag_of(arrays) == tag
    checkpoint, checkpoint_history = folder.checkpointed_results()
    assert (checkpoint["kind"], checkpoint_history) == (arrays["kind"], history)
    assert folder.manifest().keys() >= {"time_steps", "is_affine", "start"}
    assert contents() == before


def test_an_equilibrium_as_a_start_has_the_digest_that_format_3_gave_it():
    assert mfg_tf.load(DATA / "format_3_path")._as_start().digest == "09c10bbc6d6f7b96"


def test_a_start_keeps_its_digest_when_it_gains_a_tag(tmp_path):
    start = shutil.copytree(DATA / "format_3_path", tmp_path / "start")
    config = NONLINEAR | {"start_from": str(start), "report": False}
    first = mfg_tf.solve(config, tmp_path / "run")
    digest = RunFolder(tmp_path / "run").manifest()["start"]
    assert digest == "f337781e23025d36"  # As the release of format 3 computed it.
    mfg_tf.solve(start / "config.yaml", start, overrides={"tolerance": 0.06})
    assert "kind" in read_arrays(start / "feedback.npz")
    assert mfg_tf.solve(config, tmp_path / "run").summary["cost"] == first.summary["cost"]
