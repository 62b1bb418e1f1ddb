"""Settings that are each valid, and cannot go together."""

from typing import Any

from mfg_tf.base.errors import bad_value
from mfg_tf.config.choices import PAPER_SETTINGS, method_of
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.parts import allows_weights
from mfg_tf.quadratic.form import Form

_NO_WEIGHTS = (
    "its weights need a fixed invertible common noise, which shakes every coordinate, no planner, "
    "and no coupling that reads the mean control; remove it, and paths are sampled directly"
)
_NO_PLANNER = (
    "best responses lead to a Nash equilibrium, so the planner needs method: newton; remove the "
    "algorithm or the other settings of the paper's loop, or set that method too"
)


def check_kind(config: Config, form: Form) -> None:
    """Refuses the settings that have no meaning in this kind of game."""
    _check_time(config, form)
    if form.exact_reason or form.market:
        _check_default_solver(config, form.exact_reason or "prices")


def _paper_key(config: Config) -> str:
    keys = ("method", "algorithm", *PAPER_SETTINGS)
    return next((key for key in keys if key in config.model_fields_set), "method")


def _check_default_solver(config: Config, feature: str) -> None:
    paper = _paper_key(config)
    for key, value, is_broken, what in (
        (paper, getattr(config, paper), method_of(config) != "newton", "selects the paper's loop"),
        ("reference", config.reference, config.reference != "none", "selects another solver"),
        ("model.network", "…", config.model.network is not None, "selects your own network"),
    ):
        if is_broken:
            raise bad_value(key, value, f"{what}, which takes no game with {feature}; remove it")


def _check_time(config: Config, form: Form) -> None:
    given = config.model_fields_set
    if "time_steps" in given and form.is_discrete_time:
        problem = "a game in periods has no other steps; remove it, and count them in game.horizon"
        raise bad_value("time_steps", config.time_steps, problem)
    if not form.has_infinite_horizon:
        return
    paper = _paper_key(config)
    for key, value, is_broken, what in (
        ("time_steps", config.time_steps, "time_steps" in given, "divides a finite horizon"),
        (paper, getattr(config, paper), method_of(config) != "newton", "selects the paper's loop"),
        ("reference", config.reference, config.reference != "none", "goes back from a horizon"),
        ("continuation", config.continuation, config.continuation, "is for a finite horizon"),
        ("model.kind", config.model.kind, config.model.kind != "mlp", "is not stationary"),
        ("model.network", "…", config.model.network is not None, "reads t"),
    ):
        if is_broken:
            raise bad_value(key, value, f"{what}, and game.horizon is infinite; remove it")


def check_conflicts(config: Config, problem: Problem) -> None:
    """Refuses the first conflict. Each rule is a key, its value, whether it is broken, and why."""
    is_reference, model, box = config.algorithm == 1, config.model, problem.form.box
    is_mlp = model.kind == "mlp" and model.network is None
    paper = {"estimator": "noiseless", "population": "exact"}
    if config.method == "newton":
        _check_newton(config, problem)
    elif problem.planner:
        raise bad_value("game.objective", "social", _NO_PLANNER)
    for key, value in {"sampling": "weighted", "algorithm": 1, "reference": "algorithm1"}.items():
        if getattr(config, key) == value and not allows_weights(problem):
            raise bad_value(key, value, _NO_WEIGHTS)
    rules: list[tuple[str, Any, Any, str]] = [
        ("estimator", config.estimator,
         config.estimator == "exploration" and not problem.control_is_velocity,
         "needs drift.control to be the identity, as in dx = u * dt; use noiseless or corrected"),
        ("sampling", config.sampling, is_reference and config.sampling == "direct",
         "Algorithm 1 is always weighted; remove one of the two"),
        ("continuation", config.continuation,
         config.continuation and (is_reference or config.sampling == "weighted"),
         "needs direct sampling; remove sampling: weighted or algorithm: 1"),
        ("continuation", config.continuation,
         config.continuation is True and (box or problem.planner),
         "cannot be chosen for a black box or a planner; list the values of epsilon"),
        ("sampling", config.sampling,
         config.sampling == "direct" and not problem.epsilon and not config.continuation,
         "needs common noise, or continuation: true"),
        ("algorithm", 1, is_reference and box, "needs the costs; remove game.black_box"),
        ("gain", config.gain, config.gain == "joint" and is_reference, "Algorithm 1 is given it"),
        ("gain", config.gain, config.gain != "probe" and box, "a black box needs probe"),
        ("control_variate", True,
         "control_variate" in config.model_fields_set and config.control_variate
         and (config.gain == "joint" or box),
         "cannot go with gain: joint or a black box; remove it"),
        ("reference", config.reference,
         config.reference != "none" and not problem.form.knows_costs,
         "needs the costs, which a black box hides; remove it"),
        ("reference", config.reference, config.reference != "none" and not problem.epsilon,
         "needs common noise; remove it"),
        ("reference", "grid", config.reference == "grid" and problem.dim > 2,
         "needs 1 or 2 coordinates; use algorithm1"),
        ("model.kind", model.kind,
         "kind" in model.model_fields_set and (model.kind == "keras") == (model.network is None),
         "the kind keras and model.network go together; set both or neither"),
        ("model.waves", model.waves, model.waves and not is_mlp, "needs model.kind: mlp"),
        ("model.widenings", model.widenings, model.widenings and not is_mlp,
         "needs model.kind: mlp"),
        ("model.inputs", model.inputs, model.inputs > problem.dim, "is above the dimension"),
    ]  # fmt: skip
    for key, default in paper.items():
        value = getattr(config, key)
        unused = value != default and (box or is_reference)
        rules.append((key, value, unused, "has no meaning for a black box or Algorithm 1"))
    for key, value, is_broken, problem_text in rules:
        if is_broken:
            raise bad_value(key, value, problem_text)


def _check_newton(config: Config, problem: Problem) -> None:
    """Refuses a setting of the paper's loop that Newton's method would silently ignore."""
    if problem.form.box:
        raise bad_value("method", "newton", "needs the costs, which a black box hides; remove it")
    harmless: dict[str, tuple[Any, ...]] = {
        "algorithm": (2, 3, 4),  # They say which noises there are.
        "sampling": ("auto", "direct"),
        "gain": ("probe", "riccati"),
        "averaging_rate": (1, 1.4),  # What a saved config holds.
    }
    for key in ("algorithm", *PAPER_SETTINGS):
        if (value := getattr(config, key)) not in harmless.get(
            key, [Config.model_fields[key].default]
        ):
            raise bad_value(key, value, "belongs to method: best_response; remove it or the method")
