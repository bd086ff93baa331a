"""Wells of finite radius."""

import firedrake as fd
import numpy as np
import pytest
from domains import apply, scaled_mesh, unit_mesh
from pytest import approx

import firedrake_regularize as fr


@pytest.mark.mpi
@pytest.mark.parametrize(
    "centre, radius",
    [((0.31, 0.43), 0.2), ((0.5, 0.5), 0.25), ((0.5, 0.5), 0.5), ((0.25, 0.5), 1e-7), ((0.3, 0.4), 1e-3)],
    ids=["anywhere", "touching facets and vertices", "touching the boundary", "about a vertex", "in one cell"],
)
def test_a_ring_has_the_moments_of_a_circle(centre, radius):
    ring, mesh, a = fr.RingSource(centre, radius, 3), unit_mesh(2, 4), centre[0]
    assert apply(ring, mesh) == approx(3, rel=1e-12)
    assert apply(ring, mesh, lambda x: x[0] ** 3, 3) == approx(3 * (a**3 + 1.5 * a * radius**2), rel=1e-9)


@pytest.mark.mpi
def test_rings_load_as_the_curves_that_they_are():
    centres, radii, totals = [(0.3, 0.4), (0.6, 0.55)], [0.07, 0.3], [2, -5]
    curves = sum(
        fr.LineSource.from_curve(
            lambda t, c=c, r=r: (c[0] + r * np.cos(t), c[1] + r * np.sin(t)), 0, 2 * np.pi, q / (2 * np.pi * r)
        )
        for c, r, q in zip(centres, radii, totals, strict=True)
    )
    V = fd.FunctionSpace(unit_mesh(2, 7), "CG", 2)
    assert fr.RingSource(centres, radii, totals).load(V).dat.data_ro == approx(curves.load(V).dat.data_ro, abs=1e-8)


def test_a_ring_in_map_coordinates():
    V, far = (fd.FunctionSpace(scaled_mesh(2, 4, 8, shift), "CG", 2) for shift in (0, 5e6))
    expected = fr.RingSource((2.05, 4), 0.1).load(V).dat.data_ro
    assert fr.RingSource((5e6 + 2.05, 5e6 + 4), 0.1).load(far).dat.data_ro == approx(expected, abs=1e-7)


@pytest.mark.mpi
def test_a_ring_that_leaves_the_domain():
    ring, mesh = fr.RingSource([(0.5, 0.5), (0.1, 0.5)], 0.2), unit_mesh(2, 4)
    with pytest.raises(ValueError, match=r"radius 0.2 about \(0.1, 0.5\) \(index 1\) reaches outside"):
        apply(ring, mesh)
    assert apply(ring.clipped(), mesh) == approx(1 + 2 / 3) and ring.outside(mesh).dropped == approx(1 / 3)


@pytest.mark.parametrize(
    "arguments, dim, message",
    [
        (((0.5, 0.5), 0), 2, "must be positive"),
        (((0.5, 0.5), np.nan), 2, "must be finite"),
        (((0.5, 0.5), [0.1, 0.2]), 2, "one for each ring"),
        (((0.5, 0.5, 0.5), 0.1), 3, "two coordinates"),
        (((0.5, 0.5), 0.1), 3, "mesh in 2D"),
    ],
)
def test_bad_rings_are_refused(arguments, dim, message):
    with pytest.raises(ValueError, match=message):
        apply(fr.RingSource(*arguments), unit_mesh(dim, 2))
