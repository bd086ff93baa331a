"""Wells of finite radius in the plane."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..cells.cells import Cells
from ..cells.locate import find
from ..cells.mapped import AnyCells
from ..cells.nodes import sum_by
from ..messages import Message, Term
from ..parallel import reduce
from .concentrated import Concentrated
from .coordinates import format_point, point_values
from .loading.curve import cut_along
from .loading.pairing import Pairing
from .loading.pieces import Cut, joined
from .parameters import among
from .values import Values

#: Each ring is held as this many arcs, whose chords outline it. The load does not depend on the number.
ARCS = 16
ANGLES = np.linspace(0, 2 * np.pi, ARCS + 1)


class RingSource(Concentrated):
    """A source that is spread evenly over a circle in 2D: f(v) is the total times the mean of v on the circle.

    As a source it is a well of finite radius. As a goal, with a total of one, it is the head in that well.

    Parameters
    ----------
    centre : array_like
        One point, or an array (n, 2) for several rings.
    radius : float or array_like
        One positive number for all rings, or one for each. It may be far smaller than a cell.
    total : float or array_like, default 1
        The strength of the whole ring: one number for all rings, or one for each.

    Notes
    -----
    Any of these numbers may be a Constant, a Function on an R space, an AdjFloat, or UFL that is made of the first two.
    Its value is read each time that the source is used.

    Examples
    --------
    >>> import firedrake as fd
    >>> import firedrake_regularize as fr
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> well = fr.RingSource((0.5, 0.5), radius=0.01, total=-3)
    >>> print(f"{well.load(V).dat.data_ro.sum():.3f}")
    -3.000
    """

    item = "arc"
    _is_straight = False

    def __init__(self, centre: Any, radius: Any, total: Any = 1.0) -> None:
        centres = point_values("centres", centre)
        if centres.shape[1] < 2 or centres.read()[:, 2:].any():
            raise ValueError(f"A ring lies in the plane, so its centre has two coordinates, not {centre!r}.")
        self._centres = centres.arranged(lambda array: array[:, :2])
        self._radii, self._totals = (self._per_ring(*given) for given in (("radius", radius), ("total", total)))
        # The items are arcs. Both ends of an arc move with the centre, so the array of corners, from which derivatives
        # are taken, holds the centre for each of them. The size of a piece is its fraction of the ring, so the density
        # on it is the ring's total.
        ends = self._centres.arranged(lambda array: array.repeat(2 * ARCS, axis=0).reshape(-1, 2, 2))
        super().__init__(ends, 0.0, "total")
        self._density = self._totals.arranged(lambda array: array.repeat(ARCS))
        self._checked_radii()

    def _per_ring(self, name: str, given: Any) -> Values:
        values, count = Values(name, given), self._centres.shape[0]
        if values.shape not in ((), (1,), (count,)):
            raise ValueError(f"The {name} must be one number or one for each ring ({count}), not {values.shape}.")
        return values.arranged(lambda array: np.broadcast_to(array, count))

    @property
    def centres(self) -> np.ndarray:
        """The present centres, as an array (n, 2)."""
        return self._centres.read_for_user()

    @property
    def radii(self) -> np.ndarray:
        """The present radii, as an array (n,)."""
        return self._radii.read()

    @property
    def totals(self) -> np.ndarray:
        """The present totals, as an array (n,)."""
        return self._totals.read_for_user()

    @property
    def _simplices(self) -> np.ndarray:
        arcs = np.arange(ARCS * self._radii.shape[0])[:, None]
        return self._position(arcs, ANGLES.take(arcs % ARCS + np.arange(2)))

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        return np.column_stack([self._centres.read(), self._checked_radii()]), self._totals.read()

    def _with_table(self, places: np.ndarray, strengths: np.ndarray) -> Self:
        twin = type(self)(places[:, :2], places[:, 2], strengths)
        twin._clip, twin.coordinate_systems = self._clip, self.coordinate_systems
        return twin

    def _checked_radii(self) -> np.ndarray:
        if ((radii := self._radii.read()) <= 0).any():
            raise ValueError(f"The radius of a ring must be positive, not {radii.min():g}.")
        return radii

    def _position(self, arcs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Give the points at some angles on the rings to which the arcs with these indices belong."""
        rings, radii = arcs // ARCS, self._checked_radii()
        return self._centres.read()[rings] + radii[rings, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def cut(self, cells: AnyCells) -> Cut:
        if cells.dim != 2 or cells.shape.dim != 2:
            raise ValueError(f"A RingSource needs a mesh in 2D, not {cells.dim}D. In 3D a well is a LineSource.")
        return super().cut(cells)

    def _cut(self, cells: AnyCells, simplices: np.ndarray) -> Cut:
        """Cut the arcs exactly in straight triangles, and by chords elsewhere. The pieces' corners are angles."""
        arcs = np.arange(len(simplices))
        if not isinstance(cells, Cells):
            return self._cut_by_chords(cells, arcs)
        exact = self._cut_exactly(cells)
        if not exact.missing.any():
            return exact
        # An arc that leaves the mesh may still be inside the true domain, where the boundary is curved.
        followed = self._cut_by_chords(cells, arcs[exact.missing > 0])
        saved = (exact.missing > 0) & (followed.missing == 0)
        return joined(exact.select(~saved[exact.items]), followed.select(saved[followed.items]), exact.missing * ~saved)

    def _cut_by_chords(self, cells: AnyCells, arcs: np.ndarray) -> Cut:
        ranges = ANGLES.take(arcs[:, None] % ARCS + np.arange(2))
        cut = cut_along(cells, lambda some, angles: self._position(arcs[some], angles), ranges)
        circumferences = 2 * np.pi * self._radii.read().repeat(ARCS)
        missing = sum_by(arcs, cut.missing, len(circumferences)) / circumferences
        return replace(cut, items=arcs[cut.items], sizes=cut.sizes / (2 * np.pi), missing=missing)

    def _cut_exactly(self, cells: Cells) -> Cut:
        """Find the angles at which each ring crosses the sides of the triangles near it, in closed form."""
        centres, radii = self._centres.read(), self._radii.read()
        hits = find(cells, centres, radii + 4 * cells.rounding)
        # Along a ring, each barycentric coordinate is middle + swing * cos(angle - phase).
        slopes = cells.inverse_jacobians[hits.cells] * radii[hits.points, None, None]
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        middle, swing = hits.barycentric, np.linalg.norm(slopes, axis=2)
        phase, opening = np.arctan2(slopes[..., 1], slopes[..., 0]), np.arccos((-middle / swing).clip(-1, 1))
        crossings = np.hstack([phase - opening, phase + opening]) % (2 * np.pi)
        breaks = np.sort(np.hstack([crossings, np.tile(ANGLES, (len(middle), 1))]), axis=1)
        halfway = (breaks[:, 1:] + breaks[:, :-1]) / 2
        inside = (middle[..., None] + swing[..., None] * np.cos(halfway[:, None] - phase[..., None]) > 0).all(axis=1)
        # The crossings divide the ring into spans, and a cell keeps those whose middle is inside it.
        pair, span = np.nonzero(inside & (np.diff(breaks) > 0))

        rings, angles = hits.points[pair], np.column_stack([breaks[pair, span], breaks[pair, span + 1]])
        arcs = ARCS * rings + np.searchsorted(ANGLES[1:-1], halfway[pair, span])
        sizes, whole = radii[rings] * np.ptp(angles, axis=1), ANGLES[1] * radii.repeat(ARCS)
        covered = reduce(cells.comm, sum_by(arcs, sizes, len(whole)))
        # Where a ring touches a facet, its crossings are known only to the square root of the rounding.
        complete = covered > whole * (1 - 8 * np.sqrt(cells.rounding / whole).clip(max=1e-4))
        sizes *= np.where(complete[arcs], whole[arcs] / covered[arcs], 1) / (ARCS * whole[arcs])
        missing = np.where(complete, 0, 1 - covered / whole) / ARCS
        return Cut(arcs, hits.cells[pair], angles[..., None], sizes, 0 * sizes, missing)

    def _chart(self, cells: AnyCells, pieces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cut = self.cut(cells)
        positions = self._position(cut.items[pieces, None], points[..., 0])
        return cells.chart(cut.cells[pieces], positions), np.ones((*points.shape[:2], 1))

    def _parameters(self) -> list[Any]:
        return list(dict.fromkeys(super()._parameters() + self._radii.parameters()))

    def _jacobians(self, pairing: Pairing, parameters: list[Any]) -> list[Any]:
        if any(among(parameter, parameters) for parameter in self._radii.parameters()):
            raise NotImplementedError(
                "A ring has derivatives with respect to its centre and total, but not its radius."
            )
        return super()._jacobians(pairing, parameters)

    def _outside_message(self, cells: AnyCells, items: np.ndarray) -> Message:
        ring = items[0] // ARCS
        radius, centre = self._radii.read()[ring], self._centres.read()[ring]
        return Message(
            f"The ring of radius {radius:.12g} about {format_point(centre)} (index {ring}) "
            f"reaches outside the domain. The mesh spans {format_point(cells.lower)} to "
            f"{format_point(cells.upper)}. Use ",
            Term.CLIP,
            " to drop what is outside.",
        )

    def __repr__(self) -> str:
        count = self._radii.shape[0]
        return f"<RingSource of {count} ring{'' if count == 1 else 's'}>"
