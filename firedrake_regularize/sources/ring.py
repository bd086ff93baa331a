"""Wells of finite radius in the plane."""

import numpy as np
from numpy.typing import ArrayLike

from ..cells.cells import Cells
from ..cells.locate import find
from ..cells.nodes import sum_by
from ..parallel import reduce
from .base import finite_array, fit_dimension, format_point, point_array
from .concentrated import Concentrated
from .loading.cutting import Cut

#: Each ring is held as this many arcs, whose chords outline it. The load does not depend on the number.
ARCS = 16
ANGLES = np.linspace(0, 2 * np.pi, ARCS + 1)


class RingSource(Concentrated):
    """The functional v -> total * the mean of v over a circle, in 2D.

    As a source it is a well of finite radius, and as a goal it is the head in that well.

    Parameters
    ----------
    centre
        One point, or an array (n, 2) for several rings.
    radius, total
        One number for all rings, or one for each.
    """

    item = "arc"
    _polynomial = False

    def __init__(self, centre: ArrayLike, radius: ArrayLike, total: ArrayLike = 1.0) -> None:
        self.centres = point_array("centres", centre)
        if self.centres.shape[1] < 2 or self.centres[:, 2:].any():
            raise ValueError(f"A ring lies in the plane, so its centre has two coordinates, not {centre!r}.")
        self.centres = fit_dimension("centres", self.centres, 2)
        self.radii, self.totals = (self._for_each(*given) for given in (("radius", radius), ("total", total)))
        if (self.radii <= 0).any():
            raise ValueError(f"The radius of a ring must be positive, not {self.radii.min():g}.")
        ends = self._position(np.arange(len(self.centres))[:, None], ANGLES)
        chords = np.stack([ends[:, :-1], ends[:, 1:]], axis=2).reshape(-1, 2, 2)
        super().__init__(chords, (self.totals / (2 * np.pi * self.radii)).repeat(ARCS))

    def _for_each(self, name: str, given: ArrayLike) -> np.ndarray:
        values, count = finite_array(name, given), len(self.centres)
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(f"The {name} must be one number or one for each ring ({count}), not {values.size}.")
        return np.broadcast_to(values, count)

    def _position(self, rings: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return self.centres[rings] + self.radii[rings, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        """Cut the circles at the facets. A piece's corners are pairs of an angle and the ring's number."""
        hits = find(cells, self.centres, self.radii + 4 * cells.rounding)
        # Along a ring, each barycentric coordinate is middle + swing * cos(angle - phase).
        slopes = cells.inverse_jacobians[hits.cells] * self.radii[hits.points, None, None]
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        middle, swing = hits.barycentric, np.linalg.norm(slopes, axis=2)
        phase, opening = np.arctan2(slopes[..., 1], slopes[..., 0]), np.arccos((-middle / swing).clip(-1, 1))
        crossings = np.hstack([phase - opening, phase + opening]) % (2 * np.pi)
        breaks = np.sort(np.hstack([crossings, np.tile(ANGLES, (len(middle), 1))]), axis=1)
        halfway = (breaks[:, 1:] + breaks[:, :-1]) / 2
        inside = (middle[..., None] + swing[..., None] * np.cos(halfway[:, None] - phase[..., None]) > 0).all(axis=1)
        pair, span = np.nonzero(inside & (np.diff(breaks) > 0))

        rings, angles = hits.points[pair], np.column_stack([breaks[pair, span], breaks[pair, span + 1]])
        arcs = ARCS * rings + np.searchsorted(ANGLES[1:-1], halfway[pair, span])
        sizes, whole = self.radii[rings] * np.ptp(angles, axis=1), ANGLES[1] * self.radii.repeat(ARCS)
        covered = reduce(cells.comm, sum_by(arcs, sizes, len(whole)))
        # Where a ring touches a facet, its crossings are known only to the square root of the rounding.
        complete = covered > whole * (1 - 8 * np.sqrt(cells.rounding / whole).clip(max=1e-4))
        sizes *= np.where(complete[arcs], whole[arcs] / covered[arcs], 1)
        corners = np.stack(np.broadcast_arrays(angles, rings[:, None]), axis=2)
        return Cut(arcs, hits.cells[pair], corners, sizes, np.where(complete, 0, whole - covered))

    def cut(self, cells: Cells) -> Cut:
        if cells.dim != 2:
            raise ValueError(f"A RingSource needs a mesh in 2D, not {cells.dim}D. In 3D a well is a LineSource.")
        return super().cut(cells)

    def _place(self, cells: Cells, owners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = self._position(points[..., 1].round().astype(int), points[..., 0])
        return cells.barycentric(owners, positions), np.ones(points.shape[:2])

    def _outside_message(self, cells: Cells, items: np.ndarray) -> str:
        ring = items[0] // ARCS
        return (
            f"The ring of radius {self.radii[ring]:.12g} about {format_point(self.centres[ring])} (index {ring}) "
            f"reaches outside the domain. The mesh spans {format_point(cells.lower)} to "
            f"{format_point(cells.upper)}. Use source.clipped() to drop what is outside."
        )

    def __repr__(self) -> str:
        return f"<RingSource of {len(self.centres)} ring{'' if len(self.centres) == 1 else 's'}>"
