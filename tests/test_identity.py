"""A folder is reused in silence only if it is seen to hold the run that is asked for."""

import json
import threading
from functools import partial

import numpy as np
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from mfg_tf.runs.digests import code_digest
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job
from tests.games import SMALL, linear, tracking


def begin(config, path):
    job = match_job(read_config(config), folder := RunFolder(path))
    folder.establish(job.manifest, job.config)


def reopen(config, path):
    return match_job(read_config(config), RunFolder(path))


def coupled(code, epsilon=0):
    """As if the function were edited in place, so that it keeps its name."""
    exec(f"def f(t, m): return {code}", scope := {"np": np, "__name__": "mine"})
    return tracking(scope["f"], horizon=1, steps=10, start=0, epsilon=epsilon)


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


def test_other_code_with_the_same_values_is_reused_with_a_warning(tmp_path):
    first = mfg_tf.solve(coupled("np.minimum(m, 9e6) + 1") | {"report": False}, tmp_path)
    with pytest.warns(UserWarning, match="has changed, so .* may hold another run"):
        again = mfg_tf.solve(coupled("np.minimum(m, 8e6) + 1") | {"report": False}, tmp_path)
    assert again.summary["seconds"] == first.summary["seconds"]


def test_a_folder_with_no_digest_of_its_function_says_so(tmp_path):
    begin(config := coupled("m + 1"), tmp_path)
    manifest = json.loads((file := tmp_path / "run.json").read_text())
    file.write_text(json.dumps({k: v for k, v in manifest.items() if k not in ("code", "probes")}))
    with pytest.warns(UserWarning, match="cannot be compared"):
        reopen(config, tmp_path)


class Coupling:
    def __init__(self, k):
        self.k = k

    def __call__(self, t, m):
        return self.k * m


def through_a_global(k):
    exec("def g(m): return k * m\ndef f(t, m): return g(m)", scope := {"k": k, "__name__": "mine"})
    return scope["f"]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda t, m: k * m,
        lambda k: lambda t, m, table={"k": np.array([k])}: table["k"] * m,  # noqa: B008
        lambda k: partial(np.multiply, k),
        lambda k: np.vectorize(lambda t, m: k * m),
        lambda k: Coupling(k).__call__,
        Coupling,
        through_a_global,
    ],
)
def test_a_digest_follows_all_that_a_function_reads(make):
    assert None is not code_digest(make(1)) == code_digest(make(1)) != code_digest(make(2))


def test_what_cannot_be_taken_apart_has_no_digest():
    assert code_digest(Coupling(threading.Lock())) is None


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
    with pytest.warns(UserWarning, match="model.network has other weights"):
        reopen(config(4, seed=1), tmp_path)
    with pytest.raises(InputError, match="other layers"):
        reopen(config(5, seed=0), tmp_path)


def test_a_start_that_was_replaced_is_named(tmp_path):
    mfg_tf.solve(linear() | {"report": False}, start := tmp_path / "start")
    begin(config := SMALL | {"start_from": str(start)}, tmp_path / "run")
    reopen(config, tmp_path / "run")
    start.rename(tmp_path / "earlier")
    mfg_tf.solve(linear(horizon=2) | {"report": False}, start)
    with pytest.warns(UserWarning, match="start_from has changed"):
        reopen(config, tmp_path / "run")
