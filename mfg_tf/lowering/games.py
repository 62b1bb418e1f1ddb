"""The entry to this package: it lowers a config's game, whichever way that is written."""

from dataclasses import replace

from mfg_tf.base.cautions import as_saved, caution, refuse
from mfg_tf.base.errors import bad_value
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.tensors import zeros
from mfg_tf.lowering.classes import classified
from mfg_tf.model.matrices import lower_matrices
from mfg_tf.model.reading import lower_equations
from mfg_tf.quadratic.affinity import affine_terms, is_polynomial
from mfg_tf.quadratic.form import Form

_SILENCED = {3: ("private_noise", "sigma"), 4: ("common_noise", "epsilon")}
"""The noise that an algorithm goes without, and the key of its size in a game as matrices."""


def lower(config: Config) -> tuple[Config, Form]:
    """The standard form of the config's game, and the config that goes with it.

    The paper's Algorithm 3 has no private noise, and its Algorithm 4 has no common noise. That
    noise is removed from the form, and in a game as matrices its size is set to 0 in the config.
    """
    game = config.game
    form = lower_equations(game) if isinstance(game, Equations) else lower_matrices(game)
    _check_top_level_players(config)
    if "algorithm" in config.model_fields_set and (form.chain or form.has_jumps):
        raise bad_value("algorithm", config.algorithm, "takes no jumps or regimes; remove it")
    noise, size = _SILENCED.get(config.algorithm, ("", ""))
    if noise and not all(getattr(motion, noise).is_zero for motion in form.motions.values()):
        if isinstance(game, Equations):
            form, what = _without_noise(form, noise), f"every {noise.replace('_', ' ')}"
        else:
            game, what = game.model_copy(update={size: 0}), f"game.{size}"
            with as_saved():  # Only the silenced noise may have read some parameter.
                config, form = config.model_copy(update={"game": game}), lower_matrices(game)
        advice = "remove the algorithm to keep that noise"
        caution(f"algorithm {config.algorithm} sets {what} to 0: {advice}")
    if form.has_names:
        form = classified(form, may_be_exact(config) and config.reference == "none")
    is_affine = not (form.box or form.scaled_noises)
    is_affine = is_affine and all(is_polynomial(term, 1) for term in affine_terms(form))
    return config, replace(form, is_affine=is_affine)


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


def _without_noise(form: Form, kind: str) -> Form:
    """The game without its `private_noise` or its `common_noise`."""
    noises = getattr(form.symbols, f"{kind}s").values()
    silenced = Substitution({noise: zeros(noise.shape) for noise in noises})
    motions = {
        name: motion._replace(
            private_noise=silenced(motion.private_noise),
            common_noise=silenced(motion.common_noise),
            right_side=silenced(motion.right_side),
        )
        for name, motion in form.motions.items()
    }
    return replace(form, motions=motions)
