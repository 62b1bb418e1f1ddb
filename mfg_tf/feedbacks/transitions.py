"""One time step of the population's mean m, under a feedback with an infinite horizon.

A `LinearFeedback` samples whole paths on its own finite span of time. A *transition* moves any
means on by one step, at any time and on noise that the caller draws. So it serves simulations that
run for long, restart paths, share noise between them or resample them. With ā for the mean control
and W for the common noise, the mean follows

    dm = (A m + B ā + b(m, ā)) dt + E(m) dW,

where A and B are constant matrices, b is the rest of the drift, and E is the noise's loading. The
scheme is Euler–Maruyama or the midpoint rule in general. It is an exponential integrator if the
feedback has a `Law`, which is an affine game with its feedback and its exact moments.

Both classes have the same interface. A caller asks for the `width` of the step and for the mean
`controls`, draws `sources` standard normals for each path, and passes them to `advance`.
"""

import math

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.euler.problem import control
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.sampling import common_noise_count
from mfg_tf.feedbacks.extrapolation import midpoint_step
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.language.formulas import COMMON_NOISE

# These constants bound the steps of `AffineTransition`. Smaller values integrate a cost more
# accurately, in proportionally more time.
_SHARE_OF_ELAPSED_TIME = 0.04
"""The longest step as a share of the time gone by, or at first of the fastest time constant.
The trapezoid rule on these steps has a relative error of about a tenth of its square."""
_SHARE_OF_DISCOUNT_TIME = 0.02
"""The longest step, as a share of one over the discount rate."""
_SHARE_OF_RELAXATION_TIME = 0.1
"""The longest step, as a share of the slowest mode's time constant."""
_RADIANS_PER_STEP = 0.3
"""The most that a lightly damped oscillation may turn in one step."""
_MULTIPLICATIVE_VARIANCE = 0.004
"""The largest relative variance that multiplicative noise may add in one step. The growth rate
of a moment has a relative bias of about this size."""


def transition_of(solution: LinearFeedback) -> "AffineTransition | SteppedTransition":
    """Returns the most accurate transition that the `solution` allows."""
    return AffineTransition(solution.law) if solution.law else SteppedTransition(solution)


class SteppedTransition:
    """The Euler–Maruyama scheme on the solution's own steps, for any feedback.

    If the solution is in continuous time, the explicit midpoint rule is used on those steps, and
    each half of a step draws its own noise. Beyond the last step, that step is repeated.
    """

    def __init__(self, solution: LinearFeedback) -> None:
        self.solution = solution
        self.problem = solution.problem
        self._substeps = 2 if solution.is_continuous else 1
        self.sources = self._substeps * self.problem.noise.sources

    def _step_at(self, time: float) -> int:
        """Returns the step that contains `time`, or the last step if `time` is beyond it."""
        return int(self.solution.control_steps(np.array(time)))

    def width(self, time: float) -> float:
        """Returns the length of the step that begins at `time`."""
        return float(self.problem.grid.widths[self._step_at(time)])

    def controls(self, time: float, means: Array) -> Array:
        """Returns ā as `[paths, controls]`, at `means [paths, dim]`."""
        times = self.solution.times_within_window(np.array([time]))
        intercepts = self.solution.intercepts(float(times[0]), means)
        return control(self.solution.gains(times)[0], means, intercepts)

    def advance(self, time: float, means: Array, controls: Array, normals: Array) -> Array:
        """Returns the means one step later, from `controls` and `normals [paths, sources]`."""
        step = self._step_at(time)
        epsilon = self.problem.epsilon  # The size of the common noise.
        width = self.problem.grid.widths[step]
        increments = math.sqrt(width / self._substeps) * normals
        if not self.solution.is_continuous:
            return self.problem.advance_mean(step, means, controls, increments, epsilon)[0]
        halved = self.solution.halved.problem  # The same game on steps of half the length.

        def half_step(half: int, points: Array, increments: list[Array]) -> tuple[Array, Array]:
            """Takes an Euler step on the halved grid. A second half re-evaluates the control."""
            in_force = self.controls(time + width / 2, points) if half % 2 else controls
            return halved.advance_mean(half, points, in_force, increments[half % 2], epsilon)

        return midpoint_step(half_step, step, means, np.split(increments, 2, axis=1))


class AffineTransition:
    """An exponential integrator for the closed loop of an affine game.

    With y = (m, 1) and the feedback ā = −D y, the drift of y is F y for a constant matrix F. A step
    of length Δ applies the exact flow exp(F Δ). Additive noise is drawn with the covariance that it
    builds up over the step. Any other noise is applied between two half flows (Strang splitting).

    The steps are short at first, and double in length as the fast modes die out. The module's
    constants bound their length. In discrete time, a step is one period.
    """

    def __init__(self, law: Law) -> None:
        self.law = occupation_of(law)  # The discounted occupation measure, over all of time.
        self.form = law.form
        instant = self.law.game.end  # The feedback is stationary, so any instant will do.
        self._closed_loop = self.law.closed(instant)[0]
        self._mean_gain = self.law.feedback.mean_gain(instant)[0]
        self._noise_count = common_noise_count(self.form)
        self._is_additive = self.law.game.has_additive_noise
        self.sources = self.form.dim if self._is_additive else self._noise_count
        # `form.step` is one period in discrete time, and 0 in continuous time.
        self._longest_width = self.form.step or self._choose_longest_width()
        shortest_width = self.form.step or _SHARE_OF_ELAPSED_TIME / self.law.spectrum.fastest
        self._doublings = max(math.ceil(math.log2(self._longest_width / shortest_width)), 0)
        self._step_matrices = self._flows_and_noise_roots()

    def _loading(self, mean: Array) -> Array:
        """Returns Eᵀ as `[noises, dim]`, at one mean."""
        return self._shocks(np.tile(mean, [self._noise_count, 1]), np.eye(self._noise_count))

    def _shocks(self, means: Array, normals: Array) -> Array:
        """Returns E(m) times the `normals`, on each path."""
        noise = {COMMON_NOISE: normals[None]}
        return self.form.common_noise(np.zeros(1), means[None], **noise)[0]

    def _choose_longest_width(self) -> float:
        """Returns the longest step that the discount, the modes and the noise all allow."""
        spectrum, form = self.law.spectrum, self.form
        lightly_damped = spectrum.roots[np.abs(spectrum.roots.real) < np.abs(spectrum.roots.imag)]
        steps_per_unit_time = [
            form.discount / _SHARE_OF_DISCOUNT_TIME,
            np.abs(lightly_damped.imag).max(initial=0) / _RADIANS_PER_STEP,
        ]
        # If some mode never decays, a discount sets the time scale in place of the slowest mode.
        if spectrum.settles or not form.discount:
            steps_per_unit_time.append(1 / (_SHARE_OF_RELAXATION_TIME * spectrum.relaxation))
        if not self._is_additive:
            # A coordinate's relative volatility is its loading's derivative in that coordinate,
            # which is found by a forward difference at the initial mean.
            start = form.initial.mean
            perturbations = np.diag(1e-6 * np.where(start, np.abs(start), 1))
            for axis, perturbation in enumerate(perturbations):
                change = (self._loading(start + perturbation) - self._loading(start))[:, axis]
                variance_rate = np.sum((change / perturbation[axis]) ** 2)
                steps_per_unit_time.append(variance_rate / _MULTIPLICATIVE_VARIANCE)
        return float(1 / max(steps_per_unit_time))

    def _flows_and_noise_roots(self) -> list[tuple[Array, Array]]:
        """Returns, for each length of step, the flow of y and a root of the noise's covariance.

        The covariance C of the shortest step comes from the midpoint rule. Each longer one follows
        exactly, from C(2Δ) = C(Δ) + Φ C(Δ) Φᵀ, where Φ is the flow of m over Δ. Under Strang
        splitting, the flow that is returned is that of half the step.
        """
        from scipy.linalg import expm

        dim = self.form.dim
        loading = self._loading(self.form.initial.mean)
        if self.form.is_discrete_time:
            noise_root = matrix_roots((loading.T @ loading)[None])[0]
            return [(np.eye(dim + 1) + self._closed_loop, noise_root)]
        width = self._longest_width / 2**self._doublings
        half_flow = expm(width / 2 * self._closed_loop)
        carried_loading = loading @ half_flow[:dim, :dim].T
        covariance = width * carried_loading.T @ carried_loading
        matrices = []
        for _ in range(self._doublings + 1):
            flow = half_flow @ half_flow
            noise_root = matrix_roots(covariance[None])[0]
            matrices.append((flow if self._is_additive else half_flow, noise_root))
            covariance = covariance + flow[:dim, :dim] @ covariance @ flow[:dim, :dim].T
            half_flow = flow
        return matrices

    def _doublings_by(self, time: float) -> int:
        """Returns how many times the shortest step has doubled by this `time`."""
        ratio = _SHARE_OF_ELAPSED_TIME * time / self._longest_width * 2**self._doublings
        return min(int(math.log2(max(ratio, 1))), self._doublings)

    def width(self, time: float) -> float:
        """Returns the length of the step that begins at `time`."""
        return float(self._longest_width / 2 ** (self._doublings - self._doublings_by(time)))

    def controls(self, time: float, means: Array) -> Array:
        """Returns ā = −D (m, 1) as `[paths, controls]`, which does not depend on the `time`."""
        return -means @ self._mean_gain[:, :-1].T - self._mean_gain[:, -1]

    def advance(self, time: float, means: Array, controls: Array, normals: Array) -> Array:
        """Returns the means one step later. The flow includes the feedback, so ā is not needed."""
        flow, noise_root = self._step_matrices[self._doublings_by(time)]

        def flowed(points: Array) -> Array:
            return points @ flow[:-1, :-1].T + flow[:-1, -1]

        if self._is_additive:
            return flowed(means) + normals @ noise_root.T
        if self.form.is_discrete_time:
            return flowed(means) + self._shocks(means, normals)
        middle = flowed(means)
        return flowed(middle + math.sqrt(self.width(time)) * self._shocks(middle, normals))
