"""The norm W^{-1,p} of a residual, localized to the cells."""

import numpy as np

from ..cells.basis import basis_of
from ..cells.cells import cells_of
from ..cells.nodes import Nodes, Space
from ..parallel import largest
from ..projection.duality import DualityMap
from ..projection.elements import element, scaled_geometry
from ..projection.linear import LinearSolver, Options, cellwise_matrix

SMOOTHING_STEPS = 8
#: Smoothing cannot see errors along cells that are longer than this, relative to their height.
MAX_STRETCH = 25


class DualNorm:
    """Measures a functional R on a Lagrange space by the gradient of the e with -Laplace(e) = R.

    For the residual of Poisson's equation, e is the error itself. The residual of a discrete
    solution oscillates, so a few smoothing steps find e. They are Chebyshev's rather than those
    of conjugate gradients, which would attend to the smallest cells alone. Stretched cells need a direct solve.
    """

    def __init__(self, space: Space, duality: DualityMap) -> None:
        self._cells, self._duality, self.nodes = cells_of(space.mesh()), duality, Nodes(space)
        self._basis = basis = basis_of(space)
        self._element = element(basis, max(2 * basis.degree - 2, 2))
        self._metric = self._element.metric(scaled_geometry(self._cells, 2))
        self._blocks = self._element.blocks(len(self._cells))

    def _apply(self, e: np.ndarray) -> np.ndarray:
        stiffness = self._element.stiffness
        side_by_side = np.hstack(list(stiffness))
        products = np.empty(self.nodes.of_cells.shape)
        for block in self._blocks:
            parts = (e.take(self.nodes.of_cells[block]) @ side_by_side).reshape(-1, *stiffness.shape[:2])
            products[block] = (self._metric[block, None] @ parts)[:, 0]
        return self.nodes.assemble(products)

    def of_residual(self, residual: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Give each cell's share of the norm of a residual, tested with functions that vanish at ``fixed``."""
        stretch = largest(self._cells.comm, self._cells.diameters / self._cells.heights().min(axis=1))
        # In 1D a solve costs nothing, and also sees the smooth error that rounding leaves on tiny cells.
        direct = stretch > MAX_STRETCH or self._cells.dim == 1
        return self.of_gradient((self._solve if direct else self._smooth)(residual, fixed))

    def _smooth(self, residual: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        stiffness, row_sums = self._element.stiffness, np.empty(self.nodes.of_cells.shape)
        for block in self._blocks:
            row_sums[block] = np.abs(np.tensordot(self._metric[block], stiffness, 1)).sum(axis=2)
        # With absolute row sums as the preconditioner the spectrum lies in (0, 1] on any mesh,
        # which is all that Chebyshev's iteration of the fourth kind needs to know.
        inverse = ~fixed / self.nodes.assemble(row_sums).clip(min=np.finfo(float).tiny)
        residual = self.nodes.share(residual) * ~fixed
        e, step = np.zeros_like(residual), np.zeros_like(residual)
        for k in range(1, SMOOTHING_STEPS + 1):
            if k > 1:
                residual = residual - self._apply(step) * ~fixed
            step = (2 * k - 3) / (2 * k + 1) * step + (8 * k - 4) / (2 * k + 1) * inverse * residual
            e += step
        return e

    def _solve(self, residual: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        cells, nodes = self._cells, self.nodes
        # A little mass makes the matrix regular where the boundary is free.
        matrices = np.tensordot(self._metric, self._element.stiffness, 1)
        matrices += (0.01 * cells.volumes / cells.extent**2)[:, None, None] * self._basis.mass(self._basis)
        unknowns, numbers = nodes.number(~fixed)
        matrix = cellwise_matrix(numbers[nodes.of_cells], len(unknowns), cells.comm)
        matrix.setValuesCOO(matrices.ravel())
        solver = LinearSolver(matrix, Options({"pc_type": "cholesky"}, None, "P0"))
        e = np.zeros(nodes.size)
        e[unknowns] = solver.solve(residual[unknowns], 1e-8)
        solver.destroy()
        matrix.destroy()
        return nodes.share(e)

    def of_gradient(self, values: np.ndarray) -> np.ndarray:
        """Give the L^p norm on each cell of the gradient of the function with these values, halo included."""
        p, norms = self._duality.p, np.empty(len(self._cells))
        scale = largest(self._cells.comm, np.abs(values)) or 1.0
        geometry = scaled_geometry(self._cells, p)
        for block in self._blocks:
            gradient = self._element.gradient(geometry[block], values.take(self.nodes.of_cells[block]) / scale)
            norms[block] = self._duality.power(gradient, p) @ self._element.weights
        return scale * norms ** (1 / p)
