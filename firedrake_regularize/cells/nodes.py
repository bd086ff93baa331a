"""Assembling and reading nodal values with NumPy, including their exchange between MPI ranks."""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import IntType
from pyop2 import op2

from ..parallel import reduce
from .basis import Basis, basis_of
from .cells import Cells, cell_nodes
from .mapped import AnyCells, any_cells
from .search import batches

Space: TypeAlias = WithGeometry


class Nodes:
    """The nodes of a space on this rank. Those that it owns come first, and those of the halo follow.

    Attributes
    ----------
    of_cells
        The nodes of each owned cell, ``[cell, node]``.
    owned, size
        The number of owned nodes, and the number with the halo.
    """

    def __init__(self, space: Space) -> None:
        self.of_cells: np.ndarray = cell_nodes(space)
        self._comm = space.comm
        self.owned: int = space.node_set.size
        self.size: int = space.node_set.total_size
        self._buffer = op2.Dat(space.node_set, dtype=float) if space.comm.size > 1 else None

    def share(self, values: np.ndarray) -> np.ndarray:
        """Take one value for each owned node, and append the values of the halo from their owners. Collective."""
        if self._buffer is None:
            return values
        self._buffer.data_wo[:] = values[: self.owned]
        return self._buffer.data_ro_with_halos.astype(values.dtype)

    def number(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the nodes that are flagged as active, consecutively over all ranks. Collective.

        Returns
        -------
        unknowns
            The indices of this rank's active owned nodes.
        numbers
            The new number of each node, halo included, or -1 if it is not active.
        """
        unknowns = np.flatnonzero(active[: self.owned])
        numbers = np.full(self.size, -1, dtype=IntType)
        numbers[unknowns] = np.arange(len(unknowns)) + (self._comm.exscan(len(unknowns)) or 0)
        return unknowns, self.share(numbers)

    def assemble(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Sum the contributions ``values[cell, node]`` of some cells at each node, as `add` does. Collective."""
        return self.add(self.of_cells[cells].ravel(), values.ravel())

    def add(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add ``values[i]`` to the node ``nodes[i]`` on all ranks, and give the sums, halo included. Collective."""
        return self.total(sum_by(nodes, values, self.size))

    def total(self, sums: np.ndarray) -> np.ndarray:
        """Add up what the ranks have at each node, and give the sums, halo included. Collective."""
        if self._buffer is None:
            return sums
        self._buffer.data_wo_with_halos[:] = sums
        self._buffer.local_to_global_begin(op2.INC)
        self._buffer.local_to_global_end(op2.INC)
        return self._buffer.data_ro_with_halos.copy()


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add ``values[i]`` to entry ``groups[i]`` of ``count`` zeros. NumPy's ``bincount`` would copy 32-bit indices."""
    sums = np.zeros(count)
    np.add.at(sums, groups, np.asarray(values, dtype=float))
    return sums


def assemble_load(space: Space, values: np.ndarray) -> fd.Cofunction:
    """Assemble a Cofunction on a scalar space from the cells' contributions ``values[cell, node]``. Collective."""
    nodes, load = Nodes(space), fd.Cofunction(space.dual())
    load.dat.data_wo[:] = nodes.assemble(values)[: nodes.owned]
    return load


def cell_values(function: fd.Function) -> np.ndarray:
    """Give a function's coefficients on each owned cell: ``[cell, node, ...]``."""
    return function.dat.data_ro_with_halos[cell_nodes(function.function_space())]


def cell_function(mesh: fd.MeshGeometry, values: np.ndarray, name: str) -> fd.Function:
    """Make the DG0 Function with one value for each owned cell."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name=name)
    function.dat.data_wo[:] = values
    return function


def discontinuous_space(mesh: fd.MeshGeometry, degree: int) -> Space:
    """Give the discontinuous Lagrange space of any mesh."""
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def shaped_space(space: Space, shape: tuple[int, ...]) -> Space:
    """Give the space of vectors or tensors whose components lie in a scalar space. Both have the same nodes."""
    if len(shape) == 1:
        return fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=shape[0])
    return fd.TensorFunctionSpace(space.mesh(), space.ufl_element(), shape=shape) if shape else space


def masses(cells: AnyCells, which: np.ndarray, rows: Basis, columns: Basis, inverse: bool = False) -> np.ndarray:
    """Give the local mass matrices ``[cell, row, column]`` between two bases on the cells ``which``.

    With ``inverse``, give their inverses.
    """
    finish: Any = np.linalg.inv if inverse else np.asarray
    if isinstance(cells, Cells):
        return cells.volumes[which, None, None] ** (-1 if inverse else 1) * finish(rows.mass(columns))
    points, weights = cells.shape.quadrature(cells.exact_degree(rows.degree + columns.degree))
    weights = cells.inverses(which, points)[1] * weights
    return finish((rows.values(points).T * weights[:, None]) @ columns.values(points))


def integral(function: fd.Function) -> Any:
    """Integrate a Function over its mesh without compiling a form. Gives a float, or an array for a vector."""
    space = function.function_space()
    cells, basis = any_cells(space.mesh()), basis_of(space)
    points, weights = cells.shape.quadrature(cells.exact_degree(basis.degree))
    values, table = cell_values(function), basis.values(points) * weights[:, None]
    local = np.zeros(space.value_shape)
    for block in batches(len(cells)):
        densities = cells.inverses(block, points)[1]
        means = densities * table.sum(axis=0) if densities.shape[1] == 1 else densities @ table
        local = local + np.tensordot(means, values[block], 2)
    return reduce(cells.comm, local) if space.value_shape else float(reduce(cells.comm, local))
