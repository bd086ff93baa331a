"""Stage one: the first procedure of the paper's Algorithm 1."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import firedrake as fd

from ..adaptivity.leaps import deeper
from ..adaptivity.loop import State, Step
from ..adaptivity.marking import Marking
from ..cells.nodes import cell_function
from ..diagnostics import warn
from ..estimators.source_error import source_errors
from ..meshes.labels import Region
from ..projection import Projection, ProjectionSolver
from ..projection.exponent import convergence_rate
from ..refinement.protocol import Refiner
from ..results import Regularization
from ..sources.base import Source, as_source
from .settings import MARKING, MAX_DOFS, MAX_STEPS, Settings, gather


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
    source = as_source(source)
    return stage_one(source, mesh, gather(source, mesh, locals()))


def stage_one(source: Source, mesh: fd.MeshGeometry, settings: Settings) -> Regularization:
    """Project, estimate, mark and refine, until f_n is within the tolerance of the source."""
    loop, boundary, options = settings.loop, settings.boundary, dict(settings.projection)
    rate = convergence_rate(source, mesh, settings.duality.q) if loop.adaptive else 0
    remesher = None
    if loop.adaptive and hasattr(loop.refiner, "remesher"):
        remesher = loop.refiner.remesher(source, mesh, loop.p)
        # Stretched cells make the cheap test spaces unsafe, and Jacobi's preconditioner slow.
        options["test_degree"] = options["test_degree"] or mesh.geometric_dimension + 1
        options["solver_parameters"] = options["solver_parameters"] or {"pc_type": "lu"}

    def project(mesh: fd.MeshGeometry) -> State[Projection]:
        found = ProjectionSolver(mesh, loop.p, dirichlet=boundary, **options).solve(source)
        spaces = found.function.function_space(), found.residual.function_space()
        if loop.adaptive and settings.oscillation:
            errors = source_errors(source, found, boundary, settings.duality, rate)
            return State(found, mesh, spaces, found.estimate, errors, has_oscillation=True)
        return State(found, mesh, spaces, found.estimate, found.indicators.dat.data_ro)

    def advance(state: State[Projection], tolerance: float) -> fd.MeshGeometry:
        if remesher and (remeshed := remesher(cell_function(state.mesh, state.errors, "indicators"), tolerance)):
            return remeshed
        if settings.leaps and not remesher:
            return deeper(loop, state, tolerance, source, rate)
        return loop.refine(state.mesh, loop.mark(state))

    run = loop.run(1, mesh, project, advance)
    if not run.converged:
        warn(f"The regularization did not converge. {run.reason}")
    projection = {item.name: getattr(run.state.result, item.name) for item in fields(Projection)}
    return Regularization(
        **projection, error=run.step.error, history=run.history, converged=run.converged, reason=run.reason
    )
