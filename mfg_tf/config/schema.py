"""Every config key, with its type, default and meaning. docs/config.md is generated from this.

A key marked `_auto` is chosen from the game unless the user sets it. Its stated default is only
a placeholder until `planning` fills it in.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from mfg_tf.config import limits
from mfg_tf.config.text import as_number


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    number = as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _word(value: Any) -> Any:
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


def _auto(placeholder: Any, description: str, **bounds: Any) -> Any:
    return Field(placeholder, description=description, json_schema_extra={"auto": True}, **bounds)


Choice = BeforeValidator(_word)
Whole = Annotated[int, BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
Switch = Annotated[bool, Choice]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _drop_auto(cls, data: Any) -> Any:
        """`auto` or `null` for a key that can be chosen automatically leaves it unset."""
        if not isinstance(data, dict):
            return data
        automatic = {name for name, field in cls.model_fields.items() if field.json_schema_extra}
        return {
            key: value
            for key, value in data.items()
            if key not in automatic or not (value is None or str(_word(value)) == "auto")
        }


class Initial(Section):
    """The law of a player's first state."""

    distribution: Annotated[Literal["point", "normal", "uniform", "samples"], Choice] = Field(
        default="point", description="The kind of law."
    )
    value: Any = Field(default=None, description="`point`: the state, 0 if left out.")
    mean: Any = Field(default=None, description="`normal`: the mean, 0 if left out.")
    std: Any = Field(
        default=None, description="`normal`: the standard deviation of each component."
    )
    covariance: Any = Field(
        default=None, description="`normal`: the covariance, in place of `std`."
    )
    low: Any = Field(default=None, description="`uniform`: the lower corner.")
    high: Any = Field(default=None, description="`uniform`: the upper corner.")
    values: Any = Field(default=None, description="`samples`: equally likely states, one a row.")


class Term(Section):
    """A matrix on the player's state, plus a coupling to the population's mean."""

    state: Any = Field(default=0, description="The matrix on x.")
    mean_field: Any = Field(default=0, description="The coupling, a function of t and m.")


class Drift(Term):
    control: Any = Field(default=1, description="The matrix B on the control.")


class Game(Section):
    """A linear-quadratic mean field game; docs/games.md has the equations."""

    if TYPE_CHECKING:  # Sections may be given as dicts, and numbers as text.

        def __init__(self, **keys: Any) -> None: ...

    dim: Count = Field(description="The dimension of the state.", le=limits.DIMENSION)
    horizon: Any = Field(default=1, description="The final time T.")
    sigma: Any = Field(default=0, description="The size σ of the private noise.")
    epsilon: Any = Field(default=0, description="The size ε of the common noise.")
    parameters: dict[str, Any] = Field(
        default={}, description="Named numbers, lists, matrices or files."
    )
    initial: Any = Field(default=Initial(), description="The initial law; the point 0 if left out.")
    terminal_cost: Term = Field(default=Term(), description="R and g in ½ ‖R x + g(m)‖².")
    running_cost: Term = Field(default=Term(), description="Q and f in ½ ‖Q x + f(t, m)‖².")
    drift: Drift = Field(default=Drift(), description="A, B and b in A x + B α + b(t, m).")
    control_offset: Term = Field(default=Term(), description="S and u in ½ ‖α + S x + u(t, m)‖².")
    black_box: Any = Field(
        default=None,
        description="`{python: module:function}` in place of the two costs, or `true` to hide "
        "the configured costs from the learner.",
    )


class Model(Section):
    """The model of the intercept."""

    kind: Annotated[Literal["mlp", "mlp_per_step", "hermite", "keras"], Choice] = _auto(
        "mlp", "One network with time as an input, one a step, polynomials, or `network`."
    )
    degree: Whole = _auto(4, "`hermite`: the total degree.", ge=0, le=30)
    standardise: Annotated[Literal["cholesky", "diagonal"], Choice] = Field(
        default="cholesky", description="`hermite`: how the mean is standardised."
    )
    width: Count = _auto(64, "Networks: the units in a hidden layer.", le=8192)
    depth: Count = _auto(2, "Networks: the number of hidden layers.", le=32)
    inputs: Count = _auto(1, "Networks: how many directions of the mean are read.")
    network: Any = Field(
        default=None,
        description="A Keras model from `[t, m]` to the intercept, or `{file: model.keras}`.",
    )


class Adam(Section):
    """The search for a best response."""

    steps: Count = _auto(64, "Adam steps an iteration.", le=10**7)
    batch: Count = _auto(1, "Paths a step; `full` takes them all.")
    learning_rate: Positive = _auto(0.01, "The peak rate, in units of the intercept's size.")
    decay: Annotated[Literal["round", "iteration", "none"], Choice] = Field(
        default="round", description="The span over which the rate falls to zero."
    )

    @model_validator(mode="before")
    @classmethod
    def _full_batch(cls, data: Any) -> Any:
        full = isinstance(data, dict) and str(_word(data.get("batch"))) == "full"
        return data | {"batch": 10**12} if full else data


class Config(Section):
    """A game and how to solve it. Only `game` and `time_steps` are needed."""

    if TYPE_CHECKING:  # Sections may be given as dicts, and numbers as text.

        def __init__(self, **keys: Any) -> None: ...

    game: Game = Field(description="The game.")
    time_steps: Count = Field(description="The number p of time steps.", le=limits.TIME_STEPS)
    seed: Whole = Field(default=0, description="The seed of all noise.", ge=0, lt=2**31)
    accuracy: Positive = Field(
        default=0.04,
        description="Training stops when doubling the work moves the intercept by less than this "
        "fraction. Lower it for a better answer.",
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
        description="A run has converged when its residual and `mean_error` are under this.",
    )
    method: Annotated[Literal["newton", "best_response"], Choice] | None = _auto(
        None,
        "`newton`, or the paper's `best_response`, which is chosen if you name an algorithm, a "
        "black box or a key marked ‡.",
    )
    algorithm: Whole = _auto(
        2, "1: reference solver; 2: both noises; 3: σ set to 0; 4: ε set to 0.", ge=1, le=4
    )
    sampling: Annotated[Literal["auto", "weighted", "direct"], Choice] = Field(
        default="auto",
        description="Girsanov weights on one bank, fresh paths, or one and then the other.",
    )
    averaging_rate: Positive = _auto(1.4, "ϖ: 1 is harmonic, and above 1 geometric.", ge=1, le=100)
    continuation: Switch | list[Positive] = _auto(
        False, "The values of ε to solve at first; `true` chooses them and `false` has none."
    )
    paths: Count = _auto(1, "Common-noise paths an iteration.", le=10**9)
    estimator: Annotated[Literal["noiseless", "corrected", "exploration"], Choice] = Field(
        default="noiseless", description="The estimator of the cost."
    )
    control_variate: Switch = _auto(True, "Whether to subtract the last intercept's martingale.")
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
        description="Learnt first from a probe, trained with the intercept, or given.",
    )
    model: Model = Field(default=Model(), description="The model of the intercept.")
    adam: Adam = Field(default=Adam(), description="The optimiser.")
    dtype: Annotated[Literal["float32", "float64"], Choice] = Field(
        default="float32", description="The precision of training."
    )
    start_from: str | None = Field(
        default=None, description="A run folder whose intercept starts this one."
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
        default=16, description="A larger estimate of memory is refused."
    )


ADJUSTABLE = frozenset(
    {"accuracy", "time_budget", "iterations", "tolerance", "box_budget", "report"}
    | {"checkpoint_seconds", "max_memory_gb"}
)
"""The keys that may change when a run is continued."""


def given(section: Section) -> dict[str, Any]:
    """The keys that were set, as nested dicts whose leaves are the section's own objects."""
    values = {key: value for key, value in section if key in section.model_fields_set}
    return {key: given(one) if isinstance(one, Section) else one for key, one in values.items()}


def flatten(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        is_section = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return flat
