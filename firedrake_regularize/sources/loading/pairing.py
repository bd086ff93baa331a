"""How a density meets the test functions of a space: through their values or their gradients, on any cell."""

import numpy as np
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry

from ...cells.basis import basis_of
from ...cells.cells import cell_nodes
from ...cells.mapped import any_cells
from ...cells.nodes import Space
from ..base import Entries


def mesh_of(V: Space) -> MeshGeometry:
    """Check that a source can be loaded on a space, and give its mesh."""
    if not isinstance(V, WithGeometry):
        raise ValueError(f"A source is loaded on a function space, not on a {type(V).__name__}.")
    if len(V) > 1:
        raise ValueError(
            "A source is loaded on one part of a mixed space: with L = Cofunction(W.dual()), write "
            "L.sub(i).assign(source.load(W.sub(i)))."
        )
    if V.ufl_element().family() == "Real":
        raise ValueError("A source is not loaded on an R space; its total is the sum of its load on linear elements.")
    return V.mesh()


class Pairing:
    """The test functions of a space, as a source of some shape sees them.

    A density is first pulled back to the reference cell. Its moments there then give the load.
    """

    def __init__(self, V: Space, shape: tuple[int, ...], gradient: bool) -> None:
        if V.value_shape != shape:
            kinds = [f"a vector of shape {found}" if found else "a scalar" for found in (shape, V.value_shape)]
            raise ValueError(f"The source is {kinds[0]}, but a function of the space is {kinds[1]}.")
        self.cells, self.basis, self._space = any_cells(V.mesh()), basis_of(V, piola=not gradient), V
        self._flows = self.basis.mapping == "contravariant Piola"
        self._directed = gradient or self.basis.mapping != "identity"
        coefficients = self.basis.gradient_coefficients if gradient else self.basis.coefficients
        self._coefficients = coefficients.reshape(-1, self.basis.size)
        if self._flows and self.cells.shape.dim < self.cells.dim:
            raise ValueError("H(div) spaces on manifolds are not supported; use regularize(source, V).function.")

    def pull(self, owners: np.ndarray, where: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Turn a density ``[cell, point, component]`` into one on the reference cell."""
        if not self._directed:
            return density
        if self._flows:
            tangents = self.cells.linearize(owners, where)[1]
            maps = tangents / np.linalg.det(tangents)[..., None, None]
        else:
            maps = self.cells.inverses(owners, where)[0]
        blocks = self._space.block_size
        pulled = density.reshape(*density.shape[:2], blocks, self.cells.dim) @ maps.swapaxes(-1, -2)
        return pulled.reshape(*density.shape[:2], blocks * self.basis.dim)

    def entries(self, owners: np.ndarray | slice, moments: np.ndarray) -> Entries:
        """Give the load of the moments ``[cell, component, polynomial]`` of a density that was pulled back."""
        blocks = self._space.block_size
        values = (moments.reshape(-1, len(self._coefficients)) @ self._coefficients).reshape(
            -1, blocks, self.basis.size
        )
        return cell_nodes(self._space, owners).ravel(), values.transpose(0, 2, 1).reshape(-1, blocks)
