"""Make a Firedrake mesh of a Gmsh file.

PETSc's own reader is not used: it drops the names, flattens a curved surface without a word, repeats
the cells that version 2 lists twice, and leaves the other ranks waiting when the file is broken.
"""

import math
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from ..meshes.labels import CELL_LABEL, FACET_LABEL, set_names
from ..parallel import on_root
from .access import MAX_MESH_CELLS
from .formats.gmsh import read_gmsh
from .grid import CELL_NAMES, Grid, Simplices


def gmsh_mesh(path: Path, comm: MPI.Comm) -> fd.MeshGeometry:
    """Read a Gmsh file on rank 0 and distribute it, with its physical groups as ids and names."""
    vertices, cells, facets = on_root(comm, lambda: _domain(read_gmsh(path))) or _nothing()
    dimension, boundaries, subdomains = comm.bcast((vertices.shape[1], facets.names, cells.names))
    plex = plex_from_cell_list(dimension, cells.cells, vertices, comm)
    for label in (CELL_LABEL, FACET_LABEL):
        plex.createLabel(label)
    on_root(comm, lambda: _label(path, plex, cells, facets))
    mesh = fd.Mesh(plex, comm=comm)
    set_names(mesh, boundaries=boundaries, subdomains=subdomains)
    return mesh


def _nothing() -> tuple[np.ndarray, Simplices, Simplices]:
    return np.zeros((0, 0)), Simplices(np.zeros((0, 0), dtype=int)), Simplices(np.zeros((0, 0), dtype=int))


def _domain(grid: Grid) -> tuple[np.ndarray, Simplices, Simplices]:
    """Give the vertices in use, the cells and the marked facets."""
    dimension = max(grid.simplices, default=0)
    if dimension == 0:
        raise ValueError(f"{grid.path}: the file has no lines, triangles or tetrahedra.")
    cells = grid.simplices[dimension]
    facets = grid.simplices.get(dimension - 1, Simplices(np.zeros((0, dimension), dtype=int)))
    if len(cells.cells) > MAX_MESH_CELLS:
        raise ValueError(f"{grid.path}: the mesh has more than the limit of {MAX_MESH_CELLS:,} cells.")
    # Nodes that no cell uses, such as the centres of arcs, would be unknowns without an equation.
    used = np.unique(cells.cells)
    numbers = np.full(len(grid.vertices), -1)
    numbers[used] = np.arange(len(used))
    cells.cells, facets.cells, vertices = numbers[cells.cells], numbers[facets.cells], grid.vertices[used]
    extent = np.ptp(vertices, axis=0)
    if np.any(extent[dimension:] > 1e-10 * extent.max()):
        raise ValueError(
            f"{grid.path}: the file's largest cells are {CELL_NAMES[dimension]}, and they do not lie "
            f"{'along the x axis' if dimension == 1 else 'in a plane of constant z'}. Gmsh saves only cells "
            f"that are in a physical group: does the {'surface' if dimension == 1 else 'volume'} have one?"
        )
    vertices = np.ascontiguousarray(vertices[:, :dimension])
    edges = vertices[cells.cells[:, 1:]] - vertices[cells.cells[:, :1]]
    flat = (
        np.abs(np.linalg.det(edges)) / math.factorial(dimension) <= 1e-15 * np.abs(edges).max(axis=(1, 2)) ** dimension
    )
    for index in np.flatnonzero(flat)[:1]:
        raise ValueError(f"{grid.path}: the cell at {vertices[cells.cells[index, 0]].tolist()} is flat.")
    return vertices, cells, facets


def _label(path: Path, plex: fd.PETSc.DMPlex, cells: Simplices, facets: Simplices) -> None:
    for group, members in cells.groups.items():
        for cell in members.tolist():
            plex.setLabelValue(CELL_LABEL, cell, group)
    first_vertex, _ = plex.getDepthStratum(0)
    facet_numbers = range(*plex.getHeightStratum(1))
    for group, members in facets.groups.items():
        for corners in (facets.cells[members] + first_vertex).tolist():
            found = corners if len(corners) == 1 or min(corners) < first_vertex else plex.getFullJoin(corners)
            if len(found) != 1 or int(found[0]) not in facet_numbers:
                raise ValueError(
                    f"{path}: the physical group {group} is not made of sides of the mesh's cells. "
                    "Embed it in the mesh, or save it in a file of its own."
                )
            plex.setLabelValue(FACET_LABEL, found[0], group)
