"""One rule chooses the regularization, solver options have no say in it, and a result names it."""

import warnings

import firedrake as fd
import pytest
from domains import unit_mesh
from pytest import approx

import firedrake_regularize as fr

WELL, DIPOLE = fr.PointSource((0.52, 0.43)), fr.DipoleSource((0.52, 0.43), (1, 2))
SOLVERS = [{}, {"solver_parameters": {}}, {"solver_parameters": {"pc_type": "lu"}}, {"method": "mixed"}]


@pytest.mark.parametrize(
    "source, for_a_space, options, regularizer, p",
    [
        (WELL, False, {}, "minimum residual", 4 / 3),
        (WELL, False, {"positive": True}, "positive", 4 / 3),
        (WELL, True, {}, "biorthogonal", 4 / 3),
        (WELL, True, {"p": 1.5}, "biorthogonal", 1.5),
        (WELL, True, {"positive": True}, "positive", 4 / 3),
        (WELL, True, {"pair": "P0"}, "minimum residual", 2),
        (WELL, True, {"test_degree": 3}, "minimum residual", 2),
        (DIPOLE, False, {}, "biorthogonal", 2),
        (DIPOLE, False, {"pair": "P0"}, "minimum residual", 2),
    ],
)
def test_the_same_arguments_give_the_same_f_n_with_any_solver(source, for_a_space, options, regularizer, p):
    mesh = unit_mesh(2, 4)
    target = fd.FunctionSpace(mesh, "CG", 2) if for_a_space else mesh
    expected = fr.regularize(source, target, **options).function.dat.data_ro
    for solver in SOLVERS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fr.RegularizationWarning)
            found = [
                fr.regularize(source, target, **options, **solver),
                fr.ProjectionSolver(target, **options, **solver).solve(source),
            ]
        for result in found:
            assert (result.regularizer, result.p) == (regularizer, approx(p)) and regularizer in repr(result)
            assert result.function.dat.data_ro == approx(expected, abs=1e-6 * abs(expected).max())
        unused = regularizer != "minimum residual" and any(solver.values())
        assert ["solves no system" in str(warning.message) for warning in caught] == [True] * 2 * unused


def test_solver_options_do_not_change_the_f_n_of_a_run_for_goals():
    def run(**options):
        problem, goal = fr.EllipticProblem(), fr.PointSource(0.9)
        return fr.regularize_then_solve(problem, fr.PointSource(0.37), unit_mesh(1, 3), goal=goal, **options)

    with pytest.warns(fr.RegularizationWarning, match="solver_parameters had no effect"):
        tuned = run(solver_parameters={"pc_type": "lu"})
    assert tuned.goals == run().goals and tuned.regularization.regularizer == "biorthogonal"
    assert run(pair="P0", solver_parameters={"pc_type": "lu"}).regularization.regularizer == "minimum residual"


def test_a_run_for_goals_bounds_the_error_of_the_f_n_that_it_returns():
    source, goal = fr.PointSource(0.37), fr.PointSource(0.38)
    run = fr.regularize_then_solve(fr.EllipticProblem(), source, unit_mesh(1, 3), 1e-4, goal=goal, progress=False)
    alone = fr.regularize(source, run.function.function_space(), dirichlet="on_boundary")
    assert len(run.history) > 1 and run.regularization.estimate == approx(alone.estimate)
    assert run.regularization.function.dat.data_ro == approx(alone.function.dat.data_ro)


@pytest.mark.parametrize(
    "options, message", [({"method": "newton"}, "method must be"), ({"solver_parameters": "lu"}, "a dictionary")]
)
def test_bad_solver_options_are_refused_even_where_nothing_is_solved(options, message):
    with pytest.raises(ValueError, match=message):
        fr.regularize(WELL, fd.FunctionSpace(unit_mesh(2, 2), "CG", 1), **options)
