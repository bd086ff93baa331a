"""Marking, refining, and carrying Functions to the refined mesh."""

import firedrake as fd
import numpy as np
import pytest
from domains import apply, ball, by_cell, cell_count, corners, disk, extent, moments, on_ranks, two_layers, unit_mesh
from firedrake import dx
from netgen import csg, geom2d, occ, stl
from pytest import approx

import firedrake_regularize as fr
from firedrake_regularize.meshes.transfer import transfer_source
from firedrake_regularize.refinement.bisection import bisecting_in

REFINERS = [fr.NetgenRefiner(), fr.PlexRefiner()]


def marks(mesh, condition=None, levels=1):
    return by_cell(mesh, lambda x: levels * (condition(x) if condition else 1))


def boundary_points(mesh):
    nodes = fd.FunctionSpace(mesh, "CG", 1).boundary_nodes("on_boundary")
    return mesh.coordinates.dat.data_ro_with_halos[nodes]


@pytest.mark.mpi
def test_markings():
    mesh = unit_mesh(1, 10)
    indicators = by_cell(mesh, lambda x: 10 * x[0] + 0.5)
    for marking, least in [(fr.Maximum(0.5), 5), (fr.Maximum(0), 1), (fr.Doerfler(0.5), 8), (fr.Doerfler(1), 1)]:
        assert (marking(indicators, 2) == (indicators.dat.data_ro > least - 0.5)).all()
    with pytest.raises(ValueError, match="theta"):
        fr.Doerfler(0)


@pytest.mark.mpi
@pytest.mark.parametrize("refiner", REFINERS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_ids_and_a_shift_survive(dim, refiner):
    mesh = two_layers(4, dim)
    mesh.coordinates.dat.data[:] += 3
    for _ in range(2):
        before, mesh = cell_count(mesh), refiner(mesh, marks(mesh, lambda x: x[0] + x[dim - 1] < 6.8))
        assert cell_count(mesh) > before
    for layer, centre in ((1, 3.25), (2, 3.75)):
        assert extent(mesh, "dx", layer)[:2] == approx([0.5, centre])
    for side in range(2 * dim):
        assert extent(mesh, "ds", side + 1) == approx([1, *np.where(np.arange(dim) == side // 2, 3 + side % 2, 3.5)])
    assert extent(mesh, "ds")[0] == approx(2 * dim)  # a hanging node would add facets


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mark_counts_levels(dim):
    mesh = unit_mesh(dim, 2)
    assert cell_count(fr.NetgenRefiner()(mesh, marks(mesh, levels=2))) == 4**dim * cell_count(mesh)


@pytest.mark.parametrize("refiner", REFINERS)
@pytest.mark.parametrize("keyword", ["select", "choose"])
def test_grading_goes_on_until_no_cell_is_selected(refiner, keyword):
    def long_and_at_the_origin(corners):
        return (corners.min(axis=(1, 2)) == 0) & (np.ptp(corners, axis=(1, 2)) > 0.02)

    mesh = unit_mesh(1, 2)
    graded = refiner.graded(mesh, marks(mesh), **{keyword: long_and_at_the_origin})
    assert np.sort(graded.coordinates.dat.data_ro) == approx([0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])


@pytest.mark.mpi
def test_grading_towards_a_vertex_takes_few_cells_and_keeps_the_ids():
    def long_and_at_the_centre(corners):
        return (corners == 0.5).all(axis=2).any(axis=1) & (np.ptp(corners, axis=1).max(axis=1) > 2**-8)

    mesh = two_layers(2, 3)
    graded = [refiner.graded(mesh, marks(mesh, levels=0), long_and_at_the_centre) for refiner in REFINERS]
    # At most 48 tetrahedra meet at the centre, and each of the 7 levels cuts those three times.
    assert cell_count(graded[0]) == cell_count(graded[1]) <= cell_count(mesh) + 7 * 48 * 3
    for made in graded:
        assert not long_and_at_the_centre(corners(made)).any()
        assert extent(made, "dx", 2)[:2] == approx([0.5, 0.75]) and extent(made, "ds", 2)[:2] == approx([1, 1])
        assert extent(made, "ds")[0] == approx(6)  # a hanging node would add facets


@pytest.mark.mpi
@pytest.mark.parametrize("refiner", REFINERS)
def test_marks_that_are_not_one_number_for_each_cell_are_refused(refiner):
    mesh = unit_mesh(2, 3)
    for wrong in (fd.Function(fd.FunctionSpace(mesh, "CG", 2)), marks(unit_mesh(2, 5)), [1] * 18):
        with pytest.raises(ValueError, match="marks must be a Function on"):
            refiner(mesh, wrong)
    with pytest.raises(ValueError, match="marks must be finite"):
        refiner(mesh, by_cell(mesh, lambda x: np.where(x[0] + x[1] < 0.3, np.nan, 0)))


def spline_disk():
    geometry = geom2d.SplineGeometry()
    geometry.AddCircle((0, 0), 1, bc="rim")
    return fd.Mesh(geometry.GenerateMesh(maxh=0.4))


def csg_ball():
    geometry = csg.CSGeometry()
    geometry.Add(csg.Sphere(csg.Pnt(0, 0, 0), 1))
    return fd.Mesh(geometry.GenerateMesh(maxh=0.6))


@pytest.mark.parametrize("refiner", REFINERS)
@pytest.mark.parametrize("make", [on_ranks(disk), spline_disk, ball, on_ranks(csg_ball)])
@pytest.mark.parametrize("scale, shift", [(1, 0), (50, 1e6)])
def test_new_vertices_lie_on_the_geometry(make, refiner, scale, shift):
    mesh = make()
    mesh.coordinates.dat.data[:] = scale * mesh.coordinates.dat.data + shift
    before = extent(mesh)[0]
    for _ in range(2):
        mesh = refiner(mesh, marks(mesh, lambda x: x[0] > shift + 0.6 * scale))
    assert np.linalg.norm(boundary_points(mesh) - shift, axis=1) == approx(scale, rel=1e-8)
    assert extent(mesh)[0] > 1.001 * before


def test_edges_between_curved_faces_and_names_survive():
    solid = occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)
    solid.faces.Max(occ.Z).name = "lid"
    mesh = fd.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.5))
    lid = mesh.netgen_mesh.GetRegionNames(codim=1).index("lid") + 1
    gaps = [np.pi - extent(mesh, "ds", lid)[0]]
    mesh = fr.NetgenRefiner()(mesh, marks(mesh))
    gaps.append(np.pi - extent(mesh, "ds", lid)[0])
    assert gaps[1] == approx(gaps[0] / 4, rel=0.05)
    assert mesh.netgen_mesh.GetRegionNames(codim=1)[lid - 1] == "lid"
    assert mesh.netgen_mesh.ne == cell_count(mesh)


def stl_pyramid(folder, sides):
    """Netgen's mesh of a pyramid of height 1 over a regular polygon."""
    angles = 2 * np.pi * np.arange(sides) / sides
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    lines = ["solid pyramid"]
    for a, b in zip(rim, np.roll(rim, -1, axis=0), strict=True):
        for triangle in (np.array([a, b, (0, 0, 1)]), np.array([b, a, (0, 0, 0)])):
            normal = np.cross(*(triangle[1:] - triangle[0]))
            lines += ["facet normal {} {} {}".format(*normal / np.linalg.norm(normal)), "outer loop"]
            lines += [*("vertex {} {} {}".format(*corner) for corner in triangle), "endloop", "endfacet"]
    (folder / "pyramid.stl").write_text("\n".join([*lines, "endsolid pyramid\n"]))
    return fd.Mesh(stl.STLGeometry(str(folder / "pyramid.stl")).GenerateMesh(maxh=0.7))


@pytest.mark.parametrize("refiner", REFINERS)
def test_the_mesh_of_an_stl_geometry_is_refined(refiner, tmp_path):
    mesh = stl_pyramid(tmp_path, 4)
    refined = refiner(mesh, marks(mesh))
    assert cell_count(refined) > cell_count(mesh) and extent(refined)[0] == approx(2 / 3, rel=1e-7)


def test_curved_faces_of_an_stl_geometry_stay_as_meshed_with_a_warning(tmp_path):
    cone = stl_pyramid(tmp_path, 24)
    with pytest.warns(fr.RegularizationWarning, match="curved faces of an STL"):
        refined = fr.NetgenRefiner()(cone, marks(cone))
    assert extent(refined)[0] == approx(extent(cone)[0], rel=1e-12)


def test_firedrake_can_curve_a_refined_mesh():
    mesh = disk()
    mesh = fr.NetgenRefiner()(mesh, marks(mesh, lambda x: x[0] > 0))
    assert fd.assemble(1 * dx(fd.Mesh(mesh.curve_field(3)))) == approx(np.pi, rel=1e-4)


def test_one_marked_tetrahedron_leaves_distant_faces_alone():
    mesh = ball(0.15)
    marked = marks(mesh, levels=0)
    marked.dat.data[mesh.locate_cell((0.01, 0.02, 0.03))] = 1
    refined = fr.NetgenRefiner()(mesh, marked)
    assert cell_count(refined) > cell_count(mesh)
    assert refined.exterior_facets.set.size == mesh.exterior_facets.set.size


@pytest.mark.parametrize("refiner", REFINERS)
def test_two_runs_from_one_netgen_mesh_agree(refiner):
    mesh, source = disk(), fr.PointSource((0.8, 0.1))
    points, coordinates = mesh.netgen_mesh.Coordinates().copy(), mesh.coordinates.dat.data_ro.copy()
    first, second = (fr.regularize(source, mesh, tol=0.05, refiner=refiner) for _ in range(2))
    assert cell_count(first.mesh) > cell_count(mesh)
    assert np.array_equal(first.function.dat.data_ro, second.function.dat.data_ro)
    assert np.array_equal(mesh.netgen_mesh.Coordinates(), points)
    assert np.array_equal(mesh.coordinates.dat.data_ro, coordinates)


@pytest.mark.mpi
def test_a_well_keeps_its_moments_through_refinement():
    well, mesh = fr.LineSource([(0.3, 0.4, 0.1), (0.3, 0.4, 0.9)]), unit_mesh(3, 2)
    for _ in range(4):
        result = fr.regularize(well, mesh, p=2)
        assert (result.total, apply(well, mesh, lambda x: x[2] ** 2, 2)) == approx((0.8, 0.728 / 3), rel=1e-12)
        marked = marks(mesh, levels=0)
        marked.dat.data[:] = fr.Maximum()(result.indicators, 2)
        mesh = fr.NetgenRefiner()(mesh, marked)
        assert cell_count(mesh) > cell_count(result.mesh)


@pytest.mark.parametrize("dim", [on_ranks(2), 3])
@pytest.mark.parametrize("family, degree", [("DG", 0), ("DG", 2), ("CG", 1), ("CG", 3), ("RT", 2)])
def test_functions_pass_to_a_refinement_exactly(dim, family, degree):
    mesh = unit_mesh(dim, 3)
    function = fd.Function(fd.FunctionSpace(mesh, family, degree))
    function.dat.data[:] = np.random.default_rng(mesh.comm.rank).normal(size=function.dat.data.shape)
    refined = fr.NetgenRefiner()(mesh, marks(mesh, lambda x: x[0] < 0.5))
    moved = fr.transfer(function, refined)
    assert moments(fd.inner(moved, moved)) == approx(moments(fd.inner(function, function)), rel=1e-12)


@pytest.mark.mpi
def test_a_source_next_to_a_curved_boundary_keeps_its_total():
    result = fr.regularize(fr.PointSource((0.95, 0.02)), disk())
    refined = fr.NetgenRefiner()(result.mesh, marks(result.mesh, levels=2))
    assert moments(transfer_source(result.function, refined))[0] == approx(1, rel=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [fr.NetgenRefiner, fr.PlexRefiner])
def test_bisection_in_a_frame_is_that_of_the_mesh_in_those_coordinates(kind):
    frame = np.array([[8.0, 3.0], [3.0, 1.5]])
    mesh, mapped = unit_mesh(2, 2), unit_mesh(2, 2)
    mapped.coordinates.dat.data[:] = mapped.coordinates.dat.data @ frame
    for _ in range(3):
        mesh = bisecting_in(kind(), frame)(mesh, by_cell(mesh, lambda x: x[0] + 0.3 * x[1] < 0.5))
        mapped = kind()(mapped, by_cell(mapped, lambda x: np.linalg.solve(frame, x).T @ (1, 0.3) < 0.5))
    centres = [gathered.mean(axis=1) for gathered in (corners(mesh) @ frame, corners(mapped))]
    found, expected = (np.unique(np.concatenate(mesh.comm.allgather(c)).round(9), axis=0) for c in centres)
    assert found == approx(expected)
