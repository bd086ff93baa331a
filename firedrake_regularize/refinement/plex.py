"""Making a DMPlex of the ranks' parts, with no rank seeing another's cells."""

import ctypes
from functools import cache
from itertools import combinations

import numpy as np
from firedrake.petsc import PETSc

from ..meshes.labels import CELL_LABEL, FACET_LABEL
from .exchange import Meeting
from .part import Part

#: For an interval, a triangle and a tetrahedron: the facets in PETSc's order, and their orientations. These are
#: the same in all cells and on all ranks, since every entity lists its vertices by rising global number.
CONES: dict[int, tuple[list[tuple[int, ...]], list[int]]] = {
    1: ([(0,), (1,)], [0, 0]),
    2: ([(0, 1), (1, 2), (0, 2)], [0, 0, -1]),
    3: ([(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)], [0, -2, 0, -3]),
}


def plex_of(part: Part) -> tuple[PETSc.DMPlex, PETSc.IS | None]:
    """Make a DMPlex, and on one rank an order of its points for Firedrake. Collective."""
    topology = Topology(part)
    return topology.plex(), topology.numbering() if part.comm.size == 1 else None


class Topology:
    """The vertices, edges, faces and cells of a part, as the points of a DMPlex.

    Attributes
    ----------
    corners, cones
        By dimension: the vertices of each entity, and the points of its facets.
    starts
        By dimension: the first point.
    """

    def __init__(self, part: Part) -> None:
        self._part, count = part, len(part.points)
        self.dim = dim = part.points.shape[1]
        rising = np.argsort(part.numbers[part.vertices], axis=1)
        cells = np.take_along_axis(part.vertices, rising, axis=1)
        self._facet_kinds = np.take_along_axis(part.kinds, rising, axis=1)
        # Which entity each choice of a cell's vertices is, among those of its dimension.
        entities: dict[tuple[int, ...], np.ndarray] = {(k,): cells[:, k] for k in range(dim + 1)}
        self.corners, cones = {0: np.arange(count)[:, None], dim: cells}, {}
        for k in range(1, dim):
            choices = list(combinations(range(dim + 1), k + 1))
            keys = np.array([entities[c[:-1]].astype(np.int64) * count + cells[:, c[-1]] for c in choices])
            found, which = np.unique(keys.T.ravel(), return_inverse=True)
            entities |= zip(choices, which.reshape(-1, len(choices)).T, strict=True)
            self.corners[k] = np.column_stack([self.corners[k - 1][found // count], found % count])
            cones[k] = np.empty((len(found), k + 1), dtype=PETSc.IntType)
            for choice in choices:
                for place, facet in enumerate(CONES[k][0]):
                    cones[k][entities[choice], place] = entities[tuple(choice[i] for i in facet)]
        cones[dim] = np.column_stack([entities[facet] for facet in CONES[dim][0]])
        self._strata = [dim, 0, *range(dim - 1, 0, -1)]
        ends = np.cumsum([0] + [len(self.corners[k]) for k in self._strata]).tolist()
        self.starts, self.size = dict(zip(self._strata, ends, strict=False)), ends[-1]
        self.cones = {0: np.empty((count, 0), dtype=int)} | {k: cone + self.starts[k - 1] for k, cone in cones.items()}

    def plex(self) -> PETSc.DMPlex:
        """Make the labelled DMPlex, without a halo. Collective."""
        part, cones = self._part, [self.cones[k] for k in self._strata]
        plex = PETSc.DMPlex().create(part.comm)
        plex.setDimension(self.dim)
        integers = [
            [len(self.corners[k]) for k in range(self.dim + 1)],
            np.repeat([cone.shape[1] for cone in cones], [len(cone) for cone in cones]),
            np.concatenate([cone.ravel() for cone in cones]),
            np.concatenate([np.tile(CONES[k][1], len(self.cones[k])) for k in self._strata if k]),
        ]
        arrays = [*(np.asarray(a, dtype=PETSc.IntType) for a in integers), np.ascontiguousarray(part.points, float)]
        depth = np.ctypeslib.as_ctypes_type(PETSc.IntType)(self.dim)
        if code := _library().DMPlexCreateFromDAG(ctypes.c_void_p(plex.handle), depth, *(a.ctypes for a in arrays)):
            raise PETSc.Error(code)
        if part.comm.size > 1:
            self._join(plex)
        opposite = [sum(range(self.dim + 1)) - sum(facet) for facet in CONES[self.dim][0]]
        self._label(plex, CELL_LABEL, np.arange(len(part.kinds)), part.kinds[:, -1])
        self._label(plex, FACET_LABEL, self.cones[self.dim], self._facet_kinds[:, opposite])
        return plex

    def numbering(self) -> PETSc.IS:
        """Order the points by their first vertices, which keeps the unknowns of a cell together in memory."""
        keys = np.concatenate([self.corners[k][:, 0] for k in self._strata])
        return PETSc.IS().createGeneral(np.argsort(keys, kind="stable").astype(PETSc.IntType), comm=self._part.comm)

    def _join(self, plex: PETSc.DMPlex) -> None:
        """Tell PETSc which points other ranks have too. The highest of these ranks owns each."""
        part, leaves, roots = self._part, [], []
        for k in self._strata[1:]:
            rows = np.flatnonzero(part.shared[self.corners[k]].all(axis=1))
            points = rows + self.starts[k]
            owners = Meeting(part.comm, part.numbers[self.corners[k][rows]]).combine((part.comm.rank << 40) + points)
            theirs = owners >> 40 != part.comm.rank
            leaves.append(points[theirs])
            roots.append(np.column_stack(np.divmod(owners[theirs], 1 << 40)))
        forest = PETSc.SF().create(part.comm)
        forest.setGraph(self.size, *(np.concatenate(a).astype(PETSc.IntType).ravel() for a in (leaves, roots)))
        plex.setPointSF(forest)
        plex.getCoordinateDM().setPointSF(forest)

    def _label(self, plex: PETSc.DMPlex, name: str, points: np.ndarray, kinds: np.ndarray) -> None:
        points, kinds, ids = points[kinds > 0], kinds[kinds > 0], self._part.ids
        labels = sorted(set().union(*(ids[kind] for kind in np.flatnonzero(np.bincount(kinds)))))
        if self._part.comm.allreduce(len(labels)):
            plex.createLabel(name)
        for label in labels:
            carrying = np.array([label in some for some in ids])[kinds]
            members = np.unique(points[carrying])
            stratum = PETSc.IS().createGeneral(members.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(label, stratum)


@cache
def _library() -> ctypes.CDLL:
    """Reach PETSc's C interface, since petsc4py takes cells from rank 0 alone, or cones one at a time."""
    return ctypes.CDLL(PETSc.__file__)
