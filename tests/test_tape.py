"""Values that change, and derivatives through pyadjoint."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from domains import apply, unit_mesh
from firedrake import dx
from pytest import approx

import firedrake_regularize as fr
from benchmarks.meshes import mesh_of

pytestmark = pytest.mark.mpi


@pytest.fixture
def tape():
    with adjoint.set_working_tape() as tape:
        adjoint.continue_annotation()
        yield tape
        adjoint.pause_annotation()


def numbers(mesh, *values):
    return [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in values]


def test_values_are_read_at_each_use():
    mesh = unit_mesh(2, 4)
    (a, w), c, pair = numbers(mesh, 0.2, 3.0), fd.Constant(2.0), fd.Constant((0.1, 0.3))
    parts = (
        fr.PointSource([(a, 0.5), pair], [w, 1]),
        fr.LineSource([(0, 0), (a * c, 0)], c),
        fr.RingSource(pair, 0.05, w),
    )
    source = parts[0] + parts[1] / w + c * parts[2] + fr.VolumeSource(lambda x: w * x[1])

    def expected(a, w, c, x):
        return a * w + x + (a * c) ** 2 / 2 * c / w + c * w * x + w / 4

    assert apply(source, mesh, lambda x: x[0]) == approx(expected(0.2, 3, 2, 0.1))
    for parameter, value in ((a, 0.45), (w, -1), (c, 1.5), (pair, (0.8, 0.6))):
        parameter.assign(value)
    assert apply(source, mesh, lambda x: x[0]) == approx(expected(0.45, -1, 1.5, 0.8))
    assert parts[0].points.tolist() == [[0.45, 0.5], [0.8, 0.6]] and parts[0].weights.tolist() == [-1, 1]
    a.assign(np.nan)
    with pytest.raises(ValueError, match="must be finite"):
        apply(source, mesh)


def test_a_field_is_no_coordinate():
    with pytest.raises(ValueError, match="Functions on an R space only"):
        fr.PointSource((fd.Function(fd.FunctionSpace(unit_mesh(2, 2), "CG", 1)), 0.5))


def functional(source, V, how):
    """A nonlinear function of the load, which is not a polynomial in the source's place."""
    x = fd.SpatialCoordinate(V.mesh())
    weight = fd.Function(V).interpolate(fd.sin(3 * x[0] + x[1] ** 2))
    if how == "load":
        return fd.assemble(source.load(V)(weight)) ** 2
    return fd.assemble(how(source, V).function * weight * dx) ** 2


def check(J, controls, directions):
    reduced = adjoint.ReducedFunctional(J, [adjoint.Control(c) for c in controls])
    assert adjoint.taylor_test(reduced, controls, directions) > 1.9
    reduced(controls)
    slope = sum(h._ad_dot(g) for h, g in zip(directions, reduced.derivative(), strict=True))
    assert abs(slope) > 1e-6 and float(reduced.tlm(directions)) == approx(slope, rel=1e-7)
    return reduced


WAYS = {
    "load": "load",
    "space": fr.regularize,
    "positive": lambda source, V: fr.regularize(source, V, positive=True),
    "P0": lambda source, V: fr.regularize(source, V.mesh(), 2, dirichlet=1),
    "P1": lambda source, V: fr.regularize(source, V.mesh(), 2, "P1", dirichlet=1),
}


@pytest.mark.parametrize("way", WAYS)
def test_taylor_remainders_in_weights_densities_and_positions(tape, way):
    mesh = unit_mesh(2, 4)
    a, b, w, k = controls = numbers(mesh, 0.31, 0.42, 1.5, 0.7)

    def make():
        line = fr.LineSource([(0.1, a), (b, 0.83), (0.9, 0.6)], [w, 2])
        return fr.PointSource([(a, b), (0.6, a**2)], [w, 1]) + k * line - fr.RingSource((b, 0.6), 0.13, k)

    V = fd.FunctionSpace(mesh, "CG", 2)
    reduced = check(functional(make(), V, WAYS[way]), controls, numbers(mesh, 0.1, -0.2, 0.3, 0.2))
    replayed = reduced(numbers(mesh, 0.7, 0.2, -1, 2))
    assert float(a) == 0.31, "a replay leaves the user's values alone"
    a, b, w, k = 0.7, 0.2, -1, 2
    assert replayed == approx(functional(make(), V, WAYS[way]), rel=1e-7)


def test_a_density_that_is_a_function_of_x(tape):
    mesh = unit_mesh(2, 4)
    a, w = controls = numbers(mesh, 0.31, 1.5)
    rate = 2.0
    source = fr.LineSource([(0.1, a), (0.9, 0.6)], lambda x: fd.exp(rate * w * x[1])) + fr.VolumeSource(w * w)
    J = functional(source, fd.FunctionSpace(mesh, "CG", 2), "load")
    rate = 0.0
    assert check(J, controls, numbers(mesh, 0.1, -0.2))(controls) == approx(J)


def test_a_surface_and_a_dipole_in_3d(tape):
    mesh = unit_mesh(3, 2)
    a, w = controls = numbers(mesh, 0.31, 1.5)
    source = fr.SurfaceSource([(a, 0.1, 0.2), (0.9, 0.6, a), (0.2, 0.8, 0.9)], w)
    source += fr.DipoleSource((0.2, a, 0.65), (w, 1, 0))
    check(functional(source, fd.FunctionSpace(mesh, "CG", 2), "load"), controls, numbers(mesh, 0.1, -0.2))


@pytest.mark.parametrize("kind", ["quadrilaterals", "periodic triangles", "prisms", "sphere"])
def test_on_other_meshes(tape, kind):
    adjoint.pause_annotation()
    mesh = fd.UnitIcosahedralSphereMesh(2) if kind == "sphere" else mesh_of(kind)
    adjoint.continue_annotation()
    a, w = controls = numbers(mesh, 0.31, 1.5)
    if kind == "sphere":
        source = fr.PointSource((0.6 * fd.cos(a), 0.6 * fd.sin(a), 0.8), w)
    else:
        places = [(a, 0.4, 0.6), (0.9, a, 0.15)]
        source = fr.PointSource([p[: mesh.geometric_dimension] for p in places], w)
        source += fr.LineSource([p[: mesh.geometric_dimension] for p in places])
    check(functional(source, fd.FunctionSpace(mesh, "CG", 2), fr.regularize), controls, numbers(mesh, 0.1, -0.2))


@pytest.mark.parametrize("holder", ["R", "points"])
def test_a_thousand_weights_are_one_control_of_a_solve(tape, holder):
    mesh, points = unit_mesh(2, 4), np.random.default_rng(0).random((1000, 2))
    adjoint.pause_annotation()
    if holder == "R":
        w = fd.Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=1000), val=1 + points[:, 0])
    else:
        cloud = fd.VertexOnlyMesh(mesh, points)
        w = fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(1 + fd.SpatialCoordinate(cloud)[0])
    adjoint.continue_annotation()
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, trial, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    fd.solve(trial * v * dx == fr.PointSource(points, w).load(V), u)
    J = fd.assemble(u * fd.SpatialCoordinate(mesh)[1] * dx)
    gradient = adjoint.ReducedFunctional(J, adjoint.Control(w)).derivative().dat.data_ro
    assert J == approx((1 + points[:, 0]) @ points[:, 1])
    assert gradient == approx(points[:, 1] if holder == "R" else cloud.coordinates.dat.data_ro[:, 1])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda source, mesh: fr.regularize(source, mesh).function, "not linear.*p=2"),
        (lambda source, mesh: fr.regularize(source, mesh, rtol=0.9, progress=False).function, "adaptive run"),
        (lambda source, mesh: fr.regularize(source, mesh, 2).onto(unit_mesh(2, 3)), "onto"),
        (lambda s, mesh: fr.regularize_then_solve(fr.EllipticProblem(), s, mesh, 0.1).function, "not on the tape"),
    ],
)
def test_a_missing_derivative_is_an_error_and_only_if_it_is_needed(tape, make, message):
    mesh = unit_mesh(2, 2)
    w, other = numbers(mesh, 1.5, 2.0)
    f_n = make(fr.PointSource((0.3, 0.4), w), mesh)
    total = fd.assemble(f_n * dx)
    J = total * fd.assemble(other * dx)
    unaffected = adjoint.ReducedFunctional(J, adjoint.Control(other))
    assert unaffected(numbers(mesh, 3.0)[0]) == approx(3 * total) and unaffected.derivative().dat.data_ro == approx(
        total
    )
    reduced = adjoint.ReducedFunctional(J, adjoint.Control(w))
    for attempt in (reduced.derivative, lambda: reduced(numbers(mesh, 1.0)[0])):
        with pytest.raises(NotImplementedError, match=message):
            attempt()
