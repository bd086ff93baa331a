"""Firedrake checkpoints, read without running anything that they contain."""

import ast
import io
import pickle
from pathlib import Path
from typing import Any, NoReturn

import finat.ufl
import firedrake as fd
import h5py
import ufl
from mpi4py import MPI

from ..checkpoint import GROUP, _contents
from ..meshes.cells import cells_of
from ..meshes.labels import set_names
from ..parallel import on_root
from .access import listed, reading

_ELEMENTS = {"Cell": ufl.Cell} | {
    name: getattr(finat.ufl, name)
    for name in ("FiniteElement", "VectorElement", "TensorElement", "EnrichedElement", "BrokenElement")
}
_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


class _PlainUnpickler(pickle.Unpickler):
    """Loads dictionaries and strings, and no object that would need code to build."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ValueError(f"it holds the Python object {module}.{name}, which is not loaded")


class DataOnlyCheckpoint(fd.CheckpointFile):
    """A `CheckpointFile` for reading. Firedrake's own passes parts of the file to `pickle` and `eval`."""

    def _unpickle(self, obj: Any) -> Any:
        return _PlainUnpickler(io.BytesIO(obj.tobytes())).load()

    def _load_ufl_element(self, path: str, name: str) -> Any:
        if not self.has_attr(path, name + "_repr"):
            raise ValueError("it was written by an old Firedrake; load it and save it again")
        return _build(ast.parse(self.get_attr(path, name + "_repr"), mode="eval").body)

    def mesh_names(self) -> list[str]:
        """List the meshes in the file."""
        return sorted(self._get_mesh_name_topology_name_map())


def _build(node: ast.expr) -> Any:
    """Build a finite element from the syntax tree of its `repr`."""
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in _ELEMENTS:
            keywords = {str(keyword.arg): _build(keyword.value) for keyword in node.keywords}
            return _ELEMENTS[name](*map(_build, node.args), **keywords)
        case ast.Name(id=name) if name in _CELLS:
            return ufl.Cell(name)
        case ast.Constant(value=value):
            return value
        case ast.Tuple(elts=items):
            return tuple(map(_build, items))
    raise ValueError(f"{ast.unparse(node)[:60]!r} does not describe a finite element on simplices")


def checkpoint_mesh(path: Path, name: str | None, comm: MPI.Comm) -> fd.MeshGeometry:
    """Load the named mesh of a checkpoint, or else its only one, or the final one of a saved result."""
    saved = comm.bcast(on_root(comm, lambda: _saved_meshes(path)))
    with reading(path, "Firedrake checkpoint"), DataOnlyCheckpoint(str(path), "r", comm=comm) as checkpoint:
        found = checkpoint.mesh_names()
        if name is None and (saved or len(found) == 1):
            name = list(saved or found)[-1]
        mesh = checkpoint.load_mesh(name) if name in found else None
    if not found:
        raise ValueError(f"{path}: the checkpoint holds no mesh.")
    if mesh is None:
        raise ValueError(f"{path}: choose a mesh by its name. The checkpoint holds {listed(found)}.")
    try:
        cells_of(mesh)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    set_names(mesh, **saved.get(name, {}))
    return mesh


def _saved_meshes(path: Path) -> dict[str, Any]:
    """Give the names of each mesh's ids, if the file is a result that this package saved."""
    # h5py opens the file first because it fails with a short message, where PETSc prints pages.
    with reading(path, "Firedrake checkpoint"), h5py.File(path, "r") as file:
        if "dmplex_storage_version" not in file.attrs:
            raise ValueError("it is an HDF5 file that CheckpointFile did not write")
        ours = GROUP in file
    return _contents(path)["meshes"] if ours else {}
