"""The keys under which a solution's arrays are saved in `feedback.npz` and in checkpoints.

They are part of the run folder's format, so none of them may change. The weights of a learnt
answer are named by its Keras model, in `mfg_tf.learning.models`. In each `KeyTable`, the key on
disk is on the left and the Python field on the right.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.storage.key_tables import KeyTable

# The control α = −(η x + h(m)) of a player with the state x, where m is the population's mean: the
# gain η at each step, and the affine intercept h, which on disk is called the backbone.
GAIN = "gain"
BACKBONE = KeyTable(
    {"backbone.centre": "centre", "backbone.offset": "offset", "backbone.slope": "slope"}
)

# The feedback α = −η (x − m) − D (m, 1) of coupled Riccati equations: the matrices η and D at each
# step.
GAIN_VALUES = KeyTable({"gain.values": "values"})
MEAN_GAIN_VALUES = KeyTable({"mean_gain.values": "values"})

# The same η and D in continuous time, as piecewise Chebyshev series in the time to go. They come
# with the breakpoints of the game's coefficients, and the number of steps that results show.
BREAKPOINTS = "breakpoints"
SHOWN_STEPS = "steps"
GAIN_SERIES = KeyTable({"gain.edges": "edges", "gain.series": "series"})
MEAN_GAIN_SERIES = KeyTable({"mean_gain.edges": "edges", "mean_gain.series": "series"})

# What Richardson extrapolation adds to an answer on steps. The frame is a path of the mean,
# relative to which the feedback is interpolated between the steps. It may be absent.
CORRECTION_GAIN = "correction.gain"
CORRECTION_ERROR = "correction.error"
CORRECTION_INTERCEPT = KeyTable(
    {"correction.centre": "centre", "correction.offset": "offset", "correction.slope": "slope"}
)
CORRECTION_FRAME = "correction.frame"

# The tag, which tells a reader which of the arrays above to expect. It is saved among them, so
# that the two cannot disagree after a crash.
KIND = "kind"
IS_EXTRAPOLATED = "is_extrapolated"
Kind = Literal["learnt", "tabulated", "coupled", "continuous"]


def tag(kind: Kind, is_extrapolated: bool = False) -> dict[str, Array]:
    """Returns the entries that say which kind of answer a set of arrays holds."""
    return {KIND: np.array(kind), IS_EXTRAPOLATED: np.array(is_extrapolated)}


def without_tag(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Returns only the numbers of an answer, whose digest is then the same in every format."""
    return {key: array for key, array in arrays.items() if key not in (KIND, IS_EXTRAPOLATED)}
