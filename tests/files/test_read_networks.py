"""Networks and surfaces from VTK, Gmsh and STL files."""

import meshio
import numpy as np
import pytest

import firedrake_regularize as fr

VERTICES = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0.5]])
LINES, TRIANGLES = np.array([[0, 1], [1, 2], [1, 3]]), np.array([[0, 1, 2], [0, 2, 3]])
FORMATS = [("vtk", "vtk"), ("vtk", "vtk42"), ("vtu", "vtu"), ("msh", "gmsh22"), ("msh", "gmsh")]
POLYDATA = """\
# vtk DataFile Version 3.0
a river and a pond
ASCII
DATASET POLYDATA
POINTS 4 float
5400000.125 0 0  5400001.125 0 0  5400001.125 2 0  5400000.125 2 0
LINES 1 4
3 0 1 2
POLYGONS 1 5
4 0 1 2 3
CELL_DATA 2
SCALARS flux double
LOOKUP_TABLE default
7 9
"""


def write(path, cells, file_format=None, binary=False, **data):
    meshio.Mesh(VERTICES, cells, **data).write(path, file_format, binary=binary)
    return path


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("suffix", "file_format"), FORMATS)
def test_line_and_triangle_cells(tmp_path, suffix, file_format, binary):
    path = tmp_path / f"cells.{suffix}"
    lines = fr.read_lines(write(path, {"line": LINES}, file_format, binary))
    surface = fr.read_surface(write(path, {"triangle": TRIANGLES}, file_format, binary))
    assert np.array_equal(lines.segments, VERTICES[LINES]) and lines.density.tolist() == [1, 1, 1]
    assert np.array_equal(surface.triangles, VERTICES[TRIANGLES]) and surface.density.tolist() == [1, 1]


@pytest.mark.parametrize("binary", [False, True])
def test_stl(tmp_path, binary):
    path = write(tmp_path / "fault.STL", {"triangle": TRIANGLES}, "stl", binary)
    assert np.array_equal(fr.read_surface(path).triangles, VERTICES[TRIANGLES])
    content = path.read_bytes()
    path.write_bytes(content[:-50] if binary else content[: content.rindex(b"facet normal")])
    with pytest.raises(ValueError, match="fault.STL: .* cut short"):
        fr.read_surface(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_polylines_and_polygons_keep_their_data_and_their_digits(tmp_path, encoding):
    path = tmp_path / "water.vtk"
    path.write_text(POLYDATA, encoding=encoding, newline="\r\n")
    with pytest.warns(fr.RegularizationWarning, match="all 2 lines are read"):
        lines = fr.read_lines(path)
    assert lines.segments[:, :, 0].tolist() == [[5400000.125, 5400001.125], [5400001.125] * 2]
    assert lines.density.tolist() == [7, 7]
    surface = fr.read_surface(path)
    sides = surface.triangles[:, 1:] - surface.triangles[:, :1]
    assert surface.density @ np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2 == 9 * 2


@pytest.mark.parametrize(("suffix", "file_format"), [("vtu", "vtu"), ("msh", "gmsh22")])
def test_arrays_follow_the_rules_of_columns(tmp_path, suffix, file_format):
    data = {"cell_data": {"leakage": [[1.0, 2.0, 3.0]]}, "point_data": {"radius": [2.0, 4.0, 6.0, 8.0]}}
    path = write(tmp_path / f"net.{suffix}", {"line": LINES}, file_format, True, **data)
    with pytest.raises(ValueError, match="'leakage' looks like the weight"):
        fr.read_lines(path)
    assert fr.read_lines(path, "weight=-leakage").density.tolist() == [-1, -2, -3]
    assert fr.read_lines(path, {"weight": "radius"}).density.tolist() == [3, 5, 6]


def test_vertex_cells_are_points(tmp_path):
    path = write(tmp_path / "wells.vtu", {"vertex": [[1], [3]]}, point_data={"rate": [1.0, 2.0, 3.0, 4.0]})
    source = fr.read_points(path)
    assert np.array_equal(source.points, VERTICES[[1, 3]]) and source.weights.tolist() == [2, 4]


def test_a_fracture_in_a_whole_mesh_is_chosen_by_its_group(tmp_path):
    tags = [[5, 6], [1]]
    path = write(
        tmp_path / "model.msh",
        {"triangle": TRIANGLES, "tetra": [[0, 1, 2, 3]]},
        "gmsh22",
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"top": [5, 2], "fault": [6, 2]},
    )
    with pytest.raises(ValueError, match="whole mesh.*'top', 'fault'"):
        fr.read_surface(path)
    for part in ("fault", 6):
        assert np.array_equal(fr.read_surface(path, part=part).triangles, VERTICES[TRIANGLES[1:]])
    with pytest.raises(ValueError, match="no physical group 'base'"):
        fr.read_surface(path, part="base")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.vtk", POLYDATA.replace("3 0 1 2", "3 0 1 9"), "a vertex that the file does not define"),
        ("a.vtk", POLYDATA[: POLYDATA.index("5400001.125 2")], "not a readable VTK file"),
        ("a.vtk", POLYDATA.replace("7 9", "7"), "not a readable VTK file"),
        ("a.vtk", POLYDATA[: POLYDATA.index("LINES")], "has no lines"),
        ("a.vtk", "x,y\n1,2\n", "not a readable VTK file"),
        ("a.vtp", "<VTKFile>", "not a readable VTK file"),
        ("a.msh", "x,y\n1,2\n", "not a Gmsh mesh"),
    ],
    ids=range(7),
)
def test_a_damaged_file_gives_one_message_and_prints_nothing(tmp_path, capfd, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        fr.read_lines(tmp_path / name)
    assert capfd.readouterr() == ("", "")
