"""Run folders that the release of format 3 wrote, with one folder for each kind of answer.

`format_3_answers.json` has what that release answered from each of them. Never regenerate either.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfg_tf
from mfg_tf.reference import solve_grid
from tests.support.games import error_against

DATA = Path(__file__).parents[1] / "data"
ANSWERS = json.loads((DATA / "format_3_answers.json").read_text())
TRAINED = {"learnt", "tilted", "extrapolated", "learnt_infinite", "interrupted"}
KINDS = [
    pytest.param(kind, marks=[pytest.mark.slow] if kind in TRAINED else [])
    for kind in (name.removeprefix("format_3_") for name in ANSWERS)
]


def copy_of(kind, tmp_path):
    return shutil.copytree(DATA / f"format_3_{kind}", tmp_path / kind)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_answers_as_released(equilibrium, kind, act_tolerance=0):
    expected = ANSWERS[f"format_3_{kind}"]
    tolerance = 1e-5 if kind in TRAINED else 1e-9  # A model is evaluated in float32.
    assert len(equilibrium.gain) == expected["steps"]
    assert len(equilibrium.history) == expected["iterations"]
    means = np.array([[-0.5], [0.5]]).repeat(equilibrium.gain.shape[-1], axis=1)
    intercepts = [equilibrium.intercept(step, means) for step in (0, 3)]
    np.testing.assert_allclose(intercepts, expected["intercepts"], atol=tolerance)
    np.testing.assert_allclose(equilibrium.gain[[0, 3]], expected["gain"], atol=tolerance)
    controls = equilibrium.act(expected["points"])
    for name, values in expected["act"].items():
        np.testing.assert_allclose(controls[name], values, atol=max(tolerance, act_tolerance))
    moments = equilibrium.moments([expected["points"]["t"]])["x"].iloc[0].to_dict()
    # The moments of a learnt answer are simulated, and a release may draw other noise.
    assert moments == pytest.approx(expected["moments"], abs=0.01 if kind in TRAINED else 1e-8)


@pytest.mark.filterwarnings("ignore:.*was solved as an affine one")
@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_opens_unchanged_with_its_answers(tmp_path, kind):
    workdir, expected = copy_of(kind, tmp_path), ANSWERS[f"format_3_{kind}"]
    before = contents(workdir)
    equilibrium = mfg_tf.load(workdir)
    assert_answers_as_released(equilibrium, kind)
    assert equilibrium.summary["status"] == expected["status"]
    assert equilibrium.summary["cost"] == expected["cost"]
    assert np.isfinite(equilibrium.simulate(2).means).all()
    assert contents(workdir) == before


@pytest.mark.parametrize("kind", [k for k in KINDS if k.values[0] not in ("interrupted", "probed")])
def test_a_finished_run_is_judged_again_and_keeps_its_answers(tmp_path, kind):
    workdir, expected = copy_of(kind, tmp_path), ANSWERS[f"format_3_{kind}"]
    equilibrium = mfg_tf.solve(workdir / "config.yaml", workdir, overrides={"tolerance": 0.06})
    # Judging extrapolates again, and between the steps that is now done about the mean's path.
    assert_answers_as_released(equilibrium, kind, act_tolerance=1e-3 * (kind == "extrapolated"))
    assert equilibrium.summary["status"] == "converged"
    allowed = 5 * equilibrium.summary["cost_stderr"] + 1e-7
    assert equilibrium.summary["cost"] == pytest.approx(expected["cost"], abs=allowed)


def test_a_game_that_was_wrongly_taken_for_affine_warns_and_is_not_returned_as_solved(tmp_path):
    workdir = copy_of("probed", tmp_path)
    with pytest.warns(UserWarning, match="was solved as an affine one"):
        mfg_tf.load(workdir)
    with pytest.raises(mfg_tf.InputError, match="solve it again in another workdir"):
        mfg_tf.solve(workdir / "config.yaml", workdir)


def test_a_game_that_is_now_refused_opens_as_it_was_solved():
    """Its major player pays for a variance that it moves, which that release ignored."""
    with pytest.warns(UserWarning, match="may hold another game"):
        equilibrium = mfg_tf.load(DATA / "format_3_steered_variance")
    assert equilibrium.policy(0).loc["v", "y"] == pytest.approx(-np.tanh(1))


@pytest.mark.slow
def test_an_interrupted_run_goes_on_from_its_last_iteration(tmp_path):
    workdir, records = copy_of("interrupted", tmp_path), []
    equilibrium = mfg_tf.solve(workdir / "config.yaml", workdir, callback=records.append)
    assert [record.number for record in records] == list(range(4, 13))
    assert error_against(solve_grid(workdir / "config.yaml"), equilibrium) < 0.05
