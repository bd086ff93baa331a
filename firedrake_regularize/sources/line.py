"""Pipes, rivers, vessels and fracture traces."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..cells.mapped import AnyCells
from .concentrated import Concentrated
from .loading.curve import Curve, cut_along
from .loading.pieces import Cut, cut_segments
from .values import Values


class LineSource(Concentrated):
    """The functional v -> integral of density * v along segments, which are cut exactly at cell facets.

    Parameters
    ----------
    vertices
        A polyline (n, d), or loose segments (n, 2, d).
    density
        The strength per unit length: a number, one number for each segment, or a
        function of x that returns UFL. Rows of vectors (n, m), or a function that returns one, are forces.

    A coordinate or a density may be a Constant or a Function on an R space, and is read at each use.
    """

    item = "segment"

    def __init__(self, vertices: Any, density: Any = 1.0) -> None:
        segments = Values("vertices", vertices)
        if len(segments.shape) == 2 and segments.shape[0] > 1:
            segments = segments.arranged(lambda array: np.stack([array[:-1], array[1:]], axis=1))
        if len(segments.shape) != 3 or segments.shape[1] != 2 or not 1 <= segments.shape[2] <= 3:
            raise ValueError(
                "The vertices must be a polyline (n, d) of two or more points, or segments (n, 2, d), "
                f"with d at most 3, not an array of shape {segments.given_shape}."
            )
        super().__init__(segments, density)

    @staticmethod
    def from_curve(curve: Callable[[Any], Any], start: float, stop: float, density: Any = 1.0) -> "LineSource":
        """Make a source on the true curve, however fine the mesh gets.

        Parameters
        ----------
        curve
            ``curve(t)`` returns d coordinates. It is called with arrays of t if it takes them, and only now: a curve
            that moves needs a new source.
        start, stop
            The range of t. The curve may be closed, and may have corners.
        density
            The strength per unit length: a number, or a function of x that returns UFL.
        """
        return CurveSource(Curve(curve, start, stop), density)

    @property
    def segments(self) -> np.ndarray:
        """The segments, with shape (n, 2, d). For a curve these are chords that outline it."""
        return self._simplices

    def _cut(self, cells: AnyCells, simplices: np.ndarray) -> Cut:
        return cut_segments(cells, simplices)


class CurveSource(LineSource):
    """A line source whose pieces are ranges of a curve's parameter."""

    _polynomial = False

    def __init__(self, curve: Curve, density: Any) -> None:
        super().__init__(curve.position(curve.breaks), density)
        self._curve = curve

    def _for_each(self, density: Values) -> Values:
        if len(density.shape) > 1 or density.shape > (3,):
            raise ValueError("The density on a curve must be one number, one vector or a function of x.")
        return super()._for_each(density.arranged(lambda values: values[None]))

    def _cut(self, cells: AnyCells, simplices: np.ndarray) -> Cut:
        ranges = np.column_stack([self._curve.breaks[:-1], self._curve.breaks[1:]])
        return cut_along(cells, lambda arcs, along: self._curve.position(along), ranges)

    def _chart(self, cells: AnyCells, pieces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = self._curve.position(points[..., 0])[..., : cells.dim]
        return cells.chart(self.cut(cells).cells[pieces], positions), self._stretch(cells, points[..., 0])

    def _stretch(self, cells: AnyCells, along: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._curve.velocity(along), axis=-1, keepdims=True)

    def __repr__(self) -> str:
        return "<LineSource on a curve>"
