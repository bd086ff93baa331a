"""Meshes that are not of straight simplices, and irregular ones that are."""

from functools import cache

import firedrake as fd
import numpy as np
from domains import unit_mesh


def jittered(mesh, size, inside=lambda x: (x > 1e-9) & (x < 1 - 1e-9)):
    """Move vertices by a function of their place, which is the same on any number of ranks, and keep the unit box."""
    x = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    x += size * np.sin(1e3 * x @ np.random.default_rng(0).random((x.shape[1],) * 2)) * inside(x)
    return mesh


def quadratic(mesh, size):
    """Bend the interior edges of a mesh of the unit box."""
    x = fd.SpatialCoordinate(mesh)
    bump = size * np.prod([fd.sin(np.pi * part) for part in x]) * fd.Constant([1, -0.7, 0.5][: len(x)])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(x + bump))


def terrain(base, n):
    """Extrude a mesh of the unit box, with layers that undulate between its flat floor and roof."""
    mesh = fd.ExtrudedMesh(base, n)
    x = mesh.coordinates.dat.data
    x[:, -1] += 0.4 * x[:, -1] * (1 - x[:, -1]) * np.sin(5 * x[:, :-1].prod(axis=1) + 2 * x[:, 0])
    return mesh


KINDS = {
    "quadrilaterals": lambda n: jittered(unit_mesh(2, n, quadrilateral=True), 0.2 / n),
    "extruded intervals": lambda n: terrain(unit_mesh(1, n), n),
    "curved triangles": lambda n: quadratic(unit_mesh(2, n), 0.1),
    "periodic triangles": lambda n: fd.PeriodicUnitSquareMesh(n, n),
    "periodic layers": lambda n: fd.ExtrudedMesh(fd.PeriodicUnitIntervalMesh(n), n, periodic=True),
    "boxes": lambda n: unit_mesh(3, n, hexahedral=True),
    "hexahedra": lambda n: jittered(unit_mesh(3, n, hexahedral=True), 0.15 / n),
    "prisms": lambda n: terrain(unit_mesh(2, n), n),
    "extruded quadrilaterals": lambda n: terrain(unit_mesh(2, n, quadrilateral=True), n),
    "curved tetrahedra": lambda n: quadratic(unit_mesh(3, n), 0.1),
    "periodic tetrahedra": lambda n: fd.PeriodicUnitCubeMesh(n, n, n),
}
PLANE, SOLID = list(KINDS)[:5], list(KINDS)[5:]


@cache
def mesh_of(kind, n=4):
    return KINDS[kind](n)
