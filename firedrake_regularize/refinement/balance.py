"""Spreading the cells evenly over the ranks, by recursive coordinate bisection.

The cells are divided by a plane across the longest side of their bounding box, and the ranks into two groups in the
same proportion. Each half is then divided again (Berger and Bokhari, IEEE Trans. Comput. 36, 1987).
"""

import numpy as np
from mpi4py import MPI

from ..parallel import reduce
from .part import MeshPart, reordered


def balance(part: MeshPart, values: np.ndarray, weights: np.ndarray, slack: float) -> tuple[MeshPart, np.ndarray]:
    """Move cells between the ranks if any rank's load exceeds the mean by more than the fraction ``slack``. Collective.

    A rank's load is the sum of its cells' ``weights``. The cells take their ``values`` with them, and this rank's
    new part and values are returned.
    """
    comm = part.comm
    loads = comm.allgather(int(weights.sum()))
    if max(loads) <= (1 + slack) * np.mean(loads):
        return part, values
    ranks = _partition(comm, part.points[part.vertices].mean(axis=1), weights)
    moved, route = part.send(np.arange(len(ranks)), ranks)
    return moved, route.send(values)


def spread_evenly(part: MeshPart) -> MeshPart:
    """Give all ranks the same number of cells, to 2%, in an order that suits a Firedrake mesh. Collective."""
    weights = np.ones(len(part.vertices), dtype=int)
    return reordered(balance(part, weights, weights, slack=0.02)[0])[0]


def _partition(comm: MPI.Comm, centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Choose a rank for each cell, given the cells' centres.

    A group of ranks is a pair of its first rank and its size, and its cells are for now given that first rank. All
    groups of one level are halved together, so that they share their reductions.
    """
    ranks, groups = np.zeros(len(centres), dtype=int), [(0, comm.size)]
    dim = centres.shape[1]
    # On a regular grid the centres lie in planes, which no parallel cut could divide. A slight shear tilts them.
    centres = centres @ (np.eye(dim) + 1e-3 * np.sin(np.arange(1, dim * dim + 1) ** 2).reshape(dim, dim))
    while groups:
        members = [np.flatnonzero(ranks == first) for first, _ in groups]
        # One reduction finds both corners of every group's box, the lower one as the maximum of the negatives.
        boxes = [[side.max(axis=0, initial=-np.inf) for side in (-centres[rows], centres[rows])] for rows in members]
        lower, upper = reduce(comm, boxes, MPI.MAX).swapaxes(0, 1) * [[[-1]], [[1]]]
        # Sides of nearly equal length count as equal, so that a cube is cut the same way from step to step.
        sides = np.nan_to_num(upper - lower, neginf=0)
        axes = (sides >= 0.8 * sides.max(axis=1, keepdims=True)).argmax(axis=1)
        members = [rows[np.argsort(centres[rows, axis])] for rows, axis in zip(members, axes, strict=True)]
        places = [centres[rows, axis] for rows, axis in zip(members, axes, strict=True)]
        ends = np.nan_to_num([side[np.arange(len(axes)), axes] for side in (lower, upper)], posinf=0, neginf=0)
        shares = np.array([size // 2 / size for _, size in groups])
        cuts = _quantiles(comm, places, [weights[rows] for rows in members], shares, *ends)
        for (first, size), rows, along, cut in zip(groups, members, places, cuts, strict=True):
            ranks[rows[along > cut]] = first + size // 2
        halves = (((first, size // 2), (first + size // 2, size - size // 2)) for first, size in groups)
        groups = [group for pair in halves for group in pair if group[1] > 1]
    return ranks


def _quantiles(
    comm: MPI.Comm,
    places: list[np.ndarray],
    weights: list[np.ndarray],
    shares: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """For each group, find the coordinate below which its share of the weight on all ranks lies.

    ``places`` has each group's sorted coordinates on this rank, and ``lower`` and ``upper`` bound them on all ranks.
    """
    sums = [np.append(0, np.cumsum(some)) for some in weights]
    wanted, rows = shares * reduce(comm, [some[-1] for some in sums]), np.arange(len(shares))
    # Each round narrows the interval 64 times. Nine reach the rounding of the coordinates, however graded the mesh.
    for _ in range(9):
        cuts = lower[:, None] + (upper - lower)[:, None] * np.linspace(0, 1, 65)
        below = [some[np.searchsorted(along, at, "right")] for some, along, at in zip(sums, places, cuts, strict=True)]
        last = (reduce(comm, below)[:, 1:-1] < wanted[:, None]).sum(axis=1)
        lower, upper = cuts[rows, last], cuts[rows, last + 1]
    return upper
