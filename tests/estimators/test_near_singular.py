"""The near-singular correction of many pairs at once."""

import firedrake as fd
import numpy as np
import pytest
from domains import unit_mesh
from pairs import near_singular
from pytest import approx

import firedrake_regularize as fr
from firedrake_regularize.cells.cells import cells_of
from firedrake_regularize.estimators.source_error import RESOLVED

pytestmark = pytest.mark.mpi


def gathered(cells, values):
    return np.concatenate(cells.comm.allgather(values))


def by_position(cells, excess):
    """Give the excess of all ranks, ``[cell, pair]``, in an order of the cells that no partition changes."""
    order = np.argsort(gathered(cells, cells.corners().mean(axis=1) @ np.pi ** np.arange(cells.dim)))
    return gathered(cells, excess.toarray().T)[order]


def assorted(dim, seed):
    rng = np.random.default_rng(seed)
    points = 0.5 + rng.normal(size=(5, dim)) * np.array([[0.1], [0.01], [0.001], [0.1], [0.02]])
    points[2, 0] = 0.5  # on a facet, which ranks may share
    a, b = fr.PointSource(points[2]), fr.PointSource(points, rng.normal(size=5))
    line = fr.LineSource(points[:4], [1, 0, -3])
    sources = [a, b, a - 2 * b, line, line + b, fr.DipoleSource(points[1], np.ones(dim))]
    if dim == 2:
        sources += [fr.RingSource(points[:2], [0.01, 0.1]), fr.LineSource(points[1:], lambda x: x[0]) - a]
    if dim == 3:
        sources.append(fr.SurfaceSource(points[[0, 3, 4]]))
    return sources


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pairs_together_on_all_ranks_are_as_each_alone_on_one(dim):
    cells, serial = (cells_of(unit_mesh(dim, 3 if dim == 3 else 4, comm=c)) for c in (fd.COMM_WORLD, fd.COMM_SELF))
    sources, goals = assorted(dim, 1), assorted(dim, 2)
    pairs = np.random.default_rng(0).choice(len(sources), (14, 2))
    together = near_singular(sources, goals, pairs, cells)
    excess, (gap_pairs, distances) = (
        by_position(cells, together.excess),
        (gathered(cells, together.gaps[i]) for i in (0, 3)),
    )
    assert excess.any(axis=0).sum() > 7 and len(distances)
    for n, (i, j) in enumerate(pairs):
        alone = near_singular([sources[i]], [goals[j]], [(0, 0)], serial)
        assert excess[:, n] == approx(by_position(serial, alone.excess)[:, 0])
        assert np.sort(distances[gap_pairs == n]) == approx(np.sort(alone.gaps.distances))


@pytest.mark.parametrize("dim, dipoles", [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_two_points_have_the_excess_of_the_formula_and_their_gap(dim, dipoles):
    cells, frame = cells_of(unit_mesh(dim, 2)), 3 * np.eye(dim)
    points = np.array([0.3, 0.15, 0.1])[:dim] + np.outer([0, 0.001], np.eye(dim)[0])
    source, goal = (fr.DipoleSource(x, x) if i < dipoles else fr.PointSource(x, -2) for i, x in enumerate(points))
    found = near_singular([source], [fr.PointSource(np.full(dim, 0.99)), goal], [(0, 0), (0, 1)], cells, frame)
    rho, power = RESOLVED * np.sqrt(dim) / 2 / 0.001, dim - 2 + dipoles
    excess = by_position(cells, found.excess)
    assert excess.max(axis=0) == approx([0, 2 * ((rho**power - 1) / power if power else np.log(rho))])
    pairs, _, places, distances = (gathered(cells, rows) for rows in found.gaps)
    assert pairs.tolist() == [1, 1] and distances == approx([0.003, 0.003])
    assert places[places[:, 0].argsort()] == approx(points)
    assert (cells.barycentric(found.gaps.cells, found.gaps.points[:, None]) > 0).all()


class Wrapped(fr.Source):
    def __init__(self, inner):
        self.inner = inner

    def load(self, V):
        return self.inner.load(V)

    def codimension(self, mesh):
        return self.inner.codimension(mesh)

    def concentrated_on(self):
        return self.inner


def test_a_users_source_counts_where_it_says_that_it_is():
    cells, goals = cells_of(unit_mesh(2, 4)), assorted(2, 2)[:1]
    sources = assorted(2, 1)
    pairs = [(i, 0) for i in range(len(sources))]
    plain, wrapped = (
        near_singular(some, goals, pairs, cells) for some in (sources, [-3 * Wrapped(s) for s in sources])
    )
    assert wrapped.excess.toarray() == approx(plain.excess.toarray()) and by_position(cells, plain.excess).any()


def test_a_part_is_not_averaged_away_by_a_stronger_one():
    cells, goal = cells_of(unit_mesh(2, 2)), fr.PointSource((0.3, 0.1))
    weak, strong = fr.PointSource((0.301, 0.1)), fr.PointSource((0.4, 0.1), 1e6)
    excess = near_singular([weak, strong, weak + strong], [goal], [(0, 0), (1, 0), (2, 0)], cells).excess.toarray()
    assert excess[2] == approx(np.maximum(excess[0], excess[1]))


def test_a_point_has_a_gap_to_a_ring_or_a_line_but_not_to_a_line_that_it_lies_on():
    cells, point = cells_of(unit_mesh(2, 2)), fr.PointSource((0.3, 0.1))
    others = [fr.RingSource((0.3, 0.1), 1e-3), fr.LineSource([(0.29, 0.11), (0.31, 0.11)])]
    others.append(fr.LineSource([(0.29, 0.1), (0.31, 0.1)]))
    pairs = np.array([(0, 0), (0, 1), (0, 2)])
    # The effective distance to a segment adds a quarter of its length. A ring is 16 chords.
    expected = [1e-3 * (np.cos(np.pi / 16) + np.sin(np.pi / 16) / 2), 0.015]
    for found in near_singular([point], others, pairs, cells), near_singular(others, [point], pairs[:, ::-1], cells):
        assert gathered(cells, found.gaps.pairs).tolist() == [0, 1]
        assert gathered(cells, found.gaps.distances) == approx(expected)


def test_a_rank_may_have_no_cells():
    cells = cells_of(unit_mesh(1, 2))
    sources, goals = [fr.PointSource(0.2), fr.VolumeSource(1)], [fr.PointSource(0.21), fr.LineSource([[0.1], [0.9]])]
    found = near_singular(sources, goals, [(0, 0), (0, 1), (1, 0)], cells)
    assert by_position(cells, found.excess).any(axis=0).tolist() == [True, True, False]
    assert gathered(cells, found.gaps.distances[found.gaps.pairs == 0]) == approx([0.01, 0.01])


def test_only_the_given_pairs_can_be_infinite():
    cells, points = cells_of(unit_mesh(2, 4)), np.array([(0.1, 0.1), (0.5, 0.5), (0.9, 0.7), (0.2, 0.9)])
    readings = [fr.PointSource(points[i : i + 2], [1, -1]) for i in range(3)]
    readings += [readings[0] + readings[1], fr.PointSource(points[[1, 1, 1]], [0.1, 0.2, -0.3])]
    finite = [(0, 2), (2, 0), (4, 0), (1, 4), (4, 4)]
    assert near_singular(readings, readings, finite, cells).excess.shape == (5, len(cells))
    near_singular(readings, [fr.PointSource(points[1])], [(3, 0)], cells)
    with pytest.raises(ValueError, match=r"^Pair 5 is infinite, because it lies on the source at \(0.9, 0.7\)"):
        near_singular(readings, readings, [*finite, (3, 2), (0, 0)], cells)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_dipoles_on_points_and_on_dipoles(dim):
    cells, x = cells_of(unit_mesh(dim, 2)), [0.3, 0.2, 0.1][:dim]
    both = [fr.PointSource(x), fr.DipoleSource(x, np.ones(dim))]
    for pair in [(0, 1), (1, 0), (1, 1)] + [(0, 0)] * (dim > 1):
        if dim > 1 or pair == (1, 1):
            with pytest.raises(ValueError, match="Pair 0 is infinite"):
                near_singular(both, both, [pair], cells)
    if dim == 1:
        assert len(near_singular(both, both, [(0, 0)], cells).gaps.pairs) == 0


def test_there_may_be_no_pairs_and_nothing_concentrated():
    cells, well = cells_of(unit_mesh(2, 2)), fr.PointSource((0.3, 0.4))
    for goals, pairs in [([], []), ([well], []), ([fr.VolumeSource(1)], [(0, 0)]), ([0 * well], [(0, 0)])]:
        found = near_singular([well], goals, pairs, cells)
        assert found.excess.shape == (len(pairs), len(cells)) and found.excess.nnz == 0
        assert found.gaps.points.shape == (0, 2)


def test_a_goal_that_cannot_be_cut_is_blamed():
    well = fr.PointSource((0.3, 0.4))
    with pytest.raises(ValueError, match="Source 1: .*but the mesh is in 2D"):
        near_singular([well], [well, fr.PointSource(0.3)], [(0, 1)], cells_of(unit_mesh(2, 2)))
