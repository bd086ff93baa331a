"""Sources on curved and sloping boundaries, which lie in the domain but not quite in its mesh."""

import firedrake as fd
import numpy as np
import pytest
from domains import apply, ball, disk, disk_green, gradient_error, scaled_mesh, unit_mesh
from netgen import occ
from pytest import approx

import firedrake_regularize as fr

# Halfway between two vertices of the coarse disk, where the rim is 0.03 from the mesh.
RIM = np.array([np.cos(1.2), np.sin(1.2)])


def under_a_slope(dim):
    """The unit box with the roof at 1/3 + x/3."""
    mesh = unit_mesh(dim, 3)
    x = mesh.coordinates.dat.data
    x[:, -1] *= (1 + x[:, 0]) / 3
    return mesh


@pytest.mark.mpi
@pytest.mark.parametrize("point", [(1, 0.666667), np.float32([1, 2 / 3]), (0.4, 0.4667), (0.7, 0.56666667)])
def test_a_point_on_a_slope_counts_as_it_was_typed(point):
    source, mesh = fr.PointSource(point), under_a_slope(2)
    assert apply(source, mesh) == approx(1, rel=1e-14) and apply(source, mesh, lambda x: x[0]) == approx(point[0], 1e-4)
    assert source.outside(mesh).dropped == 0


def test_single_precision_in_map_coordinates():
    corner = np.array([5e5, 6e6]) + 0.3
    assert apply(fr.PointSource(np.float32(corner + 2000)), scaled_mesh(2, 3, 2000.0, corner)) == approx(1)


@pytest.mark.parametrize("point", [(1, 0.66668), (0.4, 0.467), (1.0001, 0.5), (0.5, 0.6)])
def test_a_point_that_its_own_digits_put_outside_is_refused(point):
    with pytest.raises(ValueError, match="outside"):
        apply(fr.PointSource(point), under_a_slope(2))


@pytest.mark.mpi
def test_a_line_and_a_surface_along_a_slope():
    ends = np.array([(0.1, 0.366667), (1, 0.666667)])
    line, length = fr.LineSource(ends), np.linalg.norm(ends[1] - ends[0])
    assert apply(line, under_a_slope(2)) == approx(length, rel=1e-12)
    roof = np.array([(0, 0, 0.333333), (1, 0, 0.666667), (1, 1, 0.666667)])
    area, mesh = np.linalg.norm(np.cross(*(roof[1:] - roof[0]))) / 2, under_a_slope(3)
    found = [apply(fr.SurfaceSource(roof), mesh, test) for test in (lambda x: 1, lambda x: x[0])]
    assert found[0] == approx(area, rel=1e-9) and found[1] == approx(area * 2 / 3, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "source, total",
    [
        (fr.PointSource([RIM, 0.995 * RIM, RIM.round(6), RIM.round(4)]), 4),
        (fr.LineSource([RIM, (np.cos(3.2), np.sin(3.2))]), 2 * np.sin(1)),
        (fr.LineSource.from_curve(lambda t: (np.cos(t), np.sin(t)), 0, 2 * np.pi), 2 * np.pi),
        (fr.RingSource((0, 0), 1, 3), 3),
    ],
)
def test_what_is_in_the_disk_counts_whole_on_a_coarse_mesh(source, total):
    mesh = disk(0.6)
    assert apply(source, mesh) == approx(total, rel=1e-9) and apply(source.clipped(), mesh) == approx(total, rel=1e-9)


@pytest.mark.mpi
def test_what_is_in_the_ball_counts_whole():
    mesh, corners = ball(0.7), np.array([(0.6, 0.8, 0), (0, 0.6, 0.8), (0.48, 0.6, 0.64)])
    assert apply(fr.PointSource(corners), mesh) == approx(3)
    assert apply(fr.SurfaceSource(corners), mesh) == approx(np.linalg.norm(np.cross(*(corners[1:] - corners[0]))) / 2)
    with pytest.raises(ValueError, match="outside"):
        apply(fr.PointSource(1.002 * corners[2]), mesh)


def test_only_the_true_domain_excuses_a_point():
    with pytest.raises(ValueError, match="outside"):
        apply(fr.PointSource(1.001 * RIM), disk(0.6))
    assert fr.LineSource([(0, 0), 2 * RIM]).outside(disk(0.6)).dropped == approx(1, abs=0.04)
    cylinder = fd.Mesh(occ.OCCGeometry(occ.Cylinder((0, 0, 0), occ.Z, 1, 1)).GenerateMesh(maxh=0.8))
    assert apply(fr.PointSource((*RIM, 1)), cylinder) == approx(1)
    for point in [(*RIM, 1.01), (*1.01 * RIM, 0.5), (0, 0, 1.01)]:
        with pytest.raises(ValueError, match="outside"):
            apply(fr.PointSource(point), cylinder)


@pytest.mark.parametrize("make, point, tol", [(disk, RIM, 0.02), (ball, (0.48, 0.6, 0.64), 0.2)])
def test_a_point_on_a_free_rim_converges_to_its_place(make, point, tol):
    result = fr.regularize(fr.PointSource(point), make(0.6), tol=tol)
    centroid = [fd.assemble(result.function * x * fd.dx) for x in fd.SpatialCoordinate(result.mesh)]
    assert result.converged and result.total == approx(1) and centroid == approx(point, abs=tol**2)


def test_a_point_between_the_mesh_and_a_dirichlet_rim_is_not_lost():
    mesh, centre = disk(0.6), 0.99 * RIM
    with pytest.warns(fr.RegularizationWarning, match="on the Dirichlet boundary"):
        fr.regularize(fr.PointSource(centre), mesh, dirichlet="rim")
    solution = fr.regularize_then_solve(fr.EllipticProblem(), fr.PointSource(centre), mesh, 0.02)
    assert solution.converged and gradient_error(solution.function, lambda x: disk_green(x, centre), 4 / 3) < 0.05


@pytest.mark.parametrize("make", [lambda: fr.LineSource([(0.5, 0.5)] * 2), lambda: fr.SurfaceSource(np.ones((3, 3)))])
def test_a_source_of_no_size_gets_a_warning(make):
    with pytest.warns(fr.RegularizationWarning, match="zero, and adds nothing"):
        make()
