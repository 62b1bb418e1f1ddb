"""The intercept as orthonormal Hermite polynomials of the standardised mean."""

import itertools

import numpy as np
import tensorflow as tf
from scipy.special import chdtri

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.config.schema import Model
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.models.intercept import Intercept
from mfg_tf.learning.planning.survey import Survey


class Hermite(Intercept):
    """H[k](m) = Σ_j c[k, j] He_j(z), over the multi-indices j of total degree ≤ D.

    z = W[k] (m − centre[k]) is standardised, and its norm is clamped, because polynomials blow
    up off the data. Until a step's means have a spread, only its constant is fitted.
    """

    clamped_mass = 0.002
    """The share of a Gaussian that lies past the clamp: radius 3.5 in two dimensions."""
    tolerated_drift = 0.2
    """How far the population may move, in standard deviations, before the basis follows it."""

    def __init__(self, problem: Problem, model: Model, survey: Survey, dtype: str) -> None:
        squares = survey.scale**2 + survey.offset**2
        size = problem.by_population(lambda block: np.sqrt(squares[:, block].mean()))
        # A power of ten, so that in a game of ordinary size the learning rate is in plain units.
        super().__init__(problem, 10 ** np.round(np.log10(size)), dtype)
        steps, dim = problem.steps, problem.dim
        self.degree, self.diagonal = model.degree, model.standardise == "diagonal"
        self.follows_population = model.degree > 0
        self.radius = float(np.sqrt(chdtri(dim, self.clamped_mass)))
        self.factors = _factors(dim, model.degree)
        terms = len(self.factors)
        self.centre = self.fixed("centre", np.zeros([steps, 1, dim]))
        self.whitening = self.fixed("whitening", np.zeros([steps, dim, dim]))
        self.active = self.fixed("active", np.tile(np.eye(terms)[0], [steps, 1, 1]))
        self.coefficients = self.learnt("coefficients", np.zeros([steps, terms, problem.controls]))

    def basis(self, z: Tensor) -> Tensor:
        """The polynomials `[..., terms]` at standardised points `[..., dim]`."""
        if self.degree > 1:
            z = z * (self.radius / tf.maximum(tf.norm(z, axis=-1, keepdims=True), self.radius))
        orders = [tf.ones_like(z), z]
        for n in range(1, self.degree):
            orders.append((z * orders[-1] - n**0.5 * orders[-2]) / (n + 1) ** 0.5)
        table = tf.concat(orders, axis=-1)
        product = tf.gather(table, self.factors[:, 0], axis=-1)
        for column in self.factors.T[1:]:
            product *= tf.gather(table, column, axis=-1)
        return product

    def encode(self, means: Tensor, steps: Tensor) -> Tensor:
        z = (means - tf.gather(self.centre, steps)) @ tf.gather(self.whitening, steps)
        return self.basis(z) * tf.gather(self.active, steps)

    def decode(self, codes: Tensor, steps: Tensor) -> Tensor:
        return codes @ (tf.gather(self.coefficients, steps) * self.scale)

    def follow(self, centres: Array, covariances: Array) -> None:
        centre, whitening, active, coefficients = (
            weight.numpy()
            for weight in (self.centre, self.whitening, self.active, self.coefficients)
        )
        identity = np.eye(centres.shape[-1])
        covariances = covariances * identity if self.diagonal else covariances
        resolution = (30 * np.finfo(centre.dtype).eps * np.abs(centres).max(axis=1)) ** 2
        has_spread = np.linalg.eigvalsh(covariances)[:, 0] > resolution
        has_spread[0] = False
        shift = np.abs((centres[:, None] - centre) @ whitening).max(axis=(1, 2))
        stretch = np.abs(whitening.mT @ covariances @ whitening - identity).max(axis=(1, 2))
        steps = np.flatnonzero(has_spread & (np.maximum(shift, stretch / 2) > self.tolerated_drift))
        if not steps.size:
            return
        # Refit the old function in the new basis, on points spread like the new population.
        roots = np.linalg.cholesky(covariances[steps]).mT
        z = np.random.default_rng(0).standard_normal([8 * len(self.factors) + 200, len(identity)])
        points = (centres[steps, None] + z @ roots).astype(centre.dtype)
        values = self.decode(self.encode(tf.constant(points), steps), steps) / self.scale
        coefficients[steps] = np.linalg.pinv(self.basis(tf.constant(z)).numpy()) @ values.numpy()
        centre[steps, 0], whitening[steps], active[steps] = centres[steps], np.linalg.inv(roots), 1
        self.centre.assign(centre)
        self.whitening.assign(whitening)
        self.active.assign(active)
        self.coefficients.assign(coefficients)


def _factors(dim: int, degree: int) -> Array:
    """For each term, where its factors He_n(z_i) stand in the table: at n × dim + i."""
    width = max(min(dim, degree), 1)
    terms = []
    for order in range(degree + 1):
        for axes in itertools.combinations_with_replacement(range(dim), order):
            factors = [axes.count(axis) * dim + axis for axis in sorted(set(axes))]
            terms.append(factors + [0] * (width - len(factors)))
    return np.array(terms)
