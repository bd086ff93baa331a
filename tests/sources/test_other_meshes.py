"""Loads on quadrilaterals, hexahedra, and extruded, periodic, curved and embedded meshes."""

import firedrake as fd
import numpy as np
import pytest
from domains import apply, disk, unit_mesh
from pytest import approx

import firedrake_regularize as fr
from benchmarks.meshes import KINDS, PLANE, SOLID, mesh_of

pytestmark = pytest.mark.mpi


def coordinate_moments(source, mesh):
    """Apply a source to 1 and to the coordinates, which on a periodic mesh are only piecewise continuous."""
    space = mesh.coordinates.function_space()
    load = source.load(fd.FunctionSpace(mesh, space.ufl_element().sub_elements[0])).dat.data_ro
    return mesh.comm.allreduce(np.append(load.sum(), load @ mesh.coordinates.dat.data_ro))


@pytest.mark.parametrize("kind", KINDS)
def test_points_count_once_on_vertices_edges_facets_and_seams(kind):
    mesh = mesh_of(kind)
    dim = mesh.geometric_dimension
    count = 17 if dim == 2 else 5
    lattice = np.indices([count] * dim).reshape(dim, -1).T / (count - 1)
    vertices = np.concatenate(mesh.comm.allgather(mesh.coordinates.dat.data_ro))[::7]
    for points in (lattice, vertices):
        assert coordinate_moments(fr.PointSource(points), mesh)[0] == approx(len(points), rel=1e-13)
    wells = fr.PointSource(np.array([(0.9, 0.9, 0.3), (0.1, 0.1, 0.5), (0.5, 0.2, 0.7)])[:, :dim], [1, 10, 100])
    assert coordinate_moments(wells, mesh)[:2] == approx([111, 51.9], rel=1e-13)
    if "periodic" not in kind:
        with pytest.raises(ValueError, match=r"\(1.05, 0.5.*outside"):
            coordinate_moments(fr.PointSource((1.05, 0.5, 0.5)[:dim]), mesh)


@pytest.mark.parametrize("kind", KINDS)
def test_lines_count_once_along_edges_and_across_cells(kind):
    mesh = mesh_of(kind)
    ends = [
        [(0.25, 0.5, 0.5), (0.75, 0.5, 0.5)],
        [(0.1, 0.2, 0.3), (0.9, 0.7, 0.6)],
        [(0.3, 0.4, 0.1), (0.4, 0.4, 0.9)],
    ]
    segments = np.array(ends)[..., : mesh.geometric_dimension]
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    expected = np.append(lengths.sum(), lengths @ segments.mean(axis=1))
    assert coordinate_moments(fr.LineSource(segments), mesh) == approx(expected, rel=1e-10)
    along_the_boundary = fr.LineSource(np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0)])[:, : mesh.geometric_dimension])
    assert coordinate_moments(along_the_boundary, mesh)[0] == approx(2, rel=1e-10)
    if "periodic" not in kind:
        leaving = fr.LineSource(np.array([(0.5, 0.3, 0.2), (1.5, 0.3, 0.2)])[:, : mesh.geometric_dimension])
        assert coordinate_moments(leaving.clipped(), mesh)[0] == approx(0.5, abs=1e-6)


@pytest.mark.parametrize("kind", SOLID)
def test_surfaces_count_once_in_facets_and_across_cells(kind):
    mesh = mesh_of(kind, 3 if "periodic" in kind else 2)
    middle = 1 / 3 if "periodic" in kind else 0.5
    triangles = np.array(
        [[(0, 0, middle), (1, 0, middle), (0, 1, middle)], [(0.1, 0.2, 0.3), (0.9, 0.4, 0.1), (0.3, 0.8, 0.9)]]
    )
    areas = np.linalg.norm(np.cross(*np.moveaxis(triangles[:, 1:] - triangles[:, :1], 1, 0)), axis=1) / 2
    expected = np.append(areas.sum(), areas @ triangles.mean(axis=1))
    assert coordinate_moments(fr.SurfaceSource(triangles), mesh) == approx(expected, rel=1e-10)
    for height in (0, 1):
        side = fr.SurfaceSource([(0, 0, height), (1, 0, height), (0, 1, height)])
        assert coordinate_moments(side, mesh)[0] == approx(0.5, rel=1e-10)


@pytest.mark.parametrize("kind", [*list(PLANE)[:3], "hexahedra", "prisms"])
def test_each_node_gets_its_own_share(kind):
    """Moments cannot tell cells apart, so compare with Firedrake's own values at points, and with clouds of points."""
    mesh, rng = mesh_of(kind), np.random.default_rng(0)
    V, dim = fd.FunctionSpace(mesh, "CG", 2), mesh.geometric_dimension
    points, u = 0.05 + 0.9 * rng.random((30, dim)), fd.Function(V)
    u.dat.data[:] = rng.normal(size=u.dat.data_ro.shape)

    def applied(source):
        return mesh.comm.allreduce(source.load(V).dat.data_ro @ u.dat.data_ro)

    values = fd.PointEvaluator(mesh, points, tolerance=1e-9).evaluate(u)
    assert applied(fr.PointSource(points, np.arange(30))) == approx(np.arange(30) @ values, abs=1e-7)
    steps = (np.arange(4000)[:, None] + 0.5) / 4000
    cloud = fr.PointSource(points[0] + steps * (points[1] - points[0]), np.linalg.norm(points[1] - points[0]) / 4000)
    assert applied(fr.LineSource(points[:2])) == approx(applied(cloud), abs=1e-6)


def test_a_segment_along_the_edges_of_squares_and_a_surface_in_the_facets_of_boxes():
    mesh = unit_mesh(2, 4, quadrilateral=True)
    load = fr.LineSource([(0.25, 0.5), (0.75, 0.5)]).load(fd.FunctionSpace(mesh, "CG", 1)).dat.data_ro
    expected = {(0.25, 0.5): 0.125, (0.5, 0.5): 0.25, (0.75, 0.5): 0.125}
    assert load == approx([expected.get(tuple(x), 0) for x in mesh.coordinates.dat.data_ro.tolist()], abs=1e-14)
    V = fd.FunctionSpace(fd.ExtrudedMesh(mesh, 2), "CG", 2)
    roof = fr.SurfaceSource([[(0, 0, 1), (1, 0, 1), (0, 1, 1)], [(1, 1, 1), (1, 0, 1), (0, 1, 1)]])
    assert roof.load(V).dat.data_ro == approx(fd.assemble(fd.TestFunction(V) * fd.ds_t).dat.data_ro, abs=1e-13)


@pytest.mark.parametrize("kind", ["periodic triangles", "periodic layers", "periodic tetrahedra"])
def test_a_source_across_a_seam_wraps_around(kind):
    V = fd.FunctionSpace(mesh_of(kind), "CG", 2)

    def load(make, *corners):
        return make(np.array(corners)[..., : V.mesh().geometric_dimension]).load(V).dat.data_ro

    assert load(fr.PointSource, (0, 0.3, 1), (7.2, -0.4, 0.5)) == approx(
        load(fr.PointSource, (1, 0.3, 0), (0.2, 0.6, 0.5))
    )
    halves = [(0.8, 0.3, 0.5), (1, 0.4, 0.5)], [(0, 0.4, 0.5), (0.2, 0.5, 0.5)]
    assert load(fr.LineSource, (0.8, 0.3, 0.5), (1.2, 0.5, 0.5)) == approx(load(fr.LineSource, *halves), abs=1e-10)


@pytest.mark.parametrize(
    "make", [fd.UnitIcosahedralSphereMesh, fd.UnitCubedSphereMesh, lambda n: fd.UnitIcosahedralSphereMesh(n, degree=2)]
)
def test_sources_on_the_true_sphere_are_taken_to_the_mesh(make):
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    assert coordinate_moments(fr.PointSource(points), make(0))[0] == approx(200)
    mesh = make(2)
    assert coordinate_moments(fr.PointSource(points[0]), mesh) == approx([1, *points[0]], abs=0.04)
    parallel = fr.LineSource.from_curve(lambda t: (0.6 * np.cos(t), 0.6 * np.sin(t), 0.8), 0, 2 * np.pi)
    found = coordinate_moments(parallel, mesh) / (1.2 * np.pi)
    assert found[0] == approx(1, rel=1e-9) and found[1:] == approx([0, 0, 0.8], abs=0.04)
    with pytest.raises(ValueError, match="outside"):
        coordinate_moments(fr.PointSource(1.2 * points[0]), mesh)


def test_netgens_curved_disk_holds_its_rim():
    mesh, angles = fd.Mesh(disk(0.5).curve_field(3)), np.arange(20.0)
    assert coordinate_moments(fr.PointSource(np.column_stack([np.cos(angles), np.sin(angles)])), mesh) == approx(
        [20, np.cos(angles).sum(), np.sin(angles).sum()], abs=2e-3
    )
    assert apply(fr.RingSource((0.1, 0.2), 0.5), mesh, lambda x: x[1], 3) == approx(0.2, rel=1e-9)


@pytest.mark.parametrize("kind", ["quadrilaterals", "curved triangles", "prisms"])
def test_densities_and_fluxes_match_their_forms(kind):
    V = fd.FunctionSpace(mesh_of(kind, 2), "CG", 2)
    x, v = fd.SpatialCoordinate(V.mesh()), fd.TestFunction(V)
    source = fr.VolumeSource(lambda x: x[0] * x[1]) + fr.FluxSource(lambda x: x[0] * x)
    expected = fd.assemble((x[0] * x[1] * v + x[0] * fd.dot(x, fd.grad(v))) * fd.dx(degree=10))
    assert source.load(V).dat.data_ro == approx(expected.dat.data_ro, abs=1e-11)


def test_spectral_tensor_product_vector_and_mixed_spaces():
    point, quadrilaterals, prisms = np.array([0.37, 0.61, 0.45]), mesh_of("quadrilaterals"), mesh_of("prisms")
    spectral = fd.FunctionSpace(quadrilaterals, "CG", 9, variant="spectral")
    product = fd.FunctionSpace(prisms, "CG", 3, vfamily="DG", vdegree=1)
    W = fd.VectorFunctionSpace(quadrilaterals, "CG", 2) * fd.FunctionSpace(quadrilaterals, "CG", 1)
    for V, weight, exact in (
        (spectral, 2, lambda x: x[0] ** 5 * x[1] ** 4),
        (product, 2, lambda x: x[0] ** 2 * x[1] + x[2]),
        (W.sub(1), 2, lambda x: x[0]),
        (W.sub(0).sub(1), 2, lambda x: x[0] * x[1]),
        (W.sub(0), [2, 3], lambda x: [x[0] * x[1], x[1]]),
    ):
        x = fd.SpatialCoordinate(V.mesh())
        u = fd.Function(V.collapse()).interpolate(fd.as_tensor(exact(x)) if V.value_shape else exact(x))
        load = fr.PointSource(point[: len(x)], weight).load(V)
        assert V.comm.allreduce(np.sum(load.dat.data_ro * u.dat.data_ro)) == approx(np.dot(weight, exact(point)), 1e-11)
    whole = fd.Cofunction(W.dual())
    whole.sub(0).assign(load)
    assert W.comm.allreduce(whole.dat[0].data_ro.sum(axis=0)) == approx([2, 3])
    with pytest.raises(ValueError, match=r"L.sub\(i\).assign"):
        fr.PointSource(point[:2]).load(W)


def test_a_shell_holds_its_true_outer_surface():
    mesh = fd.ExtrudedMesh(fd.UnitCubedSphereMesh(2), 3, layer_height=0.1, extrusion_type="radial")
    assert coordinate_moments(fr.PointSource(np.outer([1, 1.15, 1.3], (0.48, 0.6, 0.64))), mesh)[0] == approx(3)
    with pytest.raises(ValueError, match="outside"):
        coordinate_moments(fr.PointSource(1.5 * np.array([0.48, 0.6, 0.64])), mesh)
