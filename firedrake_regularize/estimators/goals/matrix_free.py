"""The enriched matrix as an operator that works cell by cell.

In 3D the assembled matrix has over two hundred entries for each cell. Applying the tables takes half as long as
multiplying by it, and saves the time and the memory of assembling it.
"""

import numpy as np
from firedrake.petsc import PETSc

from ...cells.nodes import Nodes
from ...parallel import anywhere
from .enriched import EnrichedProblem


def is_tabulated_and_symmetric(enriched: EnrichedProblem) -> bool:
    """Tell whether all of a problem's matrix comes from symmetric tables. Collective."""
    lopsided = [not table.is_symmetric for table in enriched.parts.tables if table.holds_u]
    return enriched.compiled_jacobian.empty() and not anywhere(enriched.mesh.comm, lopsided)


def matrix_free(enriched: EnrichedProblem) -> PETSc.Mat:
    """Make the operator of a problem that `is_tabulated_and_symmetric`. It equals ``enriched.matrix()``."""
    size = enriched.space.node_set.size, None
    matrix = PETSc.Mat().createPython((size, size), _Operator(enriched), comm=enriched.mesh.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.setUp()


class _Operator:
    """PETSc calls the methods, on all ranks."""

    def __init__(self, enriched: EnrichedProblem) -> None:
        self._nodes, self._fixed = Nodes(enriched.space), enriched.fixed
        self._tables = [table for table in enriched.parts.tables if table.holds_u]
        self._diagonal = self._assemble([table.diagonals() for table in self._tables])
        self._diagonal[self._fixed] = 1

    def _assemble(self, parts: list[np.ndarray]) -> np.ndarray:
        sums = np.zeros(self._nodes.size)
        for table, part in zip(self._tables, parts, strict=True):
            sums += np.bincount(table.nodes_by_row.ravel(), part.ravel(), len(sums))
        return self._nodes.total(sums)[: self._nodes.owned]

    def mult(self, matrix: PETSc.Mat, given: PETSc.Vec, product: PETSc.Vec) -> None:
        values = given.array_r.copy()
        values[self._fixed] = 0
        values = self._nodes.share(values)
        product.array[:] = self._assemble([table.products(values) for table in self._tables])
        product.array[self._fixed] = given.array_r[self._fixed]

    multTranspose = mult

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._diagonal
