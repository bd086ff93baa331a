"""The near-singular correction: for a goal and a source that are much closer to each other than the cells are large.

Polynomials on such cells cannot resolve the gap between them, so the enriched problem misses a part of the error. The
Green's function G of the Laplacian says about how much. Let d be the distance between a piece of the goal and a piece
of the source, and h the cell size. The enriched space resolves lengths down to RESOLVED h, so let
rho = max(1, RESOLVED h / d). The missed error, relative to the estimated one, is taken from the growth of G between
those two lengths:

    excess = log(rho)  for points in 2D,      excess = (rho^m - 1) / m  for G ~ d^-m.

A source of codimension one puts a kink into u, and a goal on or next to the kink adds a term for that. Each cell's
error is multiplied by

    N_K = 1 + 2 (the mean excess of the pairs around K, weighted by their strengths).

Where the distance is zero and G is not integrable, the goal is infinite and is refused.
"""

from collections.abc import Callable
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...cells.cells import Cells
from ...cells.search import kd_tree
from ...cells.simplices import edge_lengths
from ...messages import Message, Term
from ...sources.coordinates import format_point
from ...sources.loading.sharing import with_other_ranks
from ...sources.many import ManySources, Pieces, Support
from ..source_error import RESOLVED
from .encounters import encounters, extremes, join

#: Points closer than this many rounding errors of their coordinates count as one, since no cell is refined further.
SAME_POINT = 512
#: A kink that runs along a facet, at the fraction s of the cell's height, makes an error in proportion to s, but the
#: enriched space sees one in proportion to s^2. Its excess is therefore this constant over s, and at least a quarter.
NEAR_FACET = 0.05
#: The excess of a kink halfway between a facet and the vertex opposite. What one degree more adds to quadratics is odd
#: about that place, and the kink is even. In 1D the enriched space has two degrees more, and needs no such excess.
MIDWAY = 1.5
#: The factor on these excesses for a goal at a single point. At one point, the computed and the enriched solutions may
#: happen to agree although both are wrong. In an integral along a line, such coincidences average out.
#: `scripts/benchmark.py goal_constants` varies the three constants.
AT_A_POINT = 4
#: A segment is sampled at Gauss's two points. Its middle would not do, since that is where a symmetric source crosses.
ON_SEGMENTS = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)


class Gaps(NamedTuple):
    """The points of sources and goals that have the other of their pair closer than their cell resolves (rho > 1).

    Each array has one row for each pair and each piece of such a point in this rank's cells. A point that lies on
    another point, as it may in 1D, has no gap to it.

    Attributes
    ----------
    pairs, cells
        The index of the pair, and the cell that holds the point.
    points
        The point, in the mesh's own coordinates.
    distances
        The least effective distance d to the other, in the frame.
    """

    pairs: np.ndarray
    cells: np.ndarray
    points: np.ndarray
    distances: np.ndarray


class NearSingular:
    """The near-singular correction for many pairs of a source and a goal. Collective.

    Parameters
    ----------
    sources, goals, pairs
        Each row of ``pairs`` is the index of a source and that of a goal.
    cells, frame
        Distances are measured in the coordinates ``x @ frame``, in which the problem is isotropic.
    subject
        ``subject(n)`` begins a sentence about pair n, and ends with a space.

    Attributes
    ----------
    excess
        N_K - 1, as ``[pair, owned cell]``. Where the source or the goal has several parts, it is the largest of theirs.
    gaps
        The `Gaps` that this rank's cells do not resolve.

    Raises
    ------
    ValueError
        On all ranks, if one of the pairs is infinite.
    """

    def __init__(
        self,
        sources: ManySources,
        goals: ManySources,
        pairs: np.ndarray,
        cells: Cells,
        frame: np.ndarray | None,
        subject: Callable[[int], Message],
    ) -> None:
        pairs, none = np.asarray(pairs, dtype=np.int64).reshape(-1, 2), np.empty(0, dtype=int)
        found, gaps = [], [Gaps(none, none, np.empty((0, cells.dim)), np.empty(0))]
        if len(pairs):
            supports = sources.pieces(cells), goals.pieces(cells)
            for dims in product(supports[0].pieces, supports[1].pieces):
                # The side of the lower dimension is sampled, and the goal if neither is lower.
                found.append(_Contacts(cells, frame, supports, pairs, dims, int(dims[1] <= dims[0])))
                if dims == (0, 0):
                    gaps.append(_Contacts(cells, frame, supports, pairs, dims, 0).gaps())
                if 0 in dims:
                    gaps.append(found[-1].gaps())
            _refuse(cells, [place for contacts in found for place in contacts.first_infinite()], subject)
        self.excess = _excess(cells, len(pairs), found)
        self.gaps = Gaps(*map(np.concatenate, zip(*gaps, strict=True)))


def factors_for_itself(source: ManySources, cells: Cells, frame: np.ndarray | None) -> np.ndarray:
    """Give N_K for one source that is its own goal, leaving out the parts at which that is infinite. Collective."""
    support, dim, pairs = source.pieces(cells), cells.dim - 1, np.zeros((1, 2), dtype=int)
    found = [_Contacts(cells, frame, (support, support), pairs, (dim, dim), 1)] if dim in support.pieces else []
    # A straight source may cut all cells in the same way. Coincidences then do not average out, so it gets the factor
    # of a point.
    return 1 + AT_A_POINT * _excess(cells, 1, found).toarray()[0]


class _Contacts:
    """Sample points on this rank's pieces of one side, each with the pieces of the other side within a cell of it.

    The sides are the sources (0) and the goals (1). Their pieces have the dimensions ``dims``, and ``side`` is the one
    that is sampled. Contacts are found between places, whichever sources act there. A link is two places that have a
    contact, and `encounters` says which pairs it matters to. Making the contacts is collective.
    """

    def __init__(
        self,
        cells: Cells,
        frame: np.ndarray | None,
        supports: tuple[Support, Support],
        pairs: np.ndarray,
        dims: tuple[int, int],
        side: int,
    ) -> None:
        frame = np.eye(cells.dim) if frame is None else frame
        self._cells, self._dim, self._other_dim = cells, dims[side], dims[1 - side]
        self._sampled = sampled = _strong(supports[side].pieces[self._dim])
        own = _strong(supports[1 - side].pieces[self._other_dim])
        facts = own.places, own.corners @ (cells.corners(own.cells) @ frame), own.strengths, _kinks(cells, own.corners)
        places, corners, strengths, kinks = map(np.concatenate, zip(*cells.comm.allgather(facts), strict=True))

        self._rule = ON_SEGMENTS if self._dim == 1 else np.full((1, self._dim + 1), 1 / (self._dim + 1))
        around = cells.corners(sampled.cells) @ frame
        ends, sizes = sampled.corners @ around, edge_lengths(around).max(axis=1).repeat(len(self._rule))
        points = (self._rule @ ends).reshape(-1, cells.dim)
        # The tree holds the centres of the pieces, which on a line or a surface are further than their nearest points.
        found = kd_tree(corners.mean(axis=1)).query_ball_point(points, (2 if self._other_dim else 1) * sizes)
        samples = np.arange(len(points)).repeat(np.fromiter(map(len, found), int))
        others = np.fromiter(chain.from_iterable(found), int)

        least = SAME_POINT * cells.rounding * np.linalg.norm(frame, 2)
        apart = _distances(points[samples], corners[others])
        distances = _mean_distances(apart.clip(min=least), corners[others])
        near = distances < sizes[samples]
        kept = near | (apart <= least)
        self._samples, others, self._distances = samples[kept], others[kept], distances[kept]
        self._pieces = self._samples // len(self._rule)
        self._touches = apart[kept] <= least
        if self._dim == 1:  # A piece too short to have a direction cannot be said to run along a line.
            self._touches &= edge_lengths(ends)[self._pieces, 0] > 1e3 * least
        self._weights = near[kept] * sampled.strengths[self._pieces] * strengths[others]
        self._ratios = (RESOLVED * sizes[self._samples] / self._distances).clip(min=1)
        self._kinks = kinks[others] * (AT_A_POINT if self._dim == 0 else 1)

        source_places, goal_places = (sampled.places[self._pieces], places[others])[:: -1 if side else 1]
        stride = len(supports[1].is_dipole)
        keys, self._links = np.unique(source_places * stride + goal_places, return_inverse=True)
        links = np.column_stack(np.divmod(keys, stride))
        self._dipoles = supports[0].is_dipole[links[:, 0]].astype(int) + supports[1].is_dipole[links[:, 1]]
        self._met = met = encounters(supports[0].members, supports[1].members, pairs, links)
        derivatives = sum(support.derivatives[pairs[met.pairs, i]] for i, support in enumerate(supports))
        self._powers = cells.dim - 2 + np.asarray(derivatives)

    def first_infinite(self) -> list[tuple[int, list[float]]]:
        """List the first pair that is infinite on this rank, if there is one, with a point where it is."""
        # G is integrable across a source of codimension one. In 1D, only its second derivative is infinite.
        singular = (self._other_dim <= self._cells.dim - 2) | (self._dipoles[self._links] == 2)
        touching = np.flatnonzero(self._touches & singular)
        if not len(touching):
            return []
        contacts, cases = join(self._links[touching], self._met.links)
        rows = np.column_stack([self._met.pairs[cases], self._met.groups[cases], self._samples[touching[contacts]]])
        rows = np.unique(rows, axis=0) // [1, 1, len(self._rule)]
        # Lines may cross, but they may not run along each other. So all sample points of a piece must touch.
        rows, counts = np.unique(rows, axis=0, return_counts=True)
        return [
            (pair, self._centres(piece).tolist()) for pair, _, piece in rows[counts == len(self._rule)][:1].tolist()
        ]

    def gaps(self) -> Gaps:
        """Give the `Gaps` of the sampled side, which must consist of points."""
        count = max(len(self._sampled.cells), 1)
        rows = np.flatnonzero((self._ratios > 1) & ~(self._touches & (self._other_dim == 0)))
        keys, distances = extremes(self._links[rows] * count + self._pieces[rows], self._distances[rows], np.minimum)
        rows, cases = join(keys // count, self._met.links)
        keys, distances = extremes(self._met.pairs[cases] * count + keys[rows] % count, distances[rows], np.minimum)
        pairs, pieces = np.divmod(keys, count)
        return Gaps(pairs, self._sampled.cells[pieces], self._centres(pieces), distances)

    def _centres(self, pieces: np.ndarray) -> np.ndarray:
        corners = self._sampled.corners[pieces] @ self._cells.corners(self._sampled.cells[pieces])
        return corners.mean(axis=-2)

    def means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Average the excess around each vertex, for each group of the `Encounters`. Collective.

        Returns
        -------
        groups, vertices, means
            One row for each mean that is not zero.
        """
        cells, met, size = self._cells, self._met, max(len(self._cells.points), 1)
        groups, group_of = np.unique(met.groups, return_inverse=True)
        vertices = cells.vertices[self._sampled.cells[self._pieces]]
        where = self._links.repeat(cells.dim + 1), vertices.ravel()
        totals = csr_array((len(groups), size), dtype=complex)
        for power in np.unique(self._powers):
            excess = self._kinks + (np.log(self._ratios) if power == 0 else (self._ratios**power - 1) / power)
            # The two sums of a weighted mean are the two parts of one complex number, so that they stay together.
            terms = (self._weights * (excess + 1j)).repeat(cells.dim + 1)
            by_links = csr_array((terms, where), shape=(len(self._dipoles), size))
            weights = met.weights * (self._powers == power)
            totals += csr_array((weights, (group_of, met.links)), shape=(len(groups), len(self._dipoles))) @ by_links
        found = totals.tocoo()
        space = cells.mesh.coordinates.function_space()
        vertices, groups, sums = with_other_ranks(space, found.col, groups[found.row], found.data)
        groups, group_of = np.unique(groups, return_inverse=True)
        found = csr_array((sums, (group_of, vertices)), shape=(len(groups), size)).tocoo()
        rows = found.data.real > 0
        return groups[found.row[rows]], found.col[rows], found.data.real[rows] / found.data.imag[rows]


def _strong(pieces: Pieces) -> Pieces:
    """Leave out the pieces that have no strength."""
    return Pieces(*(rows[pieces.strengths != 0] for rows in pieces))


def _kinks(cells: Cells, barycentric: np.ndarray) -> np.ndarray:
    """Give the excess for a goal next to each of some pieces, from their corners."""
    # This is the fraction s of `NEAR_FACET`. A kink that lies on a facet is resolved exactly.
    apart = barycentric.max(axis=1).min(axis=1)
    kinks = (NEAR_FACET / apart.clip(min=1e-5)).clip(min=0.25)
    if cells.dim > 1:
        kinks = np.maximum(kinks, MIDWAY * np.interp(apart, (0.38, 0.45), (0, 1)))
    return kinks * (barycentric.shape[1] == cells.dim) * (apart > 1e-9)


def _distances(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Give the distances from points to points or segments, or to the centres of triangles."""
    if corners.shape[1] != 2:
        return np.linalg.norm(points - corners.mean(axis=1), axis=1)
    along, offsets = corners[:, 1] - corners[:, 0], points - corners[:, 0]
    nearest = (offsets * along).sum(axis=1) / (along * along).sum(axis=1).clip(min=np.finfo(float).tiny)
    return np.linalg.norm(offsets - nearest.clip(0, 1)[:, None] * along, axis=1)


def _mean_distances(gaps: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Give an effective distance to each piece, from the ``gaps`` to it.

    A point source at that distance, with the strength of the piece, would have about the same potential.
    """
    if corners.shape[1] == 1:
        return gaps
    lengths = edge_lengths(corners).max(axis=1).clip(min=1e-9 * gaps)
    if corners.shape[1:] == (2, 3):
        return lengths / (2 * np.arcsinh(lengths / (2 * gaps)))
    return gaps + lengths / 4


def _refuse(cells: Cells, infinite: list[tuple[int, list[float]]], subject: Callable[[int], Message]) -> None:
    """Raise `ValueError` on all ranks if any has found a pair, and a point, at which the goal lies on the source."""
    if infinite := list(chain.from_iterable(cells.comm.allgather(infinite))):
        pair, point = min(infinite)
        if cells.dim == 1:
            advice = Message("Move the ", Term.GOAL, " to one side of the dipole.")
        elif cells.dim == 2:
            advice = Message("For the value in a well of finite radius, ", Term.GIVE_A_RADIUS, ".")
        else:
            advice = Message("For the value in a well, move the ", Term.GOAL, " aside by the well's radius.")
        cause = f"is infinite, because it lies on the source at {format_point(np.array(point))}. "
        raise ValueError(Message(subject(pair), cause, advice))


def _excess(cells: Cells, count: int, found: list[_Contacts]) -> csr_array:
    """Give N_K - 1 for each of ``count`` pairs: twice the largest mean at the vertices of K. Collective."""
    shape = count, len(cells)
    if not found:
        return csr_array(shape)
    groups, vertices, means = map(np.concatenate, zip(*(contacts.means() for contacts in found), strict=True))
    size, width = max(len(cells.points), 1), max(len(cells), 1)
    keys, means = extremes(groups % count * size + vertices, means, np.maximum)
    pairs, vertices = np.divmod(keys, size)
    corners = np.flatnonzero(np.isin(cells.vertices, vertices))
    rows, which = join(vertices, cells.vertices.ravel()[corners])
    keys, means = extremes(pairs[rows] * width + corners[which] // (cells.dim + 1), means[rows], np.maximum)
    return csr_array((2 * means, np.divmod(keys, width)), shape=shape)
