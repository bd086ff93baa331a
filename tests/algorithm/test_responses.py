"""Many sources against many goals, beside exact values and beside a run of its own for each source."""

import firedrake as fd
import numpy as np
import pytest
from domains import disk, unit_mesh
from firedrake import ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, get_working_tape, pause_annotation
from models import nonlinear
from pytest import approx

import firedrake_regularize as fr
from benchmarks.goal_models import rectangle_green
from benchmarks.survey import Survey
from firedrake_regularize.estimators.goals import indicators

Point, POISSON, INSULATED = fr.PointSource, fr.EllipticProblem(), fr.EllipticProblem(dirichlet={})
WELLS = np.array([(0.31, 0.42), (0.7, 0.23), (0.52, 0.6)])
GAUGES = np.array([(0.55, 0.77), (0.13, 0.81), (0.9, 0.1), (0.03, 0.5)])
SOURCES = [Point(WELLS[0]), Point(WELLS[:2], [1, -2]), fr.LineSource([(0.1, 0.2), (0.6, 0.5)]) + Point(WELLS[2])]
GOALS = [Point(GAUGES[0]), Point(GAUGES[:2], [1, -1]), Point(GAUGES[3])]
BALANCED = [Point(WELLS[:2], [1, -1]), fr.DipoleSource((0.4, 0.3), (1, 2))]


def responses(problem, sources, goals, mesh=None, *tol, **options):
    return fr.responses(problem, sources, goals, mesh or unit_mesh(2, 4), *tol, progress=False, **options)


def assert_as_separate_runs(problem, sources, goals, mesh=None, **options):
    mesh = mesh or unit_mesh(2, 4)
    found = responses(problem, sources, goals, mesh, **options)
    for source, values, errors in zip(sources, found.values, found.errors, strict=True):
        run = fr.regularize_then_solve(problem, source, mesh, None, goal=goals, progress=False, **options)
        assert values == approx([goal.value for goal in run.goals], rel=1e-7)
        assert errors == approx([goal.error for goal in run.goals], rel=1e-6)
    return found


def stated_as_nonlinear(source=lambda f, u: f):
    def problem(mesh, f):
        V = fd.FunctionSpace(mesh, "CG", 2)
        u, v = fd.Function(V), fd.TestFunction(V)
        F = inner(grad(u), grad(v)) * dx - source(f, u) * v * dx
        return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 1, 1), restrict=True)

    return problem


@pytest.mark.mpi
def test_each_value_is_within_its_error_of_greens_function():
    found = responses(POISSON, map(Point, WELLS), map(Point, GAUGES), None, 1e-4)
    exact = rectangle_green(WELLS[:, None], GAUGES, (1, 1))
    assert found.converged and len(found.history) > 1 and found.errors.max() <= 1e-4
    assert (np.abs(found.values - exact) < found.errors).all() and not found.background.any()


def test_only_the_pairs_count_and_they_keep_their_order():
    electrodes = {name: Point(place) for name, place in zip("abc", WELLS, strict=True)}
    found = responses(POISSON, electrodes, electrodes, rtol=1e-3, pairs=[("c", 0), (0, "b"), (2, 0), (1, 0)])
    assert found.pairs.tolist() == [[2, 0], [0, 1], [2, 0], [1, 0]] and (found.errors <= 1e-3 * found.values).all()
    assert found.values == approx(rectangle_green(*WELLS[found.pairs.T], (1, 1)), rel=1e-3)


def test_a_survey_over_two_layers_has_the_readings_of_the_image_series():
    survey = Survey(columns=4, rows=1, count=2)
    sources, goals, pairs = survey.dipoles()
    found = responses(survey.problem(), sources, goals, survey.mesh(), rtol=0.2, pairs=pairs)
    assert found.converged and (np.abs(found.values - survey.exact()) < found.errors).all()


@pytest.mark.parametrize(
    "problem, options",
    [
        (fr.EllipticProblem(advection=(5, 2)), {}),
        (stated_as_nonlinear(), {}),
        (POISSON, {"positive": True}),
    ],
    ids=["advection", "restricted and stated as nonlinear", "positive"],
)
def test_values_and_errors_are_those_of_separate_runs(problem, options):
    assert_as_separate_runs(problem, SOURCES[1:], GOALS[1:], **options)


@pytest.mark.mpi
@pytest.mark.parametrize("entries", [indicators.ENTRIES, 200], ids=["one group", "many groups"])
def test_a_curved_boundary_with_data_and_a_goal_that_is_affine(entries, monkeypatch):
    problem, mesh = fr.EllipticProblem(dirichlet={"rim": lambda x: x[0]}), disk(0.5)
    sources, goals = [Point((0.1, 0.9)), *SOURCES[:2]], [*GOALS, Point((0.99, 0.05)), lambda u: (2 * u + 1) * dx]
    runs = [fr.regularize_then_solve(problem, one, mesh, None, goal=goals[0], progress=False) for one in sources]
    monkeypatch.setattr(indicators, "ENTRIES", entries)
    found = assert_as_separate_runs(problem, sources, goals, mesh)
    # A goal by itself is assembled by Firedrake, and several share the factors of their integrands.
    assert found.errors[:, 0] == approx([run.goals[0].error for run in runs], rel=1e-6)
    # Without a source, the solution is x.
    assert found.background[:3] == approx([0.55, 0.55 - 0.13, 0.03])


def test_a_coefficient_that_varies_smoothly():
    problem = fr.EllipticProblem(diffusion=lambda x: 1 + x[0])
    found = assert_as_separate_runs(problem, SOURCES[:2], GOALS)
    assert responses(problem, SOURCES[:2], GOALS, pairs=[(1, 2), (0, 1)]).errors == approx(found.errors[[1, 0], [2, 1]])


def test_an_insulated_body_needs_sources_that_balance():
    assert_as_separate_runs(INSULATED, BALANCED, GOALS[1:2])
    with pytest.raises(ValueError, match="'source 3' does not balance"):
        responses(INSULATED, BALANCED + SOURCES, GOALS[1:2])
    assert responses(INSULATED, BALANCED + SOURCES, GOALS, pairs=[(0, 1)]).converged
    with pytest.raises(ValueError, match="without any source, and this problem has none"):
        responses(fr.EllipticProblem(dirichlet={}, forcing=-1), SOURCES[:1], GOALS[1:2])


def test_sources_and_goals_that_are_zero():
    found = responses(POISSON, [0 * SOURCES[0], SOURCES[0]], GOALS, rtol=0.1)
    assert found.converged and not found.values[0].any() and found.values[1].all()
    with pytest.warns(fr.RegularizationWarning, match="does not depend on u"):
        assert not responses(POISSON, SOURCES, [0 * GOALS[0]]).values.any()


def test_an_error_that_falls_slowly_is_not_blamed_on_the_solver():
    ring, mesh = fr.RingSource((0.3, 0.3), 0.005), unit_mesh(2, 5)
    with pytest.warns(fr.RegularizationWarning, match="source 1 at goal 1 did not converge.*max_steps = 4"):
        found = responses(POISSON, [ring], [ring, lambda u: (2 * u + 1) * dx], mesh, 1e-3, leaps=False, max_steps=4)
    assert not found.converged and found.status == "stopped"


def on_a_restricted_space(mesh, f):
    V = fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "CG", 1), boundary_set=[1])
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return fd.LinearVariationalProblem(u * v * dx, f * v * dx, fd.Function(V), fd.DirichletBC(V, 0, 1))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"problem": nonlinear}, "The problem is nonlinear, so"),
        ({"problem": stated_as_nonlinear(lambda f, u: f + fd.conditional(u > 1.1, 1, 0))}, "is nonlinear, so"),
        ({"problem": stated_as_nonlinear(lambda f, u: f * u)}, "nonlinear in the source"),
        ({"problem": stated_as_nonlinear(lambda f, u: fd.sign(f))}, "nonlinear in the source"),
        ({"problem": stated_as_nonlinear(lambda f, u: f.copy(deepcopy=True))}, "must hold f itself"),
        ({"problem": stated_as_nonlinear(lambda f, u: f + f.copy(deepcopy=True))}, "from the values of f"),
        ({"problem": on_a_restricted_space}, "restrict=True instead"),
        ({"goals": {"energy": lambda u: u * u * dx}}, "'energy' is nonlinear in u"),
        ({"goals": {"flooded": lambda u: fd.conditional(u > 0.1, 1, 0) * ds}}, "'flooded' is nonlinear in u"),
        ({"goals": SOURCES[:1]}, "'goal 1' of the source 'source 1' is infinite.*pairs="),
        ({"goals": []}, "no goal in goals"),
        ({"sources": {"near": SOURCES[0], "far": Point((2, 2))}}, "'far' cannot be used.*outside the domain"),
        ({"sources": [SOURCES[0], Point([(0.2, 0.2)], [(1, 2)])]}, r"'source 2' has the shape \(2,\)"),
        ({"sources": SOURCES[0]}, "must be a list or a dictionary"),
        ({"pairs": (0, 1)}, "must be a list of pairs"),
        ({"pairs": [(0, 3)]}, "no such goal"),
        ({"pairs": [(-1, 0)]}, "no such source"),
        ({"pairs": np.eye(2, dtype=bool)}, "no such source"),
    ],
)
def test_what_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        responses(**{"problem": POISSON, "sources": SOURCES, "goals": GOALS} | change)


def test_a_gradient_is_refused_and_not_zero():
    mesh = unit_mesh(2, 4)
    rate = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0)
    continue_annotation()
    try:
        value = responses(POISSON, [Point(WELLS[0], rate)], GOALS, mesh).values[0, 0]
        with pytest.raises(NotImplementedError, match="responses are not on the tape"):
            ReducedFunctional(value, Control(rate)).derivative()
    finally:
        pause_annotation()
        get_working_tape().clear_tape()
