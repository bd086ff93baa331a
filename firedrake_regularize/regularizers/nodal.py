"""What the biorthogonal and the positive regularizations share: each spreads a node's load over that node's cells.

With phi_i a Lagrange basis, both are f_n = sum_i f(phi_i) psi_i, and they differ only in the functions psi_i. So both
are linear in the source and continuous in its position, and their cost depends on the source and not on the mesh.
"""

from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import ClassVar

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..cells.basis import basis_of
from ..cells.cells import cell_nodes
from ..cells.mapped import AnyCells
from ..cells.nodes import Space, discontinuous_space, masses, shaped_space
from ..cells.search import batches
from ..cells.vertex_patches import VertexPatches
from ..meshes.labels import Boundary
from ..projection.duality import DualityMap
from ..sources.base import Entries, Source, check_finite, sparse_entries
from ..sources.taping import taped_load
from ..tape import record_linear, with_values
from .lower_bound import LowerBound
from .protocol import PendingProjection, Projection


class NodalRegularizer(ABC):
    """Spreads the load on Lagrange elements of ``test_degree`` into a discontinuous f_n of ``degree``.

    Attributes
    ----------
    test_basis, patches
        The Lagrange basis, and the cells around each of its nodes.
    basis
        The basis of f_n.
    handovers
        ``[cell, node, other]`` is the part of a node's load that first passes through the cell to another node.
        It is None if every node keeps its load.
    """

    name: ClassVar[str]
    handovers: np.ndarray | None = None

    def __init__(
        self,
        cells: AnyCells,
        duality: DualityMap,
        boundary: Boundary,
        max_test_degree: float,
        *,
        test_degree: int,
        degree: int,
    ) -> None:
        self.cells, self._duality, self._boundary = cells, duality, boundary
        tests, target = fd.FunctionSpace(cells.mesh, "CG", test_degree), discontinuous_space(cells.mesh, degree)
        # f - f_n must be tested with functions of a higher degree. A source that is a Cofunction has no load on those,
        # which `max_test_degree` says.
        self._enriched_degree = int(min(max(test_degree + 1, 3), max_test_degree))
        self._spaces = cache(lambda shape: [shaped_space(space, shape) for space in (tests, target)])
        self._enriched = cache(lambda shape: shaped_space(self._bound.space, shape))
        self.test_basis, self.basis = basis_of(tests), basis_of(target)
        self.patches, self._nodes = VertexPatches(tests), cell_nodes(target)

    @cached_property
    def _bound(self) -> LowerBound:
        """The means to bound an error, which are made when the first one is asked for. Collective."""
        enriched = fd.FunctionSpace(self.cells.mesh, "CG", self._enriched_degree)
        return LowerBound(self.cells, enriched, self._duality, self._boundary)

    @abstractmethod
    def unit_responses(self, which: np.ndarray) -> np.ndarray:
        """Give the coefficients ``[cell, function, node]`` of each node's psi_i on some cells."""

    def begin(self, source: Source) -> PendingProjection:
        """Give f_n, without the bound on its error. Collective."""
        tests, target = self._spaces(source.value_shape(self.cells.mesh))
        with stop_annotating():
            function, support = self._spread(source.sparse_load(tests), target)

        def apply(load: fd.Cofunction) -> fd.Function:
            return self._spread(sparse_entries(load), target)[0]

        if annotate_tape():
            record_linear(function, taped_load(source, tests), apply, lambda z: self._transpose(z, tests))
        return PendingProjection(function, lambda: self._with_bound(source, function, support))

    def project(self, source: Source) -> Projection:
        """Give f_n, and a test function that bounds its error from below. Collective."""
        return self.begin(source).complete()

    def _with_bound(self, source: Source, function: fd.Function, support: np.ndarray) -> Projection:
        """Bound the error of a source's f_n, which is zero outside the cells ``support``."""
        enriched = self._enriched(function.ufl_shape)
        with stop_annotating():
            error = self._error(source.sparse_load(enriched), function, support)
            residual, indicators, estimate = self._bound.measure(error, enriched)
        return Projection(
            function=function,
            residual=residual,
            p=self._duality.p,
            estimate=estimate,
            indicators=indicators,
            iterations=(),
            regularizer=self.name,
        )

    def _spread(self, load: Entries, space: Space) -> tuple[fd.Function, np.ndarray]:
        """Give the f_n of a load, and the cells on which it is not zero."""
        width = space.block_size

        def on_cells(load: Entries) -> tuple[np.ndarray, np.ndarray]:
            """Give the cells that a load touches, and its values ``[cell, node, component]`` there."""
            nodes, values = self.patches.collect(*load)
            support, places = self.patches.around(nodes)
            return support, np.vstack([values, np.zeros(width)])[places]

        support, loads = on_cells(load)
        if self.handovers is not None:
            handed = self.handovers[support].swapaxes(1, 2) @ loads
            support, loads = on_cells((self.patches.of_cells[support].ravel(), handed.reshape(-1, width)))
        check_finite(self.cells.comm, loads)
        function = fd.Function(space, name="source")
        data = function.dat.data_wo.reshape(-1, width)
        for block in _blocks(len(support), self.test_basis.size):
            data[self._nodes[support[block]]] = self.unit_responses(support[block]) @ loads[block]
        return function, support

    def _transpose(self, gradient: fd.Cofunction, space: Space) -> fd.Function:
        """Apply the transpose of `_spread`, for the adjoint."""
        data = gradient.dat.data_ro.reshape(-1, space.block_size)[self._nodes]
        cells, blocks = np.arange(len(data)), _blocks(len(data), self.test_basis.size)
        local = np.concatenate([self.unit_responses(cells[block]).swapaxes(1, 2) @ data[block] for block in blocks])

        def assemble(local: np.ndarray) -> np.ndarray:
            return np.column_stack([self.patches.assemble(part) for part in np.moveaxis(local, 2, 0)])

        values = assemble(local)
        if self.handovers is not None:
            values = assemble(self.handovers @ values[self.patches.of_cells])
        return with_values(space, values[: self.patches.owned])

    def _error(self, load: Entries, function: fd.Function, support: np.ndarray) -> Entries:
        """Give the load of f - f_n on the enriched space, from that of f."""
        basis, width = self._bound.basis, function.function_space().block_size
        values = function.dat.data_ro.reshape(-1, width)[self._nodes[support]]
        blocks = _blocks(len(support), basis.size)
        own = np.concatenate([masses(self.cells, support[b], basis, self.basis) @ values[b] for b in blocks])
        return np.append(load[0], self._bound.patches.of_cells[support]), np.vstack([load[1], -own.reshape(-1, width)])


def _blocks(count: int, size: int) -> list[slice]:
    """Divide cells into blocks whose element matrices, of ``size`` rows, take a few megabytes together."""
    return batches(count, 1 + 2**20 // size**2)
