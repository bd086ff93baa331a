"""The user's model: stating, checking, solving and estimating it on any mesh."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..cells.cells import cells_of
from ..cells.nodes import Nodes, shaped_space
from ..diagnostics import warn
from ..estimators.forms import dirichlet_boundary
from ..estimators.solution_error import check_derivable, solution_errors
from ..meshes.labels import Boundary
from ..meshes.transfer import transfer_into
from ..parallel import anywhere
from ..projection.duality import DualityMap
from ..projection.linear import warn_of_unused_options
from ..sources.base import Source, checked_load

Problem = Callable[[fd.MeshGeometry, fd.Function], Any]
Estimator = Callable[[fd.Function, fd.Function], fd.Function]

OTHER_MESH = (
    "problem(mesh, f) must make its function spaces and coefficients on the mesh that it is given. "
    "transfer(function, mesh) carries a Function of another mesh over."
)


@dataclass(frozen=True)
class Model:
    """A problem with its solver options and its estimator."""

    problem: Problem
    solver_parameters: Mapping[str, Any] | None
    estimator: Estimator | None

    def solver(self, mesh: fd.MeshGeometry, f: fd.Function) -> fd.NonlinearVariationalSolver:
        """State the problem on a mesh, and make its solver unless the user has."""
        if _makes_solver(self.problem):
            return self.problem.solver(mesh, f, self.solver_parameters)  # type: ignore[attr-defined]
        if not callable(self.problem):
            raise ValueError(
                "The problem must be an EllipticProblem or a function problem(mesh, f), since it is stated "
                f"anew on each mesh; got a {type(self.problem).__name__}."
            )
        if isinstance(self.problem, type) and hasattr(self.problem, "solver"):
            raise ValueError(f"The problem must be an instance: write {self.problem.__name__}(), with parentheses.")
        try:
            made = self.problem(mesh, f)
        except ValueError as error:
            if "Multiple domains" not in str(error):
                raise
            raise ValueError(OTHER_MESH) from error
        if isinstance(made, fd.NonlinearVariationalProblem):
            kind = fd.LinearVariationalSolver if made.is_linear else fd.NonlinearVariationalSolver
            made = kind(made, solver_parameters=dict(self.solver_parameters or _workspace(made)))
        elif not isinstance(made, fd.NonlinearVariationalSolver):
            raise ValueError(
                f"problem(mesh, f) must return a variational problem or solver, not {type(made).__name__}."
            )
        elif self.solver_parameters:
            raise ValueError("problem(mesh, f) returns a solver, so give the options to it, not pde_solver_parameters.")
        if any(space.mesh() is not mesh for space in made._problem.u.function_space()):
            raise ValueError(OTHER_MESH)
        return made

    def rehearse(self, source: Source, mesh: fd.MeshGeometry) -> tuple[fd.NonlinearVariationalProblem, fd.Function]:
        """State the problem with a stand-in for f_n, to learn its spaces and meet its errors early. Give both."""
        cells, linears = cells_of(mesh), fd.FunctionSpace(mesh, "CG", 1)
        nodes = Nodes(linears)
        # A crude stand-in for f_n that has the right total.
        volumes = nodes.assemble(cells.volumes.repeat(cells.dim + 1))
        shape = source.value_shape(mesh)
        f = fd.Function(shaped_space(fd.FunctionSpace(mesh, "DG", 0), shape), name="source")
        densities = f.dat.data_wo.reshape(-1, f.function_space().block_size)
        loads = checked_load(source, shaped_space(linears, shape)).reshape(-1, densities.shape[1])
        for component, load in enumerate(loads.T):
            densities[:, component] = (nodes.share(load) / volumes.clip(min=1e-300))[nodes.of_cells].sum(axis=1)
        problem = self.solver(mesh, f)._problem
        if isinstance(problem.F, ufl.Form) and set(problem.F.coefficients()) <= {problem.u, problem.u_restrict}:
            warn("problem(mesh, f) does not use f, so the source has no effect on the solution.")
        return problem, f

    def check(self, source: Source, mesh: fd.MeshGeometry) -> Boundary:
        """Meet the problem's errors before stage one is spent, and give its Dirichlet boundary."""
        problem, f = self.rehearse(source, mesh)
        if self.estimator is None:
            check_derivable(problem)
        return dirichlet_boundary(problem, f)

    def solve(
        self, mesh: fd.MeshGeometry, f: fd.Function, previous: fd.Function | None
    ) -> fd.NonlinearVariationalSolver:
        """Solve on a mesh, starting from the solution on the mesh that it was refined from."""
        solver = self.solver(mesh, f)
        problem = solver._problem
        if previous is not None and not problem.is_linear:
            transfer_into(problem.u, previous, from_parent=True)
        solver.solve()
        if previous is None:
            warn_of_unused_options(solver, self.solver_parameters)
        if problem.is_linear and mesh.geometric_dimension == 1:
            # In 1D alone, rounding in the matrix acts as a source of size eps / h. The residual
            # is free of it, so solving again from the result is iterative refinement.
            solver.solve()
        return solver

    def errors(self, problem: fd.NonlinearVariationalProblem, f: fd.Function, duality: DualityMap) -> np.ndarray:
        """Estimate the error of a solved problem on each cell."""
        if self.estimator is None:
            return solution_errors(problem, duality)
        return _checked_indicators(self.estimator(problem.u, f), f.function_space().mesh())


def _workspace(problem: fd.NonlinearVariationalProblem) -> dict[str, Any]:
    """On graded meshes, pivoting in a small saddle point outgrows the workspace that Firedrake gives MUMPS."""
    space = problem.u.function_space()
    # For an R space Firedrake has a solver of its own, which any option would switch off.
    direct = len(space) > 1 and all(part.ufl_element().family() != "Real" for part in space)
    return {"mat_mumps_icntl_14": 1000} if direct and space.dim() < 200_000 else {}


def _makes_solver(problem: Any) -> bool:
    """Tell whether a problem brings its own defaults, through a method ``solver(mesh, f, solver_parameters)``."""
    try:
        inspect.signature(problem.solver).bind("mesh", "f", "solver_parameters")
    except (AttributeError, TypeError, ValueError):
        return False
    return not isinstance(problem, type)


def _checked_indicators(indicators: Any, mesh: fd.MeshGeometry) -> np.ndarray:
    space = fd.FunctionSpace(mesh, "DG", 0)
    if not isinstance(indicators, fd.Function | fd.Cofunction) or indicators.function_space() not in (
        space,
        space.dual(),
    ):
        raise ValueError("estimator(u, f) must return a DG0 Function on the mesh of u.")
    if anywhere(mesh.comm, indicators.dat.data_ro < 0):
        raise ValueError("estimator(u, f) returned negative indicators.")
    return indicators.dat.data_ro.copy()
