"""The boundary on which test functions vanish, as it is read from ids and from the user's conditions."""

from functools import cached_property

import firedrake as fd
import numpy as np
import pytest
from domains import on_ranks, river, unit_mesh, with_facet_ids
from firedrake import dx, grad, inner
from pytest import approx

import firedrake_regularize as fr

WELL = fr.PointSource((0.3, 0.4))
#: One on each bank, since the river shields the far side from a well.
WELLS = WELL + fr.PointSource((0.8, 0.6))


class Pinned(fd.DirichletBC):
    """Holds the corner at the origin, whatever its sub_domain."""

    def chooses(self, x, y):
        return x + y == 0

    @cached_property
    def nodes(self):
        V = self.function_space()
        places = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates)
        return np.flatnonzero(self.chooses(*places.dat.data_ro_with_halos.T)).astype(np.int32)


class Left(Pinned):
    def chooses(self, x, y):
        return x == 0


def vanishing(result):
    """The vertices at which the residual representative is zero."""
    mesh = result.mesh
    values = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(result.residual).dat.data_ro
    zeros = mesh.coordinates.dat.data_ro[np.abs(values) < 1e-14]
    return {tuple(point) for part in mesh.comm.allgather(zeros.tolist()) for point in part}


def vertices(test):
    return {(x, y) for x in np.linspace(0, 1, 5) for y in np.linspace(0, 1, 5) if test(x, y)}


def rim_or_river(x, y):
    return x in (0, 1) or y in (0, 1) or river(x, y)


def poisson(conditions):
    def problem(mesh, f):
        V = fd.FunctionSpace(mesh, "CG", 2)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        return fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, fd.Function(V), conditions(V))

    return problem


def on(*places, kind=fd.DirichletBC):
    return lambda V: [kind(V, 0, place) for place in places]


CONDITIONS = {
    "one id": (on(1), lambda x, y: x == 0),
    "several": (on(1, (3, 4)), lambda x, y: x == 0 or y in (0, 1)),
    "nested ids": (on(((1,), (2,))), lambda x, y: x in (0, 1)),
    "a corner": (on([(1, 3)]), lambda x, y: False),
    "a side and a corner": (on(((2,), (1, 3))), lambda x, y: x == 1),
    "a side and the whole": (on(1, "on_boundary"), lambda x, y: x in (0, 1) or y in (0, 1)),
    "the whole and a river": (on("on_boundary", 5), rim_or_river),
    "the same in one": (on(("on_boundary", 5)), rim_or_river),
    "a pin": (on("on_boundary", kind=Pinned), lambda x, y: False),
    "a pin with no real id": (on(0, kind=Pinned), lambda x, y: False),
    "a side by its nodes": (on("on_boundary", kind=Left), lambda x, y: x == 0),
}


@pytest.mark.parametrize("name", [on_ranks(name) if "pin" in name or "river" in name else name for name in CONDITIONS])
def test_test_functions_vanish_where_the_conditions_hold(name):
    (conditions, expected), mesh = CONDITIONS[name], with_facet_ids(4, {5: river})
    given = fr.regularize(WELLS, mesh, 2, dirichlet=conditions(fd.FunctionSpace(mesh, "CG", 1)))
    derived = fr.regularize_then_solve(poisson(conditions), WELLS, mesh, p=2).regularization
    assert vanishing(given) == vanishing(derived) == vertices(expected)


@pytest.mark.parametrize("pair", ["P0", "P1"])
@pytest.mark.parametrize("sides", [True, False])
def test_the_whole_boundary_joins_an_interior_id_whether_or_not_it_has_ids(sides, pair):
    mesh = with_facet_ids(4, {5: river}, sides=sides)
    source = fr.VolumeSource(lambda x: x[0] ** 2 * x[1] ** 3 + x[1] ** 2)
    result = fr.regularize(source, mesh, 2, pair, dirichlet=[["on_boundary"], 5])
    assert vanishing(result) == vertices(rim_or_river)


def test_a_source_on_an_interior_dirichlet_line_warns():
    with pytest.warns(fr.RegularizationWarning, match="1 out of 2 lies on the Dirichlet boundary"):
        fr.regularize(WELL + fr.PointSource((0.5, 0.6)), with_facet_ids(4, {5: river}), dirichlet=["on_boundary", 5])


def test_stage_two_does_not_take_the_inflow_to_a_river_for_an_error():
    # The solution is quadratic on each side of x = 1/2, where it has a kink, so the elements hold it exactly.
    def conditions(V):
        x = fd.SpatialCoordinate(V.mesh())[0]
        exact = abs(x - 0.5) * (0.5 - abs(x - 0.5)) / 2
        return [fd.DirichletBC(V, exact, "on_boundary"), fd.DirichletBC(V, 0, 5)]

    mesh = with_facet_ids(4, {5: lambda x, y: x == 0.5}, sides=False)
    assert fr.regularize_then_solve(poisson(conditions), fr.VolumeSource(1), mesh).estimate < 1e-12


def test_stage_two_sees_the_error_on_the_boundary_that_a_pin_leaves_free():
    doublet, mesh = WELL - fr.PointSource((0.9, 0.95)), unit_mesh(2, 4)
    pinned = fr.regularize_then_solve(poisson(on("on_boundary", kind=Pinned)), doublet, mesh)
    free = fr.regularize_then_solve(fr.EllipticProblem(dirichlet={}), doublet, mesh)
    assert pinned.estimate == approx(free.estimate, rel=1e-6)


def test_a_condition_on_an_unknown_id_is_refused():
    mesh = unit_mesh(2, 2)
    with pytest.raises(ValueError, match="no boundary 7"):
        fr.regularize(WELL, mesh, dirichlet=fd.DirichletBC(fd.FunctionSpace(mesh, "CG", 1), 0, 7))
