"""A parametrized curve, held to rounding accuracy, and where it crosses a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import PPoly

from ...cells.cells import Cells
from ...parallel import reduce
from ..base import finite_array, format_point
from .cutting import segment_spans

DEGREE = 8
MAX_PANELS = 1_000_000
#: How far a chord may stray from the curve, relative to the cells that it meets. Chords only assign
#: the parameter to cells, and test functions are continuous, so the load's error is of higher order.
STRAY = 1e-6


class Curve:
    """A piecewise polynomial on [0, 1] that equals the user's curve, and so gives its speed too."""

    def __init__(self, function: Callable[[Any], Any], start: float, stop: float) -> None:
        if not callable(function):
            raise ValueError(f"The curve must be a function of t, not {type(function).__name__}.")
        ends = finite_array("start and stop of the curve", [start, stop])
        if ends[0] == ends[1]:
            raise ValueError(f"The curve's start and stop are both {start}.")
        nodes = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))) / 2
        vandermonde = np.vander(nodes, DEGREE + 1)
        starts, width = np.arange(256) / 256, 1 / 256
        panels: list[tuple[np.ndarray, np.ndarray]] = []
        while len(starts):
            along = starts[:, None] + width * nodes
            values = _evaluate(function, ((1 - along) * ends[0] + along * ends[1]).clip(ends.min(), ends.max()))
            if not panels:
                size = np.ptp(values, axis=(0, 1)).max()
                accuracy = 1e-12 * size + 64 * np.finfo(float).eps * np.abs(values).max()
            changes = values - values[:, :1]
            coefficients = np.linalg.solve(vandermonde[::2], changes[:, ::2])
            errors = np.abs(vandermonde @ coefficients - changes).max(axis=(1, 2))
            if width < 1e-14 and errors.max() > 1e-4 * size:
                raise ValueError(f"The curve jumps at {format_point(values[errors.argmax(), 0])}; add its parts.")
            good = (errors <= accuracy) | (width < 1e-14)
            coefficients[:, -1] += values[:, 0]
            panels.append((starts[good], coefficients[good] / width ** np.arange(DEGREE, -1, -1)[:, None]))
            width /= 2
            starts = np.concatenate([starts[~good], starts[~good] + width])
            if len(starts) > MAX_PANELS:
                raise ValueError("The curve is too rough to follow; give it to LineSource as a polyline.")
        starts, coefficients = map(np.concatenate, zip(*panels, strict=True))
        order = starts.argsort()
        self.breaks = np.append(starts[order], 1.0)
        self.position = PPoly(coefficients[order].transpose(1, 0, 2), self.breaks)
        self._velocity = self.position.derivative()

    def speed(self, along: np.ndarray) -> np.ndarray:
        """Give the length per unit of the parameter."""
        return np.linalg.norm(self._velocity(along), axis=-1)

    def cut(self, cells: Cells) -> tuple[np.ndarray, ...]:
        """Give the parameters of chords that are short enough for the mesh, and their `segment_spans`."""
        breaks = self.breaks
        allowed = np.full(len(breaks) - 1, STRAY * cells.extent)
        while True:
            breaks = self._shorten(breaks, allowed + 16 * cells.rounding)
            points = self.position(breaks)[:, : cells.dim]
            chords, owners, spans, missing = segment_spans(cells, np.stack([points[:-1], points[1:]], axis=1))
            allowed = np.full(len(breaks) - 1, STRAY * cells.extent)
            np.minimum.at(allowed, chords, STRAY * cells.heights(owners).min(axis=1))
            allowed = reduce(cells.comm, allowed, MPI.MIN)
            if (self._stray(breaks) <= 8 * (allowed + 16 * cells.rounding)).all():
                return breaks, chords, owners, spans, missing

    def _stray(self, breaks: np.ndarray) -> np.ndarray:
        along = np.linspace(0, 1, 4)
        points = self.position(breaks[:-1, None] + np.diff(breaks)[:, None] * along)
        on_chord = points[:, :1] + along[:, None] * (points[:, -1:] - points[:, :1])
        return np.linalg.norm(points - on_chord, axis=2).max(axis=1) * (np.diff(breaks) > 1e-14)

    def _shorten(self, breaks: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Divide chords that stray too far, by a limited factor, since few of the parts meet small cells."""
        counts = np.ceil(np.sqrt(self._stray(breaks) / allowed)).clip(1, 64).astype(int)
        marks = np.append(0, counts.cumsum())
        return np.unique(np.interp(np.arange(marks[-1] + 1), marks, breaks))


def _evaluate(function: Callable[[Any], Any], parameters: np.ndarray) -> np.ndarray:
    flat = parameters.ravel()
    try:
        points = np.stack(np.broadcast_arrays(flat, *function(flat))[1:], axis=1)
    except (TypeError, ValueError):
        points = np.array([function(t) for t in flat.tolist()])
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError("The curve must return 1, 2 or 3 coordinates for each t.")
    if not np.isfinite(points).all():
        raise ValueError(f"The curve is not finite at t = {flat[np.argwhere(~np.isfinite(points))[0, 0]]:.12g}.")
    return finite_array("curve's points", points).reshape(*parameters.shape, -1)
