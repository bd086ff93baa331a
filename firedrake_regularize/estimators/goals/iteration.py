"""Iterative solvers for the enriched problem, which build on the solver of the user's own.

The enriched space differs from the user's by functions that oscillate within cells. A smoother removes their error
quickly, and the user's preconditioner removes the rest. Together these make a two-level preconditioner (p-multigrid:
Ronquist and Patera, J. Sci. Comput. 2, 1987). Where that does not apply, as for a saddle point,
the enriched problem is given to a solver with the user's own options.
"""

from typing import Protocol, runtime_checkable

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy.sparse import diags_array

from ...cells.cells import Cells, Tiling
from ...cells.simplices import edge_lengths
from ...parallel import largest, lp_norm
from .enriched import EnrichedProblem, fixed_unknowns
from .vectors import fill, to_array, to_petsc, with_halo

#: The relative tolerance for a solution whose values are reported, or which is found without two levels.
TIGHT = 1e-8
#: That for an adjoint solution's part in the user's space. Far from its goal, it counts only by the little that the
#: user's elements cannot hold of it, so its own error must be smaller than that.
COARSE = 1e-5
#: That for what the enriched space adds to a solution. The estimate is then right to a few per cent.
#: `scripts/benchmark.py goal_constants` compares the estimate with that of a direct solver, for other values too.
LOOSE = 0.02
#: On a cell that is a times as long as it is high, the smoother is slower by about a^2 for some errors, and the
#: iteration's own measure is as slow to show them. So if the largest a is above this number, the two tolerances above
#: are multiplied by (STRETCHED / a)^2, but by no less than `STRICTEST`.
STRETCHED, STRICTEST = 7, 1e-4
#: An iteration is given up after this many steps, plus three times as many as the user's solver took.
PATIENCE = 200
RESTART = 100
#: The smoother of an operator that has no entries: Chebyshev's iteration on the upper part of the spectrum of D^-1 A.
CHEBYSHEV = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "ksp_chebyshev_esteig": "0,0.15,0,1.15",
    "esteig_ksp_type": "cg",
    "esteig_ksp_max_it": 8,
    "pc_type": "jacobi",
}

Reason, Sweep = PETSc.KSP.ConvergedReason, PETSc.Mat.SORType


@runtime_checkable
class HasCycle(Protocol):
    """A preconditioner in Python that solves the whole system, and offers a single one of its iterations."""

    def cycle(self, transpose: bool) -> PETSc.PC | None:
        """Give the preconditioner of the matrix or of its transpose, or None if it solves directly. Collective."""


class Krylov:
    """Conjugate gradients for a symmetric matrix, and otherwise GMRES. It raises `ConvergenceError` if it fails."""

    def __init__(self, matrix: PETSc.Mat, preconditioner: object, symmetric: bool, limit: int) -> None:
        self._ksp, self._limit = PETSc.KSP().create(matrix.comm), limit
        self._ksp.setOperators(matrix)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(preconditioner)
        self._choose("cg" if symmetric else "gmres")

    def _choose(self, method: str) -> None:
        # Both of these norms are close to norms of the error. That of the residual would overlook the small cells.
        self._ksp.setType(method)
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL if method == "cg" else PETSc.KSP.NormType.PRECONDITIONED)
        self._ksp.setGMRESRestart(RESTART)

    def solve(self, load: PETSc.Vec, rtol: float) -> PETSc.Vec:
        """Solve for one load. Collective."""
        solution = load.duplicate()
        self._ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=self._limit)
        self._ksp.solve(load, solution)
        if self._ksp.getConvergedReason() in (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC):
            self._choose("gmres")
            self._ksp.solve(load, solution)
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError("The iteration on the enriched space has failed.")
        return solution


class Borrowed:
    """Applies another solver's preconditioner, and leaves it as it is."""

    def __init__(self, preconditioner: PETSc.PC) -> None:
        self._preconditioner = preconditioner

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this."""
        self._preconditioner.apply(load, solution)


class Cycle:
    """A sweep over the enriched unknowns, a correction in the user's space, and a sweep back."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat, coarse: PETSc.PC) -> None:
        self._matrix, self._prolongation, self._coarse = matrix, prolongation, coarse
        self._residual, self._restricted = matrix.createVecLeft(), prolongation.createVecRight()
        self._correction = self._restricted.duplicate()
        self._chebyshev = None
        if matrix.getType() == "python":  # Gauss and Seidel's sweeps need the entries.
            self._chebyshev = smoother = PETSc.KSP().create(matrix.comm)
            smoother.setOperators(matrix)
            options = OptionsManager(CHEBYSHEV, "regularize_enriched_")
            options.set_from_options(smoother)
            with options.inserted_options():
                smoother.setUp()

    def _smooth(self, load: PETSc.Vec, solution: PETSc.Vec, first: bool) -> None:
        if self._chebyshev is None:
            sweep = Sweep.LOCAL_FORWARD_SWEEP | Sweep.ZERO_INITIAL_GUESS if first else Sweep.LOCAL_BACKWARD_SWEEP
            self._matrix.SOR(load, solution, sortype=sweep)
        else:
            self._chebyshev.setInitialGuessNonzero(not first)
            self._chebyshev.solve(load, solution)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc calls this."""
        self._smooth(load, solution, first=True)
        self._matrix.mult(solution, self._residual)
        self._residual.aypx(-1, load)
        self._prolongation.multTranspose(self._residual, self._restricted)
        self._coarse.apply(self._restricted, self._correction)
        self._prolongation.multAdd(self._correction, solution, solution)
        self._smooth(load, solution, first=False)


def prolongation(enriched: EnrichedProblem) -> PETSc.Mat:
    """Make the matrix that interpolates the user's Lagrange elements into the enriched ones, but for fixed unknowns."""
    own, free = enriched.lift.source, np.ones_like(to_array(enriched.problem.u))
    free[fixed_unknowns(own, enriched.own_conditions)] = 0
    return to_petsc(enriched.lift.matrix @ diags_array(with_halo(own, free[None])[0]), enriched.space, own)


def strictness(cells: Cells, frame: np.ndarray | None) -> float:
    """Give the factor on the tolerances, from the cells' shapes in the coordinates ``x @ frame``. Collective."""
    mapped = cells if frame is None else Tiling(cells.points @ frame, cells.vertices)
    stretch = largest(cells.comm, edge_lengths(mapped.corners()).max(axis=1) / mapped.heights().min(axis=1))
    return float(np.clip((STRETCHED / stretch) ** 2, STRICTEST, 1))


class TwoLevel:
    """Solves with an enriched ``matrix``, given the preconditioner on the user's space and the `strictness`."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        prolongation: PETSc.Mat,
        coarse: PETSc.PC,
        symmetric: bool,
        limit: int,
        strictness: float,
    ) -> None:
        self._matrix, self._prolongation, self._strictness = matrix, prolongation, strictness
        self._fine = Krylov(matrix, Cycle(matrix, prolongation, coarse), symmetric, limit)
        self._coarse = Krylov(coarse.getOperators()[0], Borrowed(coarse), symmetric, limit)

    def solve(self, row: np.ndarray, is_correction: bool) -> np.ndarray:
        """Solve for one load. Unless the solution is a correction, its part in the user's space is found first."""
        start, load = self._matrix.createVecs()
        load.array[:] = row
        if not is_correction:
            restricted = self._prolongation.createVecRight()
            self._prolongation.multTranspose(load, restricted)
            self._prolongation.mult(self._coarse.solve(restricted, COARSE * self._strictness), start)
            load.axpy(-1, self._matrix @ start)
        return start.array_r + self._fine.solve(load, LOOSE * self._strictness).array_r


class WithUsersOptions:
    """Solves the enriched problem or its adjoint with the user's solver options. ``matrix`` checks the answer."""

    def __init__(self, enriched: EnrichedProblem, matrix: PETSc.Mat, transpose: bool) -> None:
        self._matrix, given, space = matrix, enriched.solved.solver, enriched.space
        self._load, self._solution = fd.Cofunction(space.dual()), fd.Function(space)
        a, a_for_preconditioner = enriched.jacobian, enriched.problem.Jp
        if isinstance(a_for_preconditioner, ufl.Form):
            arguments = dict(zip(a_for_preconditioner.arguments(), a.arguments(), strict=True))
            a_for_preconditioner = enriched.restate(a_for_preconditioner, arguments)
        if transpose:
            a, a_for_preconditioner = fd.adjoint(a), a_for_preconditioner and fd.adjoint(a_for_preconditioner)
        problem = fd.LinearVariationalProblem(
            a, self._load, self._solution, fd.homogenize(enriched.conditions), a_for_preconditioner, None, True
        )
        silent = ("snes_", "monitor", "view", "converged_reason", "ksp_atol")
        options = {key: value for key, value in given.parameters.items() if not any(word in key for word in silent)}
        context = {key: value for key, value in given._ctx.appctx.items() if key != "state"}
        options |= {"ksp_rtol": TIGHT, "ksp_atol": 1e-300}
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=options, appctx=context)

    def solve(self, row: np.ndarray, is_correction: bool) -> np.ndarray:
        """Solve for one load. Collective."""
        fill(self._load, row)
        self._solution.zero()
        self._solver.solve()
        with self._solution.dat.vec_ro as solution:
            residual, comm = (self._matrix @ solution).array_r - row, self._solution.comm
        if not lp_norm(comm, residual, 2) <= np.sqrt(TIGHT) * lp_norm(comm, row, 2):
            raise ConvergenceError("The user's solver has not solved the enriched problem.")
        return to_array(self._solution)
