"""The error of f_n in a thin aquifer, against a lower bound that one test function proves."""

import firedrake as fd
import numpy as np
import pytest
from domains import ball, disk, unit_mesh

import firedrake_regularize as fr
from firedrake_regularize.cells.cells import cells_of
from firedrake_regularize.estimators.dual_norm import is_flat

WELL, RATE = (820, 1110), 1000


def run(height, steps):
    mesh = fd.BoxMesh(4, 4, 2, 2000, 2000, height)
    screen = fr.LineSource([(*WELL, 0.3 * height), (*WELL, 0.6 * height)], RATE / (0.3 * height))
    with pytest.warns(fr.RegularizationWarning, match="max_steps"):
        return fr.regularize(screen, mesh, dirichlet=(1, 2, 3, 4), rtol=0.01, max_steps=steps, progress=False)


def lower_bound(f_n, height, radius):
    """(f - f_n)(v) / ||v|| for v = max(0, 1 - (r / radius)^(2/3)), whose norm in W^{1,4} is known."""
    x = fd.SpatialCoordinate(f_n.function_space().mesh())
    squared = ((x[0] - WELL[0]) ** 2 + (x[1] - WELL[1]) ** 2) / fd.Constant(radius**2)
    norm = (4 * np.pi / 9 * height / radius**2) ** 0.25
    return abs(RATE - fd.assemble(f_n * fd.max_value(0, 1 - squared ** (1 / 3)) * fd.dx(degree=14))) / norm


@pytest.mark.mpi
@pytest.mark.parametrize("height", [500, 120, 60, 20])
def test_flat_cells_do_not_hide_the_error(height):
    result = run(height, steps=1)
    proven = max(lower_bound(result.function, height, radius) for radius in (100, 200, 400))
    assert proven < result.error < 2.5 * proven


def test_a_run_that_stops_short_returns_a_refined_mesh_with_its_true_error():
    result = run(60, steps=3)
    assert result.mesh.num_cells() > result.history[0].cells
    assert max(lower_bound(result.function, 60, radius) for radius in (50, 100, 200)) < result.error


@pytest.mark.parametrize("make", [disk, ball, lambda: unit_mesh(3, 2)])
def test_refined_meshes_of_good_shape_do_not_count_as_flat(make):
    mesh = make()
    refined = fr.regularize(fr.PointSource([0.3, 0.4, 0.73][: mesh.geometric_dimension]), mesh, rtol=0.5).mesh
    assert not is_flat(cells_of(refined))
