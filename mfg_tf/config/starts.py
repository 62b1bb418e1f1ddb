"""An `Equilibrium` as the value of `start_from`."""

import hashlib
from typing import Any

FOLDER = "inputs/start"
"""Where a run folder keeps it, as a run folder of its own."""


class Start:
    """The `policy` of an earlier run, and the `files` of a run folder from which it loads.

    It leaves out the run from which that one started, so a chain of starts does not grow.
    """

    def __init__(self, policy: Any, files: dict[str, bytes], weights: bytes) -> None:
        self.policy, self.files = policy, files
        self.digest = hashlib.sha256(weights).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"Equilibrium {self.digest}"
