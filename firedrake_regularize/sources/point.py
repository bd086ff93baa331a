"""Wells, charges and other Dirac masses."""

import numpy as np
from numpy.typing import ArrayLike

from ..cells.cells import Cells
from .base import point_array
from .concentrated import Concentrated
from .loading.cutting import Cut, cut_points


class PointSource(Concentrated):
    """The functional v -> sum_i w_i v(x_i).

    Parameters
    ----------
    points
        One point, or an array (n, d). In 1D a bare number serves.
    weights
        One number for all points, or one for each.
    """

    item = "point"

    def __init__(self, points: ArrayLike, weights: ArrayLike = 1.0) -> None:
        super().__init__(point_array("points", points)[:, None], weights, "weights")
        self._flat = np.ndim(points) == 1

    @property
    def points(self) -> np.ndarray:
        """The points, with shape (n, d)."""
        return self._simplices[:, 0]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each point."""
        return self.density

    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        if self._flat and cells.dim == 1 < self.points.shape[1]:
            raise ValueError(f"On a mesh in 1D, write several points as {self.points.T.tolist()}.")
        return cut_points(cells, simplices[:, 0])
