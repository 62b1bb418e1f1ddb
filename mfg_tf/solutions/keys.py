"""The keys under which a solution's arrays are saved in `feedback.npz` and in checkpoints.

They are part of the run folder's format, so none of them may change. The weights of a learnt
answer are named by its model, in `mfg_tf.learning.models`. In each `KeyTable`, the key on disk is
on the left and the Python field on the right.
"""

from mfg_tf.storage.key_tables import KeyTable

# An affine feedback α = −(η x + h(m)) at each step: the gain η, and the affine intercept h.
GAIN = "gain"
BACKBONE = KeyTable(
    {"backbone.centre": "centre", "backbone.offset": "offset", "backbone.slope": "slope"}
)

# The feedback α = −η (x − m) − D (m, 1) of coupled Riccati equations: η and D at each step.
GAIN_VALUES = KeyTable({"gain.values": "values"})
MEAN_GAIN_VALUES = KeyTable({"mean_gain.values": "values"})

# The same η and D in continuous time, as piecewise Chebyshev series in the time to go. They come
# with the breakpoints of the game's coefficients, and the number of steps that results show.
BREAKPOINTS = "breakpoints"
SHOWN_STEPS = "steps"
GAIN_SERIES = KeyTable({"gain.edges": "edges", "gain.series": "series"})
MEAN_GAIN_SERIES = KeyTable({"mean_gain.edges": "edges", "mean_gain.series": "series"})

# What Richardson extrapolation adds to an answer on steps. The frame may be absent.
CORRECTION_GAIN = "correction.gain"
CORRECTION_ERROR = "correction.error"
CORRECTION_INTERCEPT = KeyTable(
    {"correction.centre": "centre", "correction.offset": "offset", "correction.slope": "slope"}
)
CORRECTION_FRAME = "correction.frame"
