"""Regularized sources in the user's own forms, on a fixed mesh and through the driver."""

import gc

import firedrake as fd
import numpy as np
import pyop2.compilation
import pytest
from domains import disk, disk_green, gradient_error, moments, on_ranks, scaled_mesh, unit_mesh, value_at
from firedrake import dot, ds, dx, grad, inner
from models import darcy, interior_penalty, linear, nonlinear
from pytest import approx

import firedrake_regularize as fr

CENTRE = (0.3, 0.1)
WELL = fr.PointSource(CENTRE)
FAR, GREEN_THERE = (-0.5, 0), np.log(1.325 / 0.65) / (4 * np.pi)


MODELS = [linear, nonlinear, darcy, interior_penalty]


@pytest.mark.parametrize("model", MODELS)
def test_a_model_on_its_own_mesh(model):
    mesh = disk(0.08)
    problem = model(mesh, fr.regularize(WELL, mesh).function)
    fd.NonlinearVariationalSolver(problem).solve()
    value = value_at(problem.u.subfunctions[-1], FAR)
    assert (np.expm1(value) if model is nonlinear else value) == approx(GREEN_THERE, rel=0.03)
    if model is darcy:
        assert fd.assemble(dot(problem.u.sub(0), fd.FacetNormal(mesh)) * ds) == approx(1, rel=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_through_the_driver(model):
    solution = fr.regularize_then_solve(model, WELL, disk(), 0.01)
    u, x = solution.function, fd.SpatialCoordinate(solution.mesh)
    flux = -fd.split(u)[0] if model is darcy else grad(fd.exp(u) if model is nonlinear else u)
    error = fd.assemble(sum(abs(e) ** (4 / 3) for e in flux - grad(disk_green(x, CENTRE))) * dx(degree=10)) ** 0.75
    assert solution.converged and 0.0025 < error < 0.025 and solution.history[-1].dofs < 60_000


@pytest.mark.mpi
@pytest.mark.skipif(fd.COMM_WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("model", MODELS)
def test_ranks_estimate_a_model_as_one_does(model):
    serial, parallel = (
        fr.regularize_then_solve(model, WELL, disk(0.5, comm=comm), 0.06) for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    assert len(serial.history) > 1
    # A flux is measured by the diagonal in Raviart-Thomas' basis, which depends on the order of a cell's vertices.
    # So its marks may differ, and only the first mesh of stage two is sure to be the same.
    steps, rel = (slice(1), 5e-3) if model is darcy else (slice(None), 1e-6)
    errors = [[step.error for step in run.history[steps]] for run in (serial, parallel)]
    assert errors[1] == approx(errors[0], rel=rel) and parallel.converged


def test_conductivity_does_not_enter_the_tolerance():
    runs = [fr.regularize_then_solve(lambda m, f, k=k: darcy(m, f, k), WELL, disk(), 0.02) for k in (1, 1e-5)]
    assert runs[0].estimate == approx(runs[1].estimate, rel=1e-6)


def test_a_vector_problem_with_conditions_on_components():
    def pair_of_fields(mesh, f):
        V = fd.VectorFunctionSpace(mesh, "CG", 2)
        u, v = fd.Function(V), fd.TestFunction(V)
        F = inner(grad(u), grad(v)) * dx + (u[1] - 1) * v[1] * dx - f * v[0] * dx
        return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V.sub(0), 0, "on_boundary"))

    solution = fr.regularize_then_solve(pair_of_fields, WELL, disk(), 0.02)
    assert value_at(solution.function, FAR) == approx([GREEN_THERE, 1], rel=0.02)


def test_stage_one_takes_the_dirichlet_boundary_of_the_field_with_the_source():
    def coupled(mesh, f):
        W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 2)
        w = fd.Function(W)
        F = inner(grad(w), grad(fd.TestFunction(W))) * dx - f * fd.TestFunctions(W)[1] * dx
        return fd.NonlinearVariationalProblem(F, w, [fd.DirichletBC(W.sub(0), 0, 1), fd.DirichletBC(W.sub(1), 0, 3)])

    mesh = unit_mesh(2, 4)
    found = fr.regularize_then_solve(coupled, WELL, mesh).regularization
    assert found.estimate == approx(fr.regularize(WELL, mesh, dirichlet=3).estimate, rel=1e-12)


@pytest.mark.parametrize("pair", ["P0", "P1"])
def test_stage_two_keeps_the_source_and_starts_from_the_last_solution(pair):
    sources, guesses, solutions = [], [], []

    def watched(mesh, f):
        sources.append([*moments(f), moments(f * f)[0]])
        problem = nonlinear(mesh, f)
        solver = fd.NonlinearVariationalSolver(problem)
        solver.snes.setMonitor(lambda snes, step, norm: step or guesses.append(fd.norm(problem.u)))
        solutions.append(problem.u)
        return solver

    solution = fr.regularize_then_solve(watched, WELL + fr.VolumeSource(20), unit_mesh(2, 3), 0.02, pair=pair)
    assert len(solution.history) > 1
    assert np.array(sources[2:]) == approx(np.array([sources[1]] * (len(sources) - 2)), rel=1e-11)
    assert guesses == approx([0, *map(fd.norm, solutions[1:-1])], rel=1e-12)


def test_the_users_options_and_estimator(capfd):
    def true_errors(u, f):
        mesh = u.function_space().mesh()
        cells = fd.FunctionSpace(mesh, "DG", 0)
        difference = grad(u - exact(fd.SpatialCoordinate(mesh)))
        squares = fd.assemble(inner(difference, difference) * fd.TestFunction(cells) * dx(degree=8))
        return fd.Function(cells, val=np.sqrt(squares.dat.data_ro))

    def exact(x):
        return (1 - dot(x, x)) / 4

    options = {"ksp_type": "cg", "pc_type": "icc", "ksp_converged_reason": None}
    solution = fr.regularize_then_solve(
        linear, fr.VolumeSource(1), disk(), 0.01, estimator=true_errors, pde_solver_parameters=options
    )
    assert solution.estimate == approx(gradient_error(solution.function, exact, 2))
    assert capfd.readouterr().out.count("CONVERGED_RTOL") == len(solution.history) > 1


@pytest.mark.parametrize(
    "problem, message",
    [
        (lambda mesh, f: None, "must return a variational problem"),
        (lambda mesh, f: linear(other := unit_mesh(2, 2), fd.SpatialCoordinate(other)[0]), "mesh that it is given"),
        (lambda mesh, f: linear(unit_mesh(2, 2), f), "mesh that it is given.*transfer"),
        (fr.EllipticProblem, "parentheses"),
        ("poisson", "function problem"),
    ],
)
def test_bad_models_are_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        fr.regularize_then_solve(problem, WELL, unit_mesh(2, 2), 0.1)


def test_a_model_that_forgets_the_source_gets_a_warning():
    with pytest.warns(fr.RegularizationWarning, match="does not use f"):
        fr.regularize_then_solve(lambda mesh, f: linear(mesh, fd.Constant(1)), WELL, unit_mesh(2, 2))


@pytest.mark.mpi
def test_a_moving_source_heats_at_its_rate():
    mesh = unit_mesh(2, 8)
    V, solver = fd.FunctionSpace(mesh, "CG", 1), fr.ProjectionSolver(mesh, 4 / 3)
    u, old, v, f = fd.Function(V), fd.Function(V), fd.TestFunction(V), solver.solve(WELL).function
    step = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(((u - old) / 0.1 - f) * v * dx + inner(grad(u), grad(v)) * dx, u)
    )
    for k in range(1, 6):
        f.assign(solver.solve(fr.PointSource((k / 6, 0.5), k)).function)
        step.solve()
        old.assign(u)
    assert fd.assemble(u * dx) == approx(0.1 * 15, rel=1e-12)


@pytest.mark.parametrize("pair, steps", [("P0", 200), ("P1", 40)])
def test_moving_a_source_compiles_nothing_and_keeps_no_memory(pair, steps, monkeypatch):
    def move(solver, count):
        for t in np.linspace(0.1, 0.9, count):
            solver.solve(fr.PointSource((t, t * t), t) + fr.LineSource([(0, t), (t, 1)]))
        gc.collect()
        return len(gc.get_objects())

    move(fr.ProjectionSolver(unit_mesh(2, 3), 4 / 3, pair), 2)
    loaded = []
    load = pyop2.compilation.make_so
    monkeypatch.setattr(pyop2.compilation, "make_so", lambda *a, **k: loaded.append(a) or load(*a, **k))
    solver = fr.ProjectionSolver(unit_mesh(2, 4), 4 / 3, pair)
    move(solver, 10)
    before = move(solver, 2)
    assert move(solver, steps) - before < 10 and not loaded


@pytest.mark.parametrize("dim, length", [on_ranks(1, 1), on_ranks(2, 1), (2, 1e-6), on_ranks(3, 1)])
@pytest.mark.parametrize("pair", ["P0", "P1"])
def test_onto_another_mesh(dim, length, pair):
    source = fr.PointSource(length * np.array([0.52, 0.43, 0.36])[:dim])
    first, other = (scaled_mesh(dim, n - (dim == 3), length) for n in (4, 3))
    result = fr.regularize(source, first, 2, pair)
    assert moments(result.onto(other))[0] == approx(1, rel=1e-12)
    quadratic = result.onto(fd.FunctionSpace(other, "CG", 2))
    assert moments(quadratic) == approx(moments(result.function), rel=1e-10, abs=0)
    with pytest.raises(ValueError, match="same domain"):
        result.onto(scaled_mesh(dim, 3, length / 2))
