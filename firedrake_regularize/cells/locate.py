"""Finding the cells that hold given points."""

from dataclasses import dataclass

import numpy as np

from .cells import Tiling


@dataclass(frozen=True)
class Hits:
    """Pairs of a point and an owned cell, with how far the point lies outside the cell (or zero)."""

    points: np.ndarray
    cells: np.ndarray
    barycentric: np.ndarray
    distances: np.ndarray

    def select(self, which: np.ndarray) -> "Hits":
        """Keep some of the pairs."""
        return Hits(self.points[which], self.cells[which], self.barycentric[which], self.distances[which])

    def nearest(self, count: int) -> np.ndarray:
        """Give each of ``count`` points its least distance, which is infinite if it has no pair."""
        least = np.full(count, np.inf)
        np.minimum.at(least, self.points, self.distances)
        return least


def find(cells: Tiling, points: np.ndarray, reach: float | np.ndarray) -> Hits:
    """Pair points with the owned cells that are within ``reach`` of them."""
    reach = np.broadcast_to(reach, len(points))
    batches = []
    for which, candidates in cells.tree.candidates(points[:, None], reach):
        coordinates = cells.barycentric(candidates, points[which, None])[:, 0]
        distances = np.maximum.reduce(list((-coordinates * cells.heights(candidates)).T)).clip(min=0)
        close = distances <= reach[which]
        batches.append((which[close], candidates[close], coordinates[close], distances[close]))
    return Hits(*map(np.concatenate, zip(*batches, strict=True)))


def clamp(barycentric: np.ndarray) -> np.ndarray:
    """Move barycentric points that are outside their cell onto its boundary."""
    inside = barycentric.clip(min=0)
    return inside / inside.sum(axis=-1, keepdims=True)
