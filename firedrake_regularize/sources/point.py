"""Wells, charges and other Dirac masses."""

from typing import Any

import numpy as np

from ..cells.mapped import AnyCells
from .concentrated import Concentrated
from .coordinates import point_values
from .loading.pieces import Cut, cut_points


class PointSource(Concentrated):
    """The functional v -> sum_i w_i v(x_i).

    Parameters
    ----------
    points
        One point, or an array (n, d). In 1D a bare number serves.
    weights
        One number for all points, or one for each. Rows of vectors (n, m) are forces.

    A coordinate or a weight may be a Constant or a Function on an R space, and is read at each use.
    """

    item = "point"

    def __init__(self, points: Any, weights: Any = 1.0) -> None:
        given = point_values("points", points)
        super().__init__(given.arranged(lambda array: array[:, None]), weights, "weights")
        self._flat = len(given.given_shape) == 1

    @property
    def points(self) -> np.ndarray:
        """The points, with shape (n, d)."""
        return self._simplices[:, 0]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each point."""
        return self.density

    def _cut(self, cells: AnyCells, simplices: np.ndarray) -> Cut:
        if self._flat and cells.dim == 1 < self.points.shape[1]:
            raise ValueError(f"On a mesh in 1D, write several points as {self.points.T.tolist()}.")
        return cut_points(cells, simplices[:, 0])
