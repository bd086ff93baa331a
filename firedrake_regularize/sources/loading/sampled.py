"""Exact loads on elements whose basis differs from cell to cell, or is a polynomial only on parts of a cell.

Hermite, Morley and Argyris elements are of the first kind, and macro elements are of the second. On each cell, or on
each part of a macro cell, such a test function is still a polynomial, so it is determined by its values at enough
points. The source is therefore replaced by weights at those points, which act on every polynomial as the source does.
Firedrake then applies the weights to its own basis, by the transpose of interpolation.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from scipy.sparse import coo_array, csr_array

from ...cells.attached import Attached
from ...cells.basis import MAX_EXTRA_DEGREE, basis_of, check_has_values, degree_of, has_reference_basis
from ...cells.cells import cell_nodes
from ...cells.mapped import AnyCells, any_cells
from ...cells.nodes import Space, discontinuous_space, shaped_space
from ...cells.subcells import split_of, subcells
from ...parallel import anywhere, reduce
from ...tape import with_values
from ..base import Entries, sparse_entries
from .pairing import Pairing

#: The cells of a mesh, and the pairings that were made and checked on them, by space and kind of density.
_PAIRINGS: Attached[tuple[AnyCells, dict[tuple[Space, bool], Pairing]]] = Attached()


def pairing_for(V: Space, shape: tuple[int, ...], gradient: bool) -> Pairing:
    """Give the pairing of a space with a source whose values have a shape. ``gradient`` is as for `Pairing`."""
    if V.value_shape != shape:
        kinds = [f"a vector of shape {found}" if found else "a scalar" for found in (shape, V.value_shape)]
        raise ValueError(f"The source is {kinds[0]}, but a function of the space is {kinds[1]}.")
    cells, element = any_cells(V.mesh()), V.ufl_element()
    check_has_values(element)
    # On a surface, the sign of an H(div) function depends on the orientations of the cells, which Firedrake applies.
    oriented = element.mapping() == "contravariant Piola" and cells.shape.dim < cells.dim
    if has_reference_basis(element, piola=not gradient) and not oriented:
        return Pairing(V, cells, basis_of(V, piola=True), gradient)
    known = _PAIRINGS.get(V.mesh())
    if known is None or known[0] is not cells:
        known = cells, {}
        _PAIRINGS.set(V.mesh(), known)
    if (V, gradient) not in known[1]:
        known[1][V, gradient] = _checked_pairing(V, cells, gradient)
    return known[1][V, gradient]


def _checked_pairing(V: Space, cells: AnyCells, gradient: bool) -> Pairing:
    """Make the `SampledPairing` of the least degree that is exact for a space, or raise `ValueError`. Collective."""
    least = degree_of(V.ufl_element())
    for degree in range(least, least + MAX_EXTRA_DEGREE + 1):
        if (pairing := SampledPairing(V, cells, degree, gradient)).is_exact():
            return pairing
    raise ValueError(
        f"The element {V.ufl_element()} is not supported on this mesh: its functions are not polynomials on these "
        "cells, so a source has no exact load on it here. Use regularize(source, V).function in your form."
    )


class SampledPairing(Pairing):
    """A pairing whose entries are weights at the points of a quadrature rule, on every part of every cell.

    The test functions of V are taken to be polynomials of the given degree on each part, which `is_exact` checks.
    """

    def __init__(self, V: Space, cells: AnyCells, degree: int, gradient: bool) -> None:
        mesh, shape, split = V.mesh(), cells.shape, split_of(V.finat_element)
        self._target, self._tests = V, V if V.index is None and V.component is None else V.collapse()
        # Firedrake's interpolation of a vector of Hermite elements, or the like, fails for want of the cells' geometry,
        # unless the expression holds a geometric quantity.
        self._one = 1 + fd.Constant(0.0) * fd.SpatialCoordinate(mesh)[0]
        # The rule has more points than are needed to fit a polynomial, so that a function which is not one is detected.
        points, weights = shape.quadrature(2 * degree + 2)
        in_cell = shape.coordinates(points @ split).reshape(-1, shape.dim)
        rule = QuadratureRule(PointSet(in_cell), np.tile(weights, len(split)), as_fiat_cell(mesh.ufl_cell()))
        samples = fd.FunctionSpace(mesh, fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme=rule))
        basis = basis_of(discontinuous_space(mesh, degree))
        super().__init__(shaped_space(samples, V.value_shape), subcells(cells, split), basis, gradient)

        # The least-squares fit of a polynomial to values at the points, as a matrix [function, point].
        table = basis.values(points)
        fit = np.linalg.pinv(table)
        self._misfit = np.eye(len(points)) - table @ fit
        self._coefficients, self.nodes_per_cell = self._coefficients @ fit, len(points)
        self._sample_nodes = cell_nodes(samples).reshape(-1, len(points))

    def _random_function(self) -> fd.Function:
        function = fd.Function(self._tests)
        function.dat.data_wo[...] = np.random.default_rng(0).uniform(-1, 1, function.dat.data_ro.shape)
        return function

    def is_exact(self) -> bool:
        """Tell whether a random function of the space is a polynomial of the degree on every part. Collective."""
        values = self.coefficients_of(self._random_function()).reshape(-1, self.space.block_size)[self._sample_nodes]
        misfits, sizes = (np.abs(array).max(axis=(1, 2)) for array in (self._misfit @ values, values))
        allowed = 1e-10 + 100 * self.cells.rounding / self.cells.diameters
        return not anywhere(self.cells.comm, ~(misfits <= allowed * sizes))

    @cached_property
    def is_continuous(self) -> bool:
        # UFL lists nonconforming elements, such as Morley's, under the Sobolev space that they approximate.
        u, mesh = self._random_function(), self.cells.mesh
        facets = fd.dS_h + fd.dS_v if mesh.extruded else fd.dS
        jumps, sizes = (fd.assemble(fd.inner(w, w) * facets) for w in (u("+") - u("-"), fd.avg(u)))
        return jumps <= 1e-16 * sizes

    def _nodes(self, owners: np.ndarray | slice) -> np.ndarray:
        return self._sample_nodes[owners]

    def sparse_load(self, entries: Entries) -> Entries:
        return sparse_entries(self.assemble(entries))

    def sparse_loads(self, matrix: csr_array) -> coo_array:
        # Firedrake applies its basis to a whole Cofunction, so here each column costs a pass over the mesh.
        by_columns, size = matrix.tocsc(), self._target.node_set.total_size * self._target.block_size
        rows, columns, values = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)], [np.empty(0)]
        for column in np.flatnonzero(reduce(self.cells.comm, np.diff(by_columns.indptr))):
            weights = by_columns[:, [column]].toarray().reshape(-1, self.space.block_size)
            load = self.assemble((np.arange(len(weights)), weights)).dat.data_ro.ravel()
            rows.append(np.flatnonzero(load))
            columns.append(np.full(len(rows[-1]), column))
            values.append(load[rows[-1]])
        where = np.concatenate(rows), np.concatenate(columns)
        return coo_array((np.concatenate(values), where), shape=(size, matrix.shape[1]))

    def assemble(self, entries: Entries) -> fd.Cofunction:
        load = fd.assemble(fd.interpolate(self._one * fd.TestFunction(self._tests), super().assemble(entries)))
        return with_values(self._target.dual(), load.dat.data_ro)

    def coefficients_of(self, function: fd.Function) -> np.ndarray:
        test = with_values(self._tests, function.dat.data_ro)
        return super().coefficients_of(fd.assemble(fd.interpolate(self._one * test, self.space)))
