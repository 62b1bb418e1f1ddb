"""The integrator of matrix equations, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are

from mfg_tf.base.errors import NumericalFailure
from mfg_tf.numerics.collocation import Pole, RadauCollocation, Terms
from mfg_tf.numerics.piecewise import AdaptiveChebyshev

ONE, POINTS = np.ones([1, 1, 1]), np.linspace(0, 1, 23)


def integrated(terms, start, end=1.0):
    """`terms` takes the points as `[points, 1, 1]`, and the values."""
    method = RadauCollocation(
        lambda at: lambda y: Terms(*terms(at[:, None, None], y)), np.atleast_2d(start)
    )
    return method.run(np.array([0, end]))


@pytest.mark.parametrize("start", [1.0, 1e6, 1e14])
def test_a_layer_of_any_thinness_costs_a_panel_for_each_halving(start):
    curve = integrated(lambda t, y: (y * y, -y, -y), start)
    points = np.geomspace(1e-16, 1, 50)
    np.testing.assert_allclose(curve(points).ravel(), 1 / (points + 1 / start), rtol=1e-8)
    assert len(curve.edges) < 6 + 1.2 * np.log2(start)


def test_a_stiff_riccati_equation_settles_in_few_panels():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal([2, 5, 5])

    def terms(t, P):
        closed = A - 1e8 * B @ B.T @ P
        return np.eye(5) + 1e8 * P @ B @ B.T @ P, closed.mT, closed

    curve = integrated(terms, np.zeros([5, 5]), 100)
    exact = solve_continuous_are(A, B, np.eye(5), 1e-8 * np.eye(5))
    np.testing.assert_allclose(curve(np.array([100.0]))[0], exact, rtol=1e-7)
    assert len(curve.edges) < 60


@pytest.mark.parametrize("coupling", [1e-17, 1, 1e9])
def test_a_matrix_with_no_basis_of_eigenvectors_is_no_trouble(coupling):
    left = 30 * np.eye(3, k=1) * coupling - 40 * np.eye(3)
    curve = integrated(lambda t, y: (0 * ONE, left[None], 0 * ONE), np.ones([3, 1]))
    exact = [expm((30 * np.eye(3, k=1) - 40 * np.eye(3)) * t) for t in POINTS]
    units = float(coupling) ** -np.arange(3.0)
    np.testing.assert_allclose(
        curve(POINTS[1:])[..., 0], units * (exact[1:] @ (1 / units)), rtol=1e-6
    )


def test_a_small_entry_is_as_accurate_as_a_large_one():
    def terms(t, y):
        return np.diag([1e12, 0]) + np.diag([0, 1e-12]) * np.cos(60 * t), -np.eye(2)[None], 0 * y

    exact = solve_ivp(
        lambda t, y: np.cos(60 * t) - y, [0, 1], [0], t_eval=POINTS, rtol=1e-12, atol=1e-14
    )
    np.testing.assert_allclose(
        integrated(terms, np.zeros([2, 2]))(POINTS)[:, 1, 1] * 1e12, exact.y[0], atol=1e-9
    )


def test_a_pole_is_found_and_told_from_an_overflow():
    with pytest.raises(Pole) as pole:
        integrated(lambda t, y: (1 - y * y, y, y), 0.0, 3)
    assert pole.value.point == pytest.approx(np.pi / 2, rel=1e-8)
    with pytest.raises(NumericalFailure) as failure:
        integrated(lambda t, y: (0 * ONE, 1000 * ONE, 0 * ONE), 1.0)
    assert not isinstance(failure.value, Pole)


def test_rounding_is_not_chased():
    curve = AdaptiveChebyshev(lambda t: ((1e8 + np.sin(t)) - 1e8 - np.sin(t))[:, None, None]).run(
        np.array([0, 1.0])
    )
    assert len(curve.edges) < 5
    assert np.abs(curve(POINTS)).max() < 1e-7


@pytest.mark.parametrize("jump", [0.35, 0.5, 0.7])
def test_a_jump_is_not_taken_for_rounding(jump):
    curve = integrated(lambda t, y: (1.0 + (t > jump), 0 * ONE, 0 * ONE), 0.0)
    assert curve(np.array([1.0])).item() == pytest.approx(2 - jump, rel=1e-6)


def test_a_singularity_is_passed_only_if_it_does_not_matter():
    curve = integrated(lambda t, y: (np.sqrt(t), 0 * ONE, 0 * ONE), 0.0)
    np.testing.assert_allclose(curve(POINTS).ravel(), POINTS**1.5 / 1.5, atol=1e-10)
    with pytest.raises(NumericalFailure, match="singular"):
        integrated(lambda t, y: (1 / t, 0 * ONE, 0 * ONE), 0.0)
