"""Stage one: the first procedure of the paper's Algorithm 1."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import firedrake as fd

from .adaptivity.leaps import deeper
from .adaptivity.loop import Loop, State, Step
from .adaptivity.marking import Marking, Maximum
from .adaptivity.refiners import NetgenRefiner, Refiner
from .adaptivity.remeshing import MetricRefiner, Remeshing
from .diagnostics import warn
from .estimators.source_error import source_errors
from .meshes.cells import cells_of
from .meshes.labels import Region, boundary_ids
from .projection import Projection, ProjectionSolver
from .projection.duality import duality_map
from .projection.exponent import convergence_rate, default_p
from .results import Regularization
from .sources.base import Source, as_source

MAX_STEPS = 200
MAX_DOFS = 1_000_000
MARKING = Maximum(0.5)


def regularize(
    source: Source,
    mesh: fd.MeshGeometry,
    p: float | None = None,
    pair: str = "P0",
    dirichlet: Region | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    marking: Marking = MARKING,
    refiner: Refiner | None = None,
    max_steps: int = MAX_STEPS,
    max_dofs: int = MAX_DOFS,
    test_degree: int | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    *,
    method: str | None = None,
    norm: str = "componentwise",
    oscillation: bool = True,
    leaps: bool = True,
    progress: bool | Callable[[Step], object] = True,
) -> Regularization:
    """Project a source on the mesh as it is or, given a tolerance, refine until the projection meets it.

    Parameters
    ----------
    source, mesh
        The rough source and the first mesh, which is never changed.
    p
        The exponent of the norm W^{-1,p}. By default it suits the source: 2 for points in 1D, lines
        in 2D and surfaces; 4/3 for points in 2D and lines in 3D; 6/5 for points in 3D.
    pair, dirichlet, test_degree, solver_parameters, method, norm
        As for `ProjectionSolver`.
    tol, rtol
        The error to reach, absolute or relative to that on the first mesh. With both, either ends the run.
    marking, refiner
        `Maximum` or `Doerfler`; `NetgenRefiner` (the default), `PlexRefiner` or `MetricRefiner`.
    max_steps, max_dofs
        Limits on the number of meshes and on the unknowns of a refined mesh.
    oscillation
        False marks and stops by ||r||^(q-1) alone, as Algorithm 1 does, which can claim success falsely.
    leaps
        Whether a step may refine further than the marking asks, where the tolerance is sure to need it.
        It is off with ``oscillation=False``.
    progress
        Whether to print a line for each step, or a function to call with each `Step`.

    Returns
    -------
    Regularization
        If the run stops short, its best result, with ``converged=False`` and a warning.
    """
    source, dim = as_source(source), cells_of(mesh).dim
    p = default_p(source, mesh) if p is None else p
    duality, boundary = duality_map(p, dim, norm), boundary_ids(mesh, dirichlet)
    adaptive = tol is not None or rtol is not None
    if refiner is not None and not adaptive:
        warn("The refiner is not used, because neither tol nor rtol is given.")
    rate = convergence_rate(source, mesh, duality.q) if adaptive else 0
    remesh = None
    if adaptive and isinstance(refiner, MetricRefiner):
        remesh = Remeshing(refiner, source, mesh, p)
        # Stretched cells make the cheap test spaces unsafe, and Jacobi's preconditioner slow.
        test_degree, solver_parameters = test_degree or dim + 1, solver_parameters or {"pc_type": "lu"}

    def project(mesh: fd.MeshGeometry) -> State[Projection]:
        solver = ProjectionSolver(mesh, p, pair, boundary, test_degree, solver_parameters, method=method, norm=norm)
        found = solver.solve(source)
        spaces = found.function.function_space(), found.residual.function_space()
        if adaptive and oscillation:
            return State(
                found, mesh, spaces, found.estimate, source_errors(source, found, boundary, duality, rate), True
            )
        return State(found, mesh, spaces, found.estimate, found.indicators.dat.data_ro)

    loop = Loop(p, tol, rtol, marking, refiner or NetgenRefiner(), max_steps, max_dofs, progress)

    def advance(state: State[Projection], tolerance: float) -> fd.MeshGeometry:
        if remesh and (stretched := remesh(state, tolerance)):
            return stretched
        if leaps and oscillation and not remesh:
            return deeper(loop, state, tolerance, source, rate)
        return loop.refine(state.mesh, loop.mark(state))

    run = loop.run(1, mesh, project, advance)
    if not run.converged:
        warn(f"The regularization did not converge. {run.reason}")
    projection = {item.name: getattr(run.state.result, item.name) for item in fields(Projection)}
    return Regularization(
        **projection, error=run.step.error, history=run.history, converged=run.converged, reason=run.reason
    )
