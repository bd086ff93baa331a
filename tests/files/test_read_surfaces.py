"""Quadrilaterals and polygons, convex or not, keep their area as surfaces."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measuring import measures, total

import firedrake_regularize as fr
from firedrake_regularize.files.splitting import split_polygons

POLYGONS = {
    "dart": ([(0, 0), (2, 1), (4, 0), (2, 5)], 8),
    "comb": ([(0, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 11),
    "slit to a hole": ([(0, 0), (5, 0), (5, 5), (0, 5), (0, 0), (1, 1), (1, 3), (3, 3), (3, 1), (1, 1)], 21),
    "closed, with corners in line": ([(0, 0), (1, 0), (2, 0), (2, 2), (2, 2), (0, 2), (0, 0)], 4),
}
TILT = np.array([[0.6, 0.8, 0], [0, 0, 1]])


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (tmp_path / "faults.csv").write_text(text)
        return fr.read_surface(tmp_path / "faults.csv", columns)

    return read


@pytest.mark.parametrize("name", POLYGONS)
def test_a_polygon_keeps_its_area_from_any_corner_and_in_either_sense(name):
    corners, area = POLYGONS[name]
    vertices = np.array(corners) @ TILT + [4e5, 5e6, 0]
    turns = np.array(
        [np.roll(np.arange(len(corners)), turn)[::sense] for turn in range(len(corners)) for sense in (1, -1)]
    )
    triangles, rows = split_polygons(vertices, turns, str)
    assert np.bincount(rows, measures(vertices[triangles])) == pytest.approx(area)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(radii=st.lists(st.integers(1, 9), min_size=4, max_size=14))
def test_a_star_keeps_its_area(radii):
    step = 2 * np.pi / len(radii)
    angles = step * np.arange(len(radii))
    vertices = (radii * np.array([np.cos(angles), np.sin(angles)])).T @ TILT
    triangles, _ = split_polygons(vertices, np.arange(len(radii))[None], str)
    assert measures(vertices[triangles]).sum() == pytest.approx(radii @ np.roll(radii, 1) * np.sin(step) / 2)


@pytest.mark.parametrize(
    ("name", "file", "cell"),
    [("dart", "a.msh", "quad"), ("dart", "a.vtk", "quad"), ("slit to a hole", "a.vtu", "polygon")],
)
def test_cells_that_are_not_convex(tmp_path, name, file, cell):
    corners, area = POLYGONS[name]
    mesh = meshio.Mesh(np.array(corners) @ TILT, [(cell, [range(len(corners))])], cell_data={"rate": [[2.0]]})
    mesh.write(tmp_path / file, "gmsh" if file == "a.msh" else None)
    assert total(fr.read_surface(tmp_path / file)) == 2 * area


SQUARE, TRIANGLE = "1,0,0,1,2,0,1,2,2,1,0,2", "0,0,1,3,0,1,0,2,1"


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        (f"{SQUARE}\n{TRIANGLE}\n", None, 7),
        (f"0,0,0,3,3,3\n# two faults\n{SQUARE}\n{TRIANGLE}\n", None, 7),
        (f"0,0,0,3,3,3\n{SQUARE}\n{TRIANGLE}\n", "x,y,z,...", 7),
        (f"2,{SQUARE}\n10,{TRIANGLE}\n", "weight,x,y,z,...", 38),
        (f"2,{SQUARE}\n10,{TRIANGLE}\n", "total,x,y,z,...", 12),
        (f"x1,y1,z1,x2,y2,z2,x3,y3,z3,flux\n{TRIANGLE},2\n", None, 6),
        ("fault,x,y,z\nA,1,0,0\nB,0,0,1\nA,1,2,0\nA,1,2,2\nB,3,0,1\nA,1,0,2\nB,0,2,1\n", None, 7),
    ],
)
def test_polygons_in_a_table(read, text, columns, expected):
    assert total(read(text, columns)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TRIANGLE}\n1,0,0,1,2,2,1,2,0,1,0,3\n", "line 2: the polygon's sides cross"),
        (f"{SQUARE}\n{TRIANGLE},5\n", "line 2: the row does not end in whole vertices"),
        (f"{SQUARE}\n0,0,0,1,1,1\n", "line 2: column 7 is empty"),
        ("100,200,50,30,20,0,110,80,16\n", "may be PorePy's ellipses"),
        ("x,y,z\n0,0,0\n1,0,0\n0,1,0\n", "no id column says which corners"),
        ("id,x,y,z\nA,0,0,0\nA,1,0,0\n", "line 2: a polygon needs three corners"),
    ],
)
def test_unclear_polygons_are_refused(read, text, message):
    with pytest.raises(ValueError, match=f"faults.csv.*{message}"):
        read(text)
