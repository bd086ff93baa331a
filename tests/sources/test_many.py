"""The loads of many sources, made in one pass, against those of each source by itself."""

import firedrake as fd
import numpy as np
import pytest
from domains import unit_mesh
from pairs import many
from pytest import approx

import firedrake_regularize as fr

pytestmark = pytest.mark.mpi


class Doubling:
    def load(self, V):
        load = super().load(V)
        load.dat.data[...] *= 2
        return load


class Doubled(Doubling, fr.PointSource):
    """Its load comes from a class that is not a source."""


def check_loads(sources, V):
    together = many(sources)
    loads = together.loads(V).toarray()
    assert loads.shape[1] <= len(sources)
    for found, source in zip(together.weights @ loads.T, sources, strict=True):
        assert found == approx(source.load(V).dat.data_ro.ravel(), abs=1e-10)
    for k, found in enumerate(loads.T):
        assert found == approx(together.generator(k).load(V).dat.data_ro.ravel(), abs=1e-10)
    assert together.value_shapes(V.mesh()) == [V.value_shape] * len(sources)


def assorted(dim, shape, seed=0):
    """Make sources of each kind, with places on vertices and outside, and sums that share them."""
    rng = np.random.default_rng(seed)
    points = np.vstack([np.full(dim, 0.5), np.zeros(dim), rng.uniform(0.2, 0.8, (4, dim))])

    def strengths(*count):
        return rng.normal(size=(count[0], *shape, *count[1:]))

    parts = [fr.PointSource(points[rng.choice(6, n)], strengths(n)) for n in (1, 1, 2, 3)]
    parts += [fr.DipoleSource(points[rng.choice(6, n)], strengths(n, dim)) for n in (1, 2)]
    parts += [fr.LineSource(points[start : start + 3], strengths(2)) for start in (0, 1)]
    parts += [
        fr.PointSource(2 * points, strengths(6)).clipped(),
        fr.LineSource(3 * points[1:3], strengths(1)).clipped(),
    ]
    if dim == 3:
        parts += [fr.SurfaceSource(points[start : start + 3], strengths(1)) for start in (0, 3)]
    if dim == 2 and not shape:
        parts += [fr.RingSource(points[2:4], [0.01, 0.15], [2, -1]), fr.RingSource(points[:3], 0.01).clipped()]
    if shape == (dim,):
        parts.append(fr.CurrentSource(points[:3], [1, 2]))
    parts.append(Doubled(points[:1], strengths(1)))
    sums = [parts[i] - fd.Constant(0.5) * (parts[j] + 3 * parts[k]) for i, j, k in rng.choice(len(parts), (5, 3))]
    return parts + sums + [0 * parts[0], parts[-1] / 3]


@pytest.mark.parametrize("dim, shape", [(1, ()), (2, ()), (2, (2,)), (3, ()), (3, (2,))])
def test_each_load_is_that_of_the_source_alone(dim, shape):
    mesh = unit_mesh(dim, 2)
    V = fd.VectorFunctionSpace(mesh, "CG", 2, dim=shape[0]) if shape else fd.FunctionSpace(mesh, "CG", 3)
    check_loads(assorted(dim, shape), V)


def test_parts_that_are_not_plain_are_loaded_by_themselves():
    curve, well = fr.LineSource.from_curve(lambda t: (t, t**2), 0.1, 0.9), fr.PointSource((0.3, 0.4))
    varying = fr.LineSource([(0.1, 0.2), (0.8, 0.7)], lambda x: x[0])
    sources = [curve, 2 * curve + well, varying - well, well, fr.VolumeSource(2), fr.PointSource(np.empty((0, 2)))]
    check_loads(sources, fd.FunctionSpace(unit_mesh(2, 3), "CG", 1))


def test_other_cells_and_elements():
    a, b = fr.PointSource((0.5, 0.5, 0)), fr.DipoleSource((0.3, 0.6, 0), (1, 2, 0))
    sources = [a, b, a - b, fr.LineSource([(0.1, 0.2), (0.9, 0.6)]), fr.RingSource((0.4, 0.4), 0.2)]
    check_loads(sources, fd.FunctionSpace(fd.UnitSquareMesh(3, 3, quadrilateral=True), "CG", 2))
    check_loads(sources, fd.FunctionSpace(unit_mesh(2, 2), "Morley", 2))
    wires = [fr.CurrentSource([(0.1, 0.2), (0.9, y)]) for y in (0.3, 0.8)]
    check_loads([*wires, fr.PointSource((0.3, 0.4), (1, 2))], fd.FunctionSpace(unit_mesh(2, 2), "N1curl", 1))


def test_the_generators_are_few():
    def count(sources):
        return many(sources).weights.shape[1]

    rng = np.random.default_rng(1)
    points, ends = rng.uniform(size=(8, 2)), [(i, j) for i in range(8) for j in range(i)]
    readings = [fr.PointSource(points[[i, j]], [1, -1]) for i, j in ends]
    differences = [fr.PointSource(points[i]) - fr.PointSource(points[j]) for i, j in ends]
    field = fr.PointSource(rng.uniform(size=(300, 2)), rng.normal(size=300))
    screens = [fr.LineSource(rng.uniform(size=(6, 2)), rng.uniform(size=5)) for _ in range(8)]
    assert count(readings) == count(differences) == count(readings + differences) == 8
    assert count([field]) == count([field, 0.1 * field, field / -7, field + field]) == 1
    assert count([field, *readings]) == count([field + reading for reading in readings]) == 9
    assert count([0.3 * screens[i] - screens[j] for i, j in ends]) == 8
    assert count([fr.DipoleSource(points[0], moment) for moment in rng.normal(size=(9, 2))]) == 2
    assert count([0.1 * field + 0.2 * field - 0.3 * field]) == count([]) == 0
    # Sources that are nearly equal are not equal.
    assert count([readings[0], fr.PointSource(points[[1, 0]], [1, -1 + 1e-12])]) == 2


def test_no_sources_have_no_loads():
    V = fd.FunctionSpace(unit_mesh(1, 2), "CG", 1)
    for sources in ([], [0 * fr.PointSource(0.3)]):
        assert many(sources).loads(V).shape == (V.node_set.size, 0)


def test_constants_are_read_once():
    V, x = fd.FunctionSpace(unit_mesh(2, 2), "CG", 1), fd.Constant(0.3)
    source = x * fr.PointSource((x, 0.4)) + fr.RingSource((0.5, 0.5), x)
    together, expected = many([source]), source.load(V).dat.data_ro
    x.assign(0.2)
    assert together.loads(V).toarray()[:, 0] == approx(expected)
    assert together.generator(0).load(V).dat.data_ro == approx(expected)


@pytest.mark.parametrize(
    "dim, bad",
    [
        (2, fr.PointSource([(0.5, 0.5), (1.5, 0.5)], [1, 0])),
        (2, fr.PointSource((0.3, 0.3)) - fr.LineSource([(0.5, 0.5), (0.5, 1.5)])),
        (2, fr.RingSource((0.9, 0.5), 0.2)),
        (2, fr.PointSource((0.5, 0.5, 0.5))),
        (2, fr.DipoleSource((0.5, 0.5, 0), (1, 0, 1))),
        (2, fr.PointSource((0.5, 0.5), (1, 2))),
        (2, Doubled((2, 2))),
        (1, fr.PointSource([0.5, 0])),
        (1, fr.RingSource((0.5, 0.5), 0.1)),
    ],
)
def test_an_error_is_the_one_of_the_source_at_fault(dim, bad):
    V = fd.FunctionSpace(unit_mesh(dim, 2), "CG", 1)
    good = fr.PointSource([(0.3, 0)]) + fr.PointSource([(0.3, 0, 0)]) + fr.DipoleSource((0.3, 0, 0), (1, 0, 0))
    with pytest.raises(ValueError) as alone:
        bad.load(V)
    with pytest.raises(ValueError) as together:
        many([good, good, bad, good, bad]).loads(V)
    assert str(together.value) == f"Source 2: {alone.value}"


def test_bad_numbers_and_shapes_are_blamed():
    good, x = fr.PointSource((0.3, 0.4)), fd.Constant(0.1)
    ring, moving = fr.RingSource((0.5, 0.5), x), fr.PointSource((x, 0.5))
    for value, source, message in [(-1, ring, "must be positive"), (np.nan, moving, "must be finite")]:
        x.assign(value)
        with pytest.raises(ValueError, match=f"Source 1: .*{message}"):
            many([good, source])
    with pytest.raises(ValueError, match="Source 1: .*not finite"):
        many([good, 1e308 * good + 1e308 * good])
    with pytest.raises(ValueError, match="Source 1: .*cannot be added"):
        many([good, good + fr.PointSource((0.3, 0.4), (1, 2))]).value_shapes(unit_mesh(2, 2))


@pytest.mark.skipif(fd.COMM_WORLD.size == 1, reason="runs on 2 and 3 ranks")
def test_sources_that_differ_between_ranks_are_refused():
    V, good, rank = fd.FunctionSpace(unit_mesh(2, 2), "CG", 1), fr.PointSource((0.3, 0.4)), fd.COMM_WORLD.rank
    for other in (rank * good, fr.DipoleSource((0.3, 0.4), (1, 0)) if rank else fr.PointSource((0.3, 0.4), (1, 0))):
        with pytest.raises(ValueError, match="Source 1: The source differs between MPI ranks"):
            many([good, other]).loads(V)
    with pytest.raises(ValueError, match="number of sources differs"):
        many([good] * rank).loads(V)
