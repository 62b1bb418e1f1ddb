"""How much memory a run needs, worked out before any is taken."""

import math

from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import limits
from mfg_tf.config.schema import Config
from mfg_tf.euler.box import DIRECTIONS
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.parts import Parts

_LIBRARIES = 1.0e9


def hermite_terms(dim: int, degree: int) -> int:
    return math.comb(dim + degree, degree)


def _needs(config: Config, problem: Problem, parts: Parts, replicas: int) -> dict[str, float]:
    """Bytes on each replica, under the name of the setting that drives each part."""
    size, model = 4 if config.dtype == "float32" else 8, config.model
    rows, batch_rows = (
        problem.steps * math.ceil(paths / replicas)
        for paths in (parts.bank_paths(config), config.adam.batch)
    )
    widest = max(problem.dim, *(coupling.size for coupling in problem.couplings))
    if model.kind == "hermite":
        terms = hermite_terms(problem.dim, model.degree)
        key, per_row, weights = "model.degree", 2 * terms, problem.steps * terms * problem.controls
    else:
        copies = problem.steps if model.kind == "mlp_per_step" else 1
        key, per_row, weights = (
            "model.width",
            3 * (model.width + model.waves),
            copies * model.depth * model.width**2,
        )
        weights += model.waves * (model.inputs + model.width + problem.controls)
    per_step_row = per_row // 2 if model.kind == "hermite" else 2 * per_row
    needs = {
        "paths": size
        * rows
        * (20 * widest + per_row + 12 * DIRECTIONS * widest * (parts.target == "observed")),
        "adam.batch": size * batch_rows * (per_step_row + 4 * widest),
        "adam.steps": 32 * config.adam.steps,  # Their rates.
        key: size * 10 * weights,
        "time_steps": _game_bytes(problem),
    }
    if config.population == "particles":
        needs["players"] = size * 8 * rows * config.players * widest
    return {name: float(need) for name, need in needs.items()}


def _game_bytes(problem: Problem) -> float:
    """Gains, backbones and pilot paths, which are in float64 whatever the training's dtype."""
    probe = 8.0 * problem.steps * 16 * problem.dim**3 * bool(problem.form.box)
    return _grid_bytes(problem.steps, problem.dim) + probe


def _grid_bytes(steps: int, dim: int) -> float:
    return 8.0 * steps * (24 * dim**2 + 512 * dim)


def estimate_gb(
    config: Config, problem: Problem, parts: Parts, replicas: int = 1, widenings: int = 0
) -> float:
    """The peak memory of a resolved config on each of its devices, after so many `widenings`."""
    config = config.model_copy(update={"model": config.model.widened(widenings)})
    return (_LIBRARIES + sum(_needs(config, problem, parts, replicas).values())) / 1e9


def exact_gb(problem: Problem) -> float:
    """The same for a run that trains nothing."""
    return (_LIBRARIES / 4 + _game_bytes(problem)) / 1e9


def check_grid(config: Config, steps: int, dim: int) -> None:
    """Refuses a game too large even to write down."""
    _check_total(config, _grid_bytes(steps, dim) / 1e9, "time_steps or the dimension")


def check_game(config: Config, problem: Problem) -> None:
    """Refuses a game too large even to survey."""
    if config.model.kind == "hermite" or "degree" in config.model.model_fields_set:
        _check_terms(problem.dim, config.model.degree * ("degree" in config.model.model_fields_set))
    _check_total(config, _game_bytes(problem) / 1e9, "time_steps or the dimension")


def check_run(config: Config, problem: Problem, parts: Parts, replicas: int) -> None:
    if config.model.kind == "hermite":
        _check_terms(problem.dim, config.model.degree)
    needs = _needs(config, problem, parts, replicas)
    culprit = max(needs, key=needs.__getitem__)
    culprit += " or the dimension" * (culprit == "time_steps")
    _check_total(config, estimate_gb(config, problem, parts, replicas), culprit)


def _check_terms(dim: int, degree: int) -> None:
    if (terms := hermite_terms(dim, degree)) > limits.HERMITE_TERMS:
        raise bad_value(
            "model.degree",
            degree,
            f"gives {terms:,} Hermite terms in dimension {dim}, over the limit of "
            f"{limits.HERMITE_TERMS:,}; lower it, or use model.kind: mlp",
        )


def _check_total(config: Config, gigabytes: float, culprit: str) -> None:
    if gigabytes > config.max_memory_gb:
        raise InputError(
            f"the run needs about {gigabytes:,.1f} GB, over max_memory_gb = "
            f"{config.max_memory_gb:g}; lower {culprit}, or raise the limit"
        )
