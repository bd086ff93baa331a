"""Densities and fluxes that are infinite at points, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from domains import apply, unit_mesh
from pytest import approx
from scipy.integrate import dblquad

import firedrake_regularize as fr


def distance(x, point):
    return fd.sqrt(fd.dot(x - fd.Constant(point), x - fd.Constant(point)))


def test_the_papers_flux():
    mesh = unit_mesh(1, 5)
    source = fr.FluxSource(lambda x: x[0] ** -0.25, singular_at=[0.0])
    assert apply(source, mesh, lambda x: x[0] * (1 - x[0]), 2) == approx(4 / 3 - 8 / 7, rel=1e-10)
    assert fr.regularize(source, mesh).p == 2


@pytest.mark.mpi
@pytest.mark.parametrize("power", [0.25, 0.75])
@pytest.mark.parametrize("points", [[0.0], [0.5], [0.37], [0.5 + 1e-5], [0.3, 0.31], [1.0]])
def test_powers_in_1d(points, power):
    source = fr.VolumeSource(lambda x: sum(distance(x, [s]) ** -power for s in points), singular_at=points)
    exact = sum((s ** (1 - power) + (1 - s) ** (1 - power)) / (1 - power) for s in points)
    assert apply(source, unit_mesh(1, 4)) == approx(exact, rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("point", [(0, 0), (0.5, 0.5), (0.5, 0.3), (0.37, 0.21), (0.5 + 1e-6, 0.3), (1.01, 0.5)])
def test_inverse_distance_in_2d(point):
    def rectangle(a, b):
        return a * np.arcsinh(b / abs(a)) + b * np.arcsinh(a / abs(b)) if a and b else 0

    exact = sum(rectangle(a, b) for a in (point[0], 1 - point[0]) for b in (point[1], 1 - point[1]))
    mesh = unit_mesh(2, 4)
    assert apply(fr.VolumeSource(lambda x: 1 / distance(x, point), [point]), mesh) == approx(exact, rel=1e-8)
    radial = fr.FluxSource(lambda x: (x - fd.Constant(point)) / distance(x, point) ** 3, [point])
    if point[0] < 1:
        with pytest.raises(ValueError, match="not integrable.*less than 2"):
            apply(radial, mesh)


def test_the_flux_of_a_point_source_is_that_source():
    mesh, point = unit_mesh(2, 5), (0.37, 0.21)
    space = fd.FunctionSpace(mesh, "CG", 2)
    flux = fr.FluxSource(lambda x: fd.grad(-fd.ln(distance(x, point)) / (2 * np.pi)), singular_at=point)
    difference = (flux - fr.PointSource(point)).load(space)
    assert np.abs(np.delete(difference.dat.data_ro, space.boundary_nodes("on_boundary"))).max() < 1e-9
    assert fr.regularize(flux, mesh).p == approx(4 / 3)
    with pytest.raises(ValueError, match="Take 1 < p < 2"):
        fr.regularize(flux, mesh, p=2, tol=0.1)


@pytest.mark.parametrize("point", [(0, 0, 0), (0.5, 0.5, 0.5), (0.37, 0.21, 0.6)])
def test_inverse_distance_in_3d(point):
    # The divergence of (x - s) / |x - s| is 2 / |x - s|, which moves the integral to the faces.
    exact = 0
    for axis in range(3):
        a, b = np.delete(point, axis)
        for h in {"near": point[axis], "far": 1 - point[axis]}.values():
            face = dblquad(lambda y, x, h=h: h / np.sqrt(h * h + x * x + y * y), -a, 1 - a, -b, 1 - b) if h else [0]
            exact += face[0] / 2
    source = fr.VolumeSource(lambda x: 1 / distance(x, point), [point])
    assert apply(source, unit_mesh(3, 2)) == approx(exact, rel=1e-8)


def test_a_smooth_density_on_a_coarse_mesh():
    source = fr.VolumeSource(lambda x: fd.exp(5 * x[0]) * fd.cos(7 * x[1]))
    assert apply(source, unit_mesh(2, 1)) == approx(np.expm1(5) / 5 * np.sin(7) / 7, rel=1e-9)


def test_an_unlisted_pole_is_refused():
    with pytest.raises(ValueError, match="singular_at"):
        apply(fr.VolumeSource(lambda x: 1 / x[0]), unit_mesh(1, 4))


def test_a_density_that_cannot_be_resolved_warns():
    patch = fr.VolumeSource(lambda x: fd.conditional(distance(x, (0.5, 0.5, 0.5)) < 0.3, 1, 0))
    with pytest.warns(fr.RegularizationWarning, match="relative accuracy"):
        assert apply(patch, unit_mesh(3, 4)) == approx(4 / 3 * np.pi * 0.3**3, rel=1e-2)


def test_a_singular_flux_converges_adaptively():
    source = fr.FluxSource(lambda x: x[0] ** -0.25, singular_at=0.0)
    result = fr.regularize(source, unit_mesh(1, 4), tol=0.02, dirichlet="on_boundary")
    # In 1D the error is the L^2 distance from the flux to that of f_n, up to a constant.
    ends = result.mesh.coordinates.dat.data_ro[result.mesh.coordinates.cell_node_map().values]
    order = ends.min(axis=1).argsort()
    nodes = np.append(0, ends.max(axis=1)[order])
    x = ((np.arange(200_000) + 0.5) / 200_000) ** 4
    gap = x**-0.25 + np.interp(x, nodes, np.append(0, np.cumsum(np.diff(nodes) * result.function.dat.data_ro[order])))
    error = np.sqrt(np.average((gap - np.average(gap, weights=x**0.75)) ** 2, weights=x**0.75))
    assert result.converged and 0.002 < error < 0.04
