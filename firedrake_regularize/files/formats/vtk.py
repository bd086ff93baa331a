"""VTK files, through VTK's own readers, since meshio does not read polygonal data."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..access import decode, reading, temporary_copy
from ..grid import Grid, Simplices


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
    with temporary_copy(content) as copy:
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
