"""VTK files, through VTK's own readers, since meshio does not read polygonal data."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList, vtkLogger, vtkOutputWindow, vtkPoints, vtkStringOutputWindow
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

from ..access import MAX_MESH_BYTES, check_unpacked, decode, reading, temporary_copy
from ..grid import CORNERS, Array, Block, Grid, components, warn_straightened
from ..tables.numerals import is_plain
from ..tables.vocabulary import usual_roles

_KIND = "VTK file"
_SHAPES = {
    model.VTK_TRIANGLE: "triangle",
    model.VTK_QUAD: "quad",
    model.VTK_TETRA: "tetra",
    model.VTK_PYRAMID: "pyramid",
    model.VTK_WEDGE: "wedge",
    model.VTK_HEXAHEDRON: "hexahedron",
}
_CHAINS = {model.VTK_VERTEX: "vertex", model.VTK_POLY_VERTEX: "vertex", model.VTK_TRIANGLE_STRIP: "triangle"}
_CHAINS |= {model.VTK_LINE: "line", model.VTK_POLY_LINE: "line"}
_BOXES = {model.VTK_PIXEL: ("quad", [0, 1, 3, 2]), model.VTK_VOXEL: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_BY_EDGES = {0: "line", 3: "triangle", 4: "quad", 6: "tetra", 8: "pyramid", 9: "wedge", 12: "hexahedron"}
# A copy of another piece's cell, one that finer cells replace, or one that is blanked.
_GHOSTS = model.vtkDataSetAttributes.DUPLICATECELL | model.vtkDataSetAttributes.REFINEDCELL
_GHOSTS |= model.vtkDataSetAttributes.HIDDENCELL


def read_vtk(path: Path) -> Grid:
    """Read a legacy or XML VTK file, without its ghost cells."""
    content = path.read_bytes()
    pieces = re.findall(rb"<Piece\s[^>]*>", content)
    declared = (int(count) for piece in pieces for count in re.findall(rb"NumberOf\w+=.\s*(\d+)", piece))
    check_unpacked(path, 24 * sum(declared), MAX_MESH_BYTES)
    try:
        with reading(path, _KIND), _raising_vtk_errors():
            dataset = _dataset(path, content)
    except ValueError as error:
        raise _bad_number(path, content) or error from error.__cause__
    if dataset.GetNumberOfPoints() == 0:
        raise ValueError(f"{path}: the file has no points.")
    vertices = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    with reading(path, _KIND), _raising_vtk_errors():
        stored = _stored_cells(dataset)
        arrays = _arrays(dataset.GetPointData(), len(vertices), on_vertices=True)
        arrays += _arrays(dataset.GetCellData(), dataset.GetNumberOfCells(), on_vertices=False)
    # VTK trusts the vertex numbers, so they are checked before it follows them.
    grid = Grid(path, vertices, [Block("", *cells) for _, *cells in stored], arrays, in_pieces=len(pieces) > 1)
    with reading(path, _KIND), _raising_vtk_errors():
        curved = [kind for kind, _, _ in stored if not model.vtkCellTypeUtilities.IsLinear(kind)]
        straighten = any(model.vtkCellTypeUtilities.GetDimension(kind) == 3 for kind in curved)
        grid.blocks = [_block(dataset, *cells, straighten) for cells in stored]
    if straighten:
        warn_straightened(path)
    ghosts = dataset.GetPointData().GetArray("vtkGhostType")
    if not dataset.GetNumberOfCells() and ghosts is not None:
        own = np.flatnonzero(vtk_to_numpy(ghosts) == 0)
        grid.blocks = [Block("vertex", own[:, None], own)]
    return grid


def _bad_number(path: Path, content: bytes) -> ValueError | None:
    """Find the line of a word among the numbers of a text file, which VTK's own complaint does not give."""
    if re.search(rb'(?i)[\r\n]BINARY\s|<AppendedData|format="binary"', content) or b"vtk" not in content[:500].lower():
        return None
    # The second line of a legacy file is its title.
    for number, line in enumerate(decode(content).split("\n")[2:], start=3):
        words = re.sub("<[^>]*>", " ", line).split()
        wrong = [word for word in words if not (is_plain(word) or word.lower().lstrip("-") in ("nan", "inf"))]
        if wrong and words[0][0] in "+-.0123456789":
            return ValueError(f"{path}, line {number}: {wrong[0][:40]!r} is not a number.")
    return None


def _stored_cells(dataset: Any) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Give the type, the nodes and the numbers of the cells, for each type and length."""
    if dataset.GetNumberOfCells() == 0:
        return []
    if dataset.IsA("vtkPolyData"):
        lists = [dataset.GetVerts(), dataset.GetLines(), dataset.GetPolys(), dataset.GetStrips()]
        kinds = [model.VTK_POLY_VERTEX, model.VTK_POLY_LINE, model.VTK_POLYGON, model.VTK_TRIANGLE_STRIP]
        types = np.repeat(kinds, [cells.GetNumberOfCells() for cells in lists])
    else:
        lists, types = (
            [dataset.GetCells()],
            np.array([dataset.GetCellType(i) for i in range(dataset.GetNumberOfCells())]),
        )
    lists = [cells for cells in lists if cells.GetNumberOfCells()]
    sizes = np.concatenate([np.diff(vtk_to_numpy(cells.GetOffsetsArray())) for cells in lists]).astype(int)
    nodes = np.concatenate([vtk_to_numpy(cells.GetConnectivityArray()) for cells in lists]).astype(int)
    starts, kept = np.cumsum(sizes) - sizes, (types != model.VTK_EMPTY_CELL) & (sizes != 0)
    for name, flags in (("vtkGhostType", _GHOSTS), ("vtkGhostLevels", 255), ("avtGhostZones", 255)):
        if (ghosts := dataset.GetCellData().GetArray(name)) is not None:
            kept &= vtk_to_numpy(ghosts).astype(int) & flags == 0
    found = []
    for kind in np.unique(types[kept]).tolist():
        for size in np.unique(sizes[kept & (types == kind)]):
            numbers = np.flatnonzero(kept & (types == kind) & (sizes == size))
            found.append((kind, nodes[starts[numbers, None] + np.arange(size)], numbers))
    return found


def _block(dataset: Any, kind: int, nodes: np.ndarray, numbers: np.ndarray, straighten: bool) -> Block:
    size = nodes.shape[1]
    if kind in _CHAINS and size >= CORNERS[_CHAINS[kind]]:
        links = np.lib.stride_tricks.sliding_window_view(nodes, CORNERS[_CHAINS[kind]], axis=1)
        return Block(_CHAINS[kind], links.reshape(-1, links.shape[2]), np.repeat(numbers, links.shape[1]))
    if kind in _BOXES:
        return Block(_BOXES[kind][0], nodes[:, _BOXES[kind][1]], numbers)
    if kind == model.VTK_POLYGON:
        return Block("triangle" if size == 3 else "polygon", nodes, numbers)
    if kind in (model.VTK_POLYHEDRON, model.VTK_PENTAGONAL_PRISM, model.VTK_HEXAGONAL_PRISM):
        return Block("tetra" if size == 4 else "polyhedron", nodes, numbers)
    if kind in _SHAPES and size == CORNERS[_SHAPES[kind]]:
        return Block(_SHAPES[kind], nodes, numbers)
    if model.vtkCellTypeUtilities.IsLinear(kind):
        raise ValueError(f"cell {numbers[0]} of type {kind} cannot have {size} points")
    cell = dataset.GetCell(numbers[0])
    if straighten:
        shape = _BY_EDGES[cell.GetNumberOfEdges()]
        return Block(shape, nodes[:, : CORNERS[shape]], numbers)
    # Curved lines and faces are followed through all their nodes.
    shape, found, ids = ("line", "triangle")[cell.GetCellDimension() - 1], [], vtkIdList()
    for number in numbers.tolist():
        dataset.GetCell(number).Triangulate(0, ids, vtkPoints())
        found.append(np.reshape([ids.GetId(i) for i in range(ids.GetNumberOfIds())], (-1, CORNERS[shape])))
    return Block(shape, np.concatenate(found), np.repeat(numbers, list(map(len, found))))


def _dataset(path: Path, content: bytes) -> Any:
    reader: Any
    if path.suffix.lower() == ".vtk":
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
        if not re.search(rb"(?i)[\r\n]BINARY\s", content[:1024]):
            # Map coordinates need all the digits of the text, even where it is declared as float.
            content = re.sub(r"(?im)^(\s*POINTS\s+\d+\s+)float", r"\1double", decode(content) + "\n").encode()
    else:
        reader = vtkXMLPolyDataReader() if path.suffix.lower() == ".vtp" else vtkXMLUnstructuredGridReader()
        if b"<AppendedData" not in content:
            text = re.sub(r"^<\?xml[^>]*>", "", decode(content))
            content = re.sub(r'(<Points>\s*<DataArray(?=[^>]*"ascii")[^>]*)"Float32"', r'\1"Float64"', text).encode()
    with temporary_copy(content) as copy:
        reader.SetFileName(str(copy))
        reader.Update()
    dataset = reader.GetOutput()
    if dataset is None or not (dataset.IsA("vtkPolyData") or dataset.IsA("vtkUnstructuredGrid")):
        raise ValueError("it holds neither polygonal data nor an unstructured grid")
    return dataset


def _arrays(attributes: Any, count: int, on_vertices: bool) -> list[Array]:
    found = []
    for index in range(attributes.GetNumberOfArrays()):
        name, stored = str(attributes.GetArrayName(index)), attributes.GetArray(index)
        if name.startswith(("vtk", "avt")):
            continue
        if stored is None:
            # Text is no weight, and is kept only so that a weight's name does not go unnoticed.
            found += [Array(name, {0: np.full(count, np.nan)}, on_vertices)] * (usual_roles([name]) == ["weight"])
            continue
        values = vtk_to_numpy(stored).reshape(-1, stored.GetNumberOfComponents())
        if len(values) != count:
            raise ValueError(f"the array {name!r} has {len(values)} values, and needs {count}")
        found += components(name, values, on_vertices)
    return found


@contextmanager
def _raising_vtk_errors() -> Iterator[None]:
    """Raise VTK's first complaint. It would print it, and go on with whatever it had read."""
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    if complaint := window.GetOutput():
        # The first line says where in VTK's source the complaint comes from.
        cause = complaint.strip().split("\n\n")[0].split("\n", 1)[-1]
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): | (for|in) file:? \S+", "", cause))
