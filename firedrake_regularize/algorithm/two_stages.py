"""The paper's Algorithm 1: regularize the source, then solve the PDE with it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd

from ..adaptivity.loop import Step
from ..adaptivity.marking import Marking
from ..diagnostics import warn
from ..meshes.labels import Region
from ..refinement.protocol import Refiner
from ..results import Solution
from ..sources.base import Source, as_source
from .goal_loop import refine_for_goals
from .model import Estimator, Model, Problem
from .settings import MARKING, MAX_DOFS, MAX_STEPS, gather
from .stage_one import stage_one
from .stage_two import stage_two

#: The options that belong to the two stages alone.
WITHOUT_GOALS = ("p", "norm", "oscillation", "estimator")


def regularize_then_solve(
    problem: Problem,
    source: Source,
    mesh: fd.MeshGeometry,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    p: float | None = None,
    pair: str | None = None,
    dirichlet: Region | None = None,
    marking: Marking = MARKING,
    refiner: Refiner | None = None,
    max_steps: int = MAX_STEPS,
    max_dofs: int = MAX_DOFS,
    test_degree: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    method: str | None = None,
    norm: str = "componentwise",
    positive: bool = False,
    oscillation: bool = True,
    leaps: bool = True,
    progress: bool | Callable[[Step], object] = True,
    pde_solver_parameters: Mapping[str, Any] | None = None,
    estimator: Estimator | None = None,
    goal: Any = None,
) -> Solution:
    """Refine until f_n is close to the source, then keep f_n and refine until the PDE is solved.

    Parameters
    ----------
    problem
        An `EllipticProblem`, or a function ``problem(mesh, f)`` that returns a linear or nonlinear
        variational problem with the source ``f``, or a variational solver for one.
    source, mesh
        The rough source and the first mesh, which is never changed.
    tol, rtol
        The error to reach in each stage. ``rtol`` is relative to the larger of the errors with which the
        stages begin. Stage two measures the flux, such as diffusion * grad u, in L^p.
    dirichlet
        The Dirichlet boundary of stage one. By default it is that of the problem.
    pde_solver_parameters
        The PETSc options of stage two; ``solver_parameters`` are those of stage one.
    estimator
        ``estimator(u, f)`` returns DG0 indicators, whose l^p norm is the error of stage two. By
        default they are derived from the problem's form.
    goal
        The numbers to refine for: a source, which is applied to u; a function of u that returns a form; or a
        list or a dictionary of these. One loop then takes the place of the two stages. It ends when each
        goal's error is within ``tol``, in the goal's own units, or within ``rtol`` times its value.

    The other parameters are those of `regularize`; the limits hold for each stage.
    """
    source, model = as_source(source), Model(problem, pde_solver_parameters, estimator)
    if goal is not None:
        _warn_of_unused(locals())
        return refine_for_goals(model, source, mesh, locals())

    settings = gather(source, mesh, locals(), boundary=model.check(source, mesh))
    regularization = stage_one(source, mesh, settings)
    return stage_two(model, regularization, settings)


def _warn_of_unused(given: Mapping[str, Any]) -> None:
    parameters = inspect.signature(regularize_then_solve).parameters
    if unused := [name for name in WITHOUT_GOALS if given[name] != parameters[name].default]:
        warn(f"With a goal, errors are measured by the goal alone, so these do nothing: {', '.join(unused)}.")
    if hasattr(given["refiner"], "remesher"):
        warn("With a goal, cells are bisected and not stretched, so the refiner's metric is not used.")
