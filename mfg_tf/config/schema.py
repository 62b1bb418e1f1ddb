"""Every config key outside `game`, with its type, default and meaning.

docs/config.md is generated from this.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal, NewType

from pydantic import Field, field_validator, model_validator

from mfg_tf.config.games import Equations, Game, form_of
from mfg_tf.config.sections import Choice, Count, Positive, Section, Switch, Whole, auto, word
from mfg_tf.config.starts import Start


class Model(Section):
    """The model of the intercept."""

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

    def widened(self, times: int) -> "Model":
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
        full = isinstance(data, dict) and str(word(data.get("batch"))) == "full"
        return data | {"batch": 10**12} if full else data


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
    model: Model = Field(default=Model(), description="The model of the intercept.")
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
    def _in_its_form(cls, game: Any) -> Game | Equations:
        return form_of(game).model_validate(game)

    @field_validator("start_from", mode="before")
    @classmethod
    def _as_start(cls, start: Any) -> str | Start | None:
        if hasattr(start, "_as_start"):
            return start._as_start()
        if start is None or isinstance(start, str | Start):
            return start
        raise ValueError("give a run folder, or an Equilibrium")


Resolved = NewType("Resolved", Config)
"""A config whose open settings of training are filled in. In a request they are placeholders."""
ADJUSTABLE = frozenset(
    {"accuracy", "time_budget", "iterations", "tolerance", "box_budget", "report"}
    | {"checkpoint_seconds", "max_memory_gb"}
)
"""The keys that may change when a run is continued."""
