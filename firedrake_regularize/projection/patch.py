"""The projection onto P0 with the bubbles eliminated, on some of the cells."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from firedrake.petsc import PETSc

from ..cells.basis import basis_of
from ..cells.cells import Cells
from ..cells.nodes import Nodes, sum_by
from ..parallel import lp_norm
from .duality import DualityMap, quadrature_degree
from .elements import condensed_element, eliminate_bubble, scaled_geometry
from .linear import LinearSolver, Options, cellwise_matrix
from .pairs import CompatiblePair
from .secant import not_converged


class Patch:
    """The `System` for the r that vanishes outside the chosen cells and has zero mean on each of them.

    The constraint fixes each bubble's coefficient from the cell's other values,
    and what remains is positive definite. A ``twin`` on the same cells lends the layout of its matrix.
    """

    def __init__(
        self,
        cells: Cells,
        pair: CompatiblePair,
        nodes: Nodes,
        chosen: np.ndarray,
        duality: DualityMap,
        options: Options,
        twin: "Patch | None" = None,
    ) -> None:
        self.comm, self._duality = cells.comm, duality
        self.cells = np.flatnonzero(chosen)
        basis = basis_of(pair.V_m)
        bubble, others, _ = eliminate_bubble(basis)
        self.element = condensed_element(basis, quadrature_degree(duality.q, basis.degree, cells.dim))
        self.blocks = self.element.blocks(len(self.cells))
        which = slice(None) if chosen.all() else self.cells  # a slice copies nothing
        self.geometry = scaled_geometry(cells, duality.q, which)

        active = ~pair.fixed & (nodes.assemble(np.ones((len(cells) - len(self.cells), basis.size)), ~chosen) == 0)
        active[nodes.of_cells[:, bubble]] = False
        self.unknowns, numbers = nodes.number(active)
        count = len(self.unknowns)
        used = np.flatnonzero(numbers >= 0)
        self._vector = PETSc.Vec().createGhost(numbers[used[count:]], (count, None), comm=self.comm)
        # Nodes at which r is held at zero share one spare slot at the end.
        slots = np.full(nodes.size, len(used))
        slots[used] = np.arange(len(used))
        of_cells = nodes.of_cells[which][:, others]
        self._slots, self._size = slots[of_cells], len(used)

        self._matrix: PETSc.Mat = (
            twin._matrix.duplicate() if twin else cellwise_matrix(numbers[of_cells], count, self.comm)
        )
        self.linear = LinearSolver(self._matrix, options)

        # On large meshes, fresh memory for each iteration costs as much as filling it. The two
        # buffers share their memory, since each is assembled as soon as it is filled.
        self._entries = np.empty((len(self.cells), len(others) ** 2))
        self._actions = self._entries.ravel()[: self._slots.size].reshape(self._slots.shape)
        self._actions[:] = np.einsum("eki,eki->e", self.geometry, self.geometry)[:, None]
        self._scales = np.sqrt(self._assemble(self._actions))
        self.load = np.zeros(count)

    def _assemble(self, values: np.ndarray) -> np.ndarray:
        with self._vector.localForm() as local:
            local.array[:] = sum_by(self._slots.ravel(), values.ravel(), self._size + 1)[:-1]
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array_r.copy()

    def cell_values(self, unknowns: np.ndarray) -> Callable[[np.ndarray | slice], np.ndarray]:
        """Give a function that looks up the coefficients of the functions of zero mean on some of the cells."""
        self._vector.array[:] = unknowns
        self._vector.ghostUpdate()
        with self._vector.localForm() as local:
            values = np.append(local.array_r, 0)
        return lambda block: values.take(self._slots[block])

    def gradients(self, unknowns: np.ndarray, precision: type = np.float64) -> Iterator[np.ndarray]:
        values = self.cell_values(unknowns)
        return (self.element.gradient(self.geometry[b], values(b), precision) for b in self.blocks)

    def residual(self, unknowns: np.ndarray, fluxes: Iterable[np.ndarray]) -> np.ndarray:
        for block, flux in zip(self.blocks, fluxes, strict=True):
            self._actions[block] = self.element.divergence(self.geometry[block], flux)
        return self.load - self._assemble(self._actions)

    def norm(self, residual: np.ndarray) -> float:
        return lp_norm(self.comm, residual / self._scales, self._duality.p)

    def step(self, slopes: Iterable[np.ndarray], residual: np.ndarray, rtol: float) -> np.ndarray:
        for block, slope in zip(self.blocks, slopes, strict=True):
            self._entries[block] = self.element.matrix(self.geometry[block], slope, self._duality.entries)
        self._matrix.setValuesCOO(self._entries.ravel())
        # The more quadrature points a cell has, the more Krylov iterations it is worth to save a step.
        return self.linear.solve(residual, rtol * min(1, 16 / self.element.points) ** 2)

    def set_unit_slopes(self) -> None:
        """Make the matrix that of q = 2."""
        stiffness = self.element.stiffness.reshape(-1, self.element.size**2)
        for block in self.blocks:
            self._entries[block] = self.element.metric(self.geometry[block]) @ stiffness
        self._matrix.setValuesCOO(self._entries.ravel())

    def solve_linear(self, tolerance: float, options: Options) -> np.ndarray:
        """Solve with the matrix of `set_unit_slopes`, to a tolerance relative to the load."""
        unknowns, residual, size = 0 * self.load, self.load, self.norm(self.load)
        x, product = self._vector, self._matrix.createVecLeft()
        for _ in range(options.max_it):
            unknowns += self.linear.solve(residual, tolerance / 10)
            x.array[:] = unknowns
            self._matrix.mult(x, product)
            residual = self.load - product.array_r
            if self.norm(residual) <= tolerance * size:
                product.destroy()
                return unknowns
        raise not_converged(self.norm(residual) / size, options.max_it)

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.linear.destroy()
        self._matrix.destroy()
        self._vector.destroy()
