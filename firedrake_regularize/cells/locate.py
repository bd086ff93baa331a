"""Finding the cells that hold given points."""

from dataclasses import dataclass

import numpy as np

from .cells import Tiling
from .search import kd_tree

#: `guess_cells` tries this many cells for each point.
GUESSES = 5


@dataclass(frozen=True)
class Hits:
    """Pairs of a point and an owned cell that holds it, or nearly holds it. Each array has one row for each pair.

    Attributes
    ----------
    points, cells
        The index of the point, and that of the cell.
    barycentric
        The point's barycentric coordinates in the cell. Some are negative if it lies outside.
    distances
        How far the point lies beyond the planes of the cell's facets, which is zero if it is inside.
    """

    points: np.ndarray
    cells: np.ndarray
    barycentric: np.ndarray
    distances: np.ndarray

    def select(self, which: np.ndarray) -> "Hits":
        """Keep some of the pairs."""
        return Hits(self.points[which], self.cells[which], self.barycentric[which], self.distances[which])

    def nearest(self, count: int) -> np.ndarray:
        """Give the distance from each of ``count`` points to its nearest cell, or infinity if it is in no pair."""
        least = np.full(count, np.inf)
        np.minimum.at(least, self.points, self.distances)
        return least


def find(cells: Tiling, points: np.ndarray, reach: float | np.ndarray) -> Hits:
    """Pair points (n, d) with the owned cells that are no further than ``reach`` from them."""
    reach = np.broadcast_to(reach, len(points))
    batches = []
    for which, candidates in cells.tree.candidates(points[:, None], reach):
        coordinates = cells.barycentric(candidates, points[which, None])[:, 0]
        distances = np.maximum.reduce(list((-coordinates * cells.heights(candidates)).T)).clip(min=0)
        close = distances <= reach[which]
        batches.append((which[close], candidates[close], coordinates[close], distances[close]))
    return Hits(*map(np.concatenate, zip(*batches, strict=True)))


def guess_cells(cells: Tiling, points: np.ndarray) -> np.ndarray:
    """Give the cell that holds each point, if it is among those with the nearest centres, and otherwise -1.

    Among tetrahedra this settles most points several times faster than `find`, since the boxes of some twenty cells
    overlap at any place. A point on a facet gets no cell, so the answer is the only one that `find` could give.
    """
    holders, count = np.full(len(points), -1), min(GUESSES, len(cells))
    # For a few points, it does not pay to sort the centres.
    if count == 0 or len(points) < len(cells) / 4:
        return holders
    guesses = kd_tree(cells.corners().mean(axis=1)).query(points, range(1, count + 1))[1]
    rest = np.arange(len(points))
    for guess in guesses.T:
        inside = (cells.barycentric(guess[rest], points[rest, None])[:, 0] > 1e-6).all(axis=1)
        holders[rest[inside]] = guess[rest[inside]]
        rest = rest[~inside]
    return holders
