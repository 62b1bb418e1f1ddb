"""Rules of thumb for a run's hyperparameters: its model, minibatch, paths and learning rate.

The model is a network or a polynomial. It is a function of the population's mean, and Adam trains
it on simulated paths of that mean. Each rule fills in only the settings that the user left unset.

- A *row* is one path at one time step. The model is fitted on the first `problem.head` steps.
- A *bank* is the set of paths that is in memory at one time.
- A *ridge* is a direction of the mean along which the game is nonlinear. `model.waves` is the
  number of sine units in a first layer that is aligned with the ridges.
- `parts` names the run's sampler, its regression target, and the source of the feedback's *gain*,
  which is its slope in a player's own state. A *deterministic* run has no common noise.
- `problem.epsilon` is the size of the common noise, and a *continuation* trains with more first.
"""

import math
from typing import Any, TypeVar

from mfg_tf.config.schema import Config
from mfg_tf.config.sections import Section
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.parts import Hardware, Parts
from mfg_tf.learning.planning.survey import FEW_DIRECTIONS

SectionType = TypeVar("SectionType", bound=Section)

_NETWORK_SETTINGS = {"width", "depth", "inputs", "waves", "widenings"}
_WIDTHS = (40, 64, 96)
"""A network's width for an easy, a harder and a hard game. Wider is more accurate, and
slower."""
_MAX_WIDENINGS = 2
"""The most times that a run which has stalled may double its network's width."""
_NEWTON_LEARNING_RATE = 0.03
"""The learning rate of the narrowest network on Newton's target. It falls as 1 / √width."""
_BATCH_ROWS = 4096
"""The rows in a minibatch. This many hide the fixed overhead of an Adam step."""
_INPUTS_PER_BATCH = 2**15
"""The rows × inputs in a minibatch of a network with many inputs. Such a network hides the
overhead with fewer rows, and learns more from taking more steps."""
_MIN_BATCH_ROWS = 384
"""The fewest rows that `_INPUTS_PER_BATCH` may lead to."""
_NUMBERS_PER_BANK = 2**22
"""The most rows × dimension in a bank on a CPU. Larger banks take more memory, and are no
faster."""
_GPU_FACTOR = 16
"""A GPU takes this many times a CPU's rows, so that each matrix product has about 10⁵ of them.
The number is an estimate, and was not tuned by measurement."""
_GPU_GIGABYTES = 4.0
"""`_GPU_FACTOR` is halved until the run fits in this much memory, which a small GPU has."""


def _with_defaults(section: SectionType, **defaults: Any) -> SectionType:
    """Copies a `section` of the config, with each of the `defaults` whose setting is unset."""
    unset = {key: value for key, value in defaults.items() if key not in section.model_fields_set}
    return section.model_copy(update=unset)


def with_sizes(
    config: Config,
    problem: Problem,
    parts: Parts,
    hardware: Hardware,
    rank: int,
    has_extra_ridges: bool = False,
) -> Config:
    """Chooses the model, and then the paths, the minibatch and Adam's settings.

    `rank` is the number of directions of the mean on which the game depends. `has_extra_ridges`
    says that it is nonlinear along more directions than that.

    GPUs get larger minibatches. That is not done if the user has set the size, if there is only one
    path, or if Python or NumPy code on the CPU would be the bottleneck.
    """
    config = _with_model(config, problem, parts, rank, has_extra_ridges)
    is_host_bound = (
        problem.form.python_terms or parts.is_black_box or parts.sampler == "fixed_paths"
    )
    may_enlarge = not (
        is_host_bound or parts.is_deterministic or "batch" in config.adam.model_fields_set
    )
    if config.bank_rows * problem.dim > _NUMBERS_PER_BANK and not hardware.has_gpus:
        config = _with_defaults(config, bank_rows=_NUMBERS_PER_BANK // problem.dim)
    factor = _GPU_FACTOR * hardware.replicas if hardware.has_gpus and may_enlarge else 1
    gigabytes = min(_GPU_GIGABYTES, config.max_memory_gb)
    while factor > 1:
        larger = _with_defaults(config, bank_rows=factor * config.bank_rows)
        larger = _with_batch_factor(larger, problem, parts, factor)
        if memory.estimate_gb(larger, problem, parts, hardware.replicas) <= gigabytes:
            return larger
        factor //= 2
    return _with_batch_factor(config, problem, parts, 1)


def _with_model(
    config: Config, problem: Problem, parts: Parts, rank: int, has_extra_ridges: bool
) -> Config:
    """Chooses the kind and the size of the model."""
    model = config.model
    user_settings = model.model_fields_set
    # A constant is exact on a single path, and an affine function is exact in an affine game.
    exact_degree = None
    if parts.is_deterministic:
        exact_degree = 0
    elif problem.form.is_affine:
        exact_degree = 1
    # Algorithm 1 fits polynomials by least squares, if there are few enough of them.
    is_small_regression = parts.sampler == "fixed_paths" and problem.dim <= 2
    suits_hermite = exact_degree is not None or is_small_regression or "degree" in user_settings
    kind = "hermite" if suits_hermite and not user_settings & _NETWORK_SETTINGS else "mlp"
    model = _with_defaults(model, kind=kind if model.network is None else "keras")

    if model.kind == "hermite":
        # The number of terms grows quickly with the dimension, so the degree must fall.
        degree = {1: 10, 2: 8, 3: 4}.get(problem.dim, 2)
        model = _with_defaults(model, degree=degree if exact_degree is None else exact_degree)
    elif model.kind != "keras":
        is_large = rank > 2 or problem.controls > 8
        is_demanding = config.accuracy < 0.005 or has_extra_ridges
        difficulty = int(is_large) + int(is_demanding)
        width = 32 if model.kind == "mlp_per_step" else _WIDTHS[difficulty]
        model = _with_defaults(model, width=width, depth=2, inputs=rank)
    if model.kind == "mlp":
        # With many inputs, the first layer has about two sine units for each ridge, and 32 more.
        n_ridges = model.inputs * (2 if has_extra_ridges else 1)
        waves = max(16 * math.ceil(n_ridges / 8) + 32, model.width)
        model = _with_defaults(model, waves=waves if model.inputs > FEW_DIRECTIONS else 0)
    return config.model_copy(update={"model": model})


def with_widenings(
    config: Config, problem: Problem, parts: Parts, replicas: int, user_set_size: bool
) -> Config:
    """Allows as many doublings of the network's width as fit in memory.

    No doubling is allowed if the user has set the network's size, or if something other than its
    width limits the accuracy.
    """
    if config.model.kind != "mlp":
        return config

    def fits(widenings: int) -> bool:
        gigabytes = memory.estimate_gb(config, problem, parts, replicas, widenings)
        return gigabytes <= config.max_memory_gb

    # With no common noise, Newton's method finishes on the mean's path, without the network.
    ends_on_path = parts.target == "newton" and not problem.epsilon
    # Reused paths, a black box's noise or a trained gain leave an error that no width removes.
    has_other_limit = parts.keeps_one_bank or parts.gain in ("box", "joint")
    if user_set_size or ends_on_path or has_other_limit:
        widenings = 0
    else:
        widenings = sum(map(fits, range(1, _MAX_WIDENINGS + 1)))
    model = _with_defaults(config.model, widenings=widenings)
    return config.model_copy(update={"model": model})


def _with_batch_factor(config: Config, problem: Problem, parts: Parts, factor: int) -> Config:
    """Fills in the settings of training, with minibatches `factor` times those of a CPU."""
    model = config.model
    # Short iterations are enough for undamped Newton steps with no continuation, on the narrowest
    # network of its kind, when no more than the default accuracy is asked for.
    takes_full_steps = parts.target == "newton" and problem.objective.step_length() == 1
    is_narrow = model.width <= _WIDTHS[1 if model.waves else 0]
    is_demanding = config.continuation or config.accuracy < Config.model_fields["accuracy"].default
    is_easy = takes_full_steps and is_narrow and not is_demanding

    rows = _BATCH_ROWS // 2 if is_easy else _BATCH_ROWS
    if model.waves and not parts.is_black_box:
        rows = min(max(_INPUTS_PER_BATCH // model.inputs, _MIN_BATCH_ROWS), rows)
    # A model with many separate weights at each time step needs many paths in every minibatch.
    if model.kind in ("mlp", "keras") or (model.kind == "hermite" and model.degree < 2):
        # In a stationary game every step informs every other, so very few paths are enough.
        min_paths = 2 if problem.form.is_stationary else 8
        batch = factor * max(rows // problem.head, min_paths)
    else:
        batch = factor * 256

    if parts.is_deterministic and not parts.is_black_box:  # All paths would be the same.
        paths = 1
        adam_steps = 32
    elif config.sampling == "weighted" or parts.sampler == "fixed_paths":
        # The same paths serve every iteration, so there must be many.
        paths = batch * (256 if model.kind != "mlp_per_step" else 128)
        adam_steps = 256
    else:
        # Fresh paths lower the error more than a second pass over old ones does. But simulating is
        # too slow beside training if the model's inputs are few of the mean's coordinates. And the
        # Girsanov weights of fictitious play need all the paths to fit in one bank.
        paths_are_cheap = parts.target == "newton" and problem.dim <= 4 * model.inputs
        uses_paths_once = parts.is_black_box or model.waves or paths_are_cheap
        adam_steps = 40 if is_easy else 64
        paths = batch * (adam_steps if uses_paths_once else adam_steps // 2)
    config = _with_defaults(
        config,
        paths=paths,
        # Fictitious play converges geometrically at a rate above 1, but only under common noise.
        averaging_rate=1.4 if problem.epsilon else 1.0,
        control_variate=config.estimator == "noiseless" and parts.gain in ("probe", "riccati"),
    )

    learning_rate = _learning_rate(config, parts)
    adam = _with_defaults(config.adam, batch=batch, learning_rate=learning_rate)
    adam = adam.model_copy(update={"batch": min(adam.batch, config.paths)})
    steps_to_use_every_path = math.ceil(config.paths / adam.batch)
    adam = _with_defaults(adam, steps=max(adam_steps, steps_to_use_every_path))
    return config.model_copy(update={"adam": adam})


def _learning_rate(config: Config, parts: Parts) -> float:
    """Chooses Adam's peak learning rate. It is lower for a black box or a continuation."""
    model = config.model
    rate = 0.02 if model.kind == "hermite" else 0.01
    if model.kind == "mlp" and parts.target == "newton" and not config.continuation:
        widest = max(model.width, model.waves, _WIDTHS[0])
        rate = round(_NEWTON_LEARNING_RATE * math.sqrt(_WIDTHS[0] / widest), 3)
    if parts.is_black_box:
        return rate / 3
    return rate / 2 if config.continuation else rate
