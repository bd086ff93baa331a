"""The element kernels of the projection, in NumPy, for blocks of cells."""

from functools import cache

import numpy as np

from ..cells.basis import Basis, quadrature
from ..cells.cells import Cells
from ..cells.mapped import AnyCells
from ..cells.nodes import Nodes

#: Values at quadrature points in one block; blocks of this size stay in the processor's cache.
BLOCK = 32768


class Element:
    """The gradients of some functions at the points of a quadrature rule.

    Each kernel takes ``geometry``, the inverse Jacobians ``[cell, k, i]`` times a scale for each cell.
    """

    def __init__(self, gradients: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights
        self.dim, self.points, self.size = gradients.shape
        self._table = gradients.transpose(0, 2, 1).reshape(-1, self.points)
        self._weighted = np.ascontiguousarray((self._table * weights).T)
        # Spelling out the triples (i, k, a) turns many tiny matrix products into one large one.
        i, k, self._functions = np.indices((self.dim, self.dim, self.size)).reshape(3, -1)
        self._directions = k * self.dim + i
        self._sum = np.eye(self.size)[self._functions]
        self._pairs = np.triu_indices(self.dim)
        products = np.einsum("kqa,lqb,q->klqab", gradients, gradients, weights)
        symmetric = np.array([products[k, m] + (k != m) * products[m, k] for k, m in zip(*self._pairs, strict=True)])
        # As functions of the point, the products span few dimensions (10 of 122 for a bubble in 3D),
        # so a matrix needs only that many moments of its slopes.
        span, sizes, _ = np.linalg.svd(np.moveaxis(symmetric, 1, 0).reshape(self.points, -1), full_matrices=False)
        self._span = np.ascontiguousarray(span[:, sizes > 1e-12 * sizes[0]])
        self._products = np.einsum("qr,kqab->krab", self._span, symmetric).reshape(-1, self.size**2)
        #: The stiffness matrices that `metric` combines, ``[pair of directions, a, b]``.
        self.stiffness = np.sum(symmetric, axis=1)

    def blocks(self, count: int) -> list[slice]:
        """Divide cells into blocks; there is at least one."""
        size = max(1, BLOCK // (self.dim * self.points))
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def gradient(self, geometry: np.ndarray, values: np.ndarray, precision: type = np.float64) -> np.ndarray:
        """Differentiate the functions with coefficients ``values[cell, a]``."""
        terms = (self._spread(geometry) * values.take(self._functions, axis=1)).reshape(-1, len(self._table))
        return np.matmul(terms, self._table, dtype=precision).reshape(-1, self.dim, self.points)

    def divergence(self, geometry: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Average flux . grad v over each cell, for each function v."""
        terms = (flux.reshape(-1, self.points) @ self._weighted).reshape(-1, len(self._sum))
        return (terms * self._spread(geometry)) @ self._sum

    def _spread(self, geometry: np.ndarray) -> np.ndarray:
        return geometry.reshape(-1, self.dim**2).take(self._directions, axis=1)

    def metric(self, geometry: np.ndarray) -> np.ndarray:
        """Give each cell's factors of the matrices in ``stiffness``."""
        pairs = zip(*self._pairs, strict=True)
        return np.column_stack([np.einsum("ei,ei->e", geometry[:, k], geometry[:, m]) for k, m in pairs])

    def energy(self, geometry: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Average |grad u|^2 over each cell."""
        return np.einsum("kea,ea,ek->e", values @ self.stiffness, values, self.metric(geometry))

    def matrix(self, geometry: np.ndarray, slopes: np.ndarray, entries: list[tuple[int, int]]) -> np.ndarray:
        """Average grad u . slopes grad v over each cell, for each pair of functions."""
        (k, m), (i, j) = self._pairs, np.transpose(entries)
        factors = geometry[:, k[:, None], i] * geometry[:, m[:, None], j]
        moments = slopes.astype(float).reshape(-1, self.points) @ self._span
        terms = factors @ moments.reshape(len(slopes), len(entries), self._span.shape[1])
        return terms.reshape(-1, len(self._products)) @ self._products


@cache
def element(basis: Basis, degree: int) -> Element:
    """Tabulate a basis with the rule of a degree."""
    points, weights = quadrature(basis.dim, degree)
    return Element(basis.gradients(points), weights)


@cache
def eliminate_bubble(basis: Basis) -> tuple[int, np.ndarray, np.ndarray]:
    """Give the number of an interior function, those of the others, and combinations of zero mean.

    Column a of the matrix holds the coefficients of the a-th other function minus a multiple of the bubble.
    """
    means = basis.means()
    interior = basis.element.entity_dofs()[basis.dim][0]
    bubble = interior[np.abs(means[interior]).argmax()]
    others = np.delete(np.arange(basis.size), bubble)
    combinations = np.eye(basis.size)[:, others]
    combinations[bubble] = -means[others] / means[bubble]
    return bubble, others, combinations


@cache
def condensed_element(basis: Basis, degree: int) -> Element:
    """Tabulate the combinations of zero mean with the rule of a degree."""
    points, weights = quadrature(basis.dim, degree)
    return Element(basis.gradients(points) @ eliminate_bubble(basis)[2], weights)


def scaled_geometry(cells: Cells, exponent: float, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Give the geometry with which the mean of |grad v|^exponent over a cell is its integral."""
    return cells.inverse_jacobians[which] * cells.volumes[which, None, None] ** (1 / exponent)


def node_scales(cells: AnyCells, nodes: Nodes, q: float) -> np.ndarray:
    """Give the W^{1,q} norm of each owned basis function, up to a constant."""
    inverses = cells.inverses(slice(None), cells.shape.centre[None])[0][:, 0]
    sizes = np.einsum("eki,eki->e", inverses, inverses) * cells.volumes ** (2 / q)
    return np.sqrt(nodes.assemble(sizes.repeat(nodes.of_cells.shape[1]))[: nodes.owned])
