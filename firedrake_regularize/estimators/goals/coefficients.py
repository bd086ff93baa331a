"""Reading the coefficients of an integral that is linear in the solution, if they are constant on each cell.

Let (D_0 w, ..., D_d w) be the value of a scalar function w and its d derivatives. For the test function v, the solution
u and the source f, such an integrand is

    sum_a (sum_b K_ab D_b u  +  s_a f  +  g_a) D_a v.

Diffusion, advection, reaction, and Neumann and Robin conditions are all of this kind.
"""

import itertools
from collections.abc import Collection, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from ...cells.nodes import shaped_space
from ..zones.switches import Comparison

#: In a key (a, b) of `Terms`, these stand for the source in place of b, and for a factor that is absent.
SOURCE, ABSENT = -1, -2
#: The coefficients K_ab, s_a and g_a, under the keys (a, b), (a, SOURCE) and (a, ABSENT). Each is a number, or an array
#: with one for each owned cell.
Terms = dict[tuple[int, int], Any]


class _OtherKind(Exception):
    """The integrand is not of the kind that is read here."""


def read_terms(
    integral: ufl.Integral, v: ufl.Argument, u: fd.Function, f: fd.Function, settled: Collection[Comparison]
) -> Terms | None:
    """Give the coefficients of an integral, or None if it is of another kind. Collective.

    ``settled`` are the comparisons that keep their truth value within each cell.
    """
    integrand = expand_derivatives(integral.integrand())
    try:
        return _Reader(integrand, v, u, f, settled).terms(integrand, (), {})
    except _OtherKind:
        return None


class _Reader:
    """Multiplies out an expression, as a polynomial in v, u, their derivatives and f."""

    def __init__(
        self, integrand: Any, v: ufl.Argument, u: fd.Function, f: fd.Function, settled: Collection[Comparison]
    ) -> None:
        self._v, self._u, self._f, self._settled = v, u, f, settled
        self._mesh = u.function_space().mesh()
        self._values: dict[Any, np.ndarray] = {}
        self._unknown = {v, u, f}
        for item in unique_post_traversal(integrand):
            if any(part in self._unknown for part in item.ufl_operands):
                self._unknown.add(item)

    def terms(self, item: Any, component: tuple[int, ...], indices: dict[int, int]) -> Terms:
        """Give the terms of one component of an expression, for some values of its free indices."""
        operands = item.ufl_operands
        if isinstance(item, classes.Zero):
            return {}
        if item not in self._unknown and not item.ufl_free_indices and not isinstance(item, classes.Indexed):
            return {(ABSENT, ABSENT): self._known(item)[(..., *component)]}
        match item:
            case classes.Argument() | classes.Coefficient() if not component:
                return {self._key(item, 0): 1.0}
            case classes.Grad() if operands[0] in (self._v, self._u):
                return {self._key(operands[0], 1 + component[0]): 1.0}
            case classes.Sum():
                return _added(self.terms(part, component, indices) for part in operands)
            case classes.Product():
                return _multiplied(*(self.terms(part, (), indices) for part in operands))
            case classes.Division() if operands[1] not in self._unknown:
                divisor = self.terms(operands[1], (), indices).get((ABSENT, ABSENT), np.nan)
                return {key: value / divisor for key, value in self.terms(operands[0], component, indices).items()}
            case classes.IndexSum():
                choices = ({**indices, item.index().count(): value} for value in range(item.dimension()))
                return _added(self.terms(operands[0], component, chosen) for chosen in choices)
            case classes.Indexed():
                fixed = classes.FixedIndex
                entry = tuple(int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1])
                return self.terms(operands[0], entry, indices)
            case classes.ComponentTensor():
                chosen = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self.terms(operands[0], (), indices | chosen)
            case classes.ListTensor():
                return self.terms(operands[component[0]], component[1:], indices)
            case classes.Conj() | classes.Variable():
                return self.terms(operands[0], component, indices)
        raise _OtherKind

    def _key(self, function: Any, derivative: int) -> tuple[int, int]:
        if function == self._v:
            return derivative, ABSENT
        return ABSENT, derivative if function == self._u else SOURCE

    def _known(self, item: Any) -> Any:
        """Evaluate an expression without unknowns. If it differs between cells, these are the first axis."""
        if item not in self._values:
            terminals = list(traverse_unique_terminals(item))
            if all(isinstance(part, classes.ConstantValue | classes.MultiIndex) for part in terminals):
                entries = [item((), component=entry) for entry in np.ndindex(item.ufl_shape)]
                self._values[item] = np.array(entries, dtype=float).reshape(item.ufl_shape)
            elif self._is_constant_on_cells(item):
                space = shaped_space(fd.FunctionSpace(self._mesh, "DG", 0), item.ufl_shape)
                function = item if isinstance(item, fd.Function) and item.function_space() == space else None
                values = (function if function is not None else fd.Function(space).interpolate(item)).dat.data_ro
                self._values[item] = values.reshape(-1, *item.ufl_shape)
            else:
                raise _OtherKind
        return self._values[item]

    def _is_constant_on_cells(self, item: Any) -> bool:
        if isinstance(item, fd.Function):
            element, space = item.ufl_element(), item.function_space()
            constant = element.family() in ("Discontinuous Lagrange", "Real") and element.embedded_superdegree == 0
            return constant and space.mesh() is self._mesh
        if isinstance(item, classes.Terminal):
            return isinstance(item, classes.ConstantValue | classes.MultiIndex | classes.Label)
        if isinstance(item, classes.BaseFormOperator):
            return False
        return item in self._settled or all(map(self._is_constant_on_cells, item.ufl_operands))


def _added(summands: Iterable[Terms]) -> Terms:
    result: Terms = {}
    for terms in summands:
        for key, value in terms.items():
            result[key] = result[key] + value if key in result else value
    return result


def _multiplied(first: Terms, second: Terms) -> Terms:
    products = []
    for (one, x), (other, y) in itertools.product(first.items(), second.items()):
        if any(ABSENT not in both for both in zip(one, other, strict=True)):
            raise _OtherKind  # It is not linear, as u * u and f * u are not.
        products.append({(max(one[0], other[0]), max(one[1], other[1])): x * y})
    return _added(products)
