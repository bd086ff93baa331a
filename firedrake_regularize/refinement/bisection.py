"""Refinement by bisection, with Netgen or with PETSc."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import netgen.meshing
import numpy as np
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP
from firedrake.petsc import PETSc

from ..cells.cells import cells_of
from ..cells.nodes import cell_function
from ..meshes.arrays import MeshArrays, Simplices, gather, gather_rows
from ..meshes.geometry import copy_coordinates_to_plex
from ..parallel import on_root
from .successor import successor, successor_from_arrays


@dataclass(frozen=True)
class NetgenRefiner:
    """Netgen's bisection, on any mesh. Under MPI it runs on rank 0, and the result is distributed anew."""

    def __call__(self, mesh: fd.MeshGeometry, marks: fd.Function) -> fd.MeshGeometry:
        arrays, levels = gather(cells_of(mesh)), gather_rows(mesh.comm, marks.dat.data_ro)
        return successor_from_arrays(mesh, on_root(mesh.comm, lambda: bisect(arrays, levels)) or arrays)


@dataclass(frozen=True)
class PlexRefiner:
    """PETSc's bisection, which stays distributed, for meshes too large for one rank. It is slow in 3D."""

    def __call__(self, mesh: fd.MeshGeometry, marks: fd.Function) -> fd.MeshGeometry:
        # A twin has the present coordinates, and spares the caller's DMPlex from being marked.
        plex = _bare_clone(mesh)
        copy_coordinates_to_plex(mesh, plex)
        twin = fd.Mesh(plex, comm=mesh.comm, reorder=False, distribution_parameters=DISTRIBUTION_PARAMETERS_NOOP)
        levels = np.zeros(plex.getChart()[1])
        levels[mesh.cell_closure[: mesh.cell_set.size, -1]] = marks.dat.data_ro
        twin_marks = cell_function(twin, levels[twin.cell_closure[: twin.cell_set.size, -1]], "marks")
        return successor(mesh, _bare_clone(twin.refine_marked_elements(twin_marks)))


def _bare_clone(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    """Copy a mesh's DMPlex without the labels that describe its distribution."""
    plex = mesh.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(label)
    return plex


def bisect(arrays: MeshArrays, levels: np.ndarray) -> MeshArrays:
    """Halve the size of each cell as many times as its level says, keeping the mesh conforming."""
    while (levels > 0).any():
        arrays, parents = (_halve_intervals if arrays.points.shape[1] == 1 else _bisect_once)(arrays, levels > 0)
        levels = levels[parents] - 1
    return arrays


def _halve_intervals(arrays: MeshArrays, marked: np.ndarray) -> tuple[MeshArrays, np.ndarray]:
    """Refine in 1D, where Netgen has no local refinement."""
    old, split = arrays.cells.vertices, np.flatnonzero(marked)
    middles = len(arrays.points) + np.arange(len(split))
    vertices = np.vstack([old, np.column_stack([middles, old[split, 1]])])
    vertices[split, 1] = middles
    parents = np.append(np.arange(len(old)), split)
    cells = Simplices(vertices, arrays.cells.kinds[parents], arrays.cells.ids)
    return MeshArrays(np.vstack([arrays.points, arrays.points[old[split]].mean(axis=1)]), cells, arrays.facets), parents


def _bisect_once(arrays: MeshArrays, marked: np.ndarray) -> tuple[MeshArrays, np.ndarray]:
    points, dim = arrays.points, arrays.points.shape[1]
    mesh = netgen.meshing.Mesh(dim=dim)
    # Netgen splits the longest edges first. It chooses them on slightly sheared coordinates, so that
    # ties do not depend on the numbering, the units or rounding, and then refines the true ones.
    shear = np.eye(dim) + 1e-4 * np.sin(np.arange(1, dim * dim + 1) ** 2).reshape(dim, dim)
    mesh.AddPoints((points - points.min(axis=0)) / np.ptp(points, axis=0).max() @ shear)
    for kind in range(max(len(arrays.facets.ids), 1) if dim == 3 else 1):
        mesh.Add(netgen.meshing.FaceDescriptor(bc=kind + 1, surfnr=kind + 1, domin=1))
    mesh.AddElements(dim=dim, index=1, data=np.ascontiguousarray(arrays.cells.vertices, dtype=np.int32), base=0)
    for kind in range(len(arrays.facets.ids)):
        if dim == 2:
            mesh.Add(netgen.meshing.EdgeDescriptor())
        data = np.ascontiguousarray(arrays.facets.vertices[arrays.facets.kinds == kind], dtype=np.int32)
        mesh.AddElements(dim=dim - 1, index=kind + 1, data=data, base=0)

    def elements(of_dim: int) -> Any:
        return getattr(mesh, f"Elements{of_dim}D")().NumPy()

    for flags in (False, marked):
        if dim == 3:
            elements(2)["refine"] = False
        elements(dim)["refine"] = flags
        mesh.Refine(adaptive=True)
        if flags is False:
            mesh.Coordinates()[:] = points

    made_from = np.array(mesh.parentelements.NumPy() if dim == 3 else mesh.parentsurfaceelements.NumPy())
    parents = made_from.view(np.int32).astype(int)
    parents[: len(marked)] = np.arange(len(marked))
    while (parents >= len(marked)).any():
        parents = parents[parents]
    cells = Simplices(elements(dim)["nodes"][:, : dim + 1] - 1, arrays.cells.kinds[parents], arrays.cells.ids)
    facets = Simplices(elements(dim - 1)["nodes"][:, :dim] - 1, elements(dim - 1)["index"] - 1, arrays.facets.ids)
    return MeshArrays(mesh.Coordinates().copy(), cells, facets), parents
