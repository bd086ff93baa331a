"""The default solver of large problems, against the direct one."""

import firedrake as fd
import numpy as np
import pytest
from domains import by_cell, on_ranks, unit_mesh

import firedrake_regularize as fr
from firedrake_regularize.problems import multigrid, solvers

TILTED = [[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.3]]


@pytest.fixture(autouse=True)
def every_problem_is_large(monkeypatch):
    monkeypatch.setattr(solvers, "MULTIGRID_FROM", {2: 0, 3: 0})


def cube(n=6, power=0, height=1):
    """A box whose cells shrink towards the centre with a power of the distance."""
    mesh = unit_mesh(3, n)
    offsets = 2 * mesh.coordinates.dat.data_ro - 1
    mesh.coordinates.dat.data[:] = offsets * np.abs(offsets).max(axis=1, keepdims=True) ** power * [1, 1, height]
    return mesh


def solve(problem, mesh, options=None, strength=1):
    f = fr.regularize(strength * fr.PointSource([[0] * 3, [0.5, 0.3, 0]], [1, -1]), mesh, positive=True).function
    solver = problem.solver(mesh, f, options)
    return solver.solve().dat.data_ro, solver.snes.ksp.pc


def compared(mesh, tolerance=1e-10, **coefficients):
    """Solve by default and directly, see that the two agree, and give the default's state."""
    problem = fr.EllipticProblem(**coefficients)
    (found, pc), (expected, _) = solve(problem, mesh), solve(problem, mesh, {"pc_type": "lu"})
    assert np.abs(found - expected).max() < tolerance * np.ptp(expected)
    return pc.getPythonContext()


@pytest.mark.parametrize(
    "coefficients",
    [
        {"diffusion": TILTED},
        {"diffusion": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "dirichlet": {1: 0}},
        {"diffusion": 1e-20, "reaction": 1e-18},
        {"reaction": -10},
        on_ranks({"advection": (4, 2, 1), "dirichlet": {1: 1, 4: 2}}),
        on_ranks({"dirichlet": {}}),
        {"degree": 1},
        {"degree": 3},
    ],
)
def test_multigrid_solves_each_kind_of_problem(coefficients):
    state = compared(cube(), **coefficients)
    assert not state.direct and 0 < state.iterations < 45


@pytest.mark.parametrize("coefficients", [{"reaction": 1}, {"dirichlet": {}}])
@pytest.mark.parametrize("power", [0, 1])
def test_iterations_hardly_grow_with_the_mesh(coefficients, power):
    coarse, fine = (solve(fr.EllipticProblem(**coefficients), cube(n, power))[1].getPythonContext() for n in (8, 16))
    assert not fine.direct and fine.iterations <= 1.3 * coarse.iterations


def test_layers_of_very_different_diffusion():
    mesh = cube()
    diffusion = by_cell(mesh, lambda x: np.where(x[0] < -1 / 3, 1e8, 1))
    assert not compared(mesh, diffusion=diffusion, dirichlet={1: 1, 2: 0}).direct


def test_a_large_boundary_value_does_not_drown_the_source():
    found, expected = (solve(fr.EllipticProblem(dirichlet={"on_boundary": value}), cube())[0] for value in (1e7, 0))
    assert np.abs(found - 1e7 - expected).max() < 1e-5 * expected.max()


@pytest.mark.parametrize(
    "height, coefficients",
    [
        (1, {"reaction": -300}),
        (1, {"reaction": -1e5}),
        on_ranks(1, {"advection": (1e4, 50, 20), "dirichlet": {1: 1, 4: 2}}),
        on_ranks(1e-2, {"dirichlet": {}}),
    ],
)
def test_the_direct_solver_takes_over_where_multigrid_fails(height, coefficients):
    assert compared(cube(height=height), 1e-8, **coefficients).direct


def test_an_iteration_that_only_claims_to_converge_is_found_out(monkeypatch):
    monkeypatch.setitem(multigrid.TO_LINEARS, "ksp_convergence_test", "skip")
    monkeypatch.setattr(multigrid, "ITERATIONS", (1, 1))
    assert compared(cube()).direct


def test_a_zero_source_gives_zero():
    found, pc = solve(fr.EllipticProblem(), cube(), strength=0)
    assert not found.any() and not pc.getPythonContext().direct


def test_a_changed_coefficient_is_seen_by_the_next_solve():
    mesh, reaction = cube(), fd.Constant(-1e5)
    problem, f = fr.EllipticProblem(reaction=reaction), by_cell(mesh, lambda x: x[0])
    solver = problem.solver(mesh, f)
    solver.solve()
    reaction.assign(1)
    assert fd.errornorm(problem.solver(mesh, f, {"pc_type": "lu"}).solve(), solver.solve()) < 1e-12
    assert not solver.snes.ksp.pc.getPythonContext().direct


@pytest.mark.parametrize(
    "options, kind",
    [
        ({"ksp_type": "cg"}, "python"),
        ({"mat_mumps_icntl_14": 50}, "lu"),
        ({"pc_gamg_threshold": 0.02}, "gamg"),
        ({"pc_type": "jacobi"}, "jacobi"),
    ],
)
def test_the_users_options_choose_the_solver(options, kind):
    mesh, problem = cube(4), fr.EllipticProblem()
    found, pc = solve(problem, mesh, options)
    assert pc.getType() == kind
    assert found == pytest.approx(solve(problem, mesh)[0], abs=1e-8)


def test_a_looser_tolerance_saves_iterations():
    loose, tight = (solve(fr.EllipticProblem(), cube(), x)[1].getPythonContext() for x in ({"ksp_rtol": 1e-5}, {}))
    assert loose.iterations < tight.iterations / 2


@pytest.mark.parametrize(
    "coefficients, kind",
    [
        ({"reaction": -300}, "cholesky"),
        ({"dirichlet": {}}, "cholesky"),
        ({"advection": (4, 2, 1), "dirichlet": {1: 1, 4: 2}}, "lu"),
        ({"diffusion": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "dirichlet": {1: 0}}, "lu"),
    ],
)
def test_a_small_problem_is_factorized_as_symmetric_only_if_it_is(monkeypatch, coefficients, kind):
    monkeypatch.setattr(solvers, "MULTIGRID_FROM", {})
    mesh, problem = cube(3), fr.EllipticProblem(**coefficients)
    found, pc = solve(problem, mesh)
    assert pc.getType() == kind
    assert found == pytest.approx(solve(problem, mesh, {"pc_type": "lu"})[0], abs=1e-9)
