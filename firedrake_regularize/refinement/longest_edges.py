"""Longest-edge bisection of a distributed mesh, after Plaza and Carey, Appl. Numer. Math. 32, 2000.

First the edges to halve are chosen: those of the marked cells, and the longest edge of every triangle and
tetrahedron that has a chosen one. Then each cell is cut at its chosen edges, the longest first. Two cells thus cut
their common facet alike, whichever ranks they are on, and only the choice of edges needs messages.
"""

from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ..parallel import anywhere
from .balance import balance
from .exchange import Rendezvous
from .part import MeshPart
from .protocol import CellSelector


def shear(dim: int) -> np.ndarray:
    """Give a matrix near the identity that breaks ties: it makes equal edges differ by far more than rounding."""
    return np.eye(dim) + 1e-4 * np.sin(np.arange(1, dim * dim + 1) ** 2).reshape(dim, dim)


class Edges:
    """The edges of one rank's cells, numbered from the shortest to the longest in the coordinates ``x @ frame``.

    Attributes
    ----------
    ends
        The two vertices of each edge.
    pairs
        The two corners of each edge of the reference cell.
    of_cells
        Each cell's edges, in the order of ``pairs``.
    """

    def __init__(self, part: MeshPart, frame: np.ndarray) -> None:
        cells = part.vertices
        self.pairs = np.array(list(combinations(range(cells.shape[1]), 2)))
        first, second = (cells[:, column].astype(np.int64) for column in self.pairs.T)
        count = len(part.points)
        keys, which = np.unique(np.minimum(first, second) * count + np.maximum(first, second), return_inverse=True)
        ends = np.column_stack(np.divmod(keys, count))
        order = _by_length(part.points[ends[:, 0]], part.points[ends[:, 1]], frame)
        places = np.empty(len(order), dtype=np.int32)
        places[order] = np.arange(len(order))
        self.ends, self.of_cells = ends[order], places[which].reshape(first.shape)
        # The graph that leads from each edge to the longest one of each of its triangles and tetrahedra, by rows.
        members = _edges_of_simplices(self.pairs)
        longest = np.column_stack([reduce(np.maximum, self.of_cells.T[some]) for some in members]).ravel()
        listed = self.of_cells[:, np.concatenate(members)].ravel()
        starts = np.append(0, np.tile(list(map(len, members)), len(cells)).cumsum())
        incidence = sparse.csc_array((np.ones(len(listed), bool), listed, starts), (len(ends), len(longest))).tocsr()
        self._starts, self._forced = incidence.indptr, longest[incidence.indices]

    def closure(self, chosen: np.ndarray) -> np.ndarray:
        """Flag the edges that are ``chosen``, and the longest edge of each triangle and cell that has a flagged one."""
        # The search starts from one further node of the graph, which leads to all chosen edges.
        count, targets = len(chosen), np.append(self._forced, np.flatnonzero(chosen)).astype(np.int32)
        starts = np.append(self._starts, len(targets)).astype(np.int32)
        graph = sparse.csr_array((np.ones(len(targets)), targets, starts), (count + 1, count + 1))
        flags = np.zeros(count, dtype=bool)
        flags[breadth_first_order(graph, count, return_predecessors=False)[1:]] = True
        return flags


def _edges_of_simplices(pairs: np.ndarray) -> list[list[int]]:
    """For a reference cell and each of its triangles, list the rows of ``pairs`` that are its edges."""
    corners = range(int(pairs.max()) + 1)
    simplices = [corners, *(combinations(corners, 3) if len(corners) > 3 else ())]
    return [[k for k, pair in enumerate(pairs.tolist()) if set(pair) <= set(simplex)] for simplex in simplices]


def _by_length(starts: np.ndarray, ends: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Give the order of some edges by their length in the frame, and then by their position.

    The sums are written out, since all ranks must agree to the last bit, which a matrix product does not promise.
    """
    steps = (ends - starts).T
    lengths = sum(sum(a * step for a, step in zip(column, steps, strict=True)) ** 2 for column in frame.T)
    return np.lexsort((*(starts + ends).T, lengths))


def halve(part: MeshPart, marked: np.ndarray, frame: np.ndarray) -> tuple[MeshPart, np.ndarray]:
    """Halve the size of the marked cells, and cut others as needed. Also give each new cell's parent. Collective."""
    edges = Edges(part, frame)
    return _split(part, edges, edges.of_cells[marked])


def cut_selected(part: MeshPart, select: CellSelector, frame: np.ndarray) -> MeshPart:
    """Refine the cells that ``select`` flags, until it flags none. Collective.

    A tetrahedron is cut at its longest edge alone. To halve all six would make up to eight times as many cells, if the
    place that is being approached is a vertex or lies on an edge. Triangles are few in either case, and
    halving all their edges takes half the passes.
    """
    flags = select(part.points[part.vertices])
    while anywhere(part.comm, flags):
        part, flags = balance(part, np.asarray(flags, dtype=int), 1 + flags, slack=0.5)
        edges = Edges(part, frame)
        wanted = edges.of_cells[flags > 0]
        part, parents = _split(part, edges, wanted.max(axis=1) if len(frame) == 3 else wanted)
        # A cell that was left whole has not been flagged, and need not be asked about again.
        new, flags = np.bincount(parents)[parents] > 1, np.zeros(len(parents), dtype=bool)
        flags[new] = select(part.points[part.vertices[new]])
    return part


def _split(part: MeshPart, edges: Edges, wanted: np.ndarray) -> tuple[MeshPart, np.ndarray]:
    """Halve the edges that are ``wanted``, and others as needed. Also give each new cell's parent. Collective."""
    common = np.flatnonzero(part.shared[edges.ends].all(axis=1))
    rendezvous = Rendezvous(part.comm, np.sort(part.numbers[edges.ends[common]], axis=1))
    chosen = np.zeros(len(edges.ends), dtype=bool)
    chosen[wanted] = True
    # An edge that another rank chooses may force further choices here, so this repeats until no rank adds an edge.
    while True:
        chosen = edges.closure(chosen)
        fresh = common[rendezvous.combine(chosen[common]) > chosen[common]]
        if not anywhere(part.comm, len(fresh)):
            break
        chosen[fresh] = True

    # The midpoints get global numbers: first those of edges that ranks may share, and then each rank's own.
    numbers = np.empty(len(chosen), dtype=np.int64)
    taken = max(part.comm.allgather(int(part.numbers.max(initial=-1)))) + 1
    numbers[common], taken = rendezvous.number(chosen[common], taken)
    private = chosen.copy()
    private[common] = False
    numbers[private] = taken + (part.comm.exscan(int(private.sum())) or 0) + np.arange(private.sum())
    # The edges are sorted, so among a cell's midpoints the last belongs to the longest edge.
    midpoints = np.where(chosen, len(part.points) + np.cumsum(chosen) - 1, -1).astype(np.int32)
    vertices, kinds, parents = _cut(part.vertices, part.kinds, midpoints[edges.of_cells], edges.pairs)
    points = np.vstack([part.points, part.points[edges.ends[chosen]].mean(axis=1)])
    numbers = np.append(part.numbers, numbers[chosen])
    return replace(part, points=points, numbers=numbers, vertices=vertices, kinds=kinds), parents


def _cut(
    vertices: np.ndarray, kinds: np.ndarray, midpoints: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bisect cells at their longest edge that has a midpoint, until none is left.

    ``midpoints[cell, edge]`` is the vertex at the midpoint, or -1. The result is the new cells' vertices and kinds,
    as in `MeshPart`, and their parents.
    """
    touching = (pairs == np.arange(vertices.shape[1])[:, None, None]).any(axis=2)
    parents, done = np.arange(len(vertices)), []
    while True:
        whole = reduce(np.maximum, midpoints.T) < 0
        done.append((vertices[whole], kinds[whole], parents[whole]))
        if whole.all():
            break
        twice = np.flatnonzero(~whole).repeat(2)
        vertices, kinds, midpoints, parents = vertices[twice], kinds[twice], midpoints[twice], parents[twice]
        rows, edge = np.arange(len(twice)), midpoints.argmax(axis=1)
        # Each half keeps one end of the edge, and has the midpoint in place of the other. The facet opposite the
        # kept end is new and has no ids. The edges at the midpoint are new too, and are not cut again.
        kept, lost = pairs[edge, rows % 2], pairs[edge, 1 - rows % 2]
        vertices[rows, lost], kinds[rows, kept] = midpoints[rows, edge], 0
        midpoints[touching[lost]] = -1
    vertices, kinds, parents = map(np.concatenate, zip(*done, strict=True))
    return vertices, kinds, parents
