"""A config's game as the standard form, whichever way it is written."""

from dataclasses import replace

from mfg_tf.cautions import caution, cautions_to
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.errors import bad_value
from mfg_tf.game.affinity import affine_terms, is_polynomial
from mfg_tf.game.form import Form
from mfg_tf.language.tensors import zeros
from mfg_tf.lowering.classes import classified
from mfg_tf.lowering.equations import lower_equations
from mfg_tf.lowering.matrices import lower_matrices

_SILENCED = {3: ("private_noise", "sigma"), 4: ("common_noise", "epsilon")}
_TOP_LEVEL_PLAYERS = (
    "players at the top level is the size of the paper's simulated population, so it selects "
    "method: best_response, and the answer is still the mean field game's; for the game of "
    "exactly {} players, indent it, as game.players"
)


def lower(config: Config) -> tuple[Config, Form]:
    """The form has no noise that `algorithm` silences. A game as matrices has that set to 0."""
    game = config.game
    form = lower_equations(game) if isinstance(game, Equations) else lower_matrices(game)
    given = config.model_fields_set
    if (
        form.has_names
        and "players" in given
        and "algorithm" not in given
        and not form.strategic_reason
    ):
        caution(_TOP_LEVEL_PLAYERS.format(config.players))
    if "algorithm" in given and (form.chain or form.has_jumps):
        raise bad_value("algorithm", config.algorithm, "takes no jumps or regimes; remove it")
    noise, size = _SILENCED.get(config.algorithm, ("", ""))
    if noise and not all(getattr(one, noise).is_zero for one in form.motions.values()):
        if isinstance(game, Equations):
            quiet = {k: {noise: zeros(one.drift.shape)} for k, one in form.motions.items()}
            motions = {k: one._replace(**quiet[k]) for k, one in form.motions.items()}  # type: ignore[arg-type]
            form, what = replace(form, motions=motions), f"every {noise.replace('_', ' ')}"
        else:
            game, what = game.model_copy(update={size: 0}), f"game.{size}"
            with cautions_to():  # Only the silenced noise may have read some parameter.
                config, form = config.model_copy(update={"game": game}), lower_matrices(game)
        advice = "remove the algorithm to keep that noise"
        caution(f"algorithm {config.algorithm} sets {what} to 0: {advice}")
    if form.has_names:
        form = classified(form, may_be_exact(config) and config.reference == "none")
    is_affine = not (form.box or form.scaled_noises)
    is_affine = is_affine and all(is_polynomial(one, 1) for one in affine_terms(form))
    return config, replace(form, is_affine=is_affine)
