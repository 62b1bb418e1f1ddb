"""The loop over a transition, and the noise that is passed to it."""

import numpy as np
import pytest

from mfg_tf import InputError
from mfg_tf.numerics.simulation import Noise, simulate_paths


def test_steps_are_kept_in_the_order_asked_for_and_each_is_taken_once():
    taken = []

    def transition(step, state, noise):
        taken.append(step)
        values, counts = state
        values += noise.common_normals(step, 1)
        return values, counts + 1

    normals = np.arange(10.0).reshape(5, 2, 1)
    start = np.zeros([2, 1]), np.zeros(2, int)
    noise = Noise(np.random.default_rng(0), 2, normals)
    values, counts = simulate_paths(start, transition, noise, [3, 0, 3, 1])
    assert taken == [0, 1, 2]
    assert counts.tolist() == [[3, 3], [0, 0], [3, 3], [1, 1]]
    assert values[..., 0].tolist() == [[6, 9], [0, 0], [6, 9], [0, 1]]


def test_a_start_of_integers_does_not_truncate_the_states():
    with pytest.raises(TypeError):
        simulate_paths(np.zeros(2, int), lambda step, state, noise: state + 0.5, None, [1])


def test_normals_that_are_not_given_come_from_the_generator():
    noise = Noise(np.random.default_rng(3), 4)
    drawn = [noise.common_normals(0, 2), noise.normals(2)]
    np.testing.assert_array_equal(drawn, np.random.default_rng(3).standard_normal([2, 4, 2]))


def test_other_steps_keep_the_given_increments_and_are_a_brownian_motion():
    rng = np.random.default_rng(0)
    given_times = np.array([0, 0.5, 2, 3])
    times = np.array([0, 0.1, 0.5, 1, 1, 1.7, 2.4, 3])
    noise = Noise(rng, 40_000, rng.standard_normal([3, 40_000, 1]))
    normals = noise.on_other_steps(given_times, times).common[..., 0]
    motions = np.cumsum(np.sqrt(np.diff(times))[:, None] * normals, axis=0)
    given = np.cumsum(np.sqrt(np.diff(given_times))[:, None] * noise.common[..., 0], axis=0)
    np.testing.assert_allclose(motions[[1, -1]], given[[0, -1]], atol=1e-12)
    np.testing.assert_allclose(np.cov(normals), np.diag(np.diff(times) > 0), atol=0.03)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda rng: Noise(rng, 2, np.zeros([3, 2])), "must have the shape"),
        (lambda rng: Noise(rng, 2, np.zeros([3, 1, 1])), "2 paths"),
        (lambda rng: Noise(rng, 1, [[[np.nan]]]), "must be finite"),
        (lambda rng: Noise(rng, 1, [[[0]]]).common_normals(0, 2), r"\[1, 1, 2\]"),
        (lambda rng: Noise(rng, 1, [[[0]]]).common_normals(1, 1), r"\[2, 1, 1\]"),
        (lambda rng: Noise(rng, 1, [[[0]]]).on_other_steps(np.arange(2), np.arange(3)), "ends at"),
    ],
)
def test_noise_that_does_not_fit_is_refused(use, message):
    with pytest.raises(InputError, match=message):
        use(np.random.default_rng(0))
