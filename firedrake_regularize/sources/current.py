"""Currents along wires."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import MeshGeometry

from ..cells.mapped import AnyCells
from ..cells.nodes import Space
from .integral import among
from .line import CurveSource, LineSource
from .loading.curve import Curve


class CurrentSource(LineSource):
    """The functional v -> integral of current * t . v along a wire with the unit tangent t.

    Its load on an H(curl) space is exact, so that of a closed loop vanishes on every gradient.

    Parameters
    ----------
    vertices
        A polyline (n, d), or loose segments (n, 2, d). The current flows from each vertex to the next.
    current
        A number, one number for each segment, or a function of x that returns UFL.
    """

    def __init__(self, vertices: Any, current: Any = 1.0) -> None:
        super().__init__(vertices, current)
        self._name = "current"

    @staticmethod
    def from_curve(curve: Callable[[Any], Any], start: float, stop: float, current: Any = 1.0) -> "CurrentSource":
        """Make a current that flows along the true curve, from ``start`` to ``stop``. See `LineSource.from_curve`."""
        return _CurveCurrent(Curve(curve, start, stop), current)

    def value_shape(self, mesh: MeshGeometry) -> tuple[int, ...]:
        if shape := super().value_shape(mesh):
            raise ValueError(f"The current must be a scalar, since the wire gives its direction, not of shape {shape}.")
        return (mesh.geometric_dimension,)

    def _chart(self, cells: AnyCells, pieces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = np.diff(self._simplices[self.cut(cells).items[pieces], :, : cells.dim], axis=1)
        return points, (edges / np.linalg.norm(edges, axis=2, keepdims=True)).repeat(points.shape[1], axis=1)

    def _derivatives(self, V: Space, parameter: Any) -> list[Any]:
        if among(parameter, self._corners.parameters()):
            raise NotImplementedError("A current has a derivative with respect to its strength, but not to its wire.")
        return super()._derivatives(V, parameter)


class _CurveCurrent(CurveSource, CurrentSource):
    """A current whose pieces are ranges of a curve's parameter."""

    def _stretch(self, cells: AnyCells, along: np.ndarray) -> np.ndarray:
        return self._curve.velocity(along)[..., : cells.dim]

    def __repr__(self) -> str:
        return "<CurrentSource on a curve>"
