"""One rank's part of a mesh as arrays, in which every cell carries its own ids and those of its facets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..cells.cells import Cells, stratum
from ..meshes.arrays import MeshArrays, vertex_numbers
from ..meshes.labels import CELL_LABEL, FACET_LABEL, label_ids
from .exchange import Meeting, distinct


@dataclass(frozen=True)
class Part:
    """Cells with their vertices. No two ranks have the same cell.

    Attributes
    ----------
    points, numbers
        The coordinates of the vertices, and the numbers by which all ranks know them.
    vertices
        Each cell's rows of ``points``.
    kinds
        For each cell, the kinds of the facets opposite its vertices, and last its own.
    ids
        The ids that each kind stands for, the same on all ranks. Kind 0 has none.
    """

    comm: MPI.Comm
    points: np.ndarray
    numbers: np.ndarray
    vertices: np.ndarray
    kinds: np.ndarray
    ids: list[tuple[int, ...]]

    @cached_property
    def shared(self) -> np.ndarray:
        """Whether another rank has each vertex too. Collective."""
        if self.comm.size == 1:
            return np.zeros(len(self.points), dtype=bool)
        return Meeting(self.comm, self.numbers[:, None]).combine(np.ones(len(self.points)), np.add) > 1

    def with_vertices(self, kept: np.ndarray) -> "Part":
        """Keep some vertices, among them those of all cells, in the given order."""
        rows = np.empty(len(self.points), dtype=np.int32)
        rows[kept] = np.arange(len(kept))
        return replace(self, points=self.points[kept], numbers=self.numbers[kept], vertices=rows[self.vertices])


def part_of(cells: Cells) -> Part:
    """Give the cells that this rank owns, in Firedrake's order. Collective."""
    mesh = cells.mesh
    kinds = np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int32)
    entities = np.column_stack([cells.facets, mesh.cell_closure[: len(cells), -1]])
    ids: list[tuple[int, ...]] = [()]
    for name in (CELL_LABEL, FACET_LABEL):
        for label in label_ids(mesh, name):
            members = stratum(mesh, name, label)
            before, which = np.unique(kinds[members], return_inverse=True)
            kinds[members] = len(ids) + which
            ids += [(*ids[kind], label) for kind in before]
    common = sorted(set().union(*cells.comm.allgather(ids)))
    places = {labels: kind for kind, labels in enumerate(common)}
    kinds = np.array([places[labels] for labels in ids], dtype=np.int32)[kinds[entities]]
    part = Part(cells.comm, cells.points, vertex_numbers(cells).astype(np.int64), cells.vertices, kinds, common)
    return part.with_vertices(np.flatnonzero(np.bincount(cells.vertices.ravel())))


def part_from_arrays(arrays: MeshArrays, comm: MPI.Comm) -> Part:
    """Give rank 0 the whole of a mesh, and the other ranks nothing. Collective."""
    cells, facets, count = arrays.cells, arrays.facets, len(arrays.points)
    labelled = np.zeros(count, dtype=bool)
    labelled[facets.vertices] = True
    flags, dim = labelled[cells.vertices], arrays.points.shape[1]
    owners, opposite = np.nonzero(flags.sum(axis=1, keepdims=True) - flags == dim)
    others = np.arange(dim) + (np.arange(dim) >= opposite[:, None])
    groups = distinct(np.sort(np.vstack([facets.vertices, cells.vertices[owners[:, None], others]]), axis=1))[1]
    found = np.zeros(len(groups), dtype=np.int32)
    found[groups[: len(facets.kinds)]] = 1 + len(cells.ids) + facets.kinds
    kinds = np.zeros((len(cells.kinds), dim + 2), dtype=np.int32)
    kinds[owners, opposite], kinds[:, -1] = found[groups[len(facets.kinds) :]], 1 + cells.kinds
    return Part(comm, arrays.points, np.arange(count), cells.vertices, kinds, comm.bcast([(), *cells.ids, *facets.ids]))


def banded(part: Part) -> tuple[Part, np.ndarray]:
    """Put neighbours near each other in memory, as Firedrake would more slowly. Also give the order of the cells."""
    count, corners = part.vertices.shape
    if count == 0:
        return part, np.arange(0)
    starts = np.arange(0, count * corners + 1, corners)
    incidence = sparse.csr_array((np.ones(count * corners, dtype=bool), part.vertices.ravel(), starts))
    part = part.with_vertices(reverse_cuthill_mckee(incidence.T @ incidence, symmetric_mode=True))
    # Netgen holds cells kind by kind, and Firedrake expects its order of the DMPlex.
    order = np.argsort(part.kinds[:, -1].astype(np.int64) * len(part.points) + part.vertices.min(axis=1))
    return replace(part, vertices=part.vertices[order], kinds=part.kinds[order]), order
