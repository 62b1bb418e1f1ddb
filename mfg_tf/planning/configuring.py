"""A config's game, and the method and algorithm that go with it."""

from typing import Any

from mfg_tf.config.methods import method_of
from mfg_tf.config.schema import Config
from mfg_tf.errors import bad_value
from mfg_tf.forms.matrix_form import build_problem
from mfg_tf.game.model import Problem


def configured_problem(config: Config) -> tuple[Config, Problem]:
    """The game, with any noise that `algorithm` silences set to 0 in it and in the config."""
    problem = build_problem(config)
    if "algorithm" in config.model_fields_set:
        if config.algorithm < 4 and not problem.epsilon:
            raise bad_value("algorithm", config.algorithm, "needs game.epsilon above 0; or use 4")
        if config.algorithm == 2 and not problem.sigma:
            raise bad_value("algorithm", 2, "needs game.sigma above 0; or use 3")
        noise = {3: "sigma", 4: "epsilon"}.get(config.algorithm)
        if noise and getattr(problem, noise):
            silenced: dict[str, Any] = {noise: 0}
            config = config.model_copy(update={"game": config.game.model_copy(update=silenced)})
            problem = build_problem(config)
    return with_method(config, problem), problem


def with_method(config: Config, problem: Problem) -> Config:
    """`config` with its `method` set, and the `algorithm` that the game's noises make it.

    An algorithm that the user did not name is not saved: naming one has a meaning of its own.
    """
    resolved = config.model_copy(update={"method": method_of(config)})
    if "algorithm" not in config.model_fields_set:
        algorithm = 4 if not problem.epsilon else 2 if problem.sigma else 3
        resolved = resolved.model_copy(update={"algorithm": algorithm})
        resolved.model_fields_set.discard("algorithm")
    return resolved
