"""The intercept of the feedback as an expansion in Hermite polynomials (polynomial chaos).

At time step k, a player in state x uses the control −(η[k] x + H[k](m)), where η is the gain and m
is the population's mean. The intercept is:

    H[k](m) = scale × Σ_j c[k, j] He_j(z),        z = (m − centre[k]) W[k]

The sum is over the multi-indices j of total degree at most `model.degree`, and the coefficients c
are trained. He_j is a product of normalised probabilists' Hermite polynomials, one for each
coordinate, so the basis is orthonormal for a standard normal z. The whitening matrix W[k] and the
centre standardise the mean. They are updated when the population moves during training.
"""

import itertools

import numpy as np
import tensorflow as tf
from scipy.special import chdtri

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.intercept import Intercept
from mfg_tf.learning.planning.survey import Survey


class Hermite(Intercept):
    """A Hermite expansion with its own coefficients and standardisation at each time step.

    The weight `active` is 1 for each term in use, and 0 for the others. At a step where the means
    have no spread yet, only the constant can be identified, so only that term is active.
    """

    clamped_mass = 0.002
    """Polynomials blow up away from the data, so the norm of z is clamped. This is the probability
    that a standard normal lies beyond the clamp. It gives a radius of 3.5 in two dimensions."""
    tolerated_drift = 0.2
    """How far the population may move, in standard deviations, before it is standardised again.
    A smaller value keeps the basis closer to orthonormal, but refits it more often."""

    def __init__(self, problem: Problem, config: Config, survey: Survey) -> None:
        model = config.model
        # The survey has the mean (`offset`) and the spread (`scale`) of H in a first simulation.
        mean_squares = survey.scale**2 + survey.offset**2
        size = problem.by_population(lambda block: np.sqrt(mean_squares[:, block].mean()))
        # The scale is a power of ten. In a game of ordinary size it is then 1, and the learning
        # rate is in the game's own units.
        super().__init__(problem, 10 ** np.round(np.log10(size)), config.dtype)
        steps, dim = problem.steps, problem.dim
        self.degree = model.degree
        self.ignores_correlations = model.standardise == "diagonal"
        self.follows_population = model.degree > 0
        self.radius = float(np.sqrt(chdtri(dim, self.clamped_mass)))
        self.factor_indices = _factor_indices(dim, model.degree)
        n_terms = len(self.factor_indices)
        self.centre = self.fixed("centre", np.zeros([steps, 1, dim]))
        self.whitening = self.fixed("whitening", np.zeros([steps, dim, dim]))
        self.active = self.fixed("active", np.tile(np.eye(n_terms)[0], [steps, 1, 1]))
        self.coefficients = self.learnt(
            "coefficients", np.zeros([steps, n_terms, problem.controls])
        )

    def basis(self, z: Tensor) -> Tensor:
        """Evaluates the polynomials `[..., terms]` at standardised points `z [..., dim]`.

        In each coordinate it uses the recurrence √(n + 1) He_{n+1} = z He_n − √n He_{n−1}.
        """
        if self.degree > 1:
            z = z * (self.radius / tf.maximum(tf.norm(z, axis=-1, keepdims=True), self.radius))
        by_degree = [tf.ones_like(z), z]
        for n in range(1, self.degree):
            by_degree.append((z * by_degree[-1] - n**0.5 * by_degree[-2]) / (n + 1) ** 0.5)
        table = tf.concat(by_degree, axis=-1)
        product = tf.gather(table, self.factor_indices[:, 0], axis=-1)
        for column in self.factor_indices.T[1:]:
            product *= tf.gather(table, column, axis=-1)
        return product

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        """Returns the active polynomials `[s, paths, terms]` at `means`, for these `steps [s]`."""
        z = (means - tf.gather(self.centre, steps)) @ tf.gather(self.whitening, steps)
        return self.basis(z) * tf.gather(self.active, steps)

    def decode(self, features: Tensor, steps: Tensor) -> Tensor:
        """Returns H, which is the polynomials in `features` times their coefficients."""
        return features @ (tf.gather(self.coefficients, steps) * self.scale)

    def follow(self, centres: Array, covariances: Array) -> None:
        """Standardises the mean again, at each step where the population has moved too far.

        The old function is refitted in the new basis by least squares, so that it does not jump.
        """
        centre = self.centre.numpy()
        whitening = self.whitening.numpy()
        active = self.active.numpy()
        coefficients = self.coefficients.numpy()
        identity = np.eye(centres.shape[-1])
        covariances = covariances * identity if self.ignores_correlations else covariances
        # A spread of under 30 rounding errors of the mean is taken to be none.
        rounding_variance = (30 * np.finfo(centre.dtype).eps * np.abs(centres).max(axis=1)) ** 2
        has_spread = np.linalg.eigvalsh(covariances)[:, 0] > rounding_variance
        has_spread[0] = False  # No common noise has acted before the first step.
        shift = np.abs((centres[:, None] - centre) @ whitening).max(axis=(1, 2))
        stretch = np.abs(whitening.mT @ covariances @ whitening - identity).max(axis=(1, 2))
        # A relative change in a variance is about twice that in the standard deviation.
        steps = np.flatnonzero(has_spread & (np.maximum(shift, stretch / 2) > self.tolerated_drift))
        if not steps.size:
            return
        # The points of the fit are Gaussian, with the population's new mean and covariance.
        cholesky_factors = np.linalg.cholesky(covariances[steps]).mT
        # Several points for each coefficient keep the least squares well conditioned.
        n_points = 8 * len(self.factor_indices) + 200
        z = np.random.default_rng(0).standard_normal([n_points, len(identity)])
        points = (centres[steps, None] + z @ cholesky_factors).astype(centre.dtype)
        values = self.decode(self.encode(tf.constant(points), steps), steps) / self.scale
        coefficients[steps] = np.linalg.pinv(self.basis(tf.constant(z)).numpy()) @ values.numpy()
        centre[steps, 0] = centres[steps]
        whitening[steps] = np.linalg.inv(cholesky_factors)
        active[steps] = 1
        self.centre.assign(centre)
        self.whitening.assign(whitening)
        self.active.assign(active)
        self.coefficients.assign(coefficients)


def _factor_indices(dim: int, degree: int) -> Array:
    """Lists the factors of each term of the basis, as an array `[terms, factors]` of indices.

    The index n × dim + i stands for the polynomial of degree n in coordinate i. Rows are padded
    with the index 0, which stands for the constant 1.
    """
    width = max(min(dim, degree), 1)
    terms = []
    for total_degree in range(degree + 1):
        for axes in itertools.combinations_with_replacement(range(dim), total_degree):
            factors = [axes.count(axis) * dim + axis for axis in sorted(set(axes))]
            terms.append(factors + [0] * (width - len(factors)))
    return np.array(terms)
