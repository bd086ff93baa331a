"""A tree of bounding boxes that is searched for many objects at once.

Firedrake's own tree answers for points only, with a tolerance that belongs to the mesh.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

BATCH = 16384


def batches(count: int, size: int = BATCH) -> list[slice]:
    """Divide a range into pieces that suit the processor's cache; there is at least one."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def kd_tree(points: np.ndarray, **options: Any) -> cKDTree:
    """Make SciPy's k-d tree, safely.

    It splits many equal coordinates at the next number above them. Above zero that is subnormal, which Firedrake's
    kernels make the whole process flush to zero, and SciPy then recurses until it crashes.
    """
    return cKDTree(np.where(points == 0, 1e-200, points), **options)


class BoxTree:
    """A balanced binary tree over simplices. It does not mind how strongly they are graded."""

    def __init__(self, points: np.ndarray, vertices: np.ndarray) -> None:
        # The k-d tree is wanted only for its order, in which each half of a range is compact.
        centres = np.empty((len(vertices), points.shape[1]))
        for block in batches(len(vertices)):
            centres[block] = sum(points.take(column, axis=0) for column in vertices[block].T)
        order = kd_tree(centres, leafsize=8, compact_nodes=False).indices
        starts = np.array([0, len(vertices)])
        for _ in range(max(len(vertices) - 1, 0).bit_length()):
            starts = np.insert(starts, np.arange(1, len(starts)), (starts[:-1] + starts[1:]) // 2)
        self._leaves = order[starts[:-1]] if len(vertices) else order
        self._levels: list[np.ndarray] = []
        if len(vertices):
            # A box is (lower, -upper), so that one comparison tests all of its sides.
            signed, boxes = np.hstack([points, -points]), np.empty((len(self._leaves), 2 * points.shape[1]))
            for block in batches(len(boxes)):
                corners = vertices.take(self._leaves[block], axis=0).T
                boxes[block] = reduce(np.minimum, (signed.take(column, axis=0) for column in corners))
            boxes[np.diff(starts) == 0] = np.inf
            self._levels.append(boxes)
            while len(boxes) > 1:
                boxes = np.minimum(boxes[::2], boxes[1::2])
                self._levels.append(boxes)

    @classmethod
    def around(cls, corners: np.ndarray, margins: np.ndarray) -> "BoxTree":
        """Make the tree of the boxes that hold some corners ``[cell, corner, i]``, each with a margin."""
        boxes = np.stack([corners.min(axis=1) - margins[:, None], corners.max(axis=1) + margins[:, None]], axis=1)
        return cls(boxes.reshape(-1, corners.shape[2]), np.arange(2 * len(boxes)).reshape(-1, 2))

    def candidates(
        self, corners: np.ndarray, margin: float | np.ndarray, normals: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pair objects with the simplices whose boxes they may touch.

        Parameters
        ----------
        corners
            The objects' vertices, with shape (n, k, d).
        margin
            How far from a box still counts as touching, for all objects or for each.
        normals
            Unit vectors (n, m, d) along which the objects are flat. They keep a long
            diagonal object from being paired with everything in its own box.

        Yields
        ------
        objects, simplices
            Batches of pairs. There is always at least one batch.
        """
        dim = corners.shape[2]
        margins = np.broadcast_to(margin, len(corners))[:, None]
        reach = np.hstack([corners.max(axis=1) + margins, margins - corners.min(axis=1)])
        objects = np.arange(len(corners) if self._levels else 0)
        yield objects[:0], objects[:0]
        pending: list[tuple[int, np.ndarray, np.ndarray]] = (
            [(len(self._levels) - 1, objects, np.zeros_like(objects))] if len(objects) else []
        )
        while pending:
            level, objects, nodes = pending.pop()
            if len(objects) > 4 * BATCH:
                half = len(objects) // 2
                pending += [(level, objects[half:], nodes[half:]), (level, objects[:half], nodes[:half])]
                continue
            boxes = self._levels[level].take(nodes, axis=0)
            meets = boxes <= reach.take(objects, axis=0)
            keep = np.flatnonzero(np.logical_and.reduce(list(meets.T)))
            objects, nodes = objects[keep], nodes[keep]
            if normals is not None:
                lower, upper, axes = boxes[keep, :dim], -boxes[keep, dim:], normals[objects]
                offset = np.einsum("nmi,ni->nm", axes, (lower + upper) / 2 - corners[objects, 0])
                radius = np.einsum("nmi,ni->nm", np.abs(axes), (upper - lower) / 2)
                close = (np.abs(offset) <= radius + 2 * margins[objects]).all(axis=1)
                objects, nodes = objects[close], nodes[close]
            if level == 0:
                yield objects, self._leaves[nodes]
            elif len(objects):
                pending.append((level - 1, objects.repeat(2), (2 * nodes[:, None] + [0, 1]).ravel()))
