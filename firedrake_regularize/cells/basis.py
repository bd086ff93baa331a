"""Finite element bases, as polynomials that are fast to evaluate anywhere."""

from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from finat.element_factory import create_element
from finat.point_set import PointSet
from finat.ufl import FiniteElementBase, MixedElement
from gem.interpreter import evaluate

from .shapes import quadrature, shape_of

__all__ = ["Basis", "basis_of", "quadrature"]


class Basis:
    """The basis of an element on the reference cell, expanded in the polynomials of its `Shape`.

    Attributes
    ----------
    coefficients
        ``[polynomial, function]``; for an element of vectors, ``[k, polynomial, function]``.
    gradient_coefficients
        The same with a first axis more, for the derivative along each reference coordinate.
    """

    def __init__(self, element: FiniteElementBase) -> None:
        self._finat, self.mapping = create_element(element), element.mapping()
        self.shape = shape_of(element.cell)
        self.dim = self.shape.dim
        self.degree = degree_of(element)
        self.size: int = self._finat.space_dimension()
        self._tables: dict[int, np.ndarray] = {}
        self._masses: dict[Basis, np.ndarray] = {}
        lattice = self.shape.lattice(self.degree)
        points, fit = PointSet(self.shape.coordinates(lattice)), np.linalg.inv(self.polynomials(lattice))
        table = self._finat.basis_evaluation(1, points)

        def expand(orders: tuple[int, ...]) -> np.ndarray:
            values = evaluate([table[orders]])[0].broadcast(points.indices)
            values = np.broadcast_to(values, (len(lattice), *table[orders].shape))
            values = values.reshape(len(lattice), self.size, *self._finat.value_shape)
            found = fit @ np.moveaxis(values, (0, 1), (-2, -1))
            # Rounding must not make a linear function negative inside its cell.
            return np.where(np.abs(found) < 1e-14, 0, found)

        self.coefficients = expand((0,) * self.dim)
        self.gradient_coefficients = np.array([expand(tuple(k)) for k in np.eye(self.dim, dtype=int).tolist()])

    @cached_property
    def element(self) -> Any:
        """FIAT's element, on a simplex."""
        return self._finat.fiat_equivalent

    def polynomials(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the polynomials that the coefficients refer to."""
        return self.shape.polynomials(points, self.degree)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the functions at barycentric points: ``[..., function]``."""
        return self.polynomials(points) @ self.coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the reference gradients at barycentric points: ``[k, point, function]``."""
        return self.polynomials(points) @ self.gradient_coefficients

    def table(self, degree: int) -> np.ndarray:
        """Give the `gradients` at the points of a rule, with the first two axes as one."""
        if degree not in self._tables:
            self._tables[degree] = self.gradients(self.shape.quadrature(degree)[0]).reshape(-1, self.size)
        return self._tables[degree]

    def mass(self, other: "Basis") -> np.ndarray:
        """Average the products of these functions (rows) and those of another basis over the reference cell."""
        if other not in self._masses:
            points, weights = self.shape.quadrature(self.degree + other.degree)
            self._masses[other] = (self.values(points).T * weights) @ other.values(points)
        return self._masses[other]

    def means(self) -> np.ndarray:
        """Average each function over the reference cell."""
        points, weights = self.shape.quadrature(self.degree)
        return weights @ self.values(points)

    def nodes(self) -> np.ndarray:
        """Give the barycentric points at which a Lagrange element on a simplex takes its values."""
        points = np.array([next(iter(dual.get_point_dict())) for dual in self.element.dual_basis()])
        return np.column_stack([1 - points.sum(axis=1), points])


def degree_of(element: FiniteElementBase) -> int:
    """Give the least degree of a Lagrange element that holds an element, on each factor of its cell."""
    return int(np.max(element.embedded_superdegree))


@cache
def _basis(element: FiniteElementBase, mappings: tuple[str, ...]) -> Basis:
    if isinstance(element, MixedElement):
        element = element.sub_elements[0]
    if element.mapping() not in mappings or create_element(element).complex.is_macrocell():
        raise ValueError(
            f"The element {element} is not supported here: its basis must be one polynomial on each cell "
            "and the same on all cells, as for Lagrange elements with or without bubbles."
        )
    return _shared_basis(element)


_shared_basis = cache(Basis)


def basis_of(space: fd.functionspaceimpl.WithGeometry, piola: bool = False) -> Basis:
    """Give the basis of a scalar space or of one component of another; with ``piola``, of H(curl) and H(div) too."""
    return _basis(space.ufl_element(), ("identity", "covariant Piola", "contravariant Piola")[: 3 if piola else 1])
