"""Making the Firedrake mesh that a refiner returns, with the names, the halo and the geometry of its parent."""

import uuid
from dataclasses import replace
from typing import Any

import firedrake as fd
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, MeshTopology, make_mesh_from_mesh_topology
from firedrake.petsc import PETSc

from ..cells.cells import cells_of
from ..meshes.arrays import MeshArrays, Simplices, to_plex
from ..meshes.geometry import geometry_of, snap
from ..meshes.labels import inherit_labels
from ..parallel import on_root
from .balance import spread_evenly
from .part import MeshPart, part_from_arrays, reordered, with_halo
from .plex import Topology

#: Firedrake's default halo: one layer of cells across facets. A refined mesh gets it if its parent has no halo.
FACET_HALO = (fd.DistributedMeshOverlapType.FACET, 1)


def refined_mesh_from_parts(mesh: fd.MeshGeometry, part: MeshPart) -> fd.MeshGeometry:
    """Make the refinement of ``mesh`` in which each rank owns the cells of its ``part``. Collective."""
    halo = _halo_of(mesh)
    if mesh.comm.size > 1 and halo != FACET_HALO:
        return _from_plex(mesh, Topology(part).plex(), {"partition": False, "overlap_type": halo})
    # The usual halo and the numbering are made here, since PETSc would copy the whole DMPlex to add the one, and
    # Firedrake would walk through it again to find the other.
    topology = Topology(with_halo(part) if mesh.comm.size > 1 else part)
    plex = topology.plex()
    numbering = topology.numbering(plex)
    del topology  # This lowers the peak of memory.
    made = _from_plex(mesh, plex, DISTRIBUTION_PARAMETERS_NOOP, numbering)
    # Meshes that Firedrake derives from this one are to be distributed as usual.
    made._distribution_parameters.update(partition=True, overlap_type=halo)
    return made


def _halo_of(mesh: fd.MeshGeometry) -> tuple[fd.DistributedMeshOverlapType, int]:
    kind, depth = mesh._distribution_parameters["overlap_type"]
    return (kind, depth) if depth else FACET_HALO


def _from_plex(
    mesh: fd.MeshGeometry, plex: PETSc.DMPlex, distribution: dict[str, Any], numbering: PETSc.IS | None = None
) -> fd.MeshGeometry:
    """Make a mesh of a DMPlex, give it the names of its parent ``mesh``, and move it onto that one's geometry."""
    # The name must be unique, because a checkpoint tells meshes apart by name alone.
    name = mesh.comm.bcast(f"adapted_{uuid.uuid4().hex[:12]}")
    plex.setName(f"{name}_topology")
    # Firedrake's `Mesh` does the same, but cannot be given a numbering.
    topology = MeshTopology(plex, plex.getName(), True, distribution, perm_is=numbering, comm=mesh.comm)
    made = make_mesh_from_mesh_topology(topology, name, mesh.tolerance)
    inherit_labels(made, mesh)
    geometry = geometry_of(cells_of(mesh))
    if geometry is not None:
        snap(made, geometry)
    return made


def refined_mesh_from_arrays(mesh: fd.MeshGeometry, arrays: MeshArrays, renumber: bool = False) -> fd.MeshGeometry:
    """Make the refinement of ``mesh`` from arrays on rank 0, and distribute it. Collective.

    If ``mesh`` has a Netgen mesh and has not been moved, the result has one too. With ``renumber`` the mesh is made
    faster, but its vertices are numbered anew. That changes nothing for bisection, but would change Mmg's next mesh.
    """
    geometry = geometry_of(cells_of(mesh))
    matched = geometry if geometry is not None and geometry.unmoved else None
    if renumber and matched is None:
        return refined_mesh_from_parts(mesh, spread_evenly(part_from_arrays(arrays, mesh.comm)))
    if renumber:
        part, order = reordered(part_from_arrays(arrays, mesh.comm))
    else:
        order = arrays.cells.kinds.argsort(kind="stable")  # This is the order in which Netgen holds them.
    cells = Simplices(arrays.cells.vertices[order], arrays.cells.kinds[order], arrays.cells.ids)
    arrays = replace(arrays, cells=cells)
    if renumber and mesh.comm.size == 1:
        made = refined_mesh_from_parts(mesh, part)
    else:
        # Firedrake finds a rank's cells in a Netgen mesh only if it has distributed them itself, which is slower.
        plex = Topology(part).plex() if renumber else to_plex(arrays, mesh.comm)
        made = _from_plex(mesh, plex, {"overlap_type": _halo_of(mesh)})
    if matched is not None:
        made.netgen_mesh = on_root(mesh.comm, lambda: matched.matching_mesh(arrays)) or matched.netgen_mesh
        made.netgen_flags = {}
    return made
