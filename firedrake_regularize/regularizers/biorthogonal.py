"""The regularization whose load on Lagrange elements is exactly that of the source.

Let phi_i be the Lagrange basis. On each cell K of node i, let psi_iK be the polynomial of the same degree that is dual
to it: the integral of psi_iK phi_j over K is 1 if i = j, and otherwise 0. With |K| the volume of a cell,

    psi_i = sum_K (|K| / sum_K' |K'|) psi_iK,      f_n = sum_i f(phi_i) psi_i.

The psi_i are biorthogonal to the phi_j, so the integral of f_n phi_j is f(phi_j). The map from f to f_n is the
adjoint of an interpolation like Scott and Zhang's (Math. Comp. 54, 1990), and such bases are Wohlmuth's dual bases
(SIAM J. Numer. Anal. 38, 2000). In the paper's terms, V_m is the Lagrange space and G_n the span of the psi_i. These
have the same dimension, so the mixed problem has r = 0, and f_n does not depend on p.
"""

import numpy as np
from scipy.sparse import csr_array

from ..cells.basis import basis_of
from ..cells.cells import cell_nodes, cells_of
from ..cells.mapped import AnyCells
from ..cells.nodes import Nodes, Space, masses
from ..meshes.labels import Boundary
from ..projection.duality import DualityMap
from .nodal import NodalRegularizer
from .protocol import BIORTHOGONAL


class BiorthogonalRegularizer(NodalRegularizer):
    """Gives a discontinuous f_n of some degree, with the source's load on the Lagrange elements of that degree."""

    name = BIORTHOGONAL

    def __init__(
        self, cells: AnyCells, duality: DualityMap, boundary: Boundary, max_test_degree: float, degree: int
    ) -> None:
        super().__init__(cells, duality, boundary, max_test_degree, test_degree=degree, degree=degree)
        self._shares = _shares(cells, self.patches)

    def unit_responses(self, which: np.ndarray) -> np.ndarray:
        # The columns of the inverse mass matrix are the coefficients of the dual polynomials.
        return self._shares[which, None] * masses(self.cells, which, self.test_basis, self.basis, inverse=True)


def spreading(loads: csr_array, lagrange: Space, broken: Space) -> csr_array:
    """Regularize many loads ``[node, column]``, which include the halo, as ``[owned unknown of f_n, column]``.

    ``broken`` is the discontinuous space of the same degree as ``lagrange``. Collective.
    """
    cells, nodes = cells_of(lagrange.mesh()), Nodes(lagrange)
    which = np.flatnonzero((np.diff(loads.indptr) > 0)[nodes.of_cells].any(axis=1))
    duals = _shares(cells, nodes)[which, None] * masses(
        cells, which, basis_of(lagrange), basis_of(broken), inverse=True
    )
    rows, columns = np.broadcast_arrays(cell_nodes(broken, which)[:, :, None], nodes.of_cells[which, None])
    return csr_array((duals.ravel(), (rows.ravel(), columns.ravel())), shape=(broken.node_set.size, nodes.size)) @ loads


def _shares(cells: AnyCells, nodes: Nodes) -> np.ndarray:
    """Give the volume of each cell over that of the patch of each of its nodes. Collective."""
    return cells.volumes[:, None] / nodes.assemble(cells.volumes.repeat(nodes.of_cells.shape[1]))[nodes.of_cells]
