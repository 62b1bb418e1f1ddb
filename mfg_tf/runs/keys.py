"""The keys under which a run's history and its checkpoints are saved.

They are part of the run folder's format, so none of them may change. In each `KeyTable`, the key
on disk is on the left and the Python field on the right. `mfg_tf.feedbacks.keys` has the keys of
the answer itself.
"""

from mfg_tf.storage.key_tables import KeyTable

ITERATION = KeyTable(
    {
        "number": "number",
        "planned": "planned",
        "stage": "stage",
        "epsilon": "epsilon",
        "sampling": "sampling",
        "loss": "loss",
        "cost": "cost",
        "effective_sample_size": "effective_sample_size",
        "change": "change",
        "mean_gap": "mean_gap",
        "seconds": "seconds",
        "trajectories": "trajectories",
        "error": "error",
        "relative_error": "relative_error",
        "notes": "notes",
        "blocks": "blocks",
        "terminal_quantiles": "terminal_quantiles",
        "cost_stderr": "cost_stderr",
        "control_error": "control_error",
    }
)
"""One record of `history.json`, or of the history in a checkpoint."""

# A checkpoint's `progress` is JSON, stored as an array of bytes. It always has the history. In a
# run that trains, it also has the counters, the round under way and the number of replicas.
PROGRESS = "progress"
HISTORY = "history"
COUNTERS = KeyTable(
    {"iteration": "iteration", "seconds": "seconds", "pace": "pace", "trajectories": "trajectories"}
)
REPLICAS = "replicas"
ROUND = "course"
ROUND_FIELDS = KeyTable(
    {
        "stage": "stage",
        "start": "start",
        "end": "end",
        "changes": "changes",
        "rejections": "rejections",
        "shortfalls": "shortfalls",
        "errors": "errors",
    }
)

# A checkpoint's other arrays. The two prefixes come before the keys of the answer: as it is now,
# and as it was when the round began. The proxies are saved only while sampling is weighted.
WEIGHTS_PREFIX = "weights/"
ANCHOR_PREFIX = "anchor/"
ADAM = KeyTable({"adam/first": "first", "adam/second": "second", "adam/count": "count"})
PROXIES = KeyTable({"proxies/means": "means", "proxies/tilt": "tilt"})
