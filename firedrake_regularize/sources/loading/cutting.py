"""Cutting points, segments and triangles exactly, into pieces that each lie in one straight simplex.

Every rank holds the whole source, and keeps the pieces that lie in the cells that it owns. Whatever lies on a vertex,
an edge, a facet or the boundary between two ranks is counted once. All functions that take cells are collective.
"""

import numpy as np
from mpi4py import MPI

from ...cells.cells import Tiling
from ...cells.locate import find
from ...cells.nodes import sum_by
from ...cells.simplices import edge_lengths, measures
from ...parallel import reduce

#: A source counts as on the boundary if it is outside by no more than this fraction of the mesh's or a cell's size.
SLACK = 1e-10


#: The result of an exact cut. An item is one of the source's points or triangles. Four arrays give, for each piece,
#: its item, its cell, its barycentric corners and its size. The fifth gives the size of each item that is in no cell.
Exact = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def cut_points(cells: Tiling, points: np.ndarray) -> Exact:
    """Share each point equally among the cells that hold it."""
    hits = find(cells, points, SLACK * cells.extent + 4 * cells.rounding)
    nearest = reduce(cells.comm, hits.nearest(len(points)), MPI.MIN)
    hits = hits.select(hits.distances <= nearest[hits.points] + cells.rounding)
    holders = reduce(cells.comm, np.bincount(hits.points, minlength=len(points)))
    beyond = hits.distances[:, None] > cells.rounding
    corners = np.where(beyond, cells.shape.clamp(hits.barycentric), hits.barycentric)[:, None]
    return hits.points, hits.cells, corners, 1 / holders[hits.points], (holders == 0).astype(float)


def segment_spans(cells: Tiling, segments: np.ndarray) -> tuple[np.ndarray, ...]:
    """Divide segments (n, 2, d) among the cells. A part of a segment is a range of its parameter, within [0, 1].

    Returns
    -------
    items, cells, spans
        For each piece on this rank, the index of its segment, its cell and its range.
    gap_items, gaps
        For each part that is in no cell of any rank, the index of its segment and its range.
    """
    lengths = measures(segments)
    real = np.flatnonzero(lengths > 0)
    normals = normals_of((segments[real, 1] - segments[real, 0]) / lengths[real, None])
    batches = []
    for which, near in cells.tree.candidates(segments[real], SLACK * cells.extent + 4 * cells.rounding, normals):
        heights = cells.heights(near)
        # Each cell is enlarged a little, so that rounding leaves no gap between two. The overlaps are removed below.
        swelling = SLACK + 4 * cells.rounding / heights
        ends = cells.barycentric(near, segments[real[which]])
        start, stop = ends[:, 0] + swelling, ends[:, 1] + swelling
        with np.errstate(divide="ignore", invalid="ignore"):
            crossing, early = start / (start - stop), (swelling / (start - stop)).clip(-1, 1)
        enter = np.where(start < 0, np.where(stop < 0, 1, crossing), 0).max(axis=1)
        # A test function may jump at a facet, so a piece ends at the true facet and not at the enlarged one. The
        # exception is a segment that runs almost along the facet, where the crossing is badly conditioned.
        leave = np.where(stop < 0, np.where(start < 0, 0, crossing - early * (early < 1e-8)), 1).min(axis=1)
        inside = leave > enter
        batches.append((real[which[inside]], near[inside], enter[inside], leave[inside]))
    items, owners, enter, leave = map(np.concatenate, zip(*batches, strict=True))

    everyone = cells.comm.allgather((items, enter, leave))
    first = sum(len(part[0]) for part in everyone[: cells.comm.rank])
    all_items, all_enter, all_leave = map(np.concatenate, zip(*everyone, strict=True))
    all_enter = _remove_overlaps(all_items, all_enter, all_leave)
    covered = sum_by(all_items, (all_leave - all_enter).clip(min=0), len(segments))
    short = np.flatnonzero((1 - covered) * lengths > SLACK * lengths + 16 * cells.rounding)

    enter = all_enter[first : first + len(items)]
    kept = leave > enter
    return (
        items[kept],
        owners[kept],
        np.column_stack([enter, leave])[kept],
        *_gaps(short, all_items, all_enter, all_leave),
    )


def _gaps(short: np.ndarray, items: np.ndarray, enter: np.ndarray, leave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the segments listed in ``short``, give the parts of [0, 1] that no range (enter, leave) covers."""
    kept = np.isin(items, short) & (leave > enter)
    items = np.append(short, items[kept])
    starts, stops = np.append(0.0 * short, leave[kept]), np.append(1.0 + 0 * short, enter[kept])
    by_start, by_stop = np.lexsort((starts, items)), np.lexsort((stops, items))
    gaps = np.column_stack([starts[by_start], stops[by_stop]])
    real = gaps[:, 1] > gaps[:, 0]
    return items[by_start][real], gaps[real]


def normals_of(tangents: np.ndarray) -> np.ndarray:
    """Give unit vectors ``[segment, normal, i]`` that are perpendicular to unit tangents. In 1D there are none."""
    if tangents.shape[1] == 1:
        return np.empty((len(tangents), 0, 1))
    if tangents.shape[1] == 2:
        return (tangents[:, ::-1] * [1, -1])[:, None]
    first = np.cross(tangents, np.eye(3)[np.abs(tangents).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(tangents, first)], axis=1)


def _remove_overlaps(items: np.ndarray, enter: np.ndarray, leave: np.ndarray) -> np.ndarray:
    """Give new starts for the ranges of each segment, so that none begins before an earlier one has ended."""
    by_start, by_end = np.lexsort((enter, items)), np.lexsort((leave, items))
    place = np.empty_like(by_end)
    place[by_end] = np.arange(len(by_end))
    # The sort is by item first, so a single running maximum finds the furthest end so far within every item.
    furthest = by_end[np.maximum.accumulate(place[by_start])][:-1]
    later = by_start[1:]
    trimmed = enter.copy()
    trimmed[later] = np.maximum(enter[later], np.where(items[furthest] == items[later], leave[furthest], 0))
    return trimmed


def cut_triangles(cells: Tiling, triangles: np.ndarray) -> Exact:
    """Cut triangles (n, 3, 3): slice the tetrahedra by each triangle's plane, and trim the slices to its sides."""
    areas, longest = measures(triangles), edge_lengths(triangles).max(axis=1)
    real = np.flatnonzero(areas > 4 * cells.rounding * longest)
    flat, altitudes = triangles[real], 2 * areas[real] / longest[real]
    normals = np.cross(flat[:, 1] - flat[:, 0], flat[:, 2] - flat[:, 0]) / (2 * areas[real, None])
    inward = np.cross(normals[:, None], np.roll(flat, -1, axis=1) - flat)
    batches = []
    for which, near in cells.tree.candidates(flat, 16 * cells.rounding, normals[:, None]):
        offsets = cells.corners(near) - flat[which, :1]
        levels = (offsets * normals[which, None]).sum(axis=2)
        # Whether a vertex counts as in the plane depends on the vertex alone, so the slices of its cells fit together.
        uncertainty = 4 * cells.rounding * (1 + np.linalg.norm(offsets, axis=2) / altitudes[which, None])
        levels[np.abs(levels) <= uncertainty] = 0
        pairs, corners = slice_tetrahedra(levels, cells.exterior[near])
        for side in range(3):
            from_side = offsets - (flat[which, side] - flat[which, 0])[:, None]
            depths = (from_side * inward[which, side, None]).sum(axis=2)
            kept, corners = _trim(corners, np.einsum("nkv,nv->nk", corners, depths[pairs]))
            pairs = pairs[kept]
        sizes = measures(corners @ offsets[pairs])
        pairs, corners, sizes = pairs[sizes > 0], corners[sizes > 0], sizes[sizes > 0]
        batches.append((real[which[pairs]], near[pairs], corners, sizes))
    items, owners, corners, sizes = map(np.concatenate, zip(*batches, strict=True))
    missing = areas - reduce(cells.comm, sum_by(items, sizes, len(triangles)))
    noise = 10 * SLACK * areas + 64 * cells.rounding * longest
    return items, owners, corners, sizes, np.where(missing > noise, missing, 0)


def _crossing(corners: np.ndarray, levels: np.ndarray, a: int, b: int) -> np.ndarray:
    """Find where a linear function, with the values ``levels`` at the corners, is zero on the edge from a to b."""
    along = (levels[:, a] / (levels[:, a] - levels[:, b]))[:, None]
    return (1 - along) * corners[:, a] + along * corners[:, b]


def _triangles(
    corners: np.ndarray, levels: np.ndarray, table: dict[int, list[list[tuple[int, int]]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Cut simplices at the zero of a linear function by a table of cases, as marching tetrahedra does.

    The corners of each simplex are sorted by their ``levels``. For each number of negative corners, the table lists the
    triangles to make. A vertex (a, b) is the zero on the edge from corner a to corner b, and (a, a) is corner a.

    Returns
    -------
    parents, triangles
        For each new triangle, the index of its simplex and its corners.
    """
    order = levels.argsort(axis=1)
    levels, corners = np.take_along_axis(levels, order, 1), np.take_along_axis(corners, order[:, :, None], 1)
    below = (levels < 0).sum(axis=1)
    parents, made = [], []
    for count, shapes in table.items():
        rows = np.flatnonzero(below == count)
        points, values = corners[rows], levels[rows]
        for shape in shapes:
            parents.append(rows)
            made.append(np.stack([points[:, a] if a == b else _crossing(points, values, a, b) for a, b in shape], 1))
    return np.concatenate(parents), np.concatenate(made)


def slice_tetrahedra(levels: np.ndarray, exterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate the zero set of a linear function on each tetrahedron.

    ``levels`` holds the function's values at the vertices, and ``exterior`` flags the boundary facets opposite them.
    The result is, for each triangle, the index of its tetrahedron and its barycentric corners.
    """
    # A facet that lies in the plane is given to the cell on the negative side. On the boundary there may be no such
    # cell, and the cell on the positive side then takes it.
    alone = ((levels == 0).sum(axis=1) == 3) & (exterior & (levels > 0)).any(axis=1)
    table = {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    }
    return _triangles(np.broadcast_to(np.eye(4), (len(levels), 4, 4)), np.where(alone[:, None], -levels, levels), table)


def _trim(corners: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the part of each triangle where a linear function is not negative."""
    table = {
        0: [[(0, 0), (1, 1), (2, 2)]],
        1: [[(0, 1), (1, 1), (2, 2)], [(0, 1), (2, 2), (0, 2)]],
        2: [[(0, 2), (1, 2), (2, 2)]],
    }
    return _triangles(corners, depths, table)
