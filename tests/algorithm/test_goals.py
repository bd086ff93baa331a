"""Refining for goals: models of every kind against their exact answers."""

import firedrake as fd
import numpy as np
import pytest
from domains import disk, scaled_mesh, two_layers, unit_mesh, value_at
from firedrake import dot, ds, dx, grad, inner
from models import darcy, interior_penalty, linear, nonlinear
from pytest import approx

import firedrake_regularize as fr
from benchmarks.goal_cases import true_error
from benchmarks.goal_models import WellField, rectangle_green

CENTRE, FAR = (0.3, 0.1), (-0.5, 0)
WELL, GREEN_THERE = fr.PointSource(CENTRE), np.log(1.325 / 0.65) / (4 * np.pi)
POISSON = fr.EllipticProblem()


def run(problem, source, mesh, goal, tol=None, **options):
    return fr.regularize_then_solve(problem, source, mesh, tol, goal=goal, progress=False, **options)


def check(solution, exact, tol):
    """The errors end within their estimates, and these within the tolerance. Typically they are not far apart."""
    errors = np.abs([[goal.value for goal in step.goals] for step in solution.history] - np.array(exact))
    estimates = np.array([[goal.error for goal in step.goals] for step in solution.history])
    assert solution.converged and (errors[-1] <= estimates[-1]).all() and (estimates[-1] <= tol).all()
    sharpness = errors / estimates
    assert np.median(sharpness) > 1 / 10 and (np.median(sharpness, axis=0) > 1 / 25).all()


def square_green(x, y):
    return rectangle_green(x, y, (1, 1))


@pytest.mark.mpi
def test_goals_of_each_kind_on_a_curved_domain():
    goals = {
        "piezometer": fr.PointSource(FAR),
        "in the well": fr.RingSource(CENTRE, 1e-3),
        "integral": lambda u: u * dx,
        "outflow": lambda u: -0.1 * dot(grad(u), fd.FacetNormal(u.function_space().mesh())) * ds,
    }
    solution = run(POISSON, WELL, disk(), goals, 5e-4)
    check(solution, [GREEN_THERE, np.log(0.9 / 1e-3) / (2 * np.pi), 0.9 / 4, 0.1], 5e-4)
    assert [goal.name for goal in solution.goals] == list(goals)
    assert solution.goals[0].value == approx(value_at(solution.function, FAR), rel=1e-12)
    assert solution.goals[2].value == approx(fd.assemble(solution.function * dx), rel=1e-12)
    assert solution.regularization.mesh is solution.mesh and solution.regularization.total == approx(1)
    assert solution.estimate == approx(max(goal.error for goal in solution.goals))


@pytest.mark.parametrize("model", [pytest.param(linear, marks=pytest.mark.mpi), nonlinear, interior_penalty, darcy])
def test_a_users_model(model):
    places = [(0.7, 0.8), (0.31, 0.12)]
    exact = np.array([square_green(place, CENTRE) for place in places])
    solution = run(model, WELL, unit_mesh(2, 3), list(map(fr.PointSource, places)), 2e-4)
    check(solution, np.log1p(exact) if model is nonlinear else exact, 2e-4)
    assert solution.history[-1].dofs < 30_000


def test_a_form_reads_a_mixed_solution_in_any_way():
    def left(flux):
        return -flux[0] * ds(1)

    # A well at the centre sends a quarter of its water through each side.
    goals = [lambda w: left(fd.split(w)[0]), lambda w: left(w.sub(0))]
    solution = run(darcy, fr.PointSource((0.5, 0.5)), fd.RectangleMesh(3, 4, 1, 1), goals, 1e-4)
    check(solution, [0.25, 0.25], 1e-4)
    assert solution.goals[0].error == approx(solution.goals[1].error)


def test_an_error_from_afar_is_not_charged_to_the_cells_of_a_mixed_goal():
    goal = (0.302, 0.101)
    check(run(darcy, WELL, unit_mesh(2, 3), fr.PointSource(goal), 3e-4, max_steps=17), square_green(goal, CENTRE), 3e-4)


def test_the_adjoint_of_advection_looks_upstream():
    def exact(x, y, b=20):
        return np.expm1(b * min(x, y)) * -np.expm1(b * (max(x, y) - 1)) / (b * np.exp(b * y) * -np.expm1(-b))

    problem, goals = fr.EllipticProblem(advection=20), [fr.PointSource(0.2), fr.PointSource(0.93)]
    solution = run(problem, fr.PointSource(0.37), unit_mesh(1, 3), goals, rtol=1e-4)
    values = np.array([exact(0.2, 0.37), exact(0.93, 0.37)])
    check(solution, values, 1.001e-4 * values)


def test_close_to_resonance():
    solution = run(
        fr.EllipticProblem(reaction=-(3.1**2)), fr.PointSource(0.37), unit_mesh(1, 2), fr.PointSource(0.7), 1e-4
    )
    check(solution, np.sin(3.1 * 0.37) * np.sin(3.1 * 0.3) / (3.1 * np.sin(3.1)), 1e-4)


def test_a_goal_close_to_a_source_in_3d():
    """On the first mesh, elements of two degrees agree far better than either does with the truth."""
    source, place = np.array([0.43, 0.52, 0.47]), np.array([0.44, 0.52, 0.47])
    problem = fr.EllipticProblem(
        dirichlet={"on_boundary": lambda x: 1 / fd.sqrt(sum((x - fd.Constant(source))[i] ** 2 for i in range(3)))}
    )
    check(run(problem, fr.PointSource(source, 4 * np.pi), unit_mesh(3, 2), fr.PointSource(place), 30), 100, 30)


def test_the_error_of_dirichlet_data_counts():
    problem = fr.EllipticProblem(dirichlet={"on_boundary": lambda x: fd.exp(5 * x[0] - 5) * fd.sin(5 * x[1])})
    places = np.array([(0.9, 0.4), (1, 0.4)])
    solution = run(problem, fr.PointSource(CENTRE, 0), unit_mesh(2, 2), list(map(fr.PointSource, places)), 1e-4)
    check(solution, np.exp(5 * places[:, 0] - 5) * np.sin(2), 1e-4)


def test_dirichlet_data_count_where_the_mesh_is_off_its_curved_boundary():
    """The data vanish on the circle and not on the chords, where the computed solution is nearly flat."""
    problem = fr.EllipticProblem(dirichlet={"rim": lambda x: dot(x, x) - 1})
    check(run(problem, fr.PointSource(CENTRE, 0), disk(), fr.PointSource(FAR), 1e-3), 0, 1e-3)


def test_a_goal_with_a_jump_inside_cells():
    def in_a_disk(u):
        offset = fd.SpatialCoordinate(u.function_space().mesh()) - fd.Constant((0.7, 0.6))
        return fd.conditional(dot(offset, offset) < 0.01, u / (0.01 * np.pi), 0) * dx

    check(run(POISSON, WELL, unit_mesh(2, 2), in_a_disk, 1e-4), square_green((0.7, 0.6), CENTRE), 1e-4)


def test_a_goal_that_is_not_linear():
    x = 0.37  # the solution is a hat of height x (1 - x)
    solution = run(POISSON, fr.PointSource(x), unit_mesh(1, 2), lambda u: inner(grad(u), grad(u)) * dx, 1e-4)
    check(solution, x * (1 - x), 1e-4)


def test_the_error_of_f_n_is_weighted_as_the_form_weights_f():
    def scaled(mesh, f):
        return linear(mesh, 1000 * f)

    runs = [
        run(model, weight * WELL, unit_mesh(2, 4), fr.PointSource((0.7, 0.8)))
        for model, weight in ((linear, 1000), (scaled, 1))
    ]
    assert runs[0].goals[0].error == approx(runs[1].goals[0].error, rel=1e-8)


@pytest.mark.mpi
def test_a_pure_neumann_problem_has_zero_mean():
    # With u = x^2 / 2 - (x - a)+ less its mean, -u'' = delta(a) - 1.
    problem, a = fr.EllipticProblem(dirichlet={}, forcing=-1), 0.37
    solution = run(problem, fr.LineSource([(a, 0), (a, 1)]), unit_mesh(2, 3), fr.PointSource((0.8, 0.3)), 1e-4)
    check(solution, 0.32 - (0.8 - a) - 1 / 6 + (1 - a) ** 2 / 2, 1e-4)


def test_a_goal_must_not_depend_on_a_free_constant():
    def free(mesh, f):
        V = fd.FunctionSpace(mesh, "CG", 2)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        problem = fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, fd.Function(V))
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
        constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
        return fd.LinearVariationalSolver(
            problem, nullspace=constants, transpose_nullspace=constants, solver_parameters=options
        )

    doublet = fr.PointSource([[0.2], [0.7]], [1, -1])
    check(run(free, doublet, unit_mesh(1, 3), fr.PointSource([[0.2], [0.9]], [1, -1]), 1e-3), 0.5, 1e-3)
    with pytest.raises(ValueError, match="null space, which is arbitrary"):
        run(free, doublet, unit_mesh(1, 3), fr.PointSource(0.9), 1e-3)


def test_layers_of_very_different_diffusion():
    # The flow from the line x = 0.3 divides in inverse proportion to the resistances on its two sides.
    problem = fr.EllipticProblem(diffusion={1: 1, 2: 1e-3}, dirichlet={(1, 2): 0})
    solution = run(problem, fr.LineSource([(0.3, 0), (0.3, 1)]), two_layers(), fr.PointSource((0.3, 0.4)), 1e-4)
    check(solution, 0.3 * 500.2 / 500.5, 1e-4)


def test_map_coordinates_and_units_change_nothing():
    def field(length, shift):
        well, mesh = length * np.array(CENTRE) + shift, scaled_mesh(2, 3, length, shift)
        return run(POISSON, fr.PointSource(well, length), mesh, fr.RingSource(well, length / 100), rtol=1e-3)

    small, large = field(1, 0), field(1000, 5e6)
    assert large.goals[0].value == approx(1000 * small.goals[0].value, rel=1e-3)
    assert large.history[-1].dofs == approx(small.history[-1].dofs, rel=0.1)


def test_the_well_field_to_a_millimetre():
    case = WellField().case()
    solution = case.run(tol=1e-3)
    check(solution, case.exact, 1e-3)
    # The head in a well needs cells 2^12 times smaller than the first, which must not take a step for each level.
    assert solution.history[-1].dofs <= 20_000 and len(solution.history) <= 6


@pytest.mark.mpi
def test_among_many_goals_those_within_their_tolerance_are_carried_over():
    places = np.vstack([np.add(CENTRE, 0.01), np.random.default_rng(0).uniform(0.5, 0.9, (40, 2))])
    solution = run(POISSON, WELL, unit_mesh(2, 4), list(map(fr.PointSource, places)), 2e-4)
    values, errors = np.transpose(
        [[(goal.value, goal.error) for goal in step.goals] for step in solution.history]
    ).swapaxes(1, 2)
    assert solution.converged and (np.abs(values[-1] - square_green(places, CENTRE)) <= errors[-1]).all()
    carried = np.isclose(errors[1:], errors[:-1] + np.abs(np.diff(values, axis=0)), rtol=1e-9, atol=0)
    assert carried[-1].sum() > 20 and (errors[1:][carried] <= 2e-4).all()


@pytest.mark.parametrize("family", ["1D, on the source", "2D, on the source"])
def test_random_cases_meet_their_tolerances(family):
    for seed in range(6):
        ratio, solution = true_error(family, seed)
        assert solution.converged and ratio <= 1


def test_a_positive_source_with_a_goal_and_without():
    solution = run(POISSON, WELL, unit_mesh(2, 3), fr.PointSource((0.7, 0.8)), 2e-5, positive=True)
    check(solution, square_green((0.7, 0.8), CENTRE), 2e-5)
    for result in (solution, run(POISSON, WELL, unit_mesh(2, 3), None, rtol=0.5, positive=True)):
        assert result.regularization.function.dat.data_ro.min() == 0 and result.regularization.total == approx(1)


def test_a_dipole():
    place, step = (0.33, 0.14), np.array([1e-6, 2e-6])
    exact = (square_green(place, CENTRE + step) - square_green(place, CENTRE - step)) / 2e-6
    check(run(POISSON, fr.DipoleSource(CENTRE, (1, 2)), unit_mesh(2, 3), fr.PointSource(place), 0.02), exact, 0.02)


def test_a_force():
    def two_membranes(mesh, f):
        V = fd.VectorFunctionSpace(mesh, "CG", 2, dim=2)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        bc = fd.DirichletBC(V, 0, "on_boundary")
        return fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, dot(f, v) * dx, fd.Function(V), bc)

    force, mesh = fr.PointSource([[0.37]], [(2, 3)]), unit_mesh(1, 2)
    solution = run(
        two_membranes, force, mesh, [fr.PointSource([[0.4]], [(0, 1)]), fr.PointSource([[0.37]], [(1, 0)])], 1e-3
    )
    assert [goal.value for goal in solution.goals] == approx([3 * 0.37 * 0.6, 2 * 0.37 * 0.63], abs=1e-3)
    # Without a goal each stage keeps the error of u' within tol, and so that of u within tol / 2.
    assert value_at(run(two_membranes, force, mesh, None, 0.01).function, [0.8]) == approx([0.148, 0.222], abs=0.01)
    with pytest.raises(ValueError, match=r"'goal' cannot be evaluated.*has the shape \(2,\)"):
        run(two_membranes, force, mesh, fr.PointSource(0.4))


@pytest.mark.mpi
@pytest.mark.skipif(fd.COMM_WORLD.size == 1, reason="runs on 2 and 3 ranks")
def test_several_ranks_give_the_values_of_one():
    goals = [fr.PointSource(FAR), fr.RingSource(CENTRE, 0.01)]
    serial, parallel = (run(POISSON, WELL, disk(comm=comm), goals, 1e-3) for comm in (fd.COMM_SELF, fd.COMM_WORLD))
    assert [step.cells for step in parallel.history] == [step.cells for step in serial.history]
    for one, other in zip(serial.goals, parallel.goals, strict=True):
        assert (other.value, other.error) == approx((one.value, one.error), rel=1e-6)
