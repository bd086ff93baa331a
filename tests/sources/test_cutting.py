"""Seeded properties of cutting: totals and moments of random and degenerate pieces on random meshes."""

import firedrake as fd
import numpy as np
import pytest
from domains import unit_mesh
from pytest import approx

import firedrake_regularize as fr


def random_case(seed, dim, corners):
    """Give an irregular mesh, and simplices with corners anywhere, on its vertices, or on its boundary."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    mesh = unit_mesh(dim, n)
    grid = rng.integers(0, n + 1, (60, corners, dim)) / n
    simplices = rng.random((60, corners, dim))
    simplices[:20] = grid[:20]
    simplices[20:30, :, 0] = grid[20:30, :1, 0]  # in a plane of facets
    simplices[30:35, 1] = simplices[30:35, 0]  # of no size
    simplices[35:40, -1] = (simplices[35:40, 0] + simplices[35:40, -2]) / 2
    simplices[40:45] = 0.1 + 0.8 * simplices[40:45, :1] + 1e-7 * simplices[40:45]
    simplices[45:50] = (grid[45:50] + 10.0 ** rng.integers(-16, -8, (5, 1, 1)) * simplices[45:50]).clip(0, 1)
    x = mesh.coordinates.dat.data.reshape(-1, dim)
    if seed % 2:
        x += 0.2 / n * np.sin(1e3 * (x @ rng.random((dim, dim)))) * ((x > 0) & (x < 1))
    if seed % 3 == 0:
        rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        x[:], simplices = x @ rotation + 3, simplices @ rotation + 3
    return mesh, simplices, rng.normal(size=60), rng.normal(size=dim)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dim, corners", [(1, 2), (2, 2), (3, 2), (3, 3)])
def test_totals_and_moments(seed, dim, corners):
    mesh, simplices, density, direction = random_case(seed, dim, corners)
    source = (fr.LineSource if corners == 2 else fr.SurfaceSource)(simplices, density)
    edges = simplices[:, 1:] - simplices[:, :1]
    sizes = np.linalg.norm(edges[:, 0] if corners == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2, axis=1)
    linear = simplices @ direction
    means = [1, linear.mean(axis=1), ((linear**2).sum(axis=1) + linear.sum(axis=1) ** 2) / corners / (corners + 1)]

    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.SpatialCoordinate(mesh))
    load = source.load(fd.FunctionSpace(mesh, "CG", 2)).dat.data_ro
    for power, mean in enumerate(means):
        found = mesh.comm.allreduce(load @ (nodes.dat.data_ro.reshape(-1, dim) @ direction) ** power)
        assert found == approx(np.sum(density * sizes * mean), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim, corners", [(2, 2), (3, 2), (3, 3)])
def test_pieces_land_in_their_own_cells(seed, dim, corners):
    """Moments cannot tell cells apart, so compare each node's load with that of a dense cloud of points."""
    mesh, simplices, _, _ = random_case(seed, dim, corners)
    space, simplex = fd.FunctionSpace(mesh, "CG", 1), simplices[-1]
    steps = (np.arange(10_000 if corners == 2 else 150) + 0.5) / (10_000 if corners == 2 else 150)
    if corners == 2:
        source = fr.LineSource(simplex)
        cloud = fr.PointSource(simplex[0] + steps[:, None] * (simplex[1] - simplex[0]))
    else:
        source, (s, t) = fr.SurfaceSource(simplex), np.reshape(np.meshgrid(steps, steps), (2, -1))
        cloud = fr.PointSource(np.column_stack([1 - s, s * t, s * (1 - t)]) @ simplex, s)
    exact, sampled = (part.load(space).dat.data_ro for part in (source, cloud))
    assert exact / exact.sum() == approx(sampled / sampled.sum(), abs=5e-5)
