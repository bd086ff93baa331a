"""Making Mmg keep labelled facets inside a subdomain, such as a river or a fault.

Mmg keeps an interior facet only between cells of different references, and PETSc does not offer its option for
open boundaries. So the cells on the two sides of such facets are made different kinds with the same ids.
"""

from dataclasses import replace

import numpy as np

from ...cells.search import kd_tree
from ...meshes.arrays import MeshArrays, Simplices
from .features import Feature


def with_sides_apart(arrays: MeshArrays) -> MeshArrays:
    """Divide the kinds of cells, so that no labelled facet has the same kind on both sides."""
    cells = arrays.cells
    facets, neighbours, labelled = _interior_facets(arrays)
    barriers = labelled & (cells.kinds[neighbours[:, 0]] == cells.kinds[neighbours[:, 1]])
    if not barriers.any():
        return arrays
    # Where a line ends, the seam between its sides must go on. It is shortest if it goes straight on,
    # so cells that face their nearest barrier from the same direction are joined first.
    walls, centres = Feature(arrays.points[facets[barriers]]), arrays.points[cells.vertices].mean(axis=1)
    nearest = kd_tree(walls.centres).query(centres)[1]
    away = centres - walls.centres[nearest]
    away -= np.einsum("nij,nj->ni", walls.along[nearest], away)
    away /= np.linalg.norm(away, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    joints = neighbours[~barriers]
    order = np.argsort(-np.einsum("ni,ni->n", away[joints[:, 0]], away[joints[:, 1]]), kind="stable")
    return _divided(arrays, _join(len(centres), joints[order], neighbours[barriers]))


def with_corners_kept(arrays: MeshArrays) -> MeshArrays:
    """Set one cell apart at each corner of the labelled edges in 2D. Mmg rounds a blunt corner, but no junction."""
    edges, vertices = arrays.facets.vertices, arrays.cells.vertices
    tangents = arrays.points[edges[:, 1]] - arrays.points[edges[:, 0]]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    pulls = np.zeros_like(arrays.points)
    np.add.at(pulls, edges, np.stack([tangents, -tangents], axis=1))
    corners = (np.bincount(edges.ravel(), minlength=len(pulls)) == 2) & (np.linalg.norm(pulls, axis=1) > 1e-7)
    a_cell_at = np.empty(len(pulls), dtype=int)
    a_cell_at[vertices] = np.arange(len(vertices))[:, None]
    parts = np.full(len(vertices), -1)
    parts[a_cell_at[corners]] = a_cell_at[corners]
    return _divided(arrays, parts)


def _divided(arrays: MeshArrays, parts: np.ndarray) -> MeshArrays:
    cells = arrays.cells
    pairs, kinds = np.unique(np.column_stack([cells.kinds, parts]), axis=0, return_inverse=True)
    return replace(arrays, cells=Simplices(cells.vertices, kinds.ravel(), [cells.ids[kind] for kind in pairs[:, 0]]))


def _interior_facets(arrays: MeshArrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the vertices of the interior facets, their two cells, and whether they are labelled."""
    vertices = arrays.cells.vertices
    own = np.concatenate([np.delete(vertices, corner, axis=1) for corner in range(vertices.shape[1])])
    rows = np.sort(np.concatenate([own, arrays.facets.vertices]), axis=1)
    numbers = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(numbers[: len(own)], kind="stable")
    twins = np.flatnonzero(np.diff(numbers[order]) == 0)
    first, second = order[twins], order[twins + 1]
    return own[first], np.column_stack([first, second]) % len(vertices), np.isin(numbers[first], numbers[len(own) :])


def _join(count: int, joints: np.ndarray, barriers: np.ndarray) -> np.ndarray:
    """Join pairs of cells into regions, in turn, unless a region would lie on both sides of a barrier."""
    parents = list(range(count))
    touched: dict[int, set[int]] = {}
    for barrier, pair in enumerate(barriers.tolist()):
        for cell in pair:
            touched.setdefault(cell, set()).add(barrier)

    def region(cell: int) -> int:
        while parents[cell] != cell:
            parents[cell] = parents[parents[cell]]
            cell = parents[cell]
        return cell

    for pair in joints.tolist():
        lesser, greater = sorted(map(region, pair), key=lambda root: len(touched.get(root, ())))
        if lesser != greater and touched.get(greater, set()).isdisjoint(touched.get(lesser, ())):
            parents[lesser] = greater
            if lesser in touched:
                touched[greater] |= touched.pop(lesser)
    return np.array([region(cell) for cell in range(count)])
