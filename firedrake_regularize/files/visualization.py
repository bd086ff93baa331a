"""VTK and STL files. VTK's own readers serve the first, since meshio does not read polygonal data."""

import re
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .access import decode, reading
from .grid import Grid, Simplices


def read_stl(path: Path) -> Grid:
    """Read a binary or text STL file. VTK would round the latter to single precision."""
    import meshio

    content = path.read_bytes()
    binary = len(content) >= 84 and len(content) == 84 + 50 * struct.unpack_from("<I", content, 80)[0]
    if not binary:
        text = re.sub(r"[^\S\n]+", " ", decode(content).lower())
        lines = [line for line in map(str.strip, text.split("\n")) if line]
        if not lines or not lines[0].startswith("solid") or not lines[-1].startswith("endsolid"):
            raise ValueError(f"{path}: this is not an STL file, or it is cut short.")
        # meshio skips the first line and, before that, looks for a binary header of 84 bytes.
        content = "\n".join(["solid".ljust(84), *lines[1:]]).encode()
    with reading(path, "STL file"), _copy(content) as copy, np.errstate(over="ignore"):
        mesh = meshio.stl.read(copy)
    simplices = {2: Simplices(mesh.cells[0].data)} if len(mesh.points) else {}
    return Grid(path, np.asarray(mesh.points, dtype=float).reshape(-1, 3), {}, simplices)


def read_vtk(path: Path) -> Grid:
    """Read a legacy or XML VTK file, splitting polylines and polygons into simplices."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter

    with reading(path, "VTK file"), _raising_vtk_errors():
        dataset = _dataset(path)
    if dataset.GetNumberOfPoints() == 0:
        raise ValueError(f"{path}: the file has no points.")
    vertices = vtk_to_numpy(dataset.GetPoints().GetData()).astype(float)
    # VTK trusts the vertex numbers, so they are checked before any filter follows them.
    polygonal = dataset.IsA("vtkPolyData")
    kinds = ("Verts", "Lines", "Polys", "Strips") if polygonal else ("Cells",)
    stored = [getattr(dataset, f"Get{kind}")() for kind in kinds]
    corners = [vtk_to_numpy(cells.GetConnectivityArray()) for cells in stored if cells and cells.GetNumberOfCells()]
    grid = Grid(path, vertices, _scalars(dataset.GetPointData()), dict(enumerate(map(Simplices, corners))))
    grid.simplices = {}
    if not corners:
        return grid
    with reading(path, "VTK file"), _raising_vtk_errors():
        splitter = vtkDataSetTriangleFilter()
        splitter.SetInputData(dataset)
        splitter.Update()
    split = splitter.GetOutput()
    offsets = vtk_to_numpy(split.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(split.GetCells().GetConnectivityArray())
    data = _scalars(split.GetCellData())
    for size in np.unique(np.diff(offsets)).tolist():
        chosen = np.flatnonzero(np.diff(offsets) == size)
        cells = connectivity[offsets[chosen, None] + np.arange(size)]
        grid.simplices[size - 1] = Simplices(cells, {name: values[chosen] for name, values in data.items()})
    return grid


def _dataset(path: Path) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

    content = path.read_bytes()
    reader: Any
    if path.suffix.lower() == ".vtk":
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        if not re.search(rb"(?i)[\r\n]BINARY\s", content[:1024]):
            # Map coordinates need all the digits of the text, even where it is declared as float.
            content = re.sub(r"(?im)^(\s*POINTS\s+\d+\s+)float", r"\1double", decode(content) + "\n").encode()
    else:
        reader = vtkXMLPolyDataReader() if path.suffix.lower() == ".vtp" else vtkXMLUnstructuredGridReader()
        if b"<AppendedData" not in content:
            content = re.sub(r"^<\?xml[^>]*>", "", decode(content)).encode()
    with _copy(content) as copy:
        reader.SetFileName(str(copy))
        reader.Update()
    dataset = reader.GetOutput()
    if dataset is None or not (dataset.IsA("vtkPolyData") or dataset.IsA("vtkUnstructuredGrid")):
        raise ValueError("it holds neither polygonal data nor an unstructured grid")
    return dataset


def _scalars(attributes: Any) -> dict[str, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = (attributes.GetArray(index) for index in range(attributes.GetNumberOfArrays()))
    return {
        str(array.GetName()): vtk_to_numpy(array).astype(float)
        for array in arrays
        if array is not None and array.GetNumberOfComponents() == 1 and not str(array.GetName()).startswith("vtk")
    }


@contextmanager
def _copy(content: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        path.write_bytes(content)
        yield path


@contextmanager
def _raising_vtk_errors() -> Iterator[None]:
    """Raise VTK's first complaint. It would print it, and go on with whatever it had read."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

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
