"""Gradients and stiffness matrices in NumPy, for blocks of cells, and the elimination of the bubble."""

from functools import cache
from itertools import combinations_with_replacement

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
        # Spelling out the triples (i, k, a) turns many tiny matrix products into one large one.
        i, k, self._functions = np.indices((self.dim, self.dim, self.size)).reshape(3, -1)
        self._directions = k * self.dim + i
        #: The stiffness matrices that `metric` combines, ``[pair of directions, a, b]``.
        self.stiffness = gradient_products(gradients, weights).sum(axis=1)

    def blocks(self, count: int) -> list[slice]:
        """Divide cells into blocks; there is at least one."""
        size = max(1, BLOCK // (self.dim * self.points))
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def gradient(self, geometry: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Differentiate the functions with coefficients ``values[cell, a]``."""
        terms = (self._spread(geometry) * values.take(self._functions, axis=1)).reshape(-1, len(self._table))
        return (terms @ self._table).reshape(-1, self.dim, self.points)

    def _spread(self, geometry: np.ndarray) -> np.ndarray:
        return geometry.reshape(-1, self.dim**2).take(self._directions, axis=1)


def gradient_products(gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply reference gradients in pairs, with the weights: ``[pair of directions, point, a, b]``."""
    products = np.einsum("kqa,lqb,q->klqab", gradients, gradients, weights)
    pairs = combinations_with_replacement(range(len(gradients)), 2)
    return np.array([products[k, m] + (k != m) * products[m, k] for k, m in pairs])


def metric(geometry: np.ndarray) -> np.ndarray:
    """Give each cell's factor for each pair of directions."""
    pairs = combinations_with_replacement(range(geometry.shape[1]), 2)
    return np.column_stack([np.einsum("ei,ei->e", geometry[:, k], geometry[:, m]) for k, m in pairs])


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
def condensed_stiffness(basis: Basis) -> np.ndarray:
    """Give the stiffness matrices of the combinations of zero mean, with a last column for the bubble."""
    bubble, _, combinations = eliminate_bubble(basis)
    stiffness = combinations.T @ element(basis, 2 * basis.degree - 2).stiffness
    return np.concatenate([stiffness @ combinations, stiffness[..., bubble, None]], axis=2)


def scaled_geometry(cells: Cells, exponent: float, which: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Give the geometry with which the mean of |grad v|^exponent over a cell is its integral."""
    return cells.inverse_jacobians[which] * cells.volumes[which, None, None] ** (1 / exponent)


def node_scales(cells: AnyCells, nodes: Nodes, q: float) -> np.ndarray:
    """Give the W^{1,q} norm of each owned basis function, up to a constant."""
    inverses = cells.inverses(slice(None), cells.shape.centre[None])[0][:, 0]
    sizes = np.einsum("eki,eki->e", inverses, inverses) * cells.volumes ** (2 / q)
    return np.sqrt(nodes.assemble(sizes.repeat(nodes.of_cells.shape[1]))[: nodes.owned])
