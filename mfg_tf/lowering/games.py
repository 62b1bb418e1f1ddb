"""The entry to this package: it lowers a config's game, whichever way that is written."""

from dataclasses import replace

from mfg_tf.base.cautions import as_saved, caution, refuse
from mfg_tf.base.errors import bad_value
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.euler.black_box import as_box
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.tensors import zeros
from mfg_tf.lowering.classes import classified
from mfg_tf.model.game import Model
from mfg_tf.model.matrices import CONFIGURED_COSTS
from mfg_tf.model.reading import read_model, rebound
from mfg_tf.quadratic.affinity import affine_terms, is_polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.reduction import reduced

_SILENCED = {3: ("private_noise", "sigma"), 4: ("common_noise", "epsilon")}
"""The noise that an algorithm goes without, and the key of its size in a game as matrices."""


def lower(config: Config, model: Model | None = None) -> tuple[Config, Form]:
    """Returns the config as it will be run, and the standard form of its game.

    `model` is that game, if it has already been read.
    """
    config, model = _for_algorithm(config, model or read_model(config.game))
    form = reduced(model)
    _check_top_level_players(config)
    if model.box is CONFIGURED_COSTS:
        form = replace(form, box=UserFunction.wrap(as_box(replace(form, box=None))))
    form = classified(form, may_be_exact(config) and config.reference == "none")
    is_affine = not (form.box or form.scaled_noises)
    is_affine = is_affine and all(is_polynomial(term, 1) for term in affine_terms(form))
    return config, replace(form, is_affine=is_affine)


def _for_algorithm(config: Config, model: Model) -> tuple[Config, Model]:
    """Removes the private noise for the paper's Algorithm 3, or the common one for Algorithm 4.

    In a game as matrices, the size of that noise is also set to 0 in the config.
    """
    if "algorithm" in config.model_fields_set and (model.chain or model.has_jumps):
        raise bad_value("algorithm", config.algorithm, "takes no jumps or regimes; remove it")
    noise, size = _SILENCED.get(config.algorithm, ("", ""))
    if not noise or model.stacked(noise).is_zero:
        return config, model
    if isinstance(config.game, Equations):
        model, what = _without_noise(model, noise), f"every {noise.replace('_', ' ')}"
    else:
        game, what = config.game.model_copy(update={size: 0}), f"game.{size}"
        with as_saved():  # Only the silenced noise may have used some parameter.
            config, model = config.model_copy(update={"game": game}), rebound(model, game)
    caution(
        f"algorithm {config.algorithm} sets {what} to 0: remove the algorithm to keep that noise"
    )
    return config, model


def _check_top_level_players(config: Config) -> None:
    """Refuses a top-level `players` without `population`, since `game.players` is then meant."""
    if "players" not in config.model_fields_set or "population" in config.model_fields_set:
        return
    if isinstance(config.game, Equations):
        exact = "indent it, as game.players"
    else:
        exact = "write the game as equations, with game.players"
    problem = (
        "at the top level it is the size of the paper's simulated population, and the answer is "
        f"still the mean field game's. For the game of exactly {config.players} players, {exact}. "
        "To simulate that many, add population: particles"
    )
    refuse(bad_value("players", config.players, problem))


def _without_noise(model: Model, kind: str) -> Model:
    """The game without its `private_noise` or its `common_noise`."""
    noises = getattr(model.symbols, f"{kind}s").values()
    silenced = Substitution({noise: zeros(noise.shape) for noise in noises})
    motions = {
        name: motion._replace(
            private_noise=silenced(motion.private_noise),
            common_noise=silenced(motion.common_noise),
            right_side=silenced(motion.right_side),
        )
        for name, motion in model.motions.items()
    }
    return replace(model, motions=motions)
