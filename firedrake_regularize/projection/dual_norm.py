"""The norm W^{-1,p} of a residual, and each cell's share of it.

For a residual R, let e solve -Laplace(e) = R. Then

    ||R||  is taken to be  ||grad e||  in L^p,

which is exact for p = 2. If R is the residual of Poisson's equation, e is the error itself.

The residual of a discrete solution oscillates from cell to cell, so a few steps of a multigrid smoother find e. Ours is
Chebyshev's iteration of the fourth kind (Lottes, Numer. Linear Algebra Appl. 30, 2023), preconditioned by the absolute
row sums of the matrix (Baker, Falgout, Kolev and Yang, SIAM J. Sci. Comput. 33, 2011). The spectrum then lies in (0, 1]
on any mesh, which is all that the iteration needs to know. Conjugate gradients would not do: on a graded mesh they
spend their steps on the smallest cells, which hold most of the energy.
"""

from collections.abc import Callable

import numpy as np

from ..cells.attached import Attached
from ..cells.basis import Basis, basis_of
from ..cells.cells import Cells, cells_of
from ..cells.mapped import AnyCells
from ..cells.nodes import Nodes, Space
from ..cells.search import batches
from ..matrices import cellwise_matrix
from ..parallel import largest
from .duality import DualityMap
from .gradients import Gradients, slope_degree
from .linear import LinearSolver, Options

#: On well-shaped cells, this many steps give the same norm as a direct solve, to a few percent.
#: `scripts/benchmark.py constants` compares the two, for this constant and for those below.
SMOOTHING_STEPS = 8
#: Up to this `flatness`, those steps give at least 0.85 of the norm. Bisecting a well-shaped mesh gives a flatness of
#: at most about 4.
WELL_SHAPED = 6
#: On flatter cells, this many steps for each unit of flatness give the norm to 5%, even for an error that varies along
#: the cells.
STEPS_PER_FLATNESS = 2.5
#: If any cell is longer than this many times its height, a direct solve is cheaper than so many steps.
MAX_STRETCH = 25

#: The flatness of a mesh, with the cells for which it was found.
_FLATNESS: Attached[tuple[Cells, float]] = Attached()


class Laplacian:
    """The stiffness matrix of some cells, which is applied without being assembled.

    Parameters
    ----------
    cells, basis, which
        The cells of the mesh, the Lagrange basis, and the numbers of the cells to work on.
    places
        ``[cell, function]`` is the place of a coefficient in a vector. The place after the last stands for a zero.
    assemble
        Adds up an array ``[cell, function]`` into a vector, over all ranks.
    """

    def __init__(
        self,
        cells: AnyCells,
        basis: Basis,
        which: np.ndarray,
        places: np.ndarray,
        assemble: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._assemble = assemble
        rule = max(2 * slope_degree(basis), 2)
        # Blocks of this size stay in the processor's cache.
        blocks = batches(len(which), 1 + 2**15 // len(basis.table(rule)))
        self._blocks = [(Gradients(cells, which[block], basis, rule), places[block]) for block in blocks]

    def _on_cells(self, values: np.ndarray, work: Callable[[Gradients, np.ndarray], np.ndarray]) -> np.ndarray:
        """Do some work on the gradient of a function, block by block."""
        padded = np.append(values, 0)
        return np.concatenate([work(part, part.of(padded.take(places))) for part, places in self._blocks])

    def integrate(self, values: np.ndarray, integrand: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Integrate over each cell what ``integrand`` makes of the gradient ``[cell, component, point]``."""
        return self._on_cells(values, lambda part, gradient: np.einsum("cp,cp->c", integrand(gradient), part.weights))

    def element_matrices(self) -> np.ndarray:
        """Give the matrix of each cell."""
        return np.concatenate([part.stiffness() for part, _ in self._blocks])

    def smooth(self, residual: np.ndarray, free: np.ndarray | bool = True, steps: int | None = None) -> np.ndarray:
        """Approximate the e with -Laplace(e) = residual that is zero where it is not ``free``. Collective."""
        row_sums = self._assemble(np.concatenate([np.abs(part.stiffness()).sum(axis=2) for part, _ in self._blocks]))
        inverse = free / row_sums.clip(min=np.finfo(float).tiny)
        residual = residual * free
        e, step = np.zeros_like(residual), np.zeros_like(residual)
        for k in range(1, (steps or SMOOTHING_STEPS) + 1):
            if k > 1:
                residual = residual - self._assemble(self._on_cells(step, Gradients.tested)) * free
            step = (2 * k - 3) / (2 * k + 1) * step + (8 * k - 4) / (2 * k + 1) * inverse * residual
            e += step
        return e


class DualNorm:
    """Measures residuals on a scalar Lagrange space, over the whole of a mesh of straight simplices."""

    def __init__(self, space: Space, duality: DualityMap) -> None:
        self._cells, self._duality, self._basis = cells_of(space.mesh()), duality, basis_of(space)
        self.nodes = Nodes(space)
        everywhere = np.arange(len(self._cells))
        self._laplacian = Laplacian(self._cells, self._basis, everywhere, self.nodes.of_cells, self.nodes.assemble)

    def of_residual(self, residual: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Give each cell's share of the norm, for test functions that vanish at the ``fixed`` nodes. Collective."""
        # In 1D a direct solve costs nothing, and it also sees the smooth error that rounding leaves on tiny cells.
        if _stretch(self._cells) > MAX_STRETCH or self._cells.dim == 1:
            return self.of_gradient(self._solve(residual, fixed))
        steps = int(STEPS_PER_FLATNESS * flatness(self._cells)) if is_flat(self._cells) else None
        return self.of_gradient(self._laplacian.smooth(self.nodes.share(residual), ~fixed, steps))

    def _solve(self, residual: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        cells, nodes = self._cells, self.nodes
        # A little of the mass matrix makes the system regular where no node is fixed.
        matrices = self._laplacian.element_matrices()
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
        """Give the L^p norm on each cell of the gradient of a function. Its values include the halo. Collective."""
        p, scale = self._duality.p, largest(self._cells.comm, np.abs(values)) or 1.0
        powers = self._laplacian.integrate(values / scale, lambda gradient: self._duality.power(gradient, p))
        return scale * powers ** (1 / p)


def _stretch(cells: Cells) -> float:
    """Give the greatest ratio of a cell's longest edge to its least height. Collective."""
    return largest(cells.comm, cells.diameters / cells.heights().min(axis=1))


def is_flat(cells: Cells) -> bool:
    """Tell whether a mesh has flat or long cells anywhere. Collective."""
    # The flatness is hardly more than the stretch, which is cheaper to find.
    return _stretch(cells) > 0.75 * WELL_SHAPED and flatness(cells) > WELL_SHAPED


def flatness(cells: Cells) -> float:
    """Give the greatest ratio of length to thickness of a cell and its neighbours together. Collective.

    The cells' moments of inertia, each scaled to unit trace, are added up around a cell's vertices. So a lone sliver
    among well-shaped cells, which hides no error, counts for little.
    """
    known = _FLATNESS.get(cells.mesh)
    if known is None or known[0] is not cells:
        known = cells, _measure_flatness(cells)
        _FLATNESS.set(cells.mesh, known)
    return known[1]


def _measure_flatness(cells: Cells) -> float:
    offsets = cells.corners() - cells.corners().mean(axis=1, keepdims=True)
    shapes = offsets.transpose(0, 2, 1) @ offsets / (offsets**2).sum(axis=(1, 2))[:, None, None]
    nodes = Nodes(cells.mesh.coordinates.function_space())
    around = [nodes.assemble(entry.repeat(cells.dim + 1)) for entry in shapes.reshape(-1, cells.dim**2).T]
    axes = np.linalg.eigvalsh(np.column_stack(around)[nodes.of_cells].sum(axis=1).reshape(shapes.shape))
    return largest(cells.comm, np.sqrt(axes[:, -1] / axes[:, 0]))
