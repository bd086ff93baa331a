"""A lower bound on the error of an f_n that was not found by minimizing that error.

By the definition of the dual norm, any test function r gives a bound:

    ||f - f_n||  >=  (f - f_n)(r) / ||r||,      with r measured in W^{1,q}.

The error oscillates and lies next to the source, so a good r is cheap. We solve -Laplace(e) = f - f_n approximately, by
a few steps of a smoother on the cells there. The best r would have |grad r| = |grad e|^(p-1), so we take
r = |grad e|^(p-2) e, with |grad e| averaged around each node.
"""

from functools import partial

import firedrake as fd
import numpy as np

from ..cells.basis import basis_of
from ..cells.mapped import AnyCells
from ..cells.nodes import Space, discontinuous_space
from ..cells.search import batches
from ..cells.vertex_patches import VertexPatches
from ..meshes.labels import Boundary, boundary_nodes
from ..parallel import largest, lp_norm, lp_sum, total
from ..projection.dual_norm import Laplacian
from ..projection.duality import DualityMap, quadrature_degree
from ..projection.gradients import Gradients, slope_degree
from ..sources.base import Entries


class LowerBound:
    """Bounds dual norms from below, with test functions from a scalar Lagrange space that vanish on a boundary.

    Attributes
    ----------
    space, basis, patches
        The space, its basis, and the cells around each of its nodes.
    """

    def __init__(self, cells: AnyCells, space: Space, duality: DualityMap, boundary: Boundary) -> None:
        self._cells, self._duality = cells, duality
        self.space, self.basis, self.patches = space, basis_of(space), VertexPatches(space)
        self._fixed = boundary_nodes(space, boundary)
        self._constants = discontinuous_space(cells.mesh, 0)

    def measure(self, error: Entries, space: Space) -> tuple[fd.Function, fd.Function, float]:
        """Bound a functional, given its load on a space that has one copy of the scalar one for each component.

        Returns
        -------
        r, indicators, bound
            The test function, scaled so that ||r||^(q-1) is the bound; that quantity on each cell; and the bound.
        """
        comm, p = self._cells.comm, self._duality.p
        nodes, values = self.patches.collect(*error)
        # Rounding, which differs with the number of ranks, must not decide where the test function lives.
        sizes = np.abs(values).max(axis=1)
        kept = ~self._fixed[nodes] & (sizes > 1e-12 * largest(comm, sizes))
        nodes, values = nodes[kept], values[kept]
        support, places = self.patches.around(nodes)

        residual, owned = fd.Function(space, name="residual"), nodes < self.patches.owned
        errors = np.zeros(len(support))
        for component, load in enumerate(values.T):
            if scale := largest(comm, np.abs(load)):
                r, shares = self._of_scalar(nodes, load / scale, support, places)
                residual.dat.data_wo.reshape(-1, space.block_size)[nodes[owned], component] = (
                    scale ** (p - 1) * r[owned]
                )
                errors = lp_sum([errors, scale * shares], p)
        indicators = fd.Function(self._constants, name="indicators")
        indicators.dat.data_wo[support] = errors
        return residual, indicators, lp_norm(comm, errors, p)

    def _of_scalar(
        self, nodes: np.ndarray, load: np.ndarray, support: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give r at the nodes of a load, and the indicators on the cells around them. Collective."""
        cells, basis, p, q = self._cells, self.basis, self._duality.p, self._duality.q
        assemble = partial(self.patches.sum_at, nodes, places)
        laplacian = Laplacian(cells, basis, support, places, assemble)
        e = laplacian.smooth(load)

        energies = laplacian.integrate(e, lambda gradient: (gradient**2).sum(axis=1))
        mean_squares = assemble(energies.repeat(basis.size)) / assemble(cells.volumes[support].repeat(basis.size))
        r = e * mean_squares.clip(min=1e-300) ** (p / 2 - 1)
        # With gradients of about 1, their q-th powers neither overflow nor underflow.
        steepest = laplacian.integrate(r, lambda gradient: (gradient**2).sum(axis=1)) / cells.volumes[support]
        r /= np.sqrt(largest(cells.comm, steepest)) or 1.0

        # The bound is proven only if ||r|| is integrated with a rule that suits q.
        rule = quadrature_degree(q, slope_degree(basis) + 1, basis.dim)
        coefficients, powers = np.append(r, 0)[places], np.empty(len(support))
        for block in batches(len(support), 512):
            gradients = Gradients(cells, support[block], basis, rule)
            powers[block] = (self._duality.power(gradients.of(coefficients[block]), q) * gradients.weights).sum(axis=1)
        norm = total(cells.comm, powers) ** (1 / q) or 1.0
        bound = max(total(cells.comm, (load * r)[nodes < self.patches.owned]), 0) / norm
        return r * bound ** (p - 1) / norm, bound * (powers / norm**q) ** (1 / p)
