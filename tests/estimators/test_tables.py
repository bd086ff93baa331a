"""What the estimate of goals evaluates with NumPy for many functions at once, beside Firedrake's own assembly."""

import firedrake as fd
import numpy as np
import ufl
from domains import by_cell, two_layers, unit_mesh
from firedrake import div, dot, dS, ds, dx, grad, inner
from pytest import approx
from scipy.sparse import csr_array

from firedrake_regularize.estimators.goals.integrals import ByCell
from firedrake_regularize.estimators.goals.tables import Sums, assembled, split
from firedrake_regularize.estimators.goals.vectors import fill, to_array
from firedrake_regularize.estimators.goals.weighted import AbsoluteIntegrals, SignedIntegrals


def functions(mesh):
    """A solution with random values, a test function and a source."""
    V = fd.FunctionSpace(mesh, "CG", 2)
    u = fd.Function(V, val=np.random.default_rng(0).normal(size=V.dim()))
    return u, fd.TestFunction(V), by_cell(mesh, lambda x: 1 + x[0])


def random_rows(u, count):
    return np.random.default_rng(count).normal(size=(count, u.function_space().dim()))


def of_every_kind(u, v, mesh):
    """Each integral has the rule that is exact for it, since the absolute integral depends on the rule."""
    dim, k = mesh.topological_dimension, by_cell(mesh, lambda x: 1 + x[0] + x[-1] ** 2)
    tensor = fd.Constant(np.eye(dim) + np.triu(np.full((dim, dim), 0.3), 1))
    velocity = fd.as_vector([k, *[-2.0] * (dim - 1)])
    flux = ufl.variable(tensor * grad(u)) / k
    form = inner(flux, grad(v)) * dx(degree=2) + ((k * u - 1.5) * v + u.dx(0) * v) * ds((1, 2), degree=4)
    return form + (dot(velocity, grad(u)) * v + u * v.dx(1) - 2 * v.dx(0)) * dx(2, degree=3)


def test_tables_give_what_firedrake_assembles():
    mesh = two_layers(2, 3)
    u, v, f = functions(mesh)
    V, form = u.function_space(), of_every_kind(u, v, mesh)
    parts = split(form - fd.Constant(3) * f * v / 2 * dx, u, f, V, ())
    assert parts.compiled.empty() and parts.source_factor == -1.5

    residual, assembled_residual = np.zeros(V.dim()), to_array(fd.assemble(form))
    for table in parts.tables:
        np.add.at(residual, table.nodes, table.residuals(to_array(u)))
    assert residual == approx(assembled_residual, abs=1e-12)

    # The form is affine, so its matrix gives the change of the residual, and needs no kernel of its own.
    step = random_rows(u, 1)[0]
    fill(u, to_array(u) + step)
    change = to_array(fd.assemble(form)) - assembled_residual
    assert assembled(parts.tables, V.dim()) @ step == approx(change, abs=1e-11)

    trials = Sums(csr_array([[1.0, 0], [2, -1]]), random_rows(u, 2))
    tests = Sums(csr_array([[0, 1.0, 0], [1, 0, -3]]), random_rows(u, 3))
    found = np.zeros((2, mesh.num_cells()))
    for table in parts.tables:
        table.add_absolute(trials, tests, np.eye(V.cell_node_map().arity), found)
    e, z, jacobian = fd.Function(V), fd.Function(V), fd.derivative(form, u)
    absolute = ByCell(
        mesh, ufl.replace(jacobian, dict(zip(jacobian.arguments(), (z, e), strict=True))).integrals(), abs
    )
    for row, trial, test in zip(found, trials.weights @ trials.rows, tests.weights @ tests.rows, strict=True):
        fill(e, trial)
        fill(z, test)
        assert row == approx(absolute(), rel=1e-10)


def test_what_tables_cannot_do_is_left_to_firedrake():
    mesh = two_layers(2)
    u, v, f = functions(mesh)
    x, linears = fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    others = [
        (1 + x[0]) * u * v * dx,
        linears * u * v * dx,
        fd.conditional(x[0] < 0.3, 1, 2) * u * v * dx,
        fd.CellDiameter(mesh) * u * v * dx,
        dot(grad(u), fd.FacetNormal(mesh)) * v * ds,
        u * u * v * dx,
        v / u * dx,
        abs(u) * v * dx,
        fd.conditional(u > 0, 1, 0) * v * dx,
        div(grad(u)) * v * dx,
        fd.jump(u) * fd.jump(v) * dS,
        f * u * v * dx,
        f * v * dx(1),
        f * v * ds,
        f * v.dx(0) * dx,
        by_cell(mesh, lambda x: x[1]) * f * v * dx,
    ]
    for other in others:
        parts = split(inner(grad(u), grad(v)) * dx + other, u, f, u.function_space(), ())
        assert parts.compiled.equals(other) and len(parts.tables) == 1 and parts.source_factor == 0


def test_a_comparison_that_cuts_no_cell_has_tables_in_the_cells_but_not_on_their_facets():
    mesh = unit_mesh(2, 2)
    u, v, f = functions(mesh)
    left = fd.SpatialCoordinate(mesh)[0] < 0.5
    integrand = fd.conditional(left, 1, 4) * u * v
    parts = split(integrand * dx + integrand * ds, u, f, u.function_space(), [left])
    assert parts.compiled.equals(integrand * ds)
    assert assembled(parts.tables, u.function_space().dim()).sum() == approx((1 + 4) / 2)


def test_integrals_for_many_weights_are_those_for_each():
    mesh = two_layers(2)
    u, _, _ = functions(mesh)
    z, k = fd.Function(u.function_space()), 1 + fd.SpatialCoordinate(mesh)[0] ** 2
    diffusion = k * inner(grad(u), grad(z)) * dx(2)
    form = diffusion + u * div(grad(z)) * dx(2)
    signed, absolute = ByCell(mesh, diffusion.integrals()), ByCell(mesh, form.integrals(), abs)
    signed_for_all, absolute_for_all = SignedIntegrals(signed, z), AbsoluteIntegrals(form.integrals(), z)
    weights = random_rows(u, 4)
    for solution in random_rows(u, 2):
        fill(u, solution)
        signed_for_all.update()
        absolute_for_all.update()
        for row, with_signs, without in zip(weights, signed_for_all(weights), absolute_for_all(weights), strict=True):
            fill(z, row)
            assert with_signs == approx(signed(), rel=1e-10) and without == approx(absolute(), rel=1e-10)
