"""Exchanges in the models that users write themselves, and in their own time loops."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, dx, grad
from pytest import approx

import firedrake_regularize as fr
from benchmarks.boundary_elements import Reference, Site
from firedrake_regularize.estimators.goals import bordered, solvers
from firedrake_regularize.exchange import coupled

SITES = [Site((0.4, 0.55), 1e-3, -1), Site([(0.2, 0.15), (0.85, 0.3)], level=0.5, conductance=4)]


def exchanges():
    return fr.Exchange(fr.RingSource((0.4, 0.55), 1e-3), -1, name="well") + fr.Exchange(
        fr.LineSource(SITES[1].ends), 0.5, conductance=4, name="river"
    )


def flows(problem, source, **options):
    solution = fr.regularize_then_solve(problem, source, fd.UnitSquareMesh(6, 6), progress=False, **options)
    assert solution.converged
    return [goal.value for goal in solution.goals]


def scaled(mesh, f):
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    a, L = -0.02 * dot(grad(u), grad(v)) * dx, -0.01 * f * v * dx
    return fd.LinearVariationalProblem(a, L, fd.Function(V), fd.DirichletBC(V, 0, "on_boundary"))


def mixed(mesh, f):
    W = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (s, u), (t, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    return fd.LinearVariationalProblem((dot(s, t) / 2 - u * div(t) + div(s) * v) * dx, f * v * dx, fd.Function(W))


@pytest.mark.parametrize("problem", [scaled, pytest.param(mixed, marks=pytest.mark.mpi)])
def test_a_users_linear_model(problem):
    assert flows(problem, exchanges(), rtol=5e-3) == approx(Reference((1, 1), 2, SITES).flows, rel=5e-3)


@pytest.mark.mpi
def test_a_well_in_an_unconfined_aquifer():
    def unconfined(mesh, f):
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).assign(3)
        v, bc = fd.TestFunction(u.function_space()), fd.DirichletBC(u.function_space(), 3, "on_boundary")
        return fd.NonlinearVariationalProblem((u * dot(grad(u), grad(v)) - f * v) * dx, u, bc)

    # The square of u, over two, is linear in the source.
    exact = Reference((1, 1), 1, [Site((0.4, 0.55), 0.005, (2**2 - 3**2) / 2)]).flows
    assert flows(unconfined, fr.Exchange(fr.RingSource((0.4, 0.55), 0.005), 2), rtol=5e-3) == approx(exact, rel=5e-3)


def test_a_well_in_a_skin_of_another_conductivity():
    def diffusion(x):
        return fd.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2 < 0.02**2, 0.5, 1.0)

    outer = -1 / Reference((1, 1), 1, [Site((0.4, 0.55), 0.02, -1)]).flows[0]
    exact = -1 / (outer + np.log(0.02 / 1e-3) / np.pi)
    well = fr.Exchange(fr.RingSource((0.4, 0.55), 1e-3), -1)
    assert flows(fr.EllipticProblem(diffusion=diffusion), well, rtol=0.03) == approx([exact], rel=0.03)


@pytest.mark.parametrize(
    "equation", [{}, pytest.param({"dirichlet": {}}, marks=pytest.mark.mpi), {"advection": (3, 1)}]
)
def test_the_fieldsplit_gives_what_the_factorization_does(monkeypatch, equation):
    def solve():
        options = {"progress": False}
        solution = fr.regularize_then_solve(
            fr.EllipticProblem(**equation), exchanges(), fd.UnitSquareMesh(52, 52), **options
        )
        return np.array([(goal.value, goal.error) for goal in solution.goals]).T

    monkeypatch.setattr(coupled, "DIRECT_UP_TO", (np.inf,) * 3)
    monkeypatch.setattr(solvers, "DIRECT_FOR_EACH_LOAD", {2: np.inf})
    values, errors = solve()
    monkeypatch.setattr(coupled, "DIRECT_UP_TO", (0,) * 3)
    monkeypatch.setattr(solvers, "DIRECT_FOR_EACH_LOAD", {2: 0})
    monkeypatch.delattr(bordered.Bordered, "solve_directly")
    iterated = solve()
    assert iterated[0] == approx(values, rel=1e-7)
    assert iterated[1] == approx(errors, rel=0.1)


@pytest.mark.mpi
def test_many_wells_are_solved_for_without_a_factorization_of_the_whole(monkeypatch):
    monkeypatch.setattr(bordered, "HEAVY", 100)
    monkeypatch.delattr(bordered.Bordered, "solve_directly")
    random = np.random.default_rng(0)
    centres, levels = random.uniform(0.1, 0.9, (40, 2)), random.uniform(-2, -1, 40)
    wells = fr.Exchange(fr.RingSource(centres, 1e-4), levels)
    exact = Reference((1, 1), 1, [Site(centre, 1e-4, level) for centre, level in zip(centres, levels, strict=True)])
    assert flows(fr.EllipticProblem(), wells, rtol=1e-3) == approx([exact.flows.sum()], rel=1e-3)


@pytest.mark.mpi
def test_a_time_loop_keeps_its_factors_and_its_balance(monkeypatch):
    made, factorize = [], bordered.Factorization
    monkeypatch.setattr(bordered, "Factorization", lambda *given, **more: made.append(1) or factorize(*given, **more))
    mesh, stage, rate, inverse_step = fd.UnitSquareMesh(8, 8), fd.Constant(0), fd.Constant(0), fd.Constant(10)
    before = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    problem = fr.EllipticProblem(reaction=inverse_step, forcing=before * inverse_step, dirichlet={})
    river = fr.Exchange(fr.LineSource(SITES[1].ends), stage, conductance=4, name="river")
    solver = fr.ExchangeSolver(problem, river + fr.PointSource((0.3, 0.7), rate), mesh)
    for step in range(6):
        stage.assign(1 + step), rate.assign(-step), inverse_step.assign(10 if step < 4 else 5)
        stored = fd.assemble((solver.solve() - before) * dx) * float(inverse_step)
        assert stored == approx(solver.exchanges["river"].flow - step)
        assert solver.exchanges["river"].level == approx(1 + step)
        before.assign(solver.function)
    assert len(made) == 2


def test_a_solver_follows_a_change_of_the_conductivity():
    conductivity = fd.Constant(1)
    solver = fr.ExchangeSolver(fr.EllipticProblem(diffusion=conductivity), exchanges(), fd.UnitSquareMesh(6, 6))
    solver.solve()
    conductivity.assign(5)
    solver.solve()
    fresh = flows(fr.EllipticProblem(diffusion=5), exchanges())
    assert [one.flow for one in solver.exchanges.values()] == approx(fresh)


def test_a_solver_warns_of_a_wall_that_it_cannot_read():
    well = fr.Exchange(fr.RingSource((0.5, 2e-4), 1e-4), -1)
    with pytest.warns(fr.RegularizationWarning, match="far thinner than the cells"):
        fr.ExchangeSolver(fr.EllipticProblem(), well, fd.UnitSquareMesh(4, 4)).solve()
