"""A problem's matrix A, bordered by a few further unknowns s:

    A u - B s = the load,
    C u + Z s = the data of the border.

A row of unknowns is that of the problem's space, followed on the last rank by all of s. A small system is factorized
as a whole. A large one is solved by GMRES with PETSc's Schur fieldsplit: s is eliminated through a sparse approximation
of Z, and the Schur complement A + B Z^-1 C is approximated by A plus a diagonal `shift`. That is regular even if only
the border makes the system so, and multigrid serves it as it serves A.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from mpi4py import MPI
from petsctools import OptionsManager
from scipy.sparse import csr_array

from ...parallel import reduce
from .factorization import Factorization
from .iteration import RESTART

FIELDSPLIT = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": RESTART,
    # After one step of the preconditioner, the equations that it has exactly stay satisfied to rounding.
    "ksp_knoll": True,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "pc_fieldsplit_schur_precondition": "a11",
    "fieldsplit_border_ksp_type": "preonly",
    "fieldsplit_border_pc_type": "lu",
    "fieldsplit_border_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_border_mat_mumps_icntl_7": 2,
    "fieldsplit_border_mat_mumps_icntl_14": 200,
    "fieldsplit_field_ksp_type": "preonly",
    "fieldsplit_field_pc_type": "none",
}
#: A border is heavy if Z has this many entries more than its approximation.
HEAVY = 200_000
#: GMRES is given up after this many steps.
PATIENCE = 500


class Border(NamedTuple):
    """The blocks of a border. B and C have this rank's unknowns of the problem, and all ranks have all the rest.

    Attributes
    ----------
    B, C, Z
        The blocks.
    approximate_Z
        A regular matrix that is near Z and cheap to factorize.
    """

    B: csr_array
    C: csr_array
    Z: csr_array
    approximate_Z: csr_array

    @property
    def is_heavy(self) -> bool:
        """Whether the border couples so many unknowns that a factorization would fill up, however small A is."""
        return self.Z.nnz - self.approximate_Z.nnz > HEAVY


def joined(comm: MPI.Comm, row: np.ndarray, further: np.ndarray) -> np.ndarray:
    """Make a row of a bordered system from one of the problem's, and the further unknowns that all ranks have."""
    return np.concatenate([row, further], axis=-1) if comm.rank == comm.size - 1 else row


def further_part(comm: MPI.Comm, rows: np.ndarray, owned: int) -> np.ndarray:
    """Give all ranks the further unknowns of rows, of which the first ``owned`` are the problem's. Collective."""
    return comm.bcast(rows[..., owned:], root=comm.size - 1)


def shifted(matrix: PETSc.Mat, shift: np.ndarray) -> PETSc.Mat:
    """Give a copy of a matrix, with this rank's ``shift`` added to its diagonal. Collective."""
    matrix = matrix.copy()
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(PETSc.Vec().createWithArray(shift, comm=matrix.comm), PETSc.InsertMode.ADD_VALUES)
    return matrix


class Bordered:
    """The system for a ``matrix`` and a `Border`. All methods are collective."""

    def __init__(self, matrix: PETSc.Mat, border: Border) -> None:
        self._matrix, self._border, self._comm = matrix, border, matrix.comm.tompi4py()
        self._count = border.Z.shape[0] * (self._comm.rank == self._comm.size - 1)
        self._blocks = self._distributed(-border.B), self._distributed(csr_array(border.C.T)).transpose(PETSc.Mat())
        self.operator = self._nest(matrix, *self._blocks, self._on_last_rank(border.Z))
        self._factors: Factorization | None = None
        self._iterations: dict[bool, tuple[PETSc.KSP, OptionsManager]] = {}

    def _distributed(self, rows: csr_array) -> PETSc.Mat:
        """Make the matrix whose columns are the further unknowns, from this rank's rows of it."""
        rows = csr_array(rows, copy=True)
        rows.sum_duplicates()
        arrays = rows.indptr.astype(IntType), rows.indices.astype(IntType), rows.data
        return PETSc.Mat().createAIJ(((rows.shape[0], None), (self._count, rows.shape[1])), csr=arrays, comm=self._comm)

    def _on_last_rank(self, matrix: csr_array) -> PETSc.Mat:
        return self._distributed(matrix[: self._count])

    def _nest(self, *blocks: PETSc.Mat) -> PETSc.Mat:
        return PETSc.Mat().createNest([blocks[:2], blocks[2:]], comm=self._comm)

    @cached_property
    def _approximate_Z(self) -> PETSc.Mat:
        return self._on_last_rank(self._border.approximate_Z)

    @cached_property
    def shift(self) -> np.ndarray:
        """The diagonal that stands for B Z^-1 C. It has the same effect on a constant u, lumped to be positive."""
        border, factors = self._border, Factorization(self._approximate_Z, singular=False)
        totals, sizes, seen = reduce(
            self._comm, [border.B.sum(axis=0), abs(border.B).sum(axis=0), border.C.sum(axis=1)]
        )
        response = further_part(self._comm, factors.solve(seen[None, : self._count])[0], 0)
        factors.destroy()
        return abs(border.B) @ (np.abs(response * totals) / sizes.clip(min=1e-300))

    def solve_directly(self, loads: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve for rows of loads by a factorization, which is kept. It raises `ValueError` if that is singular."""
        if self._factors is None:
            self._factors = Factorization(self.operator.convert("aij", PETSc.Mat()), singular=False)
        return self._factors.solve(loads, transpose)

    def iterate(self, load: np.ndarray, rtol: float, preconditioner: object, transpose: bool = False) -> np.ndarray:
        """Solve for one load, or raise `ConvergenceError`.

        ``preconditioner`` is the context of a Python preconditioner for the shifted A, or for its transpose.
        """
        if transpose not in self._iterations:
            self._iterations[transpose] = self._fieldsplit(preconditioner, transpose)
        ksp, options = self._iterations[transpose]
        given = PETSc.Vec().createWithArray(load, comm=self._comm)
        solution = given.duplicate()
        ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=PATIENCE)
        with options.inserted_options():
            ksp.solve(given, solution)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError("The iteration for the exchanges has failed.")
        return solution.array_r.copy()

    def _fieldsplit(self, preconditioner: object, transpose: bool) -> tuple[PETSc.KSP, OptionsManager]:
        matrix, blocks = self._matrix, [*self._blocks, self.operator.getNestSubMatrix(1, 1), self._approximate_Z]
        if transpose:
            blocks = [block.transpose(PETSc.Mat()) for block in (blocks[1], blocks[0], *blocks[2:])]
            matrix = matrix.transpose(PETSc.Mat())
        exact, approximate = (self._nest(matrix, *blocks[:2], corner) for corner in blocks[2:])
        ksp, options = PETSc.KSP().create(self._comm), OptionsManager(FIELDSPLIT, "regularize_exchange_")
        ksp.setOperators(exact, approximate)
        # A split takes its prefix when it is named, so the options come first.
        options.set_from_options(ksp)
        field, border = approximate.getNestISs()[0]
        ksp.pc.setFieldSplitIS(("border", border), ("field", field))
        with options.inserted_options():
            ksp.setUp()
        inner = ksp.pc.getFieldSplitSubKSP()[1].pc
        inner.setType("python")
        inner.setPythonContext(preconditioner)
        return ksp, options

    def destroy(self) -> None:
        """Free the factors now; under MPI the garbage collector cannot."""
        for solver in [self._factors, *(ksp for ksp, _ in self._iterations.values())]:
            if solver is not None:
                solver.destroy()
        self._factors, self._iterations = None, {}
