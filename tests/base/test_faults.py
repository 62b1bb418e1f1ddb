"""Every failure of a public call is a `RunError`."""

import numpy as np
import pytest

import mfg_tf
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.results import coefficients
from mfg_tf.runs.driver import Driver
from tests.support.games import equations


def failing_with(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (NumericalFailure("its equation is singular"), "broke down in this game: its equation is"),
        (
            np.linalg.LinAlgError("Singular matrix"),
            r"LinAlgError: Singular matrix, in \w+\.py, line",
        ),
        (MemoryError(), "memory ran out: the game"),
    ],
)
def test_an_internal_failure_is_explained_and_kept_as_the_cause(monkeypatch, error, message):
    equilibrium = mfg_tf.solve(equations(parameters={"k": 1}, terminal_cost="k * x^2"))
    monkeypatch.setattr(coefficients, "policy", failing_with(error))
    monkeypatch.setattr(Driver, "run", failing_with(error))
    for call in (equilibrium.policy, lambda: mfg_tf.solve(equations())):
        with pytest.raises(mfg_tf.RunError, match=message) as raised:
            call()
        assert raised.value.__cause__ is error
    assert equilibrium.vary("k", [2])["status"].tolist() == ["diverged"]


def test_a_callbacks_exception_and_a_wrong_argument_stay_as_they_are():
    with pytest.raises(KeyError):
        mfg_tf.solve(equations(), callback=failing_with(KeyError("mine")))
    with pytest.raises(TypeError, match="unexpected keyword argument 'seeds'"):
        mfg_tf.solve(equations(), seeds=3)
