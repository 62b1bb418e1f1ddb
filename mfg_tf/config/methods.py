"""Which `method` a config asks for."""

from collections.abc import Iterable
from typing import Literal

from mfg_tf.config.schema import Config

PAPER_SETTINGS = (
    "sampling", "averaging_rate", "estimator", "population", "players", "private_noise", "gain",
)  # fmt: skip
"""The keys that only the paper's loop of best responses reads."""


def names_the_paper(keys: Iterable[str]) -> bool:
    """Whether one of these keys is an algorithm, a black box or a setting of the paper's loop."""
    return not {"algorithm", "game.black_box", *PAPER_SETTINGS}.isdisjoint(keys)


def method_of(config: Config) -> Literal["newton", "best_response"]:
    """The method that `config` names, or else the one that its other keys imply."""
    if config.method:
        return config.method
    box = getattr(config.game, "black_box", None)
    has_box = box is not None and box is not False
    keys = config.model_fields_set - ({"sampling"} if config.sampling == "auto" else set())
    return "best_response" if has_box or names_the_paper(keys) else "newton"
