"""Each part of stage two's estimate, on a fixed mesh where that part is the whole of a known error."""

import firedrake as fd
import numpy as np
import pytest
from domains import disk, gradient_error, unit_mesh
from firedrake import div, dot, dx, grad, inner
from models import rod
from pytest import approx

import firedrake_regularize as fr

ONE, NOTHING = fr.VolumeSource(1), fr.VolumeSource(0)


def wave(k, decay):
    """sin(k x) exp(-decay y), with Constants so that all such solutions share their kernels."""
    return lambda x: fd.sin(fd.Constant(k) * x[0]) * fd.exp(-fd.Constant(decay) * x[1])


def solve_for(k, decay, mesh, sides, diffusion=1):
    exact = wave(k, decay)
    factor = fd.Constant(diffusion * (k**2 - decay**2))
    problem = fr.EllipticProblem(diffusion=diffusion, forcing=lambda x: factor * exact(x), dirichlet={sides: exact})
    solution = fr.regularize_then_solve(problem, NOTHING, mesh, p=2)
    return solution.estimate, diffusion * gradient_error(solution.function, exact, 2)


@pytest.mark.parametrize("rows", [4, 16, 48, 96, 400])
def test_an_error_along_the_cells_is_seen_however_flat_they_are(rows):
    estimate, error = solve_for(np.pi, 0, fd.UnitSquareMesh(4, rows), (1, 2))
    assert estimate == approx(error, rel=0.3)


@pytest.mark.parametrize("diffusion", [1, 100])
def test_boundary_values_between_the_nodes_are_seen_as_a_flux(diffusion):
    # The solution is harmonic and zero at every node, so the computed one is zero and has no residual.
    estimate, error = solve_for(8 * np.pi, 8 * np.pi, unit_mesh(2, 4), (1, 2, 3, 4), diffusion)
    assert 0.5 < estimate / error < 2.5


def test_the_gap_between_the_mesh_and_a_curved_boundary_is_seen():
    def exact(x):
        return (1 - dot(x, x)) / 4

    # The mesh's own boundary takes the exact values, so all that is missed is the flux of size 1/2 outside it.
    mesh = disk()
    solution = fr.regularize_then_solve(fr.EllipticProblem(dirichlet={"rim": exact}), ONE, mesh, p=2)
    # It is measured on the cells at the rim, whose centres lie an eighth of the radius further in.
    sides = mesh.exterior_facets.set.size
    assert solution.estimate == approx(np.sqrt(np.pi - sides / 2 * np.sin(2 * np.pi / sides)) / 2, rel=0.15)


@pytest.mark.parametrize("measure, options", [(dx(degree=2), None), (dx, {"quadrature_degree": 2})])
def test_a_rule_that_just_suits_the_users_elements_adds_no_error(measure, options):
    def problem(mesh, f):
        V = fd.FunctionSpace(mesh, "CG", 2)
        u, v = fd.Function(V), fd.TestFunction(V)
        F, bc = (inner(grad(u), grad(v)) - f * v) * measure, fd.DirichletBC(V, 0, (1, 2))
        return fd.NonlinearVariationalProblem(F, u, bc, form_compiler_parameters=options)

    # The solution x (1 - x) / 2 is in the space.
    assert fr.regularize_then_solve(problem, ONE, unit_mesh(2, 2)).estimate < 1e-10


def test_a_closed_wall_of_a_mixed_problem_adds_no_error():
    def problem(mesh, f):
        W = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
        (flux, head), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
        a = (dot(flux, tau) / fd.Constant(1.0) - head * div(tau) + div(flux) * v) * dx
        return fd.LinearVariationalProblem(a, f * v * dx, fd.Function(W), fd.DirichletBC(W.sub(0), 0, (3, 4)))

    # The flux x - 1/2 is in the space, and the head's error is of second order.
    coarse, fine = (fr.regularize_then_solve(problem, ONE, unit_mesh(2, n), p=2).estimate for n in (4, 8))
    assert fine == approx(coarse / 4, rel=0.2) and coarse < 0.01


def test_a_condition_on_one_component_leaves_the_other_free_in_both_stages():
    def problem(mesh, f):
        V = fd.VectorFunctionSpace(mesh, "CG", 1)
        u, v = fd.Function(V), fd.TestFunction(V)
        F = (inner(grad(u), grad(v)) + u[1] * v[1] - f * v[1]) * dx
        return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V.sub(0), 0, "on_boundary"))

    alone = fr.EllipticProblem(reaction=1, dirichlet={}, degree=1)
    both, one = (fr.regularize_then_solve(it, fr.PointSource((0.1, 0.2)), unit_mesh(2, 3)) for it in (problem, alone))
    assert both.regularization.total == approx(1, rel=1e-12) and both.estimate == approx(one.estimate, rel=1e-6)


def test_in_1d_even_a_smooth_error_is_seen():
    # A solver that does nothing leaves the whole of the solution x (1 - x) / 2 as the error.
    idle = {"ksp_type": "richardson", "ksp_richardson_scale": 0, "ksp_max_it": 1, "ksp_convergence_test": "skip"}
    solution = fr.regularize_then_solve(rod, ONE, unit_mesh(1, 200), pde_solver_parameters=idle)
    assert solution.estimate == approx(12**-0.5, rel=0.01)


def test_in_1d_tiny_cells_do_not_spoil_the_solution():
    mesh = unit_mesh(1, 80)
    x = mesh.coordinates.dat.data
    x[:] = 0.5 + np.sign(x - 0.5) * 0.5 * 1e-11 ** (1 - 2 * abs(x - 0.5))
    # Linear elements are exact at the nodes.
    assert fr.regularize_then_solve(rod, ONE, mesh).function.dat.data_ro == approx(x * (1 - x) / 2, abs=1e-9)
