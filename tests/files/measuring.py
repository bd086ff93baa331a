"""The sizes of what a reader gives, worked out from its coordinates."""

import math

import numpy as np

from firedrake_regularize.cells.cells import cells_of
from firedrake_regularize.meshes.arrays import gather


def measures(corners):
    """The lengths, areas or volumes of simplices."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1) / math.factorial(edges.shape[1])


def total(source):
    """A line or surface source applied to the function 1, to nine decimals."""
    corners = source.segments if hasattr(source, "segments") else source.triangles
    return round(source.density @ measures(corners), 9)


def sizes(mesh, decimals=9):
    """The size of a mesh, that of each of its subdomains, and that of each of its boundaries."""
    arrays, found = gather(cells_of(mesh)), []
    for part in (arrays.cells, arrays.facets):
        each = measures(arrays.points[part.vertices])
        found.append({i: round(each[part.having(i)].sum(), decimals) for i in sorted(set().union(*part.ids))})
    return round(measures(arrays.points[arrays.cells.vertices]).sum(), decimals), *found
