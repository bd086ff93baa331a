"""The points, dipoles, segments, triangles or rings of many sources, gathered so that they are cut and loaded once."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy.sparse import csr_array

from ..cells.mapped import AnyCells
from .base import Source
from .concentrated import Concentrated
from .current import CurrentSource
from .dipole import DipoleSource
from .generators import ROUNDING
from .line import LineSource
from .loading.pairing import Pairing
from .point import PointSource
from .ring import RingSource
from .surface import SurfaceSource
from .values import Values


def is_plain(part: Source) -> TypeGuard[Concentrated]:
    """Tell whether a source is no more than a table of places and strengths. A subclass might be more."""
    kinds = PointSource, DipoleSource, LineSource, CurrentSource, SurfaceSource, RingSource
    return isinstance(part, Concentrated) and type(part) in kinds and isinstance(part._density, Values)


class Table(NamedTuple):
    """A plain part of a source, with the values that it has at one moment.

    Attributes
    ----------
    source, number
        The index of the source, and that of this part among the source's parts.
    part
        The part itself.
    places, strengths
        One row for each point, segment, triangle or ring. The strengths include the part's weight in the source.
    """

    source: int
    number: int
    part: Concentrated
    places: np.ndarray
    strengths: np.ndarray

    @property
    def kind(self) -> Hashable:
        """What the tables of one `Batch` have in common."""
        part = self.part
        return type(part), part._clip, part.coordinate_systems, self.places.shape[1:], self.strengths.shape[1:]


class Members(NamedTuple):
    """Which sources act at which places. Each array has one row for each place of each part of a source.

    Attributes
    ----------
    sources, parts, places
        The index of the source, that of the part within the source, and that of the place.
    strengths
        The absolute strength there.
    """

    sources: np.ndarray
    parts: np.ndarray
    places: np.ndarray
    strengths: np.ndarray


class Batch:
    """Tables of one kind, in which each distinct place is kept once.

    A unit is a source of strength one, in one component and at one place. Units are numbered place by place.

    Parameters
    ----------
    tables, count
        The tables, and the number of all sources.

    Attributes
    ----------
    first_units
        The units of the first component at all places, as one source. It keeps the cut.
    places
        The distinct places.
    users
        The sources that have a part in the batch, even if its strength is zero.
    matrix
        The strength of each unit in each source, ``[source, unit]``.
    members
        Which sources act at which places. A place is left out of a source in which its strengths cancel.
    """

    def __init__(self, tables: Sequence[Table], count: int) -> None:
        lengths = [len(table.places) for table in tables]
        self._sources = np.repeat([table.source for table in tables], lengths)
        self.users = np.unique(self._sources)
        listed = np.concatenate([table.places for table in tables])
        self.places, self._listed = np.unique(listed, axis=0, return_inverse=True)
        self._shape = tables[0].strengths.shape[1:]
        self._width = width = math.prod(self._shape)
        strengths = np.concatenate([table.strengths for table in tables]).reshape(-1, width)
        self._components = [0, *np.flatnonzero(strengths[:, 1:].any(axis=0)) + 1]

        units = self._listed[:, None] * width + np.arange(width)
        shape = count, len(self.places) * width
        self.matrix = net_strengths(strengths.ravel(), self._sources.repeat(width), units.ravel(), shape)
        sources, left = self.matrix.nonzero()
        acts = np.isin(
            self._sources * len(self.places) + self._listed, sources * np.int64(len(self.places)) + left // width
        )
        acts &= strengths.any(axis=1)
        parts, sizes = np.repeat([table.number for table in tables], lengths), np.abs(strengths).sum(axis=1)
        self.members = Members(self._sources[acts], parts[acts], self._listed[acts], sizes[acts])

        # A mesh in 1D refuses a point that was given as (x, 0). The batch takes after such a part, if it has one.
        given = [table.part for table in tables]
        model = max(given, key=lambda part: isinstance(part, PointSource) and part._given_as_one_point)
        self.first_units = self._units(model, 0)

    def _units(self, model: Concentrated, component: int) -> Concentrated:
        strengths = np.zeros((len(self.places), self._width))
        strengths[:, component] = 1
        return model._with_table(self.places, strengths.reshape(-1, *self._shape))

    def combined(self, units: np.ndarray, strengths: np.ndarray) -> Concentrated:
        """Give the source that has the given strength for each of some units."""
        places, rows = np.unique(units // self._width, return_inverse=True)
        table = np.zeros((len(places), self._width))
        table[rows, units % self._width] = strengths
        return self.first_units._with_table(self.places[places], table.reshape(-1, *self._shape))

    def users_outside(self, cells: AnyCells) -> np.ndarray:
        """List the sources that have a place which reaches outside the domain, and is not clipped. Collective."""
        outside = self.first_units.cut(cells).missing.reshape(len(self.places), -1).sum(axis=1) > 0
        return np.unique(self._sources[outside[self._listed] & (not self.first_units._clip)])

    def places_of_pieces(self, cells: AnyCells) -> np.ndarray:
        """Give the place to which each piece of the cut belongs. A ring is one place of many items. Collective."""
        cut = self.first_units.cut(cells)
        return cut.items // (len(cut.missing) // len(self.places))

    def loads(self, pairing: Pairing) -> csr_array:
        """Give the `Pairing.matrix` that has one column for each unit. Collective."""
        places = self.places_of_pieces(pairing.cells).repeat(pairing.nodes_per_cell)
        sources = [self._units(self.first_units, component) for component in self._components[1:]]
        nodes, values = zip(*(source._entries(pairing) for source in [self.first_units, *sources]), strict=True)
        units = np.add.outer(self._components, places * self._width).ravel()
        return pairing.matrix((np.concatenate(nodes), np.concatenate(values)), units, self.matrix.shape[1])


def net_strengths(strengths: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """Add up strengths in a sparse matrix. Sums that are zero but for rounding, as 0.1 + 0.2 - 0.3 is, are left out."""
    keys, entries = np.unique(rows * shape[1] + columns, return_inverse=True)
    sums, sizes = (np.bincount(entries, values, len(keys)) for values in (strengths, np.abs(strengths)))
    left = (np.abs(sums) > ROUNDING * sizes) | ~np.isfinite(sums)
    return csr_array((sums[left], np.divmod(keys[left], max(shape[1], 1))), shape=shape)
