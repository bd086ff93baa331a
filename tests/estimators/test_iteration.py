"""Large problems are estimated without a factorization, and their estimates are those that one would give."""

import firedrake as fd
import numpy as np
import pytest
from domains import unit_mesh
from models import darcy, linear, rod
from pytest import approx

import firedrake_regularize as fr
from firedrake_regularize.estimators.goals import factorization, iteration, solvers
from firedrake_regularize.problems import solvers as of_the_problem

DOUBLET = fr.PointSource([(0.31, 0.42), (0.62, 0.23)], [1, -1])
GOALS = [fr.PointSource([(0.83, 0.74), (0.12, 0.66)], [1, -1]), fr.PointSource([(0.36, 0.44), (0.12, 0.66)], [1, -1])]
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "bjacobi",
    "fieldsplit_1_pc_type": "gamg",
}


@pytest.fixture
def factorized(monkeypatch):
    """List the sizes of the matrices that the estimator factorizes. `EllipticProblem` takes multigrid at any size."""
    sizes = []

    class Counted(factorization.Factorization):
        def __init__(self, matrix, singular):
            sizes.append(matrix.getSize()[0])
            super().__init__(matrix, singular)

    monkeypatch.setattr(solvers, "Factorization", Counted)
    monkeypatch.setattr(of_the_problem, "MULTIGRID_FROM", {2: 0, 3: 0})
    return sizes


def as_small_and_as_large(monkeypatch, factorized, run):
    small = run()
    assert factorized
    factorized.clear()
    monkeypatch.setattr(solvers, "DIRECT_AT_MOST", {2: 0, 3: 0})
    return small, run()


def errors(problem, options=None, source=DOUBLET, goals=GOALS, mesh=None):
    mesh = mesh or unit_mesh(2, 12)
    solution = fr.regularize_then_solve(problem, source, mesh, goal=goals, pde_solver_parameters=options)
    return [goal.error for goal in solution.goals]


@pytest.mark.parametrize(
    "problem, options",
    [
        pytest.param(fr.EllipticProblem(), None, marks=pytest.mark.mpi, id="matrix-free"),
        pytest.param(fr.EllipticProblem(advection=(30, 10)), None, marks=pytest.mark.mpi, id="transposed multigrid"),
        pytest.param(fr.EllipticProblem(dirichlet={}), None, id="singular"),
        pytest.param(rod, GAMG, id="a user's multigrid"),
        pytest.param(linear, GAMG, id="a restricted space"),
        pytest.param(fr.EllipticProblem(advection=(30, 10)), {"pc_type": "bjacobi"}, id="a user's options"),
        pytest.param(darcy, SCHUR, id="a saddle point"),
    ],
)
def test_an_iteration_gives_the_estimate_of_a_factorization(monkeypatch, factorized, problem, options):
    small, large = as_small_and_as_large(monkeypatch, factorized, lambda: errors(problem, options))
    assert not factorized and large == approx(small, rel=0.05)


def test_the_same_on_flat_cells_in_3d(monkeypatch, factorized):
    problem, mesh = fr.EllipticProblem(dirichlet={(1, 2, 3, 4): 0}), fd.BoxMesh(5, 5, 2, 1, 1, 0.1)
    source, goal = fr.PointSource((0.31, 0.42, 0.03)), fr.PointSource((0.83, 0.74, 0.06))
    small, large = as_small_and_as_large(monkeypatch, factorized, lambda: errors(problem, None, source, goal, mesh))
    assert not factorized and large == approx(small, rel=0.1)


def test_needles_beside_the_electrodes_do_not_stop_the_iteration_early(monkeypatch, factorized):
    """The smoother is slow on them, and the usual tolerance would be met with much of the error still missing."""
    steps = np.array([0, 6, 20, 200])
    across = np.union1d(-steps, steps)
    problem = fr.EllipticProblem(dirichlet={(1, 2, 3, 4, 5): 0})
    source, goal = (fr.PointSource([(-x, 0, 0), (x, 0, 0)], [1, -1]) for x in (15, 5))
    first = fd.TensorBoxMesh(across, across, -steps[::-1])
    mesh = fr.regularize_then_solve(problem, source, first, rtol=0.1, goal=goal, progress=False).mesh
    monkeypatch.setattr(solvers, "DIRECT_FOR_EACH_LOAD", {3: 10**9})
    small, large = as_small_and_as_large(monkeypatch, factorized, lambda: errors(problem, None, source, goal, mesh))
    assert not factorized and large == approx(small, rel=0.03)


def test_a_rough_iteration_errs_only_by_the_product_of_its_two_errors(monkeypatch, factorized):
    """Only the signed term is compared. What the iteration leaves of e alone would change it many times over."""
    monkeypatch.setattr("firedrake_regularize.estimators.goals.indicators.ABSOLUTE", (0, 0, 0))
    monkeypatch.setattr(iteration, "LOOSE", 0.5)
    run = lambda: errors(fr.EllipticProblem(), goals=GOALS[:1], mesh=unit_mesh(2, 24))  # noqa: E731
    small, large = as_small_and_as_large(monkeypatch, factorized, run)
    assert large == approx(small, rel=0.3)


@pytest.mark.mpi
def test_responses_are_iterated_for_too(monkeypatch, factorized):
    run = lambda: fr.responses(fr.EllipticProblem(), [DOUBLET, 2 * DOUBLET], GOALS, unit_mesh(2, 12))  # noqa: E731
    small, large = as_small_and_as_large(monkeypatch, factorized, run)
    assert not factorized and large.values == approx(small.values, rel=1e-6)
    assert large.errors == approx(small.errors, rel=0.05)


def test_an_iteration_that_fails_gives_way_to_a_factorization(monkeypatch, factorized):
    monkeypatch.setattr(solvers, "PATIENCE", -2)
    small, large = as_small_and_as_large(monkeypatch, factorized, lambda: errors(fr.EllipticProblem()))
    assert factorized and large == approx(small, rel=1e-8)


def test_a_model_that_is_solved_directly_is_estimated_directly(monkeypatch, factorized):
    as_small_and_as_large(monkeypatch, factorized, lambda: errors(linear))
    assert factorized


@pytest.mark.parametrize("advection, adjoints", [(None, 0), ((3, 1), 3)], ids=["symmetric", "not symmetric"])
def test_electrodes_that_also_measure_need_no_adjoint_of_their_own(monkeypatch, advection, adjoints):
    solved, solve = [], solvers.Solvers.adjoints
    monkeypatch.setattr(solvers.Solvers, "adjoints", lambda self, loads: solved.extend(loads) or solve(self, loads))
    problem, mesh = fr.EllipticProblem(advection=advection), unit_mesh(2, 5)
    places = np.array([(0.31, 0.42), (0.62, 0.23), (0.83, 0.74)])
    sources, goals = ([fr.PointSource(place, weight) for place in places] for weight in (2, -5))
    found = fr.responses(problem, sources, goals, mesh, pairs=[(0, 1), (1, 2), (2, 0)])
    assert len(solved) == adjoints
    alone = [errors(problem, None, sources[i], goals[j], mesh)[0] for i, j in found.pairs]
    assert found.errors == approx(alone, rel=1e-6)
