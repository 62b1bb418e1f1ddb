"""Estimates a run's peak memory before any is allocated, and refuses a run that would not fit.

The estimates count the largest arrays, with rough factors for their temporary copies. The limit is
the setting `max_memory_gb`. A *row* is one simulated path at one time step, and a *bank* is the set
of paths that is in memory at one time. The *couplings* are the terms of the game that depend on the
population's mean. `parts` names the run's sampler and target, and `replicas` counts its devices.
The *model* is the network or polynomial that is trained, and `widenings` counts the doublings of a
network's width.
"""

import math

from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import limits
from mfg_tf.config.schema import Config
from mfg_tf.euler.best_response import PERTURBATIONS_PER_PATH
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.parts import Parts

_LIBRARY_BYTES = 1.0e9
"""The memory that Python and the libraries take. It is about a quarter of this without
TensorFlow."""
_GRID_SETTINGS = "time_steps or the dimension"


def _bytes_by_setting(
    config: Config, problem: Problem, parts: Parts, replicas: int, widenings: int = 0
) -> dict[str, float]:
    """Estimates the bytes on each device, grouped by the setting that would reduce them."""
    model = config.model.widened(widenings)
    item_size = 4 if config.dtype == "float32" else 8
    bank_rows = problem.steps * math.ceil(parts.bank_paths(config) / replicas)
    batch_rows = problem.steps * math.ceil(config.adam.batch / replicas)
    vector_size = max(problem.dim, *(coupling.size for coupling in problem.couplings))

    if model.kind == "hermite":
        model_setting = "model.degree"
        terms = math.comb(problem.dim + model.degree, model.degree)
        n_weights = problem.steps * terms * problem.controls
        per_bank_row = 2 * terms
        per_batch_row = terms
    else:
        model_setting = "model.width"
        copies = problem.steps if model.kind == "mlp_per_step" else 1
        n_weights = copies * model.depth * model.width**2
        # `waves` is the width of a first layer of sines, which also feeds the output. It may be 0.
        n_weights += model.waves * (model.inputs + model.width + problem.controls)
        per_bank_row = 3 * (model.width + model.waves)
        per_batch_row = 2 * per_bank_row  # Backpropagation keeps a gradient for each activation.
    # A row also holds the means, shocks, controls and couplings, with their temporary copies.
    per_bank_row += 20 * vector_size
    per_batch_row += 4 * vector_size
    if parts.is_black_box:  # A black box runs perturbed copies of each path.
        per_bank_row += 12 * PERTURBATIONS_PER_PATH * vector_size

    needs = {
        "paths": item_size * bank_rows * per_bank_row,
        "adam.batch": item_size * batch_rows * per_batch_row,
        "adam.steps": 32 * config.adam.steps,  # These are the arrays of learning rates.
        model_setting: item_size * 10 * n_weights,  # With gradients, moments and saved copies.
        _GRID_SETTINGS: _game_bytes(problem),
    }
    if config.population == "particles":  # Every player is then simulated on every path.
        needs["players"] = item_size * 8 * bank_rows * config.players * vector_size
    return needs


def _game_bytes(problem: Problem) -> float:
    """Estimates the memory that planning takes, with the queries for a black box's gain."""
    total = _grid_bytes(problem.steps, problem.dim)
    if problem.form.box:
        total += 8.0 * problem.steps * 16 * problem.dim**3
    return total


def _grid_bytes(steps: int, dim: int) -> float:
    """Estimates the game's matrices and planning's trial paths, which are always in float64."""
    return 8.0 * steps * (24 * dim**2 + 512 * dim)


def estimate_gb(
    config: Config, problem: Problem, parts: Parts, replicas: int = 1, widenings: int = 0
) -> float:
    """Estimates the peak gigabytes on each of `replicas` devices, for a run that trains.

    The `config` must have its sizes filled in. The model's width is doubled `widenings` times.
    """
    needs = _bytes_by_setting(config, problem, parts, replicas, widenings)
    return (_LIBRARY_BYTES + sum(needs.values())) / 1e9


def exact_gb(problem: Problem) -> float:
    """Estimates the peak gigabytes of a run that trains nothing."""
    return (_LIBRARY_BYTES / 4 + _game_bytes(problem)) / 1e9


def check_grid(config: Config, steps: int, dim: int) -> None:
    """Refuses a game that is too large to discretise on this many `steps`."""
    _check_total(config, _grid_bytes(steps, dim) / 1e9, _GRID_SETTINGS)


def check_game(config: Config, problem: Problem) -> None:
    """Refuses a game that is too large to plan, or a given `model.degree` that is too high."""
    if "degree" in config.model.model_fields_set:
        _check_terms(problem.dim, config.model.degree)
    _check_total(config, _game_bytes(problem) / 1e9, _GRID_SETTINGS)


def check_run(config: Config, problem: Problem, parts: Parts, replicas: int) -> None:
    """Refuses a planned run that would not fit, and names the setting that takes most memory."""
    if config.model.kind == "hermite":
        _check_terms(problem.dim, config.model.degree)
    needs = _bytes_by_setting(config, problem, parts, replicas)
    largest = max(needs, key=needs.__getitem__)
    _check_total(config, estimate_gb(config, problem, parts, replicas), largest)


def _check_terms(dim: int, degree: int) -> None:
    """Refuses a basis with too many polynomials of total `degree` or less in `dim` variables."""
    terms = math.comb(dim + degree, degree)
    if terms > limits.HERMITE_TERMS:
        raise bad_value(
            "model.degree",
            degree,
            f"gives {terms:,} Hermite terms in dimension {dim}, over the limit of "
            f"{limits.HERMITE_TERMS:,}; lower it, or use model.kind: mlp",
        )


def _check_total(config: Config, gigabytes: float, setting_to_lower: str) -> None:
    """Refuses a run that needs more `gigabytes` than the limit."""
    if gigabytes > config.max_memory_gb:
        raise InputError(
            f"the run needs about {gigabytes:,.1f} GB, over max_memory_gb = "
            f"{config.max_memory_gb:g}; lower {setting_to_lower}, or raise the limit"
        )
