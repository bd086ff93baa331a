"""Polygons with holes have the same area in every format, however they are turned."""

import numpy as np
import pytest
import shapely
from layers import write
from measuring import measures
from scipy.spatial.transform import Rotation

from firedrake_regularize.files.simplices import read_simplices


def square(low, high, lift=0, shift=0):
    return np.array([(low, low, lift), (high, low, lift), (high, high, lift), (low, high, lift)]) + (shift, 0, 0)


# For each case, its polygons as lists of rings, and its area.
CASES = {
    "a hole": ([[square(0, 10), square(2, 6)[::-1]]], 84),
    "a hole that goes round the same way": ([[square(0, 10), square(2, 6)]], 84),
    "two holes": ([[square(0, 10), square(1, 3)[::-1], square(5, 8)[::-1]]], 87),
    "an island in a hole": ([[square(0, 10), square(2, 8)[::-1]], [square(4, 5)]], 65),
    "two faces with holes": ([[square(0, 10, shift=s), square(2, 6, shift=s)[::-1]] for s in (0, 20)], 168),
    "a smaller face beside a larger": ([[square(0, 10)], [square(2, 6, lift=0.1)]], 116),
}
TURNS = [(0, 0, 0), (90, 0, 0), (90, 0, 90), (90, 0, 37), (-90, 0, 200), (89.999, 0, 37), (60, 0, 20), (180, 0, 0)]


@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
@pytest.mark.parametrize("case", CASES)
def test_the_area_of_a_surface_with_holes(tmp_path, suffix, case):
    polygons, area = CASES[case]
    shapes = []
    for angles in TURNS:
        turn = Rotation.from_euler("xyz", angles, degrees=True)
        placed = [[turn.apply(ring).round(12) + (450_000, 5_400_000, 0) for ring in rings] for rings in polygons]
        shape = shapely.MultiPolygon([shapely.Polygon(rings[0], rings[1:]) for rings in placed])
        shapes.append(shapely.to_wkt(shape, rounding_precision=-1))
    path = write(tmp_path / f"a.{suffix}", shapes, rate=np.arange(len(TURNS)))
    triangles, features, _ = read_simplices(path, 2)[:3]
    assert np.bincount(features.astype(int), measures(triangles)) == pytest.approx([area] * len(TURNS))


def test_a_polygon_within_that_of_another_feature_is_no_hole(tmp_path):
    shapes = [shapely.MultiPolygon([shapely.Polygon(square(*ends))]).wkt for ends in ((0, 10), (2, 6))]
    assert measures(read_simplices(write(tmp_path / "a.shp", shapes, q=[1, 1]), 2).corners).sum() == pytest.approx(116)
