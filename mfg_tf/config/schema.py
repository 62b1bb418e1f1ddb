"""The schema of a config, as pydantic models, and validating plain data against it.

Each key outside `game` is declared here with its type, default and meaning, and the table of keys
in docs/config.md is generated from these fields. The keys of `game` are in `games`. A field made by
`auto` is chosen to suit the game unless the user sets it, and its default is only a placeholder.

Most keys concern training. A player's feedback is α = −(η x + h(t, m)), where x is their state and
m is the population's mean. The matrix η is the *gain*, and h is the *intercept*, which a model
learns. σ and ε are the sizes of the private and the common noise. "The paper" and its algorithms
are described in docs/paper.md, and its method is fictitious play.

The descriptions use a few more terms. A *round* is a span of iterations, after which training
checks its progress. A *bank* is a sample of paths of the common noise. A *black box* is a user's
simulator that reveals only a player's total cost. `control_error` and `mean_error` are a run's own
estimates of its errors in the control and in the population's mean.

`validated` rewords pydantic's errors, so that each names the full key and says how to mend it.
"""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, NewType, TypeVar
from unicodedata import normalize

from pydantic import Field, ValidationError, field_validator, model_validator

from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config.games import (
    Equations,
    Game,
    Initial,
    PopulationSection,
    Regimes,
    declared_names,
    form_of,
)
from mfg_tf.config.references import Start
from mfg_tf.config.sections import Choice, Count, Positive, Section, Switch, Whole, as_choice, auto


class ModelSection(Section):
    """The neural network or polynomial that approximates the intercept h(t, m)."""

    kind: Annotated[Literal["mlp", "mlp_per_step", "hermite", "keras"], Choice] = auto(
        "mlp", "One network with time as an input, one a step, polynomials, or `network`."
    )
    degree: Whole = auto(4, "`hermite`: the total degree.", ge=0, le=30)
    standardise: Annotated[Literal["cholesky", "diagonal"], Choice] = Field(
        default="cholesky", description="`hermite`: how the mean is standardised."
    )
    width: Count = auto(64, "Networks: the units in a hidden layer.")
    depth: Count = auto(2, "Networks: the number of hidden layers.")
    waves: Whole = auto(
        0,
        "`mlp`: the units of a first layer that also feeds the output directly. With 0 it does "
        "not, and has `width` units.",
        ge=0,
        le=32768,
    )
    widenings: Whole = auto(
        0, "`mlp`: how often a run that stalls above `tolerance` may double its units.", ge=0, le=6
    )
    inputs: Count = auto(1, "Networks: how many directions of the mean are read.")
    network: Any = Field(
        default=None,
        description="A Keras model from `[t, m]` to the intercept, or `{file: model.keras}`.",
    )

    def widened(self, times: int) -> "ModelSection":
        """Returns these settings with the units of each layer doubled so many `times`."""
        return self.model_copy(update={"width": self.width << times, "waves": self.waves << times})


class Adam(Section):
    """The settings of the Adam optimiser, which searches for a best response."""

    steps: Count = auto(64, "Adam steps an iteration.")
    batch: Count = auto(1, "Paths a step; `full` takes them all.")
    learning_rate: Positive = auto(0.01, "The peak rate, in units of the intercept's size.")
    decay: Annotated[Literal["round", "iteration", "none"], Choice] = Field(
        default="round", description="The span over which the rate falls to zero."
    )

    @model_validator(mode="before")
    @classmethod
    def _full_batch(cls, data: Any) -> Any:
        """Replaces `batch: full` by the largest count, which no number of paths exceeds."""
        is_full = isinstance(data, dict) and str(as_choice(data.get("batch"))) == "full"
        return data | {"batch": 10**12} if is_full else data


class Choices(Section):
    """The settings that a run chose by itself.

    `values` has them by dotted key, and `in_place_of` has any value of the user's that one of them
    replaced. `digest` identifies the config that they were chosen for.
    """

    digest: str
    values: dict[str, Any] = Field(default={})
    in_place_of: dict[str, Any] = Field(default={})


class Config(Section):
    """A game and how to solve it. Only `game` is needed."""

    if TYPE_CHECKING:  # Sections may be given as dicts, and numbers as text.

        def __init__(self, **keys: Any) -> None: ...

    game: Game | Equations = Field(description="The game, as equations or as matrices.")
    time_steps: Count = auto(
        1, "The number p of Euler steps. Left out, the game is solved in continuous time."
    )
    seed: Whole = Field(default=0, description="The seed of all noise.", ge=0, lt=2**31)
    accuracy: Positive = Field(
        default=0.04,
        description="Training aims for a round that moves the intercept by less than this "
        "fraction, and leaves a tenth of it as `control_error`. Halve it to halve the error.",
        le=1,
    )
    time_budget: Positive | None = Field(
        default=None, description="A cap on training time, in seconds."
    )
    iterations: Count | None = Field(
        default=None,
        description="A fixed number of iterations, in place of `accuracy`.",
        json_schema_extra={"auto": True},
    )
    tolerance: Positive = Field(
        default=0.05,
        description="A run has converged when its `control_error` and `mean_error` are under this.",
    )
    method: Annotated[Literal["newton", "best_response"], Choice] | None = auto(
        None,
        "`newton`, or the paper's `best_response`, which is chosen if you name an algorithm, a "
        "black box or a key marked ‡.",
    )
    algorithm: Whole = auto(
        2, "1: reference solver; 2: both noises; 3: σ set to 0; 4: ε set to 0.", ge=1, le=4
    )
    sampling: Annotated[Literal["auto", "weighted", "direct"], Choice] = Field(
        default="auto",
        description="Girsanov weights on one bank, fresh paths, or one and then the other.",
    )
    averaging_rate: Positive = auto(1.4, "ϖ: 1 is harmonic, and above 1 geometric.", ge=1, le=100)
    continuation: Switch | list[Positive] = auto(
        False, "The values of ε to solve at first; `true` chooses them and `false` has none."
    )
    paths: Count = auto(1, "Common-noise paths an iteration.")
    bank_rows: Count = auto(
        2**18, "The steps × paths that are sampled at once, if weights do not need them all."
    )
    estimator: Annotated[Literal["noiseless", "corrected", "exploration"], Choice] = Field(
        default="noiseless", description="The estimator of the cost."
    )
    control_variate: Switch = auto(True, "Whether to subtract the last intercept's martingale.")
    population: Annotated[Literal["exact", "particles"], Choice] = Field(
        default="exact", description="Infinitely many players, or `players` simulated ones a path."
    )
    players: Count = Field(default=20, description="`particles`: the players on each path.")
    private_noise: Annotated[Literal["independent", "shared"], Choice] = Field(
        default="independent",
        description="`particles`: drawn for each path, or shared between paths.",
    )
    gain: Annotated[Literal["probe", "joint", "riccati"], Choice] = Field(
        default="probe",
        description="Found first from a probe, trained with the intercept, or given.",
    )
    model: ModelSection = Field(default=ModelSection(), description="The model of the intercept.")
    adam: Adam = Field(default=Adam(), description="The optimiser.")
    dtype: Annotated[Literal["float32", "float64"], Choice] = Field(
        default="float32", description="The precision of training."
    )
    start_from: Any = Field(
        default=None,
        description="A run folder, or an `Equilibrium`, whose intercept starts this one.",
    )
    box_budget: Count = Field(
        default=20_000_000, description="A cap on a black box's trajectories."
    )
    reference: Annotated[Literal["none", "grid", "algorithm1"], Choice] = Field(
        default="none", description="A solver against which to log the true error each iteration."
    )
    report: Switch = Field(
        default=True, description="Whether to draw the pictures and `report.html`."
    )
    checkpoint_seconds: Positive = Field(default=60, description="The time between checkpoints.")
    max_memory_gb: Positive = Field(
        default=16, description="A larger estimate of memory, for each device, is refused."
    )

    chosen: Choices | None = Field(
        default=None,
        description="Written by a run, and not by you: which keys it chose, and for what config.",
    )

    @field_validator("game", mode="before")
    @classmethod
    def _validate_game(cls, game: Any) -> Game | Equations:
        """Validates the game only against the syntax in which it is written, for clear errors."""
        return form_of(game).model_validate(game)

    @field_validator("start_from", mode="before")
    @classmethod
    def _as_start(cls, start: Any) -> str | Start | None:
        """Accepts the path of a run folder, or turns an `Equilibrium` in memory into a `Start`."""
        if hasattr(start, "_as_start"):
            return start._as_start()
        if start is None or isinstance(start, str | Start):
            return start
        raise ValueError("give a run folder, or an Equilibrium")


Resolved = NewType("Resolved", Config)
"""A config in which the automatic settings of training have been chosen."""
ADJUSTABLE = frozenset(
    {"accuracy", "time_budget", "iterations", "tolerance", "box_budget", "report"}
    | {"checkpoint_seconds", "max_memory_gb"}
)
"""The keys that may change when a run is continued."""


SectionType = TypeVar("SectionType", bound=Section)

_NOT_IN_EQUATIONS = {
    "black_box": "a black box runs dx = α dt in its own way, so its game is written with dim",
    "dim": "a game with states is written as equations; give their sizes as states: {x: 3}",
    "sigma": "declare private_noises: [B], and write sigma * dB in the dynamics",
    "epsilon": "declare common_noises: [W], and write epsilon * dW in the dynamics",
    "drift": "in a game with states, write the drift under dynamics, as dx: drift * dt",
    "control_offset": "in a game with states, write it in running_cost",
}
"""Advice on the keys of a game as matrices, if they appear in a game as equations."""
_CONTROL_COST_ADVICE: dict[type[Section], str] = {
    Game: "the control costs ½ |α|²; for r/2 |α|², set drift.control to 1 / sqrt(r), which "
    "rescales α, or write the game as equations, with states in place of dim",
    Equations: "write it in running_cost, as r * u^2 / 2",
}
"""Advice on a key for the control's cost, which neither way of writing a game has."""
_SYNONYMS = {
    "T": "game.horizon", "steps": "time_steps", "n_steps": "time_steps", "num_steps": "time_steps",
    "dimension": "game.dim", "params": "game.parameters", "lr": "adam.learning_rate",
    "batch_size": "adam.batch", "final_cost": "game.terminal_cost",
    "reward": "game.running_reward", "utility": "game.running_reward",
    "payoff": "game.running_reward", "profit": "game.running_reward",
}  # fmt: skip
"""Keys that mean the same as one of ours, and are not spelt like it."""
_PAPER_NOTATION = re.compile(
    r"[~∼ ]*(?:\\mathcal *\{?)?(n|normal|gauss(?:ian)?|u|unif(?:orm)?)\}? *([(\[]) *"
    r"(\[.{1,60}?\]|[^,]{1,60}?) *, *(.{1,60}?) *[)\]] *",
    re.IGNORECASE,
)
"""A distribution as a paper prints it, such as N(0, 4) or U[0, 1]."""


def validated(data: dict[str, Any]) -> Config:
    """Validates plain `data` as a `Config`, or raises an `InputError`.

    The sections inside the game are validated first, so that their errors have full keys. Each
    such section is replaced in `data` by its validated object.
    """
    game = data.get("game")
    if isinstance(game, dict) and form_of(game) is Equations:
        _validate_initial(game, ("game",), game)
        if game.get("regimes") is not None:
            game["regimes"] = _validate(Regimes, game["regimes"], ("game", "regimes"))
        populations = game.get("populations")
        if isinstance(populations, dict):
            for name, population in populations.items():
                path = ("game", "populations", name)
                _validate_initial(population, path, game)
                populations[name] = _validate(PopulationSection, population, path)
    elif isinstance(game, dict) and "initial" in game:
        _refuse_paper_notation("game.initial", game["initial"], game)
        game["initial"] = _validate(Initial, game["initial"], ("game", "initial"))
    return _validate(Config, data, ())


def _validate_initial(section: Any, path: tuple[str, ...], game: dict[str, Any]) -> None:
    """Validates, in place, each distribution under `initial` in a game or in a population."""
    if not (isinstance(section, dict) and isinstance(section.get("initial"), dict)):
        return
    for name, value in section["initial"].items():
        _refuse_paper_notation(".".join([*path, "initial", name]), value, game)
        if isinstance(value, dict):
            section["initial"][name] = _validate(Initial, value, (*path, "initial", name))


def _refuse_paper_notation(key: str, value: Any, game: dict[str, Any]) -> None:
    """Refuses N(0, 4), since papers differ on whether 4 is the variance or standard deviation."""
    text = normalize("NFKC", value.replace("²", "^2")) if isinstance(value, str) else ""
    match = _PAPER_NOTATION.fullmatch(text)
    if not match:
        return
    name, bracket, first, second = match.groups()
    if bracket == "[" and name in declared_names(game):  # U[0, 1] is an entry of the matrix U.
        return
    if name[0] in "Uu":
        raise bad_value(
            key, value, f"write {{distribution: uniform, low: {first}, high: {second}}}"
        )
    # A second argument such as 1 or s^2 shows what the standard deviation is.
    square = re.fullmatch(r"(1)|([\w.]+) *(?:\^|\*\*) *2", second)
    std = (square[1] or square[2]) if square else second
    advice = f"write {{distribution: normal, mean: {first}, std: {std}}}"
    if not square:
        advice += f" if {second} is the standard deviation, or covariance: {second} if the variance"
    raise bad_value(key, value, advice)


def _validate(section: type[SectionType], data: Any, prefix: tuple[str, ...]) -> SectionType:
    """Validates the `section` at the key `prefix`, and rewords pydantic's first error."""
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is the likely cause of a missing one.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    syntax = form_of(data.get("game") if isinstance(data, dict) else None)
    # Follow the error's location through the sections, to find the fields beside the wrong key.
    path = list(prefix)
    owner: Any = section
    for part in map(str, error["loc"]):
        if not (isinstance(owner, type) and issubclass(owner, Section)):
            break
        path.append(part)
        fields = owner.model_fields
        annotation = fields[part].annotation if part in fields else None
        owner = syntax if path == ["game"] else annotation
    key = ".".join(path)
    if error["type"] == "missing":
        raise InputError(f"{key} is missing; add it. {fields[path[-1]].description}")
    if error["type"] == "extra_forbidden":
        problem = _advice_on_key(path, list(fields), syntax, data)
    elif key == "chosen":
        problem = "only a run writes this; remove it"
    elif error["type"] == "model_type":
        problem = f"needs a mapping with keys among {', '.join(owner.model_fields)}"
    elif key == "continuation":
        problem = "write auto, true, false, or a list of values of epsilon above 0"
    else:
        problem = error["msg"].replace("Input should be", "must be").removeprefix("Value error, ")
    raise bad_value(key, error["input"], problem)


def _advice_on_key(path: list[str], siblings: list[str], syntax: type[Section], data: Any) -> str:
    """Advice on an unknown key: where it belongs, or else the nearest of its `siblings`.

    `syntax` is the class of the game's section, for a game as matrices or as equations.
    """
    *parents, name = path
    if parents[:-1] == ["game", "populations"] and name in Equations.model_fields:
        return f"all populations share it, so move it up to game.{name}"
    if parents == ["game", "regimes"]:
        return f"unknown key; {suggestion(name, siblings)}"
    if parents == ["game"]:
        if name in ("control_cost", "control_weight", "control_penalty"):
            return f"unknown key; {_CONTROL_COST_ADVICE[syntax]}"
        parameters = data["game"].get("parameters")
        if isinstance(parameters, dict) and name in parameters:
            return f"unknown key; did you mean 'game.parameters.{name}'?"
        if syntax is Equations and name in _NOT_IN_EQUATIONS:
            return _NOT_IN_EQUATIONS[name]
        if syntax is Game and name in Equations.model_fields:
            return "needs a game written as equations, which has states in place of dim"
    for parent, field in Config.model_fields.items():
        if name == parent:
            return f"unknown key; {name} belongs at the top level, with no indentation"
        if name in getattr(syntax if parent == "game" else field.annotation, "model_fields", ()):
            return f"unknown key; did you mean '{parent}.{name}'?"
    if name in _SYNONYMS:
        return f"unknown key; did you mean '{_SYNONYMS[name]}'?"
    return f"unknown key; {suggestion(name, siblings)}"
