"""Making the Firedrake mesh that follows another, with its names and its geometry."""

import uuid
from dataclasses import replace

import firedrake as fd
from firedrake.mesh import MeshTopology, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc

from ..cells.cells import cells_of, notes
from ..meshes.arrays import MeshArrays, Simplices, to_plex
from ..meshes.geometry import geometry_of, snap
from ..meshes.labels import names
from ..parallel import on_root
from .part import banded, part_from_arrays
from .plex import plex_of


def successor(
    mesh: fd.MeshGeometry, plex: PETSc.DMPlex, numbering: PETSc.IS | None = None, partition: bool = True
) -> fd.MeshGeometry:
    """Make a mesh from a DMPlex of the same domain as another, and pass on that mesh's names and geometry."""
    # A checkpoint tells meshes apart by name alone.
    name = mesh.comm.bcast(f"adapted_{uuid.uuid4().hex[:12]}")
    plex.setName(f"{name}_topology")
    overlap = mesh._distribution_parameters["overlap_type"]
    parameters = {"partition": partition} | ({"overlap_type": overlap} if overlap[1] else {})
    # `Mesh` does the same, but takes no numbering.
    topology = MeshTopology(plex, plex.getName(), True, parameters, perm_is=numbering, comm=mesh.comm)
    made = make_mesh_from_mesh_topology(topology, name, mesh.tolerance)
    notes(made)["names"] = names(mesh)
    geometry = geometry_of(cells_of(mesh))
    if geometry is not None:
        snap(made, geometry)
    return made


def successor_from_arrays(mesh: fd.MeshGeometry, arrays: MeshArrays, renumber: bool = False) -> fd.MeshGeometry:
    """Make the `successor` of a mesh from arrays on rank 0, with a Netgen mesh if the old one had one.

    ``renumber`` is faster, but changes what a remesher makes of the mesh next, unlike bisection.
    """
    if renumber:
        part, order = banded(part_from_arrays(arrays, mesh.comm))
    else:
        order = arrays.cells.kinds.argsort(kind="stable")  # the order in which Netgen holds them
    cells = Simplices(arrays.cells.vertices[order], arrays.cells.kinds[order], arrays.cells.ids)
    arrays = replace(arrays, cells=cells)
    made = successor(mesh, *plex_of(part)) if renumber else successor(mesh, to_plex(arrays, mesh.comm))
    geometry = geometry_of(cells_of(mesh))
    if geometry is not None and geometry.unmoved:
        made.netgen_mesh = on_root(mesh.comm, lambda: geometry.matching_mesh(arrays)) or geometry.netgen_mesh
        made.netgen_flags = {}
    return made
