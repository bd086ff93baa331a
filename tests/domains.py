"""Meshes and exact solutions that the tests share."""

import math
import os
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from FIAT import ufc_simplex
from firedrake.mesh import plex_from_cell_list
from netgen.occ import Circle, OCCGeometry, Sphere
from ufl.domain import extract_unique_domain


def fresh_environment(**variables):
    """Open MPI leaves variables behind that would make a child process take itself for part of this job."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_"))}
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    crowded = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), kept.get("PYTHONPATH")]))
    return kept | allowed | crowded | {"PYTHONPATH": path} | variables


def on_ranks(*values):
    """A case of a parametrized test that is repeated under MPI, as a whole test is if it is marked ``mpi``."""
    return pytest.param(*values, marks=pytest.mark.mpi)


def unit_mesh(dim, n, **options):
    return (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dim - 1](*[n] * dim, **options)


def scaled_mesh(dim, n, length, shift=0.0):
    mesh = unit_mesh(dim, n)
    mesh.coordinates.dat.data[:] = length * mesh.coordinates.dat.data + shift
    return mesh


def disk(size=0.3, **options):
    face = Circle((0, 0), 1).Face()
    face.edges.name = "rim"
    return fd.Mesh(OCCGeometry(face, dim=2).GenerateMesh(maxh=size), **options)


def ball(size=0.5, **options):
    return fd.Mesh(OCCGeometry(Sphere((0, 0, 0), 1)).GenerateMesh(maxh=size), **options)


def corners(mesh):
    """The vertices of this rank's cells, halo included, as ``[cell, vertex, axis]``."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.cell_node_map().values_with_halo]


def by_cell(mesh, values):
    """The DG0 Function with the values that a NumPy function has at the centres. It compiles nothing."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    function.dat.data_wo_with_halos[:] = values(corners(mesh).mean(axis=1).T)
    return function


def extent(mesh, kind="dx", label="everywhere"):
    """The size and the centre of what ``dx``, ``ds`` or ``dS`` integrates over. It compiles nothing."""
    simplices = corners(mesh)
    if kind == "dx":
        chosen = np.arange(len(simplices)) if label == "everywhere" else mesh.cell_subset(label).indices
        simplices = simplices[chosen[chosen < mesh.cell_set.size]]
    else:
        facets = mesh.exterior_facets if kind == "ds" else mesh.interior_facets
        chosen = np.arange(facets.set.size) if label == "everywhere" else facets.subset(label).indices
        chosen = chosen[chosen < facets.set.size]
        local = facets.local_facet_dat.data_ro.reshape(-1, facets.facet_cell.shape[1])[chosen, 0]
        vertices = np.array(list(ufc_simplex(simplices.shape[2]).get_topology()[simplices.shape[2] - 1].values()))
        simplices = simplices[facets.facet_cell[chosen, :1], vertices[local]]
    edges = simplices[:, 1:] - simplices[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / math.factorial(edges.shape[1])
    size = mesh.comm.allreduce(sizes.sum())
    return [size, *mesh.comm.allreduce(sizes @ simplices.mean(axis=1)) / size]


def moments(expression):
    """The integrals of an expression times 1, each coordinate and each square of one, with a single kernel."""
    x = fd.SpatialCoordinate(extract_unique_domain(expression))
    weights = [1, *x, *(coordinate**2 for coordinate in x)]
    choices = map(fd.Constant, np.eye(len(weights)))
    return [fd.assemble(expression * fd.dot(choice, fd.as_vector(weights)) * fd.dx) for choice in choices]


def two_layers(n=4, dim=2):
    """The unit square or cube, with subdomain 1 left of x = 1/2 and subdomain 2 right of it."""
    mesh = unit_mesh(dim, n)
    sides = [by_cell(mesh, lambda x: x[0] < 0.5), by_cell(mesh, lambda x: x[0] > 0.5)]
    # A RelabeledMesh has read-only coordinates.
    return fd.Mesh(fd.Function(fd.RelabeledMesh(mesh, sides, [1, 2]).coordinates))


def with_facet_ids(n, ids, dim=2, sides=True):
    """The unit square or cube. A facet has an id if the id's test holds at all of its corners."""
    serial = unit_mesh(dim, n, comm=fd.COMM_SELF).coordinates
    points = serial.dat.data_ro
    plex = plex_from_cell_list(dim, serial.cell_node_map().values, points, fd.COMM_WORLD)
    plex.createLabel("Face Sets")
    tests = {side + 1: lambda *x, side=side: x[side // 2] == side % 2 for side in range(2 * dim * sides)} | ids
    first = plex.getDepthStratum(0)[0]
    for facet in range(*plex.getHeightStratum(1)):
        places = points[plex.getTransitiveClosure(facet)[0][-dim:] - first]
        for label, test in tests.items():
            if all(test(*place) for place in places):
                plex.setLabelValue("Face Sets", facet, label)
    return fd.Mesh(plex)


def river(x, y):
    """A line of length 1/2 that ends inside the unit square."""
    return x == 0.5 and 0.25 <= y <= 0.75


def apply(source, mesh, test=lambda x: 1, degree=1):
    """Apply a source to a polynomial of at most the given degree."""
    space = fd.FunctionSpace(mesh, "CG", degree)
    values = fd.Function(space).interpolate(test(fd.SpatialCoordinate(mesh)))
    return mesh.comm.allreduce(source.load(space).dat.data_ro @ values.dat.data_ro)


def cell_count(mesh):
    return mesh.comm.allreduce(mesh.cell_set.size)


def value_at(function, point):
    return fd.PointEvaluator(function.function_space().mesh(), [point]).evaluate(function)[0]


def disk_green(x, centre):
    """Green's function of the unit disk, by the method of images."""
    y = fd.Constant(centre)
    return fd.ln((fd.dot(x, x) * fd.dot(y, y) - 2 * fd.dot(x, y) + 1) / fd.dot(x - y, x - y)) / (4 * np.pi)


def norm_on_a_ball(radius, dim, p):
    """The norm of a unit mass over test functions that vanish beyond a radius: that of its radial flux in L^p."""
    sphere, power = 2 * (dim - 1) * np.pi, dim - (dim - 1) * p
    return (sphere ** (1 - p) * radius**power / power) ** (1 / p)


def gradient_error(function, exact, p, degree=12):
    """The error in the norm of W^{1,p} that is dual to the paper's."""
    mesh = function.function_space().mesh()
    difference = fd.grad(exact(fd.SpatialCoordinate(mesh)) - function)
    return fd.assemble(sum(abs(part) ** fd.Constant(p) for part in difference) * fd.dx(degree=degree)) ** (1 / p)


def ode_error(function, x0, a):
    """The H^1 error for -u'' + a^2 u = delta(x0), integrated on each side of the kink."""
    mesh = function.function_space().mesh()
    slopes = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(function.dx(0))
    ends = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    values = slopes.dat.data_ro[slopes.cell_node_map().values]
    lower, upper = np.sort(ends, axis=1).T
    kink = np.clip(x0, lower, upper)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    error = 0
    for start, stop, exact in (
        (lower, kink, lambda x: np.sinh(a * (1 - x0)) * np.cosh(a * x) / np.sinh(a)),
        (kink, upper, lambda x: -np.sinh(a * x0) * np.cosh(a * (1 - x)) / np.sinh(a)),
    ):
        x = start[:, None] + (stop - start)[:, None] * (nodes + 1) / 2
        along = (x - ends[:, :1]) / (ends[:, 1:] - ends[:, :1])
        computed = values[:, :1] * (1 - along) + values[:, 1:] * along
        error += (computed - exact(x)) ** 2 @ weights @ (stop - start) / 2
    return np.sqrt(error)
