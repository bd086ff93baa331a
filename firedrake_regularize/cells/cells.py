"""The geometry of the cells that this rank owns."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.utils import complex_mode
from mpi4py import MPI

from ..parallel import anywhere, reduce
from .search import BoxTree
from .simplices import barycentric, edge_lengths, invert


def check_supported(mesh: fd.MeshGeometry) -> None:
    """Raise `ValueError` unless the mesh consists of straight simplices that fill their space."""
    if not isinstance(mesh, fd.MeshGeometry):
        hint = " Wrap a Netgen mesh as Mesh(netgen_mesh)." if hasattr(mesh, "Elements2D") else ""
        raise ValueError(f"Expected a Firedrake mesh, not {type(mesh).__name__}.{hint}")
    if complex_mode:
        raise ValueError("Firedrake's complex mode is not supported; use a real build.")
    if mesh.extruded:
        raise ValueError("Extruded meshes are not supported; use triangles or tetrahedra.")
    if not mesh.ufl_cell().is_simplex:
        raise ValueError("Meshes of quadrilateral or hexahedral cells are not supported; use triangles or tetrahedra.")
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise ValueError(
            f"Manifold meshes are not supported: this one has cells of dimension "
            f"{mesh.topological_dimension} in a space of dimension {mesh.geometric_dimension}."
        )
    coordinates = mesh.coordinates.function_space()
    if coordinates.ufl_element().embedded_superdegree > 1:
        raise ValueError(
            "Meshes with curved (higher-order) coordinates are not supported. Pass the straight-sided "
            "mesh: refinement follows its Netgen geometry."
        )
    if coordinates.finat_element.is_dg():
        raise ValueError("Periodic meshes, and others with discontinuous coordinates, are not supported.")


class Cells:
    """The owned cells of a mesh, in Firedrake's order. Get one from `cells_of`.

    Attributes
    ----------
    points
        The vertices' coordinates, halo included.
    vertices
        For each cell, its rows of ``points``, in the order of the reference cell.
    inverse_jacobians
        ``[cell, k, i]`` is the derivative of reference coordinate k in direction i.
    extent
        The diagonal of the whole mesh's bounding box.
    rounding
        The distance below which two points cannot be told apart.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.dim: int = mesh.geometric_dimension
        self.points: np.ndarray = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, self.dim).copy()
        self.vertices: np.ndarray = mesh.coordinates.cell_node_map().values
        self.inverse_jacobians, self.volumes = invert(self.corners())
        if anywhere(self.comm, ~(self.volumes > 0)):
            raise ValueError("The mesh has cells of zero volume, or coordinates that are not finite.")
        self.lower = reduce(self.comm, self.points.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper = reduce(self.comm, self.points.max(axis=0, initial=-np.inf), MPI.MAX)
        self.extent = float(np.linalg.norm(self.upper - self.lower))
        self.rounding = float(4 * np.finfo(float).eps * np.abs([self.lower, self.upper]).max())

    def __len__(self) -> int:
        return len(self.vertices)

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give the coordinates of some cells' vertices, with shape (n, d + 1, d)."""
        return self.points.take(self.vertices[cells], axis=0)

    def barycentric(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Express points (n, m, d) in the barycentric coordinates of n cells."""
        return barycentric(points, self.points[self.vertices[cells, 0]], self.inverse_jacobians[cells])

    def heights(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give the distance from each vertex of some cells to the facet opposite."""
        inverse = self.inverse_jacobians[cells]
        slopes = np.concatenate([inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        return 1 / np.sqrt(np.einsum("eki,eki->ek", slopes, slopes))

    @cached_property
    def diameters(self) -> np.ndarray:
        """The longest edge of each cell."""
        return edge_lengths(self.corners()).max(axis=1)

    @cached_property
    def facets(self) -> np.ndarray:
        """The DMPlex point of the facet opposite each vertex of each cell."""
        facets = self.mesh.cell_closure[: len(self), -self.dim - 2 : -1]
        # The reference interval numbers a facet by the vertex on it, other simplices by the one off it.
        return facets[:, ::-1] if self.dim == 1 else facets

    @cached_property
    def exterior(self) -> np.ndarray:
        """Whether the facet opposite each vertex of each cell is on the boundary."""
        return np.isin(self.facets, stratum(self.mesh, "exterior_facets", 1))

    @cached_property
    def tree(self) -> BoxTree:
        """The search tree over the cells."""
        return BoxTree(self.points, self.vertices)


def notes(mesh: fd.MeshGeometry) -> dict[str, Any]:
    """Give the place where the package keeps what it knows of a mesh, for as long as the mesh lives."""
    return mesh.geometric_shared_data_cache["firedrake_regularize"]


def cells_of(mesh: fd.MeshGeometry) -> Cells:
    """Check a mesh and give its `Cells`, which are kept until its coordinates change. Collective."""
    check_supported(mesh)
    cache = notes(mesh)
    current = mesh.coordinates.dat.data_ro_with_halos.ravel()
    if anywhere(mesh.comm, "cells" not in cache or not np.array_equal(cache["cells"].points.ravel(), current)):
        cache["cells"] = Cells(mesh)
    return cache["cells"]


def stratum(mesh: fd.MeshGeometry, label: str, value: int) -> np.ndarray:
    """List this rank's DMPlex points that carry a value of a label."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label) or plex.getStratumSize(label, value) == 0:
        return np.empty(0, dtype=int)
    return plex.getStratumIS(label, value).indices.copy()
