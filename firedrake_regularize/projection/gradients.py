"""Gradients at quadrature points, on cells of any kind."""

from functools import reduce

import numpy as np

from ..cells.basis import Basis
from ..cells.mapped import AnyCells


class Gradients:
    """The gradients of a basis on some cells. Fields have the axes (cell, component, quadrature point).

    Attributes
    ----------
    weights
        ``[cell, point]``; those of a cell add up to its volume.
    """

    def __init__(self, cells: AnyCells, which: np.ndarray | slice, basis: Basis, degree: int) -> None:
        points, weights = cells.shape.quadrature(degree)
        inverses, densities = cells.inverses(which, points)
        self.weights = densities * weights
        self._inverses = np.moveaxis(inverses, 1, -1)
        self._table = basis.table(degree)
        self._shape = len(densities), basis.dim, len(weights)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Differentiate the functions with the coefficients ``values[cell, a]``."""
        reference = (values @ self._table.T).reshape(self._shape)
        return reduce(np.add, (reference[:, k, None] * self._inverses[:, k] for k in range(self._shape[1])))

    def tested(self, flux: np.ndarray) -> np.ndarray:
        """Integrate flux . grad v over each cell, for each function v."""
        reference = (self._inverses * flux[:, None]).sum(axis=2) * self.weights[:, None]
        return reference.reshape(-1, len(self._table)) @ self._table

    def energies(self) -> np.ndarray:
        """Integrate |grad v|^2 over each cell for each function v, leaving out the products of different directions."""
        squares = (self._inverses**2).sum(axis=2) * self.weights[:, None]
        return squares.reshape(-1, len(self._table)) @ self._table**2


def slope_degree(basis: Basis) -> int:
    """Give the degree of a basis's gradients. On a product of simplices, a derivative lowers only its own factor's."""
    return basis.degree - (len(basis.shape.factors) == 1)
