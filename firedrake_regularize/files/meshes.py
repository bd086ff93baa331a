"""Read a mesh from a file of any supported kind."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ..diagnostics import positive_number
from .access import MAX_MESH_BYTES, FilePath, checked_path

if TYPE_CHECKING:
    from firedrake import MeshGeometry
    from mpi4py.MPI import Comm

_GEOMETRIES = (".step", ".stp", ".brep")
_CHECKPOINTS = (".h5", ".hdf5")
_SUFFIXES = (".msh", ".vol", ".vol.gz", *_GEOMETRIES, *_CHECKPOINTS)


def check_mesh_file(path: FilePath, mesh_size: float | None) -> Path:
    """Check all that can be checked of a mesh file without loading Firedrake."""
    path = checked_path(path, MAX_MESH_BYTES)
    if not path.name.lower().endswith(_SUFFIXES):
        raise ValueError(f"{path}: a mesh is read from a file that ends in {', '.join(_SUFFIXES)}.")
    if path.suffix.lower() in _GEOMETRIES:
        if mesh_size is None:
            raise ValueError(f"{path}: this is a geometry, so meshing it needs a mesh size.")
        positive_number("The mesh size", mesh_size)
    elif mesh_size is not None:
        raise ValueError(f"{path}: this is a mesh already, and a mesh size applies only to a geometry.")
    return path


def read_mesh(
    path: FilePath, mesh_size: float | None = None, *, name: str | None = None, comm: Comm | None = None
) -> MeshGeometry:
    """Read a mesh, or mesh a geometry, keeping the ids and names of boundaries and subdomains. Collective.

    Parameters
    ----------
    path
        A Gmsh mesh of version 2 or 4 (``.msh``), a Netgen mesh (``.vol``, ``.vol.gz``), a geometry
        (``.step``, ``.stp``, ``.brep``) or a Firedrake checkpoint (``.h5``, ``.hdf5``).
    mesh_size
        The largest cell size, in the file's unit of length. It is required for a geometry, and only there.
    name
        Which mesh to take from a checkpoint that holds several.
    comm
        The communicator to distribute the mesh over. The default is ``COMM_WORLD``.

    Returns
    -------
    firedrake.MeshGeometry
        A mesh of intervals, triangles or tetrahedra.

    Raises
    ------
    ValueError
        If the file is missing, broken or too large, or holds another kind of mesh.
    """
    path = check_mesh_file(path, mesh_size)
    suffix = path.suffix.lower()
    if name is not None and suffix not in _CHECKPOINTS:
        raise ValueError(f"{path}: only a checkpoint has named meshes to choose from.")

    import firedrake as fd

    from ..parallel import on_root

    comm = fd.COMM_WORLD if comm is None else comm
    if suffix in _CHECKPOINTS:
        from .formats.checkpoint import checkpoint_mesh

        return checkpoint_mesh(path, name, comm)
    if suffix == ".msh":
        from .plex import gmsh_mesh

        return gmsh_mesh(path, comm)

    from netgen.meshing import Mesh

    from .formats.netgen_process import netgen_mesh

    found = on_root(comm, lambda: netgen_mesh(path, None if mesh_size is None else float(mesh_size)))
    dimension = comm.bcast(None if found is None else found.dim)
    return fd.Mesh(Mesh(dimension) if found is None else found, comm=comm)
