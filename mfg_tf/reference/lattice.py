"""Functions on a regular grid in one or two dimensions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from mfg_tf.base.arrays import Array


@dataclass(frozen=True)
class Lattice:
    """`points` nodes on each axis, from `low` to `high`. A table is `[nodes, components]`."""

    low: Array
    high: Array
    points: int

    @property
    def spacing(self) -> Array:
        return np.asarray((self.high - self.low) / (self.points - 1))

    @cached_property
    def nodes(self) -> Array:
        axes = np.linspace(self.low, self.high, self.points).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def smoothed(self, table: Array, deviations: Array | float = 0.0) -> Callable[[Array], Array]:
        """y ↦ E f(y + `deviations` × N(0, I)), where f is the cubic spline through `table`.

        The table is extended past its edges by odd reflection, which is exact for affine f.
        """
        dim, cells = len(self.low), deviations / self.spacing
        margin = int(np.ceil(7 * cells.max())) + 16
        values = table.T.reshape(-1, *[self.points] * dim)
        values = np.pad(values, [(0, 0)] + [(margin, margin)] * dim, "reflect", reflect_type="odd")
        for axis, width in enumerate(cells, 1):
            # Both the blur and the spline's prefilter are products in the cosine basis.
            angles = np.linspace(0, np.pi, values.shape[axis]).reshape(-1, *[1] * (dim - axis))
            factor = np.exp(-((angles * width) ** 2) / 2) * 3 / (2 + np.cos(angles))
            values = fft.idct(fft.dct(values, 1, axis=axis) * factor, 1, axis=axis)

        def at(points: Array) -> Array:
            inside = np.clip((points - self.low) / self.spacing, -8, self.points + 7).T + margin
            return np.stack(
                [ndimage.map_coordinates(one, inside, prefilter=False) for one in values], -1
            )

        return at
