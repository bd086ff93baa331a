"""Pipes, rivers, vessels and fracture traces."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cells.cells import Cells
from ..cells.nodes import sum_by
from ..cells.simplices import measures
from .base import finite_array
from .concentrated import Concentrated
from .loading.curve import Curve
from .loading.cutting import Cut, cut_segments


class LineSource(Concentrated):
    """The functional v -> integral of density * v along segments, which are cut exactly at cell facets.

    Parameters
    ----------
    vertices
        A polyline (n, d), or loose segments (n, 2, d).
    density
        The strength per unit length: a number, one number for each segment, or a
        function of x that returns UFL.
    """

    item = "segment"

    def __init__(self, vertices: ArrayLike, density: Any = 1.0) -> None:
        segments = finite_array("vertices", vertices)
        if segments.ndim == 2 and len(segments) > 1:
            segments = finite_array("vertices", np.stack([segments[:-1], segments[1:]], axis=1))
        if segments.ndim != 3 or segments.shape[1] != 2 or not 1 <= segments.shape[2] <= 3:
            raise ValueError(
                "The vertices must be a polyline (n, d) of two or more points, or segments (n, 2, d), "
                f"with d at most 3, not an array of shape {np.shape(vertices)}."
            )
        super().__init__(segments, density)

    @staticmethod
    def from_curve(curve: Callable[[Any], Any], start: float, stop: float, density: Any = 1.0) -> "LineSource":
        """Make a source on the true curve, however fine the mesh gets.

        Parameters
        ----------
        curve
            ``curve(t)`` returns d coordinates. It is called with arrays of t if it takes them.
        start, stop
            The range of t. The curve may be closed, and may have corners.
        density
            The strength per unit length: a number, or a function of x that returns UFL.
        """
        return _CurveSource(Curve(curve, start, stop), density)

    @property
    def segments(self) -> np.ndarray:
        """The segments, with shape (n, 2, d). For a curve these are chords that outline it."""
        return self._simplices

    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        return cut_segments(cells, simplices)


class _CurveSource(LineSource):
    """A line source whose pieces are ranges of a curve's parameter."""

    _polynomial = False

    def __init__(self, curve: Curve, density: Any) -> None:
        if not callable(density) and np.ndim(density):
            raise ValueError("The density on a curve must be one number or a function of x.")
        super().__init__(curve.position(curve.breaks), density)
        self._curve = curve

    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        breaks, chords, owners, spans, missing = self._curve.cut(cells)
        panels = np.searchsorted(self._curve.breaks, breaks[:-1], side="right") - 1
        ranges = breaks[chords, None] + spans * np.diff(breaks)[chords, None]
        points = self._curve.position(breaks)
        lost = missing * measures(np.stack([points[:-1], points[1:]], axis=1))
        sizes = (spans[:, 1] - spans[:, 0]) * np.diff(breaks)[chords]
        return Cut(panels[chords], owners, ranges[:, :, None], sizes, sum_by(panels, lost, len(simplices)))

    def _place(self, cells: Cells, owners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = self._curve.position(points[..., 0])[..., : cells.dim]
        return cells.barycentric(owners, positions), self._curve.speed(points[..., 0])

    def __repr__(self) -> str:
        return "<LineSource on a curve>"
