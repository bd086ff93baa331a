"""The Riemannian metric that stretches cells along a source."""

import firedrake as fd
import numpy as np

from ...cells.basis import quadrature
from ...cells.cells import Cells
from ...cells.locate import find
from ...cells.nodes import Nodes, sum_by
from ...cells.simplices import measures
from ...parallel import reduce
from ...sources.concentrated import Concentrated
from .features import Feature, rims, subdivided

#: How fast cells grow with their distance from the source. Slower growth costs cells, and faster saves none.
#: `scripts/benchmark.py constants` counts the cells for other values of this and of the next.
GROWTH = 1.5
#: A line or a surface is divided into this many zones, each with a width of its own.
ZONES = 8


class SourceMetric:
    """The metric of the points, the lines or the surfaces of a source, with a width for each of their zones.

    Across the source a cell has that width. Along it, a cell is as long as the source stays flat to
    within that width. Ends, corners and rims are features of lower dimension with the same width, so
    the metric is isotropic at ends and corners. All sizes grow in proportion to the distance.
    """

    def __init__(self, parts: list[tuple[float, Concentrated]], cells: Cells) -> None:
        self._parts = [part for _, part in parts]
        simplices, densities = map(
            np.concatenate, zip(*(part.outline(cells.dim, weight) for weight, part in parts), strict=True)
        )
        self.feature = subdivided(simplices)
        count = len(self.feature.centres)
        self.zones = np.empty(count, dtype=int)
        self.zones[self.feature.tree.indices] = np.arange(count) * (ZONES if simplices.shape[1] > 1 else count) // count
        self.sizes = np.bincount(self.zones, measures(self.feature.corners))
        self._rims: list[Feature] = []
        while simplices.shape[1] > 1:
            simplices, outward = rims(simplices, densities, 1e-9 * cells.extent)
            # A source that ends on the boundary is smooth up to there.
            beyond = find(cells, simplices.mean(axis=1) + 1e-6 * cells.extent * outward, 4 * cells.rounding)
            simplices = simplices[reduce(cells.comm, np.bincount(beyond.points, minlength=len(simplices))) > 0]
            if not len(simplices):
                break
            self._rims.append(subdivided(simplices))
            densities = np.ones(len(simplices))

        owners = self._cells_crossed(cells)
        zones = self.zones[self.feature.tree.query(cells.corners(owners).mean(axis=1))[1]]
        logs = np.log(cells.heights(owners).min(axis=1))
        sums, counts = reduce(
            cells.comm, [sum_by(zones, values, len(self.sizes)) for values in (logs, np.ones_like(logs))]
        )
        self.widths = np.exp(np.where(counts > 0, sums / counts.clip(min=1), sums.sum() / max(counts.sum(), 1)))

    def _cells_crossed(self, cells: Cells) -> np.ndarray:
        return np.unique(np.concatenate([part.cut(cells).cells for part in self._parts]))

    def at_vertices(self, cells: Cells) -> np.ndarray:
        """Give the metric at this rank's vertices, halo included."""
        nearest, distances = self.feature.distances(cells.points)
        widths = self.widths[self.zones[nearest]]
        # The metric is known at vertices only, and the source may pass between them.
        crossed = self._cells_crossed(cells)
        nodes = Nodes(fd.FunctionSpace(cells.mesh, "CG", 1))
        distances[nodes.assemble(np.ones((len(crossed), cells.dim + 1)), crossed) > 0] = 0
        metric = _around(self.feature, nearest, distances, widths, cells.extent)
        for rim in self._rims:
            nearest, distances = rim.distances(cells.points)
            widths = self.widths[self.zones[self.feature.tree.query(rim.centres[nearest])[1]]]
            metric = intersect(metric, _around(rim, nearest, distances, widths, cells.extent))
        return metric


def _around(
    feature: Feature, nearest: np.ndarray, distances: np.ndarray, widths: np.ndarray, extent: float
) -> np.ndarray:
    across = np.minimum(widths + GROWTH * distances, extent / 3)[:, None, None]
    along, identity = feature.along[nearest], np.eye(feature.corners.shape[2])
    if feature.corners.shape[1] == 1:
        return identity / across**2
    pieces, first, back = np.unique(nearest, return_index=True, return_inverse=True)
    lengths = (2 * feature.flat_lengths(pieces, widths[first]))[back] + GROWTH * distances
    return along / lengths.clip(max=extent / 3)[:, None, None] ** 2 + (identity - along) / across**2


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the metrics whose unit balls are the largest ellipsoids inside those of two others."""
    root = np.linalg.cholesky(first)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ second @ inverse.transpose(0, 2, 1))
    frame = root @ vectors
    return (frame * values.clip(min=1)[:, None]) @ frame.transpose(0, 2, 1)


def update_widths(metrics: list[SourceMetric], cells: Cells, errors: np.ndarray, p: float, reduction: float) -> None:
    """Change the widths so that the error falls by a factor, and evens out along each kind of source."""
    points, weights = quadrature(cells.dim, 3)
    samples = (points @ cells.corners()).reshape(-1, cells.dim)
    shares = np.outer(errors**p, weights).ravel()
    nearest, distances = zip(*(metric.feature.distances(samples) for metric in metrics), strict=True)
    closest = np.argmin(distances, axis=0)
    powers = [
        reduce(cells.comm, sum_by(metric.zones[nearest[index]], shares * (closest == index), len(metric.sizes)))
        for index, metric in enumerate(metrics)
    ]
    fair = sum(power.sum() for power in powers) / len(metrics)
    for metric, power in zip(metrics, powers, strict=True):
        codimension = cells.dim + 1 - metric.feature.corners.shape[1]
        rate = max(1 - codimension * (p - 1) / p, 0.25)
        # The indicators are noisy, so the evening out is damped.
        excess = (power / (fair * metric.sizes / metric.sizes.sum())).clip(0.1, 10) ** (0.4 / p)
        metric.widths *= ((reduction / excess) ** (1 / rate)).clip(1 / 6, 3)
