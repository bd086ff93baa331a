"""Moving numbers between cells, the nodes of a space, and the ranks that share those nodes."""

from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.utils import IntType
from pyop2 import op2

from ..parallel import total
from .basis import basis_of
from .cells import cells_of

Space: TypeAlias = WithGeometry


class Nodes:
    """The nodes of a scalar space on this rank: the owned ones, then the halo."""

    def __init__(self, space: Space) -> None:
        self.of_cells: np.ndarray = space.cell_node_map().values
        self._comm = space.comm
        self.owned: int = space.node_set.size
        self.size: int = space.node_set.total_size
        self._buffer = op2.Dat(space.node_set, dtype=float) if space.comm.size > 1 else None

    def share(self, values: np.ndarray) -> np.ndarray:
        """Extend the owners' values to the halo."""
        if self._buffer is None:
            return values
        self._buffer.data_wo[:] = values[: self.owned]
        return self._buffer.data_ro_with_halos.astype(values.dtype)

    def number(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List the owned nodes that are active, and number the active nodes of all ranks; the rest get -1."""
        unknowns = np.flatnonzero(active[: self.owned])
        numbers = np.full(self.size, -1, dtype=IntType)
        numbers[unknowns] = np.arange(len(unknowns)) + (self._comm.exscan(len(unknowns)) or 0)
        return unknowns, self.share(numbers)

    def assemble(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Add up ``values[cell, node]`` over all ranks, for the owned nodes and the halo."""
        sums = sum_by(self.of_cells[cells].ravel(), values.ravel(), self.size)
        if self._buffer is None:
            return sums
        self._buffer.data_wo_with_halos[:] = sums
        self._buffer.local_to_global_begin(op2.INC)
        self._buffer.local_to_global_end(op2.INC)
        return self._buffer.data_ro_with_halos.copy()


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up the values of each group. Unlike ``bincount``, this makes no copy of 32-bit groups."""
    sums = np.zeros(count)
    np.add.at(sums, groups, np.asarray(values, dtype=float))
    return sums


def assemble_load(space: Space, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> fd.Cofunction:
    """Make a Cofunction from the contributions ``values[cell, node]``."""
    nodes = Nodes(space)
    load = fd.Cofunction(space.dual())
    load.dat.data_wo[:] = nodes.assemble(values, cells)[: nodes.owned]
    return load


def cell_values(function: fd.Function) -> np.ndarray:
    """Give a function's coefficients on each owned cell: ``[cell, node, ...]``."""
    return function.dat.data_ro_with_halos[function.cell_node_map().values]


def cell_function(mesh: fd.MeshGeometry, values: np.ndarray, name: str) -> fd.Function:
    """Make the DG0 Function with one value for each owned cell."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name=name)
    function.dat.data_wo[:] = values
    return function


def integral(function: fd.Function) -> float:
    """Integrate a scalar function without compiling a kernel."""
    space = function.function_space()
    cells = cells_of(space.mesh())
    return total(cells.comm, cell_values(function) @ basis_of(space).means() * cells.volumes)
