"""The interbank game's Riccati equation, derived by hand, by SciPy's `solve_ivp`."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

TIMES = np.linspace(0, 1, 21)


def solve() -> Any:
    """η at the `TIMES`."""
    a, q, e, c = 1, 1, 1.5, 1

    def slope(_: float, eta: Any) -> Any:
        return 2 * (a + q) * eta + eta**2 - (e - q**2)

    return solve_ivp(slope, [1, 0], [c], "DOP853", TIMES[::-1], rtol=1e-10, atol=1e-12).y[0, ::-1]


if __name__ == "__main__":
    print(solve())
