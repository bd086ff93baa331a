"""Many sources at once, such as the piezometers of a well field or the readings of a resistivity survey."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations
from scipy.sparse import coo_array, csc_array, csr_array, hstack

from ..cells.mapped import AnyCells
from ..cells.nodes import Space
from .base import NOT_FINITE, Source, check_finite, checked_load
from .batch import Batch, Members, Table, is_plain, net_strengths
from .combination import Combination
from .concentrated import DIFFERS_BETWEEN_RANKS, concentrated_parts
from .dipole import DipoleSource
from .generators import factorize
from .loading.pairing import mesh_of
from .loading.sharing import with_other_ranks


class Pieces(NamedTuple):
    """Simplices of one dimension that each lie in one of this rank's cells. Each array has one row for each.

    Attributes
    ----------
    places, cells
        The index of the place that it is a piece of, and that of its cell.
    corners
        Its barycentric corners.
    strengths
        Its absolute strength, in a source whose strength at that place is one.
    """

    places: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    strengths: np.ndarray


class Support(NamedTuple):
    """Where many sources are concentrated. A place that several of them share is cut once.

    A place is a point, segment, triangle or ring, or the whole of a part that is not plain, such as a curve.

    Attributes
    ----------
    pieces
        The pieces of the places, by their dimension. All ranks have the same keys.
    members
        Which sources act at which places.
    is_dipole
        For each place, whether it holds dipoles.
    derivatives
        For each source, the number of derivatives that it takes of a test function: one if any part is a dipole.
    """

    pieces: dict[int, Pieces]
    members: Members
    is_dipole: np.ndarray
    derivatives: np.ndarray


class ManySources:
    """Sources whose loads are made in one pass, as combinations of few generators.

    A generator costs the caller one linear solve. Readings on 48 electrodes have 48 generators however many they are,
    and one source of a thousand wells has one. The generators depend on neither the mesh nor the rank. A source that
    is zero needs none.

    The plain parts of all sources are gathered in one `Batch` for each kind, and their Constants are read now. Any
    other part is loaded by itself. Nothing here is put on pyadjoint's tape.

    Parameters
    ----------
    sources
        The sources, which are kept as an attribute.
    blame
        ``blame(i, error)`` makes the error to raise, from the one that ``sources[i]`` raises by itself.

    Attributes
    ----------
    weights
        ``sources[i]`` is the sum over k of ``weights[i, k]`` times ``generator(k)``.
    """

    @no_annotations
    def __init__(self, sources: Sequence[Source], blame: Callable[[int, ValueError], ValueError]) -> None:
        self.sources, self._blame = tuple(sources), blame
        self._checksums = np.zeros(len(self), dtype=np.int64)
        tables: dict[Hashable, list[Table]] = defaultdict(list)
        others: dict[int, tuple[Source, list[int], list[float]]] = {}
        for index, source in enumerate(self.sources):
            with self._blaming([index]):
                for number, (weight, part) in enumerate(_parts(source)):
                    numbers = np.array([weight])
                    if is_plain(part) and len((table := part._table())[0]):
                        found = Table(index, number, part, table[0], weight * table[1])
                        tables[found.kind].append(found)
                        numbers = np.append(found.places, found.strengths)
                    else:
                        _, users, weights = others.setdefault(id(part), (part, [], []))
                        users.append(index)
                        weights.append(weight)
                    self._checksums[index] = zlib.crc32(
                        type(part).__name__.encode() + numbers.tobytes(), self._checksums[index]
                    )

        self._batches = [Batch(group, len(self)) for group in tables.values()]
        self._others = [_Other(part, users, weights, len(self)) for part, users, weights in others.values()]
        # The columns of these matrices are the units of each batch, and then the other parts.
        matrices = [batch.matrix for batch in self._batches] + [other.matrix for other in self._others]
        self._starts = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
        matrix = hstack([csr_array((len(self), 0)), *matrices], format="csr")
        if len(overflowing := matrix.tocoo().row[~np.isfinite(matrix.data)]):
            raise blame(int(overflowing[0]), ValueError(NOT_FINITE))
        self.weights, self._generators = factorize(matrix)
        self._shares = self._generators.T.tocsr()

    def __len__(self) -> int:
        return len(self.sources)

    def generator(self, k: int) -> Source:
        """Give one generator as a source."""
        span = slice(*self._generators.indptr[k : k + 2])
        columns, strengths = self._generators.indices[span], self._generators.data[span]
        blocks = np.searchsorted(self._starts, columns, side="right") - 1
        terms: list[tuple[float, Source]] = []
        for block in np.unique(blocks):
            units, values = columns[blocks == block] - self._starts[block], strengths[blocks == block]
            if block < len(self._batches):
                terms.append((1.0, self._batches[block].combined(units, values)))
            else:
                terms.append((float(values[0]), self._others[block - len(self._batches)].part))
        return terms[0][1] if len(terms) == 1 and terms[0][0] == 1 else Combination(terms)

    def value_shapes(self, mesh: MeshGeometry) -> list[tuple[int, ...]]:
        """Give the `Source.value_shape` of each source."""
        shapes: list[tuple[int, ...]] = []
        try:
            for source in self.sources:
                shapes.append(source.value_shape(mesh))
        except ValueError as error:
            raise self._blame(len(shapes), error) from error
        return shapes

    @no_annotations
    def loads(self, V: Space) -> csc_array:
        """Give the loads of the generators, ``[owned unknown, generator]``. Collective.

        Unknown ``node * V.block_size + component`` is one component at one node.
        """
        self._check_same_on_all_ranks(mesh_of(V).comm)
        alone, blocks = partial(checked_load, space=V), V.block_size
        found = [coo_array((V.node_set.total_size * blocks, self.weights.shape[1]))]
        for block, batch in enumerate(self._batches):
            with self._blaming(batch.users, alone):
                pairing = batch.first_units._pairing(V)
                outside = batch.users_outside(pairing.cells)
            with self._blaming(outside if len(outside) else batch.users, alone):
                loads = batch.loads(pairing)
            found.append(pairing.sparse_loads(loads @ self._shares[self._starts[block] : self._starts[block + 1]]))
        for column, other in zip(self._starts[len(self._batches) :], self._others, strict=False):
            with self._blaming(other.users):
                nodes, values = other.part.sparse_load(V)
                check_finite(V.comm, values)
            rows = (nodes[:, None] * blocks + np.arange(blocks)).ravel()
            load = csc_array((values.ravel(), rows, [0, len(rows)]), shape=(found[0].shape[0], 1))
            load.sum_duplicates()
            found.append((load @ self._shares[[column]].tocsc()).tocoo())

        rows, columns, values = map(np.concatenate, zip(*((a.row, a.col, a.data) for a in found), strict=True))
        nodes, components, columns, values = with_other_ranks(V, *np.divmod(rows, blocks), columns, values)
        owned = nodes < V.node_set.size
        rows = nodes * blocks + components
        shape = V.node_set.size * blocks, self.weights.shape[1]
        return csc_array((values[owned], (rows[owned], columns[owned])), shape=shape)

    @no_annotations
    def pieces(self, cells: AnyCells) -> Support:
        """Cut the points, lines and surfaces of all sources into pieces that each lie in one cell. Collective."""
        self._check_same_on_all_ranks(cells.comm)
        none = np.empty(0, dtype=int)
        pieces, members = defaultdict(list), [Members(none, none, none, np.empty(0))]
        is_dipole: list[bool] = []
        derivatives = np.zeros(len(self), dtype=int)

        def alone(source: Source) -> object:
            return [part.pieces(cells) for _, part in concentrated_parts(source)]

        for batch in self._batches:
            with self._blaming(batch.users, alone):
                found = Pieces(len(is_dipole) + batch.places_of_pieces(cells), *batch.first_units.pieces(cells))
            pieces[found.corners.shape[1] - 1].append(found)
            members.append(batch.members._replace(places=len(is_dipole) + batch.members.places))
            is_dipole += [isinstance(batch.first_units, DipoleSource)] * len(batch.places)
            derivatives[batch.members.sources] |= is_dipole[-1]
        number = max(int(rows.parts.max(initial=0)) for rows in members)
        for other in self._others:
            users, weights = other.matrix.nonzero()[0], np.abs(other.matrix.data)
            with self._blaming(other.users):
                derivatives[users] |= (other.part.codimension(cells.mesh) or 0) > cells.mesh.geometric_dimension
                parts = [
                    (factor, part, part.pieces(cells)) for factor, part in concentrated_parts(other.part) if factor
                ]
            for factor, part, (owners, corners, strengths) in parts:
                number, place = number + 1, len(is_dipole)
                pieces[corners.shape[1] - 1].append(Pieces(np.full(len(owners), place), owners, corners, strengths))
                members.append(
                    Members(users, np.full(len(users), number), np.full(len(users), place), abs(factor) * weights)
                )
                is_dipole.append(isinstance(part, DipoleSource))
        joined = {dim: Pieces(*map(np.concatenate, zip(*rows, strict=True))) for dim, rows in pieces.items()}
        every = Members(*map(np.concatenate, zip(*members, strict=True)))
        return Support(joined, every, np.array(is_dipole, dtype=bool), derivatives)

    def _check_same_on_all_ranks(self, comm: MPI.Comm) -> None:
        """Refuse sources that differ between the ranks, which would otherwise wait for each other in vain."""
        if comm.size > 1:
            checksums = comm.allgather(self._checksums)
            if len(set(map(len, checksums))) > 1:
                raise ValueError("The number of sources differs between MPI ranks. Give every rank all of them.")
            if len(different := np.flatnonzero(np.ptp(checksums, axis=0))):
                raise self._blame(int(different[0]), ValueError(DIFFERS_BETWEEN_RANKS))

    @contextmanager
    def _blaming(self, suspects: Iterable[int], alone: Callable[[Source], object] | None = None) -> Iterator[None]:
        """Lay an error at the door of one of some sources.

        That is the first for which ``alone(source)`` fails too, and its own error is then raised. Otherwise it is the
        first of all.
        """
        try:
            yield
        except ValueError as error:
            indices = [int(index) for index in suspects]
            for index in indices if alone else ():
                with self._blaming([index]):
                    alone(self.sources[index])  # type: ignore[misc]
            raise self._blame(indices[0], error) from error


class _Other:
    """A part that is not plain, with the sources that hold it and its weight in each, ``matrix[source, 0]``."""

    def __init__(self, part: Source, users: list[int], weights: list[float], count: int) -> None:
        self.part, self.users = part, users
        self.matrix = net_strengths(np.array(weights), np.array(users), np.zeros(len(users), dtype=int), (count, 1))


def _parts(source: Source) -> Iterator[tuple[float, Source]]:
    """List the parts of a source that are not sums or multiples, each with the weight that it has there now."""
    if isinstance(source, Combination):
        for weight, term in source.terms:
            yield from ((weight * factor, part) for factor, part in _parts(term))
    else:
        yield 1.0, source
