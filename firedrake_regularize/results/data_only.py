"""Firedrake checkpoints, read without running anything that they contain."""

import ast
import io
import pickle
from typing import Any, NoReturn

import finat.ufl
import firedrake as fd
import ufl

_ELEMENTS = {"Cell": ufl.Cell, "TensorProductCell": ufl.TensorProductCell} | {
    name: getattr(finat.ufl, name)
    for name in (
        "BrokenElement",
        "EnrichedElement",
        "FiniteElement",
        "MixedElement",
        "NodalEnrichedElement",
        "RestrictedElement",
        "TensorElement",
        "TensorProductElement",
        "VectorElement",
    )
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
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return tuple(map(_build, items))
        case ast.Dict():
            return ast.literal_eval(node)
    raise ValueError(f"{ast.unparse(node)[:60]!r} does not describe a finite element that is read here")
