"""One rank's part of a distributed mesh, as arrays.

Every cell carries its own ids and those of its facets, so that it can be cut or sent to another rank on its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..cells.cells import Cells, stratum
from ..meshes.arrays import MeshArrays, Simplices, vertex_numbers
from ..meshes.labels import CELL_LABEL, FACET_LABEL, label_ids
from .exchange import Rendezvous, Route, unique_rows


@dataclass(frozen=True)
class MeshPart:
    """One rank's cells, with their vertices and labels.

    Attributes
    ----------
    comm
        The communicator of the whole mesh.
    points, numbers
        The coordinates of the vertices, and their global numbers.
    vertices
        ``[cell, corner]`` is a row of ``points``.
    kinds
        ``[cell, k]`` is the kind of the facet opposite corner k, and the last column is the kind of the cell itself.
    ids
        For each kind, the boundary or subdomain ids that it stands for. This is the same on all ranks. Kind 0 has none.
    halo
        The number of cells, at the end of the arrays, that are copies of other ranks' cells.
    """

    comm: MPI.Comm
    points: np.ndarray
    numbers: np.ndarray
    vertices: np.ndarray
    kinds: np.ndarray
    ids: list[tuple[int, ...]]
    halo: int = 0

    @cached_property
    def shared(self) -> np.ndarray:
        """Whether another rank has each vertex too. Collective."""
        if self.comm.size == 1:
            return np.zeros(len(self.points), dtype=bool)
        return Rendezvous(self.comm, self.numbers[:, None]).combine(np.ones(len(self.points)), np.add) > 1

    def with_vertices(self, kept: np.ndarray) -> "MeshPart":
        """Renumber the vertices in the order of ``kept``, and drop the others, which no cell may use."""
        rows = np.empty(len(self.points), dtype=np.int32)
        rows[kept] = np.arange(len(kept))
        return replace(self, points=self.points[kept], numbers=self.numbers[kept], vertices=rows[self.vertices])

    def send(self, cells: np.ndarray, ranks: np.ndarray) -> tuple["MeshPart", Route]:
        """Send ``cells[i]`` to ``ranks[i]``. Give the cells that arrive here, and the route they took. Collective."""
        count, vertices = max(len(self.points), 1), self.vertices[cells]
        # A vertex is sent once to each rank that gets any of its cells.
        targets, rows = np.divmod(np.unique(ranks[:, None] * count + vertices), count)
        route, vertex_route = Route(self.comm, ranks), Route(self.comm, targets)
        numbers, kept = np.unique(vertex_route.send(self.numbers[rows]), return_index=True)
        points = vertex_route.send(self.points[rows])[kept]
        vertices = np.searchsorted(numbers, route.send(self.numbers[vertices])).astype(np.int32)
        return MeshPart(self.comm, points, numbers, vertices, route.send(self.kinds[cells]), self.ids), route


def part_of(cells: Cells) -> MeshPart:
    """Make the part of the cells that this rank owns, in Firedrake's order. Collective."""
    mesh = cells.mesh
    kinds = np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int32)
    entities = np.column_stack([cells.facets, mesh.cell_closure[: len(cells), -1]])
    ids: list[tuple[int, ...]] = [()]
    # Each id splits the kinds that it meets: an entity's new kind stands for its old ids and this one.
    for name in (CELL_LABEL, FACET_LABEL):
        for label in label_ids(mesh, name):
            members = stratum(mesh, name, label)
            before, which = np.unique(kinds[members], return_inverse=True)
            kinds[members] = len(ids) + which
            ids += [(*ids[kind], label) for kind in before]
    # All ranks must number the kinds alike.
    common = sorted(set().union(*cells.comm.allgather(ids)))
    places = {labels: kind for kind, labels in enumerate(common)}
    kinds = np.array([places[labels] for labels in ids], dtype=np.int32)[kinds[entities]]
    part = MeshPart(cells.comm, cells.points, vertex_numbers(cells).astype(np.int64), cells.vertices, kinds, common)
    return part.with_vertices(np.flatnonzero(np.bincount(cells.vertices.ravel())))


def part_from_arrays(arrays: MeshArrays, comm: MPI.Comm) -> MeshPart:
    """Make parts of a mesh that is on rank 0. That rank gets all cells, and the others none. Collective."""
    cells, facets, count = arrays.cells, arrays.facets, len(arrays.points)
    labelled = np.zeros(count, dtype=bool)
    labelled[facets.vertices] = True
    owners, opposite, corners = _facets_among(cells.vertices, labelled)
    # The labelled facets are matched with the cells' facets by their sorted vertices.
    groups = unique_rows(np.sort(np.vstack([facets.vertices, corners]), axis=1))[1]
    found = np.zeros(len(groups), dtype=np.int32)
    found[groups[: len(facets.kinds)]] = 1 + len(cells.ids) + facets.kinds
    kinds = np.zeros((len(cells.kinds), cells.vertices.shape[1] + 1), dtype=np.int32)
    kinds[owners, opposite], kinds[:, -1] = found[groups[len(facets.kinds) :]], 1 + cells.kinds
    return MeshPart(
        comm, arrays.points, np.arange(count), cells.vertices, kinds, comm.bcast([(), *cells.ids, *facets.ids])
    )


def arrays_from_part(part: MeshPart) -> MeshArrays:
    """Give the arrays of a part that is a whole mesh. This undoes `part_from_arrays`."""

    def simplices(vertices: np.ndarray, kinds: np.ndarray) -> Simplices:
        present, kinds = np.unique(kinds, return_inverse=True)
        return Simplices(vertices, kinds, [part.ids[kind] for kind in present])

    owners, opposite = np.nonzero(part.kinds[:, :-1])
    facets = np.sort(_facet_vertices(part.vertices, owners, opposite), axis=1)
    once = unique_rows(facets)[0]  # An interior facet is seen from both of its cells.
    cells = simplices(part.vertices, part.kinds[:, -1])
    return MeshArrays(part.points, cells, simplices(facets[once], part.kinds[owners, opposite][once]))


def _facet_vertices(vertices: np.ndarray, owners: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """Give the vertices of the facets of the cells ``owners`` that lie opposite the given corners."""
    corners = np.arange(vertices.shape[1] - 1)
    return vertices[owners[:, None], corners + (corners >= opposite[:, None])]


def _facets_among(vertices: np.ndarray, flagged: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the facets whose vertices are all flagged: their cells, the corners opposite them, and their vertices."""
    flags, dim = flagged[vertices], vertices.shape[1] - 1
    owners, opposite = np.nonzero(flags.sum(axis=1, keepdims=True) - flags == dim)
    return owners, opposite, _facet_vertices(vertices, owners, opposite)


def with_halo(part: MeshPart) -> MeshPart:
    """Add the cells of other ranks that have a facet in common with this rank's. Collective."""
    comm = part.comm
    owners, _, corners = _facets_among(part.vertices, part.shared)
    # A facet has at most two cells. Each gives its rank plus one, so the sum tells the other's rank, or -1 for none.
    rendezvous = Rendezvous(comm, np.sort(part.numbers[corners], axis=1))
    others = rendezvous.combine(np.full(len(owners), comm.rank + 1), np.add) - comm.rank - 2
    across = (others >= 0) & (others != comm.rank)
    cells, ranks = np.divmod(np.unique(owners[across] * comm.size + others[across]), comm.size)
    halo, _ = part.send(cells, ranks)
    # Some vertices of the halo's cells are here already, and the others are appended.
    known = np.flatnonzero(part.shared)
    _, ours, theirs = np.intersect1d(part.numbers[known], halo.numbers, assume_unique=True, return_indices=True)
    new = np.ones(len(halo.numbers), dtype=bool)
    new[theirs] = False
    rows = len(part.points) + np.cumsum(new) - 1
    rows[theirs] = known[ours]
    points, numbers = np.vstack([part.points, halo.points[new]]), np.append(part.numbers, halo.numbers[new])
    vertices, kinds = np.vstack([part.vertices, rows[halo.vertices]]), np.vstack([part.kinds, halo.kinds])
    return MeshPart(comm, points, numbers, vertices, kinds, part.ids, len(halo.vertices))


def reordered(part: MeshPart) -> tuple[MeshPart, np.ndarray]:
    """Renumber vertices and cells so that neighbours are close in memory. Also give the new order of the cells.

    This is the reverse Cuthill-McKee ordering. Firedrake would apply it to the whole DMPlex, which takes longer.
    """
    count, corners = part.vertices.shape
    if count == 0:
        return part, np.arange(0)
    starts = np.arange(0, count * corners + 1, corners)
    incidence = sparse.csr_array((np.ones(count * corners, dtype=bool), part.vertices.ravel(), starts))
    part = part.with_vertices(reverse_cuthill_mckee(incidence.T @ incidence, symmetric_mode=True))
    # The cells stay sorted by kind, as in a Netgen mesh, whose order Firedrake expects to be that of the DMPlex.
    order = np.argsort(part.kinds[:, -1].astype(np.int64) * len(part.points) + part.vertices.min(axis=1))
    return replace(part, vertices=part.vertices[order], kinds=part.kinds[order]), order
