"""Refuses settings that are each valid alone, but conflict with one another or with the game.

Most conflicts concern `method: best_response`. That is the tilted fictitious play of Delarue and
Vasileiadis, "Exploration noise for learning linear-quadratic mean field games", which has settings
of its own and applies to fewer games than Newton's method does. *Tilted* means that it reweights
one sample of noise by Girsanov's theorem. The paper's Algorithm 1 is Picard iteration on fixed
paths with Girsanov weights.

A `Form` is the game with no time grid, and a `Problem` is the game on one. `problem.epsilon` is the
size of the common noise, and the setting `continuation` trains with more of that noise first. The
settings under `model` describe what is trained. Among them, `waves` is the width of a network's
first layer of sines, and `widenings` is how many times its width may be doubled.
"""

from operator import attrgetter
from typing import Any

from mfg_tf.base.errors import bad_value
from mfg_tf.config.choices import PAPER_SETTINGS, method_of
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.parts import allows_girsanov_weights
from mfg_tf.quadratic.form import Form

_WEIGHTS_NOT_POSSIBLE = (
    "its weights need a fixed invertible common noise that acts on every coordinate, no planner, "
    "and no coupling that depends on the mean control; remove it, and paths are sampled directly"
)
_PLANNER_NEEDS_NEWTON = (
    "best responses lead to a Nash equilibrium, so the planner needs method: newton; remove the "
    "algorithm and any other setting of fictitious play, or set that method too"
)
_BOX_HIDES_COSTS = "needs the costs, which a black box hides; remove it"

_Rule = tuple[str, Any, str]
"""The dotted key of a setting, whether its value is refused, and the reason."""


def _refuse_first_broken(config: Config, rules: list[_Rule], suffix: str = "") -> None:
    """Raises `InputError` for the first rule that is broken, with `suffix` after its reason."""
    for key, is_broken, reason in rules:
        if is_broken:
            value = "…" if key == "model.network" else attrgetter(key)(config)
            raise bad_value(key, value, reason + suffix)


def check_settings_for_game(config: Config, form: Form) -> None:
    """Refuses the settings that have no meaning in this kind of game. It needs no time grid."""
    if "time_steps" in config.model_fields_set and form.is_discrete_time:
        raise bad_value(
            "time_steps",
            config.time_steps,
            "a game in discrete time has one step for each period; remove it, and give the number "
            "of periods in game.horizon",
        )
    # `exact_reason` names any feature that only the exact solver supports. A market sets prices.
    if form.exact_reason or form.market:
        _check_default_solver(config, form.exact_reason or "prices")


def _fictitious_play_rule(config: Config) -> _Rule:
    """Returns the rule that forbids fictitious play. It names the setting that selected it."""
    # `PAPER_SETTINGS` are the keys that only fictitious play uses, so any of them selects it.
    keys = ("method", "algorithm", *PAPER_SETTINGS)
    key = next((key for key in keys if key in config.model_fields_set), "method")
    return key, method_of(config) != "newton", "selects fictitious play"


def _check_default_solver(config: Config, feature: str) -> None:
    """Refuses every other solver, for a game with a `feature` that only the default supports."""
    rules = [
        _fictitious_play_rule(config),
        ("reference", config.reference != "none", "selects another solver"),
        ("model.network", config.model.network is not None, "selects your own network"),
    ]
    _refuse_first_broken(config, rules, f", which takes no game with {feature}; remove it")


def check_settings_for_infinite_horizon(config: Config) -> None:
    """Refuses the settings that need a finite horizon."""
    rules = [
        ("time_steps", "time_steps" in config.model_fields_set, "divides a finite horizon"),
        _fictitious_play_rule(config),
        ("reference", config.reference != "none", "solves backward from a final time"),
        ("continuation", config.continuation, "needs a finite horizon"),
        ("model.kind", config.model.kind != "mlp", "is not a stationary model"),
        ("model.network", config.model.network is not None, "depends on t"),
    ]
    _refuse_first_broken(config, rules, ", and game.horizon is infinite; remove it")


def check_conflicts(config: Config, problem: Problem) -> None:
    """Refuses the first conflict among the settings of a `config` whose method is set."""
    if config.method == "newton":
        _check_newton(config, problem)
    elif not problem.objective.is_best_response_fixed_point:  # The game has a planner.
        raise bad_value("game.objective", "social", _PLANNER_NEEDS_NEWTON)
    for key, value in {"sampling": "weighted", "algorithm": 1, "reference": "algorithm1"}.items():
        if getattr(config, key) == value and not allows_girsanov_weights(problem):
            raise bad_value(key, value, _WEIGHTS_NOT_POSSIBLE)

    model = config.model
    black_box = problem.form.box
    is_algorithm_1 = config.algorithm == 1
    is_mlp = model.kind == "mlp" and model.network is None
    has_reference = config.reference != "none"
    asks_for_variate = "control_variate" in config.model_fields_set and config.control_variate
    simulates_no_players = black_box or is_algorithm_1
    needs_players = "has no meaning for a black box or Algorithm 1"
    rules = [
        ("estimator", config.estimator == "exploration" and not problem.control_is_velocity,
         "needs drift.control to be the identity, as in dx = u * dt; use noiseless or corrected"),
        ("sampling", is_algorithm_1 and config.sampling == "direct",
         "Algorithm 1 is always weighted; remove one of the two"),
        ("continuation", config.continuation and (is_algorithm_1 or config.sampling == "weighted"),
         "needs direct sampling; remove sampling: weighted or algorithm: 1"),
        ("continuation",
         config.continuation is True and (black_box or not problem.objective.is_eased_by_noise),
         "cannot be chosen for a black box or a planner; list the values of epsilon"),
        ("sampling",
         config.sampling == "direct" and not problem.epsilon and not config.continuation,
         "needs common noise, or continuation: true"),
        ("algorithm", is_algorithm_1 and black_box, "needs the costs; remove game.black_box"),
        ("gain", config.gain == "joint" and is_algorithm_1, "Algorithm 1 does not train the gain"),
        ("gain", config.gain != "probe" and black_box, "a black box needs probe"),
        ("control_variate", asks_for_variate and (config.gain == "joint" or black_box),
         "cannot go with gain: joint or a black box; remove it"),
        ("reference", has_reference and not problem.form.knows_costs, _BOX_HIDES_COSTS),
        ("reference", has_reference and not problem.epsilon, "needs common noise; remove it"),
        ("reference", config.reference == "grid" and problem.dim > 2,
         "needs 1 or 2 coordinates; use algorithm1"),
        ("model.kind",
         "kind" in model.model_fields_set and (model.kind == "keras") == (model.network is None),
         "the kind keras and model.network go together; set both or neither"),
        ("model.waves", model.waves and not is_mlp, "needs model.kind: mlp"),
        ("model.widenings", model.widenings and not is_mlp, "needs model.kind: mlp"),
        ("model.inputs", model.inputs > problem.dim, "is above the dimension"),
        ("estimator", config.estimator != "noiseless" and simulates_no_players, needs_players),
        ("population", config.population != "exact" and simulates_no_players, needs_players),
    ]  # fmt: skip
    _refuse_first_broken(config, rules)


def _check_newton(config: Config, problem: Problem) -> None:
    """Refuses a black box, and any setting of fictitious play that Newton's method would ignore."""
    if problem.form.box:
        raise bad_value("method", "newton", _BOX_HIDES_COSTS)
    harmless_values: dict[str, tuple[Any, ...]] = {
        "algorithm": (2, 3, 4),  # These only say which noises the game has.
        "sampling": ("auto", "direct"),
        "gain": ("probe", "riccati"),
        "averaging_rate": (1, 1.4),  # Planning writes one of these into a saved config.
    }
    for key in ("algorithm", *PAPER_SETTINGS):
        value = getattr(config, key)
        if value not in harmless_values.get(key, [Config.model_fields[key].default]):
            raise bad_value(key, value, "belongs to method: best_response; remove it or the method")
