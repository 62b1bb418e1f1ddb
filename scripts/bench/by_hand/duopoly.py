"""The duopoly by QuantEcon's `nnash`, on the state (own output, the rival's, 1)."""

from typing import Any

import numpy as np
import quantecon


def solve() -> Any:
    """The first firm's change of output, as a row on that state."""
    own = np.array([[2.0, 1, -5], [1, 0, 0], [-5, 0, 0]])
    rival, (first, second, _) = own[[1, 0, 2]][:, [1, 0, 2]], np.eye(3)[:, :, None]
    game = np.eye(3), first, second, own, rival, 12.0, 12.0, *[0.0] * 6
    return -quantecon.nnash(*game, beta=0.96)[0].ravel()


if __name__ == "__main__":
    print(solve())
