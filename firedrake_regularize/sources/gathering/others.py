"""The parts of many sources that are not plain, such as curves and users' own, which are loaded one at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from ...cells.mapped import AnyCells
from ...cells.nodes import Space, sum_by
from ..base import Source, check_finite
from ..concentrated import concentrated_parts
from ..dipole import DipoleSource
from .blame import Blame
from .generators import net_strengths
from .support import Members, Pieces, Support


class Others:
    """Parts that are loaded one at a time. This has the methods of a `Batch`, and each distinct object is one unit.

    Parameters
    ----------
    terms
        For each time that such a part occurs: the index of the source, the part's weight there, and the part.
    blame
        All the sources.

    Attributes
    ----------
    matrix
        The weight of each unit in each source, ``[source, unit]``.
    """

    def __init__(self, terms: Sequence[tuple[int, float, Source]], blame: Blame) -> None:
        sources, weights, parts = zip(*terms, strict=True)
        numbers: dict[int, int] = {}
        units = np.array([numbers.setdefault(id(part), len(numbers)) for part in parts])
        first = np.unique(units, return_index=True)[1]
        self._parts, self._first_users, self._blame = [parts[i] for i in first], [sources[i] for i in first], blame
        self.matrix = net_strengths(np.array(weights), np.array(sources), units, (len(blame.sources), len(first)))

    def terms(self, units: np.ndarray, strengths: np.ndarray) -> list[tuple[float, Source]]:
        return [(strength, self._parts[unit]) for unit, strength in zip(units, strengths.tolist(), strict=True)]

    def loads(self, V: Space, shares: csr_array) -> coo_array:
        rows, values = [], []
        for part, user in zip(self._parts, self._first_users, strict=True):
            with self._blame.on(user):
                nodes, entries = part.sparse_load(V)
                check_finite(V.comm, entries)
            unknowns = nodes[:, None] * V.block_size + np.arange(V.block_size)
            distinct, positions = np.unique(unknowns.ravel(), return_inverse=True)
            rows.append(distinct)
            values.append(sum_by(positions, entries.ravel(), len(distinct)))
        starts, shape = np.cumsum([0, *map(len, rows)]), (V.node_set.total_size * V.block_size, len(rows))
        return (csc_array((np.concatenate(values), np.concatenate(rows), starts), shape=shape) @ shares).tocoo()

    def supports(self, cells: AnyCells) -> Iterator[Support]:
        by_units = self.matrix.tocsc()
        for unit, (part, user) in enumerate(zip(self._parts, self._first_users, strict=True)):
            span = slice(*by_units.indptr[unit : unit + 2])
            users, weights = by_units.indices[span], by_units.data[span]
            with self._blame.on(user):
                differentiates = (part.codimension(cells.mesh) or 0) > cells.dim
                found = [(factor, inner, inner.pieces(cells)) for factor, inner in concentrated_parts(part) if factor]
            # Each concentrated part is one place, as a whole.
            for factor, inner, (owners, corners, strengths) in found:
                pieces = Pieces(np.zeros(len(owners), dtype=int), owners, corners, strengths)
                zeros, is_dipole = np.zeros(len(users), dtype=int), np.array([isinstance(inner, DipoleSource)])
                members = Members(users, zeros, zeros, np.abs(factor * weights))
                yield Support(
                    {corners.shape[1] - 1: pieces}, members, is_dipole, users if differentiates else users[:0]
                )
