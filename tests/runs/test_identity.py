"""A folder is reused in silence only if it is seen to hold the run that is asked for."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.runs.identity import feedback_digest
from tests.support.games import SMALL, linear
from tests.support.runs import begin, coupled, reopen


@pytest.mark.parametrize(
    ("first", "edited"),
    [
        ("0.5 * m + 1", "2 * m + 1"),
        ("m + (t < 0.5)", "m + 2 * (t < 0.5)"),
        ("np.minimum(m, 2) + 1", "np.minimum(m, 3) + 1"),
    ],
)
def test_a_function_with_other_values_is_another_game(first, edited, tmp_path):
    begin(coupled(first), tmp_path)
    reopen(coupled(first), tmp_path)
    with pytest.raises(InputError, match="now gives other values"):
        reopen(coupled(edited), tmp_path)


@pytest.mark.parametrize(("sigma", "own", "other"), [(1, 2, 3), (1, 2, 4), (0, 3, 4)])
def test_an_algorithm_that_removes_a_noise_makes_another_run(sigma, own, other, tmp_path):
    config = SMALL | {"game": SMALL["game"] | {"sigma": sigma}, "method": "best_response"}
    begin(config, tmp_path)
    reopen(config | {"algorithm": own}, tmp_path)
    with pytest.raises(InputError, match=f"algorithm is {own} there and {other} here"):
        reopen(config | {"algorithm": other}, tmp_path)


@pytest.mark.slow
def test_a_network_is_known_by_its_layers_and_its_weights(tmp_path):
    import keras

    def config(width, seed):
        start = keras.initializers.GlorotUniform(seed)
        hidden = keras.layers.Dense(width, kernel_initializer=start)(rows := keras.Input([2]))
        network = keras.Model(rows, keras.layers.Dense(1, kernel_initializer="zeros")(hidden))
        return SMALL | {"model": {"network": network}}

    begin(config(4, seed=0), tmp_path)
    reopen(config(4, seed=0), tmp_path)
    reopen(tmp_path / "config.yaml", tmp_path)
    with pytest.raises(InputError, match="has other weights") as refusal:
        reopen(config(4, seed=1), tmp_path)
    assert f"model.network: {{file: {tmp_path}/inputs/network.keras}}" in str(refusal.value)
    reopen(SMALL | {"model": {"network": {"file": tmp_path / "inputs/network.keras"}}}, tmp_path)
    with pytest.raises(InputError, match="other layers"):
        reopen(config(5, seed=0), tmp_path)


@pytest.mark.slow
def test_an_unseeded_network_resumes_unless_its_weights_were_set(tmp_path):
    import keras

    def network():
        return keras.Sequential([keras.Input([2]), keras.layers.Dense(4), keras.layers.Dense(1)])

    begin(SMALL | {"model": {"network": network()}}, tmp_path)
    with pytest.warns(UserWarning, match="drawn at random"):
        reopen(SMALL | {"model": {"network": network()}}, tmp_path)
    pretrained = network()
    pretrained.set_weights([2 * weight for weight in pretrained.get_weights()])
    with pytest.raises(InputError, match="has other weights"):
        reopen(SMALL | {"model": {"network": pretrained}}, tmp_path)


def test_the_digest_of_a_start_is_the_one_that_format_3_saved():
    assert feedback_digest({"gain": np.arange(3.0), "steps": np.array(4)}) == "9bcf830347c26d7d"


def test_a_start_that_was_replaced_makes_another_run(tmp_path):
    mfg_tf.solve(linear() | {"report": False}, start := tmp_path / "start")
    begin(config := SMALL | {"start_from": str(start)}, tmp_path / "run")
    reopen(config, tmp_path / "run")
    start.rename(tmp_path / "earlier")
    mfg_tf.solve(linear(horizon=2) | {"report": False}, start)
    with pytest.raises(InputError, match="start_from has changed"):
        reopen(config, tmp_path / "run")
