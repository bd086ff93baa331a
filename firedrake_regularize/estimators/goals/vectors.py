"""Functions and loads as the rows of an array, so that many of them are handled at once.

A row has the unknowns that this rank owns, in the order of PETSc's vector: field by field, and node by node.
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from pyop2 import op2
from scipy.sparse import coo_array, csr_array

from ...cells.nodes import Space


def to_array(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """Copy the owned values of a Function or a Cofunction into one row."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def fill(function: Any, row: np.ndarray) -> Any:
    """Write a row into a Function or a Cofunction, and give that back."""
    start = 0
    for part in function.dat:
        values = part.data_wo.reshape(-1)
        values[:] = row[start : start + len(values)]
        start += len(values)
    return function


def to_function(space: Any, row: np.ndarray) -> Any:
    """Make the Function, or on a dual space the Cofunction, of a row."""
    return fill(fd.Function(space), row)


def field_starts(space: Space) -> np.ndarray:
    """Give the place in a row at which each field starts, and at the end the length of the row."""
    return np.cumsum([0, *(part.node_set.size * part.block_size for part in space)])


def with_halo(space: Space, rows: np.ndarray) -> np.ndarray:
    """Append the values of the halo to some rows of a space of one field. Collective."""
    if space.comm.size == 1:
        return rows
    buffer = op2.Dat(space.node_set**space.block_size, dtype=float)
    extended = np.empty((len(rows), space.node_set.total_size * space.block_size))
    for row, target in zip(rows, extended, strict=True):
        buffer.data_wo.reshape(-1)[:] = row
        target[:] = buffer.data_ro_with_halos.ravel()
    return extended


def to_petsc(matrix: csr_array, rows: Space, columns: Space) -> PETSc.Mat:
    """Add up the matrices of all ranks, which are given in their local numbering of two spaces. Collective.

    Each rank may have entries in the rows of its halo too.
    """
    comm, owned = rows.comm, [int(field_starts(space)[-1]) for space in (rows, columns)]
    if comm.size > 1:
        row_numbers, column_numbers = (space.dof_dset.lgmap.indices for space in (rows, columns))
        shape = matrix.shape[0], columns.dim()
        matrix = csr_array((matrix.data, column_numbers[matrix.indices], matrix.indptr), shape=shape)
        halo, starts = matrix[owned[0] :].tocoo(), np.cumsum([0, *comm.allgather(owned[0])])
        targets = row_numbers[owned[0] :][halo.row]
        owners = np.searchsorted(starts, targets, side="right") - 1
        parcels = [[part[owners == rank] for part in (targets, halo.col, halo.data)] for rank in range(comm.size)]
        targets, places, values = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        received = coo_array((values, (targets - starts[comm.rank], places)), shape=(owned[0], shape[1]))
        matrix = matrix[: owned[0]] + received
    matrix.sort_indices()
    arrays = matrix.indptr.astype(IntType, copy=False), matrix.indices.astype(IntType, copy=False), matrix.data
    return PETSc.Mat().createAIJ(((owned[0], None), (owned[1], None)), csr=arrays, comm=comm)
