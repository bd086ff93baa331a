"""The points, dipoles, segments, triangles or rings of many sources, gathered so that they are cut and loaded once."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...cells.mapped import AnyCells
from ...cells.nodes import Space
from ..base import Source, checked_load
from ..concentrated import Concentrated, concentrated_parts
from ..current import CurrentSource
from ..dipole import DipoleSource
from ..line import LineSource
from ..places import places_of
from ..point import PointSource
from ..ring import RingSource
from ..surface import SurfaceSource
from ..values import Values
from .blame import Blame
from .generators import net_strengths
from .support import Members, Pieces, Support


def is_plain(part: Source) -> TypeGuard[Concentrated]:
    """Tell whether a source is no more than a table of places and strengths. A subclass might be more."""
    kinds = PointSource, DipoleSource, LineSource, CurrentSource, SurfaceSource, RingSource
    if not isinstance(part, Concentrated) or type(part) not in kinds:
        return False
    if isinstance(part, LineSource) and part.radii is not None:
        return False
    return isinstance(part._density, Values) and part._corners.shape[0] > 0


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


class Batch:
    """Tables of one kind, in which each distinct place is kept once.

    A unit is a source of strength one, in one component and at one place. Units are numbered place by place.

    Parameters
    ----------
    tables
        The tables.
    blame
        All the sources.

    Attributes
    ----------
    matrix
        The strength of each unit in each source, ``[source, unit]``.
    """

    def __init__(self, tables: Sequence[Table], blame: Blame) -> None:
        self._blame, self._shape = blame, tables[0].strengths.shape[1:]
        self._width = width = math.prod(self._shape)
        # These arrays have one row for each row of each table.
        lengths = [len(table.places) for table in tables]
        self._sources = np.repeat([table.source for table in tables], lengths)
        parts = np.repeat([table.number for table in tables], lengths)
        strengths = np.concatenate([table.strengths for table in tables]).reshape(-1, width)
        listed = np.concatenate([table.places for table in tables])
        self._places, self._place_of = np.unique(listed, axis=0, return_inverse=True)

        count, units = len(self._places), self._place_of[:, None] * width + np.arange(width)
        shape = len(blame.sources), count * width
        self.matrix = net_strengths(strengths.ravel(), self._sources.repeat(width), units.ravel(), shape)
        # A source does not act at a place where its strengths cancel.
        sources, left = np.array(self.matrix.nonzero(), dtype=np.int64)
        acts = np.isin(self._sources * count + self._place_of, sources * count + left // width) & strengths.any(axis=1)
        sizes = np.abs(strengths[acts]).sum(axis=1)
        self._members = Members(self._sources[acts], parts[acts], self._place_of[acts], sizes)

        # A mesh in 1D refuses a point that was given as (x, 0). The batch takes after such a part, if it has one.
        given = [table.part for table in tables]
        model = max(given, key=lambda part: isinstance(part, PointSource) and part._given_as_one_point)
        # The units of the first component, as one source, keep the cut. Further components are loaded if they occur.
        self._first_units = self._units(model, 0)
        self._further = [component for component in range(1, width) if strengths[:, component].any()]

    def _units(self, model: Concentrated, component: int) -> Concentrated:
        strengths = np.zeros((len(self._places), self._width))
        strengths[:, component] = 1
        return model._with_table(self._places, strengths.reshape(-1, *self._shape))

    def terms(self, units: np.ndarray, strengths: np.ndarray) -> list[tuple[float, Source]]:
        """Give the terms of the `Combination` that has the given strength for each of some units."""
        places, rows = np.unique(units // self._width, return_inverse=True)
        table = np.zeros((len(places), self._width))
        table[rows, units % self._width] = strengths
        return [(1.0, self._first_units._with_table(self._places[places], table.reshape(-1, *self._shape)))]

    def loads(self, V: Space, shares: csr_array) -> coo_array:
        """Give what this rank adds to the loads of the combinations of units ``shares[unit, k]``. Collective.

        The result is ``[unknown, k]``, and includes the unknowns of the halo.
        """
        first, alone = self._first_units, partial(checked_load, space=V)
        with self._blame.among(self._sources, alone):
            pairing = first._pairing(V)
            cut = first.cut(pairing.cells)
        suspects = self._sources
        if cut.missing.any() and not first._clip:
            suspects = suspects[np.isin(self._place_of, places_of(first, np.flatnonzero(cut.missing)))]
        with self._blame.among(suspects, alone):
            entries = [first._entries(pairing), *(self._units(first, i)._entries(pairing) for i in self._further)]
        nodes, values = map(np.concatenate, zip(*entries, strict=True))
        places = places_of(first, cut.items).repeat(pairing.nodes_per_cell)
        units = np.add.outer([0, *self._further], places * self._width).ravel()
        return pairing.sparse_loads(pairing.matrix((nodes, values), units, shares.shape[0]) @ shares)

    def supports(self, cells: AnyCells) -> Iterator[Support]:
        """Cut the places by the cells. Collective."""
        first = self._first_units
        with self._blame.among(self._sources, lambda source: [p.pieces(cells) for _, p in concentrated_parts(source)]):
            cut = first.cut(cells)
            pieces = Pieces(places_of(first, cut.items), *first.pieces(cells))
        is_dipole = np.full(len(self._places), isinstance(first, DipoleSource))
        differentiating = self._members.sources[is_dipole[self._members.places]]
        yield Support({pieces.corners.shape[1] - 1: pieces}, self._members, is_dipole, differentiating)
