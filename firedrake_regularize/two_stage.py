"""The paper's Algorithm 1: regularize the source, then solve the PDE with it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .adaptivity.interrupts import is_interrupt
from .adaptivity.leaps import wider
from .adaptivity.loop import INTERRUPTED, Loop, Run, State, Step
from .adaptivity.marking import Marking
from .adaptivity.refiners import NetgenRefiner, Refiner
from .diagnostics import warn
from .meshes.labels import Region
from .projection.duality import duality_map
from .regularization import MARKING, MAX_DOFS, MAX_STEPS, regularize
from .results import Solution
from .sources.base import Source, as_source
from .stage_two import Estimator, Model, Problem


def regularize_then_solve(
    problem: Problem,
    source: Source,
    mesh: fd.MeshGeometry,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    p: float | None = None,
    pair: str = "P0",
    dirichlet: Region | None = None,
    marking: Marking = MARKING,
    refiner: Refiner | None = None,
    max_steps: int = MAX_STEPS,
    max_dofs: int = MAX_DOFS,
    test_degree: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    method: str | None = None,
    norm: str = "componentwise",
    oscillation: bool = True,
    leaps: bool = True,
    progress: bool | Callable[[Step], object] = True,
    pde_solver_parameters: Mapping[str, Any] | None = None,
    estimator: Estimator | None = None,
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

    The other parameters are those of `regularize`; the limits hold for each stage.
    """
    source, model = as_source(source), Model(problem, pde_solver_parameters, estimator)
    boundary = model.check(source, mesh)

    regularization = regularize(
        source, mesh, p, pair, boundary if dirichlet is None else dirichlet, tol, rtol, marking, refiner,
        max_steps, max_dofs, test_degree, solver_parameters,
        method=method, norm=norm, oscillation=oscillation, leaps=leaps, progress=progress,
    )  # fmt: skip

    if rtol is not None:
        tol = max(tol or 0, rtol * regularization.history[0].error) or None
    if not regularization.converged:
        # Solving more closely than f_n is known would be wasted.
        tol = max(tol or 0, regularization.error)
        max_steps = 1 if regularization.reason == INTERRUPTED else max_steps
    p = regularization.p
    loop = Loop(p, tol, rtol, marking, refiner or NetgenRefiner(), max_steps, max_dofs, progress)
    duality = duality_map(p, mesh.geometric_dimension, norm)

    def advance(state: State[fd.Function], tolerance: float) -> fd.MeshGeometry:
        return wider(loop, state, tolerance) if leaps and oscillation else loop.refine(state.mesh, loop.mark(state))

    def stage_two(loop: Loop) -> Run[fd.Function]:
        steps = model.steps(regularization.function, duality, relative=rtol is not None and tol is None)
        return loop.run(2, regularization.mesh, steps, advance)

    try:
        run = stage_two(loop)
    except (KeyboardInterrupt, PETSc.Error) as error:
        if not is_interrupt(error):
            raise
        # There is no solution yet with which to return stage one, so the first solve is finished.
        run = replace(stage_two(replace(loop, max_steps=1)), converged=False, reason=INTERRUPTED)

    if regularization.converged and not run.converged:
        warn(f"The solution of the PDE did not converge. {run.reason}")
    return Solution(
        function=run.state.result,
        estimate=run.step.estimate,
        history=run.history,
        converged=regularization.converged and run.converged,
        reason=run.reason if regularization.converged else f"Stage one stopped short. {regularization.reason}",
        regularization=regularization,
    )
