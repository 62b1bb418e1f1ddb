"""No automatic choice outlives the game that it was made for."""

import shutil
from pathlib import Path

import pytest
import yaml

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.config.writing import config_text, fingerprint
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware
from mfg_tf.runs.job import match_job
from mfg_tf.runs.upgrade import read_request
from tests.support.games import equations, linear, problem_of

COUPLING = "game.terminal_cost.mean_field"


def resolved(config, overrides=None, hardware=ONE_CPU):
    job = match_job(read_config(config, overrides), None, hardware)
    return yaml.safe_load(config_text(job.config))


@pytest.mark.parametrize(
    ("first", "overrides"),
    [
        (linear(sigma=0) | {"method": "best_response"}, {"game.sigma": 1}),
        (linear() | {"algorithm": 2}, {COUPLING: "cos(m)"}),
        (linear(dim=3, terminal_cost={"mean_field": "cos(m[0])"}), {COUPLING: "cos(m)"}),
        (linear("auto"), {"game.horizon": 9}),
        (
            linear(terminal_cost={"mean_field": "cos(m)"}) | {"continuation": True},
            {"game.epsilon": 3},
        ),
        (linear() | {"algorithm": 3}, {"algorithm": 4}),
        (linear(), {"algorithm": 2}),
        (equations(), {"game.terminal_cost": "(x + cos(E[x]))^2"}),
    ],
    ids=["noise", "degree", "inputs", "steps", "stages", "silenced", "method", "equations"],
)
def test_a_saved_config_that_is_changed_gets_what_a_new_one_would(first, overrides):
    assert resolved(resolved(first), overrides) == resolved(first, overrides) != resolved(first)


def test_an_edit_by_hand_counts_as_a_change_and_an_edited_choice_stays():
    saved = resolved(first := linear(dim=3, terminal_cost={"state": 1, "mean_field": "cos(m[0])"}))
    saved["game"]["terminal_cost"]["mean_field"], saved["model"]["width"] = "cos(m)", 12
    assert resolved(saved) == resolved(first, {COUPLING: "cos(m)", "model.width": 12})
    assert resolved(saved)["model"]["inputs"] == 3


def test_the_same_game_keeps_its_choices_on_another_machine_or_seed():
    on_gpu = resolved("quickstart", hardware=Hardware(1, True))
    assert resolved(on_gpu, {"seed": 3}) == on_gpu | {"seed": 3}
    assert resolved(on_gpu, {"game.sigma": 2})["paths"] < on_gpu["paths"]


def test_a_saved_config_that_gains_a_start_loses_its_stages_of_large_noise(tmp_path):
    first = linear(epsilon=0.1, terminal_cost={"state": 1, "mean_field": "-2 * tanh(4 * m)"})
    mfg_tf.solve(linear() | {"report": False}, tmp_path)
    saved, start = resolved(first), {"start_from": str(tmp_path)}
    assert saved["continuation"]
    assert not resolved(saved, start)["continuation"]
    assert resolved(saved, start) == resolved(first, start)


def test_the_config_of_a_format_1_folder_is_freed_too(tmp_path):
    saved = shutil.copytree(Path(__file__).parents[1] / "data" / "format_1_mlp", tmp_path / "run")
    pinned, changed = (
        read_request(saved / "config.yaml", overrides) for overrides in ({}, {COUPLING: "cos(m)"})
    )
    assert {"algorithm", "model.inputs"} <= fingerprint(pinned).keys()
    assert not {"algorithm", "model.inputs"} & fingerprint(changed).keys()
    assert changed.method == "best_response"


@pytest.mark.parametrize(
    ("config", "algorithm", "noise"),
    [
        (linear(), 3, "game.sigma"),
        (linear(), 4, "game.epsilon"),
        (equations(), 3, "every private noise"),
        (equations(), 4, "every common noise"),
    ],
)
def test_an_algorithm_that_silences_a_noise_says_so(config, algorithm, noise):
    with pytest.warns(UserWarning, match=f"algorithm {algorithm} sets {noise} to 0"):
        problem_of(config, {"algorithm": algorithm})


@pytest.mark.filterwarnings("error")
def test_an_algorithm_with_nothing_to_silence_says_nothing():
    assert problem_of(linear(sigma=0), {"algorithm": 3}).epsilon == 1
