"""Refining for the numbers that the user asks for: one loop that projects, solves and estimates on each mesh."""

import time
from dataclasses import replace
from typing import Any

import firedrake as fd

from ..adaptivity.leaps import wider
from ..adaptivity.loop import UNREFINED, State
from ..adaptivity.steps import Step
from ..adaptivity.targets import AIM, Targets
from ..diagnostics import warn
from ..estimators.forms import fields
from ..estimators.goal_error import GoalEstimator
from ..estimators.goals import named_goals
from ..estimators.richer import check_restatable
from ..meshes.transfer import element_of
from ..parallel import total
from ..projection import Projection, ProjectionSolver
from ..results import Regularization, Solution
from ..sources.base import Source
from .model import Model
from .settings import Settings


def refine_for_goals(model: Model, source: Source, mesh: fd.MeshGeometry, goal: Any, settings: Settings) -> Solution:
    """Project, solve, estimate, mark and refine, until every goal is within its tolerance."""
    loop = replace(settings.loop, p=1.0)  # the errors of the cells add up
    goals, targets = named_goals(goal), Targets(loop.tol, loop.rtol)
    field, element = _field_of_source(model, source, mesh)
    u = None

    def solve(mesh: fd.MeshGeometry) -> State[tuple[fd.Function, Regularization]]:
        nonlocal u
        started = time.perf_counter()
        projector = ProjectionSolver(mesh, 2)
        regularization = _unrefined(projector.solve(source), started)
        f_n = regularization.function
        solver = model.solve(mesh, f_n, u)
        u = solver._problem.u

        with GoalEstimator(solver, source, f_n, field, lambda part: projector.solve(part).function) as estimate:
            return targets.state((u, regularization), mesh, u.function_space(), map(estimate, goals, goals.values()))

    def advance(state: State, tolerance: float) -> fd.MeshGeometry:
        targets.check_reachable()
        return wider(loop, state, AIM * tolerance) if settings.leaps else loop.refine(state.mesh, loop.mark(state))

    run = loop.run(2, mesh, solve, advance)
    if not run.converged:
        warn(f"The goal {run.step.furthest.name!r} did not converge. {run.reason}")
    function, regularization = run.state.result
    return Solution(
        function=function,
        estimate=run.step.error,
        history=run.history,
        converged=run.converged,
        reason=run.reason,
        regularization=regularization,
    )


def _field_of_source(model: Model, source: Source, mesh: fd.MeshGeometry) -> tuple[int | None, Any]:
    """Find the field whose equation holds f, if there is just one, and the element for which to make f_n."""
    problem, f = model.rehearse(source, mesh)
    check_restatable(problem)
    fed = [field for field in fields(problem) if f in field.residual(fd.TestFunction(field.space)).coefficients()]
    if not fed and len(problem.F.coefficients()) > 1:
        warn("The form does not hold f itself, so the goals' errors leave out that of f_n. Write f * v * dx.")
    fed = fed or fields(problem)
    if len(fed) > 1:
        return None, element_of(problem.u.function_space())
    return fed[0].index, fed[0].space.ufl_element()


def _unrefined(projection: Projection, started: float) -> Regularization:
    """Record the projection on one mesh. What its error does to the goals is counted with theirs."""
    comm, estimate = projection.mesh.comm, projection.estimate
    step = Step(
        stage=1,
        dofs=int(projection.function.function_space().dim()),
        cells=int(total(comm, projection.mesh.cell_set.size)),
        estimate=estimate,
        oscillation=None,
        error=estimate,
        seconds=comm.bcast(time.perf_counter() - started),
    )
    return Regularization(**vars(projection), error=estimate, history=(step,), converged=True, reason=UNREFINED)
