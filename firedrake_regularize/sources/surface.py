"""Fractures and membranes in 3D."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cells.cells import Cells
from .base import finite_array
from .concentrated import Concentrated
from .loading.cutting import Cut, cut_triangles


class SurfaceSource(Concentrated):
    """The functional v -> integral of density * v over triangles, which are cut exactly against the cells.

    Parameters
    ----------
    triangles
        An array (n, 3, 3) of triangles, vertices and coordinates, or one triangle.
    density
        The strength per unit area: a number, one number for each triangle, or a
        function of x that returns UFL.
    """

    item = "triangle"

    def __init__(self, triangles: ArrayLike, density: Any = 1.0) -> None:
        array = finite_array("triangles", triangles)
        if array.shape[-2:] != (3, 3) or array.ndim > 3:
            raise ValueError(f"The triangles must be an array (n, 3, 3), not of shape {array.shape}.")
        super().__init__(array.reshape(-1, 3, 3), density)

    @property
    def triangles(self) -> np.ndarray:
        """The triangles, with shape (n, 3, 3)."""
        return self._simplices

    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        if cells.dim != 3:
            raise ValueError(f"A SurfaceSource needs a mesh in 3D, not {cells.dim}D. Use a VolumeSource for an area.")
        return cut_triangles(cells, simplices)
