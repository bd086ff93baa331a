"""Turning the integrals of a density against polynomials into its load on the basis functions of a space."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from scipy.sparse import coo_array, csr_array

from ...cells.basis import Basis
from ...cells.cells import cell_nodes
from ...cells.mapped import AnyCells
from ...cells.nodes import Nodes, Space
from ...tape import with_values
from ..base import Entries


def mesh_of(V: Space) -> fd.MeshGeometry:
    """Check that a source can be loaded on a space, and give its mesh."""
    if not isinstance(V, WithGeometry):
        raise ValueError(f"A source is loaded on a function space, not on a {type(V).__name__}.")
    if len(V) > 1:
        raise ValueError(
            "A source is loaded on one part of a mixed space. Put regularize(source, W.sub(i)).function * v_i * dx "
            "in your form. If you need no gradients, L.sub(i).assign(source.load(W.sub(i))) also fills a Cofunction "
            "L on W.dual(), but Firedrake's adjoint takes that assignment as a constant."
        )
    if V.ufl_element().family() == "Real":
        raise ValueError("A source is not loaded on an R space; its total is the sum of its load on linear elements.")
    return V.mesh()


class Pairing:
    """The pairing of a density with the test functions of a space whose basis is the same on every reference cell.

    A load takes three steps. `pull` maps the density to the reference cell. The caller integrates it there against the
    polynomials of `basis`, which gives its moments. `entries` combines the moments into the load. Get a pairing from
    `pairing_for`.

    Parameters
    ----------
    space, cells, basis
        The space on whose nodes the entries lie, the cells over which to integrate, and the basis on each of them. They
        are kept as attributes.
    gradient
        Whether the density multiplies the gradient of the test function, and not its value.

    Attributes
    ----------
    nodes_per_cell
        The number of entries that one row of moments gives.
    """

    def __init__(self, space: Space, cells: AnyCells, basis: Basis, gradient: bool) -> None:
        self.space, self.cells, self.basis, self.nodes_per_cell = space, cells, basis, basis.size
        self._is_mapped = gradient or basis.mapping != "identity"
        coefficients = basis.gradient_coefficients if gradient else basis.coefficients
        self._coefficients = coefficients.reshape(-1, basis.size)

    @property
    def is_continuous(self) -> bool:
        """Whether the test functions are continuous across facets. Collective."""
        return self.space.ufl_element() in ufl.H1

    def pull(self, owners: np.ndarray, where: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Map a density ``[cell, point, component]``, given at points of some cells, to the reference cell.

        With the Jacobian J, a gradient or an H(curl) function is J^-T times its reference value, and an H(div) function
        is J / det J times it. The density is multiplied by the transpose of that matrix.
        """
        if not self._is_mapped:
            return density
        if self.basis.mapping == "contravariant Piola":
            tangents = self.cells.linearize(owners, where)[1]
            maps = tangents / np.linalg.det(tangents)[..., None, None]
        else:
            maps = self.cells.inverses(owners, where)[0]
        blocks = self.space.block_size
        pulled = density.reshape(*density.shape[:2], blocks, self.cells.dim) @ maps.swapaxes(-1, -2)
        return pulled.reshape(*density.shape[:2], blocks * self.basis.dim)

    def _nodes(self, owners: np.ndarray | slice) -> np.ndarray:
        return cell_nodes(self.space, owners)

    def entries(self, owners: np.ndarray | slice, moments: np.ndarray) -> Entries:
        """Give the entries for the moments ``[row, component, polynomial]`` of a density on the cells ``owners``."""
        blocks = self.space.block_size
        values = moments.reshape(-1, len(self._coefficients)) @ self._coefficients
        values = values.reshape(-1, blocks, self.nodes_per_cell).transpose(0, 2, 1)
        return self._nodes(owners).ravel(), values.reshape(-1, blocks)

    def sparse_load(self, entries: Entries) -> Entries:
        """Turn entries into those of `Source.sparse_load`."""
        return entries

    def sparse_loads(self, matrix: csr_array) -> coo_array:
        """Do as `sparse_load` does for each column of a `matrix`. The rows of the result are the space's unknowns."""
        return matrix.tocoo()

    def assemble(self, entries: Entries) -> fd.Cofunction:
        """Add up the entries of all ranks, which gives the load. Collective."""
        nodes = Nodes(self.space)
        sums = [nodes.add(entries[0], component)[: nodes.owned] for component in entries[1].T]
        return with_values(self.space.dual(), np.column_stack(sums))

    def coefficients_of(self, function: fd.Function) -> np.ndarray:
        """Apply the transpose of `assemble` to a test function. The result has one number for each row of `matrix`."""
        return function.dat.data_ro_with_halos.ravel()

    def matrix(self, entries: Entries, columns: np.ndarray, count: int) -> Any:
        """Put each entry into one of ``count`` columns of a sparse matrix. Its rows are this rank's unknowns."""
        (nodes, values), blocks = entries, self.space.block_size
        rows = nodes[:, None] * blocks + np.arange(blocks)
        shape = self.space.node_set.total_size * blocks, count
        return coo_array((values.ravel(), (rows.ravel(), columns.repeat(blocks))), shape=shape).tocsr()

    def zero_matrix(self, count: int) -> Any:
        """Give the `matrix` that has no entries."""
        return csr_array((self.space.node_set.total_size * self.space.block_size, count))
