"""The means over the panels of data that are functions of x, by Simpson's rule on an even lattice.

Such data may jump, as a stage does at a weir. The second differences on the lattice bound the error of the rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .panels import Panels

#: A lattice has about this many points in all, and between these numbers of intervals on a segment.
POINTS, INTERVALS = 100_000, (4, 128)


class Lattice(NamedTuple):
    """The ``points[row, s, t, i]`` of some ``rows`` of panels, with ``weights[s, t]``. On a segment there is one t."""

    rows: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    def sample(self, panels: Panels, key: str) -> np.ndarray:
        """Give one of the sites' data at the points."""
        items, points = panels.items[self.rows].repeat(self.weights.size), self.points.reshape(-1, self.points.shape[3])
        return panels.sites.sample(key, items, points, 0.0).reshape(self.points.shape[:3])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Give the mean of some values at the points on each panel."""
        return (values * self.weights).sum(axis=(1, 2))

    def bends(self, values: np.ndarray) -> np.ndarray:
        """Give the mean size of the second differences of some values on each panel."""
        axes = [axis for axis in (1, 2) if values.shape[axis] > 1]
        return np.sum([np.abs(np.diff(values, 2, axis)).mean(axis=(1, 2)) for axis in axes], axis=0)


def lattices(panels: Panels, chosen: np.ndarray, most: int = INTERVALS[1]) -> Iterator[Lattice]:
    """Give a lattice for the chosen segments, and one for the chosen triangles, with at ``most`` so many intervals."""
    for dim in (1, 2):
        if len(rows := np.flatnonzero(chosen & (panels.dims == dim))):
            count = 2 * int(max(INTERVALS[0], min(POINTS / len(rows), most) ** (1 / dim)) / 2)
            # The points stay just inside, since data may jump at the very end of a piece.
            steps, simpson = np.linspace(1e-7, 1 - 1e-7, count + 1), np.array([1, *[4, 2] * (count // 2)][:-1] + [1.0])
            s, t = np.meshgrid(steps, steps if dim == 2 else [0.0], indexing="ij")
            weights = np.outer(simpson * steps, simpson) if dim == 2 else simpson[:, None]
            local = np.stack([1 - s, s * (1 - t), s * t], axis=2)
            yield Lattice(rows, local @ panels.corners[rows, None], weights / weights.sum())


def sampled(panels: Panels, key: str, default: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean of one of the sites' data on each panel, and the error that this may have."""
    means, doubts = panels.sites.sample(key, panels.items, panels.centres, default), np.zeros(len(panels))
    for lattice in lattices(panels, panels.sites.varies(key)[panels.owners]):
        values = lattice.sample(panels, key)
        means[lattice.rows], doubts[lattice.rows] = lattice.means(values), lattice.bends(values)
    return means, doubts
