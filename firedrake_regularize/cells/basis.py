"""Finite element bases and quadrature rules in barycentric coordinates."""

import itertools
from functools import cache

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex
from finat.element_factory import create_element
from finat.ufl import FiniteElementBase, MixedElement


@cache
def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Give Firedrake's rule on a simplex: barycentric points, and weights that sum to one."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    rule = create_quadrature(ufc_simplex(dim), degree)
    points, weights = np.asarray(rule.get_points()), np.asarray(rule.get_weights())
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@cache
def _exponents(dim: int, degree: int) -> np.ndarray:
    powers = itertools.product(range(degree + 1), repeat=dim + 1)
    return np.array([power for power in powers if sum(power) == degree])


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate all products of ``degree`` barycentric coordinates, which span the polynomials."""
    coordinates = np.ascontiguousarray(np.moveaxis(points, -1, 0))
    exponents = _exponents(len(coordinates) - 1, degree)
    values = np.ones((len(exponents), *points.shape[:-1]))
    for value, exponent in zip(values, exponents, strict=True):
        for index in np.repeat(np.arange(len(coordinates)), exponent):
            value *= coordinates[index]
    return np.moveaxis(values, 0, -1)


class Basis:
    """The basis of a scalar element, expanded in `monomials` for fast evaluation anywhere.

    Attributes
    ----------
    coefficients
        ``[monomial, function]``.
    gradient_coefficients
        ``[k, monomial, function]``, of the derivative along reference coordinate k.
    """

    def __init__(self, element: FiniteElementBase) -> None:
        self.element = create_element(element).fiat_equivalent
        self.dim: int = element.cell.topological_dimension
        self.degree: int = element.embedded_superdegree
        lattice = _exponents(self.dim, self.degree) / max(self.degree, 1)
        table = self.element.tabulate(1, lattice[:, 1:])
        fit = np.linalg.inv(monomials(lattice, self.degree))
        self.coefficients = fit @ table[(0,) * self.dim].T
        self.gradient_coefficients = np.array([fit @ table[tuple(k)].T for k in np.eye(self.dim, dtype=int)])
        self.size: int = self.coefficients.shape[1]

    def values(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the functions at barycentric points: ``[..., function]``."""
        return monomials(points, self.degree) @ self.coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the reference gradients at barycentric points: ``[k, point, function]``."""
        return monomials(points, self.degree) @ self.gradient_coefficients

    def mass(self, other: "Basis") -> np.ndarray:
        """Average the products of these functions (rows) and those of another basis over a cell."""
        points, weights = quadrature(self.dim, self.degree + other.degree)
        return (self.values(points).T * weights) @ other.values(points)

    def means(self) -> np.ndarray:
        """Average each function over a cell."""
        points, weights = quadrature(self.dim, self.degree)
        return weights @ self.values(points)

    def nodes(self) -> np.ndarray:
        """Give the barycentric points at which a Lagrange element takes its values."""
        points = np.array([next(iter(dual.get_point_dict())) for dual in self.element.dual_basis()])
        return np.column_stack([1 - points.sum(axis=1), points])


_basis = cache(Basis)


def basis_of(space: fd.functionspaceimpl.WithGeometry) -> Basis:
    """Give the basis of a scalar space, or of one component of a vector or tensor space."""
    element = space.ufl_element()
    if isinstance(element, MixedElement):
        element = element.sub_elements[0]
    if element.mapping() != "identity" or create_element(element).complex.is_macrocell():
        raise ValueError(
            f"The element {element} is not supported here: its basis must be one polynomial on each cell "
            "and the same on all cells, as for Lagrange elements with or without bubbles."
        )
    return _basis(element)
