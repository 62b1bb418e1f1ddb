"""# REMOVE this file: use `game_text` and `equations` of `mfg_tf.views.game`."""

from mfg_tf.quadratic.form import Form
from mfg_tf.views.game import equations, game_text


def readback(form: Form, solver: str) -> str:
    return game_text(form.model, solver)


def equation_sections(form: Form) -> list[tuple[str, list[str]]]:
    return [(key, list(map("".join, lines))) for key, lines in equations(form.model).items()]
