"""A config's game, and the time steps, method and algorithm that go with it."""

from collections.abc import Callable
from functools import partial

from mfg_tf.cautions import caution
from mfg_tf.config.choices import method_of
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.errors import bad_value
from mfg_tf.game.problem import Problem
from mfg_tf.language.formulas import COMMON_NOISE, PRIVATE_NOISE
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.time_steps import choose_steps
from mfg_tf.lowering import equation_form, matrix_form
from mfg_tf.lowering.equations import SortedGame


def configured_problem(config: Config) -> tuple[Config, Problem]:
    """The game, without any noise that `algorithm` silences, and `config` with its time steps."""
    config = _silenced(config)
    on_grid = _builder(config)
    if "time_steps" not in config.model_fields_set:
        steps = choose_steps(on_grid, is_newton=method_of(config) == "newton")
        config = config.model_copy(update={"time_steps": steps})
    problem = on_grid(config.time_steps)
    if "algorithm" in config.model_fields_set:
        if config.algorithm < 4 and not problem.epsilon:
            need = "needs game.epsilon above 0, or a common noise in game.dynamics; or use 4"
            raise bad_value("algorithm", config.algorithm, need)
        if config.algorithm == 2 and not problem.sigma:
            need = "needs game.sigma above 0, or a private noise in game.dynamics; or use 3"
            raise bad_value("algorithm", 2, need)
    return with_method(config, problem), problem


def sorted_game(game: Equations, algorithm: int) -> SortedGame:
    return SortedGame(game, {3: PRIVATE_NOISE, 4: COMMON_NOISE}.get(algorithm))


def _silenced(config: Config) -> Config:
    """A game as matrices has the noise that `algorithm` silences set to 0 in its config."""
    game, noise = config.game, {3: "sigma", 4: "epsilon"}.get(config.algorithm)
    if not noise:
        return config
    if isinstance(game, Equations):
        kind = {"sigma": "private_noise", "epsilon": "common_noise"}[noise]
        if not all(getattr(one, kind).is_zero for one in SortedGame(game).motions.values()):
            _say_silenced(config.algorithm, f"every {kind.replace('_', ' ')}")
        return config
    if not getattr(matrix_form.build_problem(game, 1), noise):
        return config
    _say_silenced(config.algorithm, f"game.{noise}")
    return config.model_copy(update={"game": game.model_copy(update={noise: 0})})


def _say_silenced(algorithm: int, noise: str) -> None:
    caution(f"algorithm {algorithm} sets {noise} to 0: remove the algorithm to keep that noise")


def _builder(config: Config) -> Callable[[int], Problem]:
    """The game in the standard form, for any number of steps."""
    if not isinstance(config.game, Equations):
        return partial(matrix_form.build_problem, config.game)
    game = sorted_game(config.game, config.algorithm)

    def on_grid(steps: int) -> Problem:
        memory.check_grid(config, steps, game.names.dim)  # Its matrices may differ at each step.
        return equation_form.build_problem(game, steps)

    return on_grid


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
