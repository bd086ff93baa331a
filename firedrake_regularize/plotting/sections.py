"""Choosing what to draw of a mesh, and gathering it from the ranks."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..cells.cells import Cells, cells_of
from ..cells.nodes import cell_values
from ..cells.search import kd_tree
from ..meshes.arrays import gather_rows
from ..parallel import anywhere
from ..sources.loading.cutting import slice_tetrahedra

Plane = tuple[str, float]


def _strong_cells(function: fd.Function, fraction: float) -> np.ndarray:
    """Give all ranks the corners of the cells on which a function is within a fraction of its peak."""
    cells = cells_of(function.function_space().mesh())
    sizes = np.abs(values := cell_values(function)).max(axis=tuple(range(1, values.ndim)))
    strong = sizes >= fraction * max(cells.comm.allgather(sizes.max(initial=0)))
    return np.concatenate(cells.comm.allgather(cells.corners()[strong]))


def plane_through_peak(item: Any) -> Plane | None:
    """In 3D, choose the slice through the peak that is across the direction of the least spread."""
    function = getattr(getattr(item, "regularization", item), "function", item)
    cells = cells_of(function if isinstance(function, fd.MeshGeometry) else function.function_space().mesh())
    if cells.dim < 3:
        return None
    if not isinstance(function, fd.Function):
        return "z", float(cells.lower[2] + cells.upper[2]) / 2
    spread = np.ptp(_strong_cells(function, 0.1), axis=(0, 1))
    across = int((spread * [2, 1.5, 1]).argmin())
    return "xyz"[across], float(_strong_cells(function, 1)[0, :, across].mean())


def window_around(function: fd.Function, plane: Plane | None) -> Sequence[tuple[float, float]] | None:
    """Find the square that holds f_n, if it is small beside the domain."""
    cells, corners = cells_of(function.function_space().mesh()), _strong_cells(function, 1e-3)
    shown = [axis for axis in range(cells.dim) if not plane or "xyz"[axis] != plane[0]]
    lower, upper = corners.min(axis=(0, 1))[shown], corners.max(axis=(0, 1))[shown]
    radius = 0.6 * (upper - lower).max()
    return [(x - radius, x + radius) for x in (lower + upper) / 2] if radius < cells.extent / 8 else None


def section(cells: Cells, plane: Plane | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Give the segments or triangles to draw, as cells and barycentric corners, and the axes' names."""
    if cells.dim < 3 or plane is None:
        corners = np.broadcast_to(np.eye(cells.dim + 1), (len(cells), cells.dim + 1, cells.dim + 1))
        return np.arange(len(cells)), corners, "xy"[: cells.dim]
    if len(plane) != 2 or plane[0] not in ("x", "y", "z"):
        raise ValueError(f'plane must be an axis and a position, such as ("z", 0.5), not {plane!r}.')
    owners, corners = slice_tetrahedra(cells.corners()[..., "xyz".index(plane[0])] - plane[1], cells.exterior)
    if not anywhere(cells.comm, len(owners)):
        raise ValueError(f"The plane {plane[0]} = {plane[1]} misses the mesh.")
    return owners, corners, "xyz".replace(plane[0], "")


def on_facets(corners: np.ndarray, cells: Cells) -> np.ndarray:
    """Flag the edges of a slice's triangles that are not diagonals inside a tetrahedron."""
    return gather_rows(cells.comm, (corners + np.roll(corners, -1, axis=1) < 1e-12).any(axis=2))


def once(edges: np.ndarray) -> np.ndarray:
    """Drop the edges that repeat another, or nearly do, as where a slice passes just beside a plane of facets."""
    scaled = (edges - edges.min(axis=(0, 1))) / np.ptp(edges, axis=(0, 1))
    real = (scaled[:, 0] != scaled[:, 1]).any(axis=1)
    (x, y), middles = (scaled[real, 1] - scaled[real, 0]).T, scaled[real].mean(axis=1)
    lengths = np.hypot(x, y)
    keys = np.column_stack([middles, (x * x - y * y) / lengths, 2 * x * y / lengths])
    distances, others = kd_tree(keys).query(keys, k=8)
    alike = distances < np.minimum(0.03 * lengths, 3e-3)[:, None]
    return edges[real][~(alike & (others < np.arange(len(keys))[:, None])).any(axis=1)]


def subdivision(corners: int) -> np.ndarray:
    """Divide a segment or a triangle, so that linear shading follows a curved function."""
    if corners == 2:
        return np.array([[[1 - t, t] for t in (k / 8, (k + 1) / 8)] for k in range(8)])
    (a, b, c), (ab, bc, ca) = np.eye(3), (np.eye(3) + np.roll(np.eye(3), -1, axis=0)) / 2
    return np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])


def gather_points(cells: Cells, owners: np.ndarray, corners: np.ndarray, names: str) -> np.ndarray:
    return gather_rows(cells.comm, (corners @ cells.corners(owners))[..., ["xyz".index(name) for name in names]])
