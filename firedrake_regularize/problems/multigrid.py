"""Multigrid for Lagrange elements, with a check of its answer and a direct solver to fall back on.

The first coarse level has linear elements on the same mesh (p-multigrid), and PETSc's algebraic multigrid, GAMG, makes
the further levels. Firedrake's ``P1PC`` has the same levels, but assembles the coarse matrix from the form. Here it is
the Galerkin product P^T A P, which needs no kernels and sees a coefficient exactly as the fine matrix does.
`scripts/benchmark.py against_p1pc` compares the two.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from petsctools import OptionsManager

from ..cells.basis import basis_of
from ..cells.cells import cell_nodes
from ..cells.nodes import Nodes, Space
from ..matrices import is_symmetric
from ..parallel import anywhere, lp_norm

#: Pivoting, as for strong advection, and sharing the work among ranks both need more memory than MUMPS expects.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
#: The relative tolerance of Krylov methods other than `CheckedMultigrid`.
RTOL = 1e-10
#: GMRES restarts after this many iterations.
RESTART = 100
# Symmetric Gauss-Seidel sweeps also smooth where advection matters. PETSc's default, Chebyshev's iteration, does not.
SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
# The threshold keeps aggregates from crossing weak couplings, as in flat cells and anisotropic media.
ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_coarse_eq_limit": 500, **SMOOTHER}
TO_LINEARS = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "pmat",
    "pc_use_amat": False,
    "mg_levels_ksp_max_it": 1,
    **SMOOTHER,
    **{f"mg_coarse_{key}": value for key, value in ALGEBRAIC.items()},
}

#: Multigrid gives up once it has cost about as much as a direct solve would. In 3D, a direct solve costs about one
#: iteration for every so many unknowns. `scripts/benchmark.py constants` divides the times of the two.
UNKNOWNS_PER_ITERATION = 100
#: The least and the most iterations before giving up. In 2D the least applies at any size.
ITERATIONS = 80, 2000

#: The Krylov method's tolerance is on a norm of the error. The true residual may be larger by about the square root
#: of the condition number, so it is accepted up to this multiple of the tolerance.
RESIDUAL_MARGIN = 1e4

#: The smallest tolerance of one Krylov solve, which is the square root of the rounding unit. Beyond it, the residual
#: that the method updates drifts from the true one, so a further solve starts from the true residual.
LEAST_RTOL = 1e-8

INDEFINITE = PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT, PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC


class CheckedMultigrid:
    """A PETSc preconditioner that solves the whole system, to the ``ksp_rtol`` of the solver that it is in.

    It runs conjugate gradients or GMRES with multigrid. If that fails, or its answer does not satisfy the equations,
    the matrix is factorized instead. PETSc calls the methods, on all ranks.

    Attributes
    ----------
    iterations
        The number of Krylov iterations with multigrid since the matrix last changed.
    direct
        Whether multigrid has been given up for this matrix.
    """

    #: The inner solver. There is none before the first matrix.
    _ksp: PETSc.KSP = None
    #: The same for the transposed matrix, with its options, once an adjoint problem has asked for it.
    _transposed: tuple[PETSc.KSP, OptionsManager] | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Make the hierarchy for a new matrix."""
        self._operators, self._comm = pc.getOperators(), pc.comm.tompi4py()
        self._rtol = PETSc.Options(pc.getOptionsPrefix()).getReal("ksp_rtol")
        self._diagonal = self._operators[0].getDiagonal().array_r.copy()
        self.iterations, self.direct = 0, False
        # The smoother needs a positive diagonal.
        if anywhere(self._comm, ~(self._diagonal > 0)):
            self._give_up()
            return
        self._problem, self._transposed = dmhooks.get_appctx(pc.getDM())._problem, None
        symmetric = is_symmetric(self._operators[0], self._diagonal)
        method = {"ksp_type": "cg", "ksp_norm_type": "natural"} if symmetric else {"ksp_type": "gmres"}
        self._limit = iteration_limit(self._problem.u.function_space())
        self._ksp, self._options = self._multigrid(self._operators, {**method, "ksp_gmres_restart": RESTART})

    def _multigrid(self, operators: Sequence[PETSc.Mat], method: dict[str, Any]) -> tuple[PETSc.KSP, OptionsManager]:
        space = self._problem.u.function_space()
        linear = basis_of(space).degree == 1
        ksp, options = _solver(operators, {**method, **(ALGEBRAIC if linear else TO_LINEARS)})
        if not linear:
            fixed = np.zeros(space.node_set.total_size, dtype=bool)
            for condition in self._problem.dirichlet_bcs():
                fixed[condition.nodes] = True
            ksp.pc.setMGInterpolation(1, from_linears(space, fixed))
        return ksp, options

    def cycle(self, transpose: bool) -> PETSc.PC | None:
        """Give one cycle of multigrid for the matrix or for its transpose, or None if that was given up. Collective."""
        if self._ksp is None or self.direct:
            return None
        if transpose and self._transposed is None:
            self._transposed = self._multigrid([matrix.transpose(PETSc.Mat()) for matrix in self._operators], {})
        ksp, options = self._transposed if transpose and self._transposed else (self._ksp, self._options)
        with options.inserted_options():
            ksp.setUp()
            ksp.setUpOnBlocks()
        return ksp.pc

    def _give_up(self) -> None:
        """Replace multigrid by the direct solver."""
        parameters = dict(DIRECT)
        # A singular problem comes with a nearby regular matrix to factorize, so a few iterations are still needed.
        if self._operators[0] != self._operators[1]:
            parameters |= {"ksp_type": "gmres", "ksp_rtol": max(self._rtol, RTOL)}
        self._ksp, self._options = _solver(self._operators, parameters)
        self.direct = True

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a load."""
        if not self.direct:
            try:
                if self._iterate(load, solution):
                    return
            except PETSc.Error:
                pass  # GAMG refuses some matrices outright. If the direct solver does too, it reports that.
            self._ksp.destroy()
            self._give_up()
        if self._solve(load, solution) < 0:
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)

    def _solve(self, load: PETSc.Vec, solution: PETSc.Vec) -> int:
        with self._options.inserted_options():
            self._ksp.solve(load, solution)
        return self._ksp.getConvergedReason()

    def _iterate(self, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
        """Solve by multigrid with iterative refinement, and tell whether the answer passed the check."""
        residual, correction = load.copy(), load.duplicate()
        # These are the factor by which the error has yet to fall, and the iterations that may yet be spent.
        missing, left = self._rtol, self._limit
        solution.zeroEntries()
        for _ in range(5):
            rtol = float(np.clip(missing, LEAST_RTOL, 1e-2))
            self._ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=max(left, 1))
            reason = self._solve(residual, correction)
            self.iterations += self._ksp.getIterationNumber()
            left -= self._ksp.getIterationNumber()
            if reason in INDEFINITE:  # Conjugate gradients cannot solve this, as with a negative reaction.
                self._ksp.setType("gmres")
                self._ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
                self._ksp.setGMRESRestart(RESTART)
                continue
            if reason < 0:
                break
            solution.axpy(1, correction)
            self._operators[0].mult(solution, residual)
            residual.aypx(-1, load)
            missing /= rtol
            if missing >= 1 and self._is_small(residual.array_r, load.array_r, solution.array_r):
                return True
        return False

    def _is_small(self, residual: np.ndarray, load: np.ndarray, solution: np.ndarray) -> bool:
        """Tell whether a residual is small beside the load, both as they are and after division by the diagonal.

        The first comparison overlooks rows with small entries, where the diffusion is weak or the cells are small. The
        second gives those rows most weight.
        """
        # No solver gets below the rounding error of the product of the matrix and the solution.
        excess = (np.abs(residual) - 100 * np.finfo(float).eps * self._diagonal * np.abs(solution)).clip(min=0)
        norms = [[lp_norm(self._comm, x / scale, 2) for x in (excess, load)] for scale in (1.0, self._diagonal)]
        return all(found <= RESIDUAL_MARGIN * self._rtol * size < np.inf for found, size in norms)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the solver that is in use, for ``ksp_view``."""
        if self._ksp is not None:
            self._ksp.view(viewer)


def _solver(operators: Sequence[PETSc.Mat], parameters: dict[str, Any]) -> tuple[PETSc.KSP, OptionsManager]:
    ksp, options = PETSc.KSP().create(operators[0].comm), OptionsManager(parameters, "regularize_pde_")
    ksp.setOperators(*operators)
    options.set_from_options(ksp)
    return ksp, options


def iteration_limit(space: Space) -> int:
    """Give the number of iterations after which the direct solver takes over."""
    worth = space.dim() / UNKNOWNS_PER_ITERATION if space.mesh().topological_dimension == 3 else 0
    return int(np.clip(worth, *ITERATIONS))


def from_linears(space: Space, fixed: np.ndarray) -> PETSc.Mat:
    """Make the prolongation P, which interpolates linear functions into a Lagrange space. Collective.

    ``fixed`` flags the nodes with a Dirichlet condition. The vertices among them get no column.
    """
    nodes, basis, of_cells = Nodes(space), basis_of(space), cell_nodes(space, halo=True)
    # The values of a cell's linear basis functions at its nodes are the nodes' barycentric coordinates.
    weights = basis.nodes()
    weights[weights < 1e-12] = 0
    corners = of_cells[:, weights.argmax(axis=0)]
    free = np.zeros(nodes.size, dtype=bool)
    free[corners] = True
    coarse, numbers = nodes.number(free & (nodes.share(fixed.astype(float)) == 0))
    # Any one of a node's cells gives its row.
    places = np.empty(nodes.size, dtype=np.int64)
    places[of_cells.ravel()] = np.arange(of_cells.size)
    cells, functions = np.divmod(places[: nodes.owned], basis.size)
    columns, values = numbers[corners[cells]], weights[functions]
    kept = (columns >= 0) & (values > 0)
    starts = np.append(0, kept.sum(axis=1).cumsum()).astype(IntType)
    sizes = (nodes.owned, None), (len(coarse), None)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns[kept], values[kept]), comm=space.comm)
