"""Fractures and membranes in 3D."""

from typing import Any

import numpy as np

from ..cells.mapped import AnyCells
from .concentrated import Concentrated
from .loading.pieces import Cut, cut_triangles
from .values import Values


class SurfaceSource(Concentrated):
    """The functional v -> integral of density * v over triangles, which are cut exactly against the cells.

    Parameters
    ----------
    triangles
        An array (n, 3, 3) of triangles, vertices and coordinates, or one triangle.
    density
        The strength per unit area: a number, one number for each triangle, or a
        function of x that returns UFL. Rows of vectors (n, m), or a function that returns one, are tractions.
    """

    item = "triangle"

    def __init__(self, triangles: Any, density: Any = 1.0) -> None:
        array = Values("triangles", triangles)
        if array.shape[-2:] != (3, 3) or len(array.shape) > 3:
            raise ValueError(f"The triangles must be an array (n, 3, 3), not of shape {array.shape}.")
        super().__init__(array.arranged(lambda values: values.reshape(-1, 3, 3)), density)

    @property
    def triangles(self) -> np.ndarray:
        """The triangles, with shape (n, 3, 3)."""
        return self._simplices

    def _cut(self, cells: AnyCells, simplices: np.ndarray) -> Cut:
        if cells.dim != 3:
            raise ValueError(f"A SurfaceSource needs a mesh in 3D, not {cells.dim}D. Use a VolumeSource for an area.")
        return cut_triangles(cells, simplices)
