"""A parametrized curve, held to rounding accuracy, and where it crosses a mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import PPoly

from ...cells.mapped import AnyCells
from ...cells.nodes import sum_by
from ...cells.simplices import measures
from ...parallel import reduce
from ..coordinates import format_point
from ..values import finite_array
from .pieces import Cut, segment_spans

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
        self.velocity = self.position.derivative()


def cut_along(cells: AnyCells, position: Callable[[np.ndarray, np.ndarray], np.ndarray], ranges: np.ndarray) -> Cut:
    """Cut arcs, given by ranges of a parameter and by ``position(arcs, parameters)``, with chords that suit the mesh.

    The pieces' corners are parameters, and their sizes are ranges. What is missing is a length.
    """
    arcs, count, along = np.arange(len(ranges)), len(ranges), np.linspace(0, 1, 4)

    def strays(limits: np.ndarray) -> np.ndarray:
        points = position(arcs[:, None], ranges[:, :1] + np.diff(ranges) * along)
        on_chord = points[:, :1] + along[:, None] * (points[:, -1:] - points[:, :1])
        gaps = np.linalg.norm(points - on_chord, axis=2).max(axis=1) * (np.diff(ranges)[:, 0] > 1e-14)
        return gaps / (limits + 16 * cells.rounding)

    excess = strays(np.full(count, STRAY * cells.extent))
    while True:
        # The factor is limited, since few of the parts meet small cells.
        counts = np.ceil(np.sqrt(excess)).clip(1, 64).astype(int)
        steps = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
        fractions = (steps[:, None] + [0, 1]) / counts.repeat(counts)[:, None]
        arcs, ranges = arcs.repeat(counts), ranges.repeat(counts, axis=0)
        ranges = (1 - fractions) * ranges[:, :1] + fractions * ranges[:, 1:]
        chords = position(arcs[:, None], ranges)[..., : cells.dim]
        items, owners, spans, shifts, missing = segment_spans(cells, chords)
        allowed = np.full(len(arcs), STRAY * cells.extent)
        np.minimum.at(allowed, items, STRAY * cells.thickness(owners))
        excess = strays(reduce(cells.comm, allowed, MPI.MIN))
        if (excess <= 8).all():
            break
    widths = np.diff(ranges)[items]
    corners, sizes = (ranges[items, :1] + spans * widths)[..., None], (np.diff(spans) * widths)[:, 0]
    return Cut(arcs[items], owners, corners, sizes, shifts, sum_by(arcs, missing * measures(chords), count))


def _evaluate(function: Callable[[Any], Any], parameters: np.ndarray) -> np.ndarray:
    flat = parameters.ravel()
    try:
        points = np.stack(np.broadcast_arrays(flat, *function(flat))[1:], axis=1)
    except (TypeError, ValueError):
        points = np.array([function(t) for t in flat.tolist()])
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError("The curve must return 1, 2 or 3 coordinates for each t.")
    if points.dtype == object:
        raise ValueError(
            "The curve must return plain numbers, since it is followed once, when the source is made. "
            "To move a line with Constants, give LineSource its vertices."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"The curve is not finite at t = {flat[np.argwhere(~np.isfinite(points))[0, 0]]:.12g}.")
    return finite_array("curve's points", points).reshape(*parameters.shape, -1)
