"""Following segments and triangles through cells against which they cannot be cut exactly.

They are halved until each part lies in one cell, or is nearest to one. Every rank takes the same steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...cells.mapped import AnyCells
from ...cells.nodes import sum_by
from ...cells.shapes import quadrature
from ...meshes.domain import Domain
from ..coordinates import written_precision
from .integration import bisect

#: A part is looked at once its edges are this short in reference coordinates, since it can then skip no cell.
SHORT = 0.6
#: A segment's part of this length may go to either of two cells. A load that jumps there errs by as much.
SHORTEST = 1e-11
#: A triangle's part that lies in several cells is replaced by the points of a rule of this degree.
DEGREE = 6


@dataclass(frozen=True)
class Followed:
    """What `follow` finds. A part's corners are in the barycentric coordinates of its item.

    Attributes
    ----------
    items, cells, parts, shares, shifts
        For each part on this rank: its item, its cell, its corners, its fraction of the item, and its distance
        from the mesh.
    rest_items, rest
        The parts that no rank took.
    gained, missing
        For each item, whether any part was taken, and the fraction in ``rest``.
    """

    items: np.ndarray
    cells: np.ndarray
    parts: np.ndarray
    shares: np.ndarray
    shifts: np.ndarray
    rest_items: np.ndarray
    rest: np.ndarray
    gained: np.ndarray
    missing: np.ndarray


def follow(
    cells: AnyCells,
    simplices: np.ndarray,
    items: np.ndarray,
    parts: np.ndarray,
    held: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Followed:
    """Follow some parts of simplices. ``held`` flags those that an exact cut serves, on cells with flat sides."""
    domain, count = Domain(cells), simplices.shape[1]
    allowed = written_precision(simplices, cells.extent)[items]
    points, weights = quadrature(count - 1, DEGREE if count == 3 else 1)
    # Just inside the corners, so that a part that ends on a facet is in one cell.
    probes = np.vstack([points, (1 - 1e-7) * np.eye(count) + 1e-7 / count])
    taken = [(items[:0], items[:0], parts[:0], np.empty(0), np.empty(0))]
    rest, gained = [(items[:0], parts[:0], np.empty(0))], np.zeros(len(simplices), dtype=bool)
    while len(items):
        corners, shares = parts @ simplices[items], np.abs(np.linalg.det(parts))
        lengths = domain.lengths(corners, allowed)
        longest = lengths.max(axis=1)
        left = (longest == 0) | (held(corners) if held and cells.flat else False)
        divided = ~left & (longest > SHORT)
        rows = np.flatnonzero(~left & ~divided)
        found = domain.locate((probes @ corners[rows]).reshape(-1, cells.dim), allowed[rows].repeat(len(probes)))
        keys, owners, shifts, within = (
            array.reshape(len(rows), len(probes)) for array in (*found.choice(cells), found.shifts, found.within)
        )
        everywhere, crossing = (keys >= 0).all(axis=1), within.any(axis=1) & (not cells.flat)
        single = everywhere & (keys == keys[:, :1]).all(axis=1)
        # Rounded coordinates excuse a part that lies along the boundary, but not one that leaves through it.
        again = ~everywhere & crossing & (allowed[rows] > 0)
        allowed[rows[again]] = 0
        finer = again | (~single & (everywhere | crossing) & (longest[rows] > SHORTEST) & (count == 2))
        sampled = ~single & ~finer & (everywhere | crossing)
        divided[rows[finer]], left[rows[~(single | finer | sampled)]] = True, True
        gained[items[rows[single | sampled]]] = True

        mine = single & (owners[:, 0] >= 0)
        taken.append((items[rows[mine]], owners[mine, 0], parts[rows[mine]], shares[rows[mine]], shifts[mine].max(1)))
        rest.append((items[left], parts[left], shares[left]))
        for index, (point, weight) in enumerate(zip(points, weights, strict=True)):
            dots = parts[rows] if count == 2 else (point @ parts[rows])[:, None].repeat(count, axis=1)
            sizes, mine, lost = weight * shares[rows], sampled & (owners[:, index] >= 0), sampled & (keys[:, index] < 0)
            taken.append((items[rows[mine]], owners[mine, index], dots[mine], sizes[mine], shifts[mine, index]))
            rest.append((items[rows[lost]], dots[lost], sizes[lost]))
        parts = _divide(parts[divided], lengths[divided])
        items, allowed = (np.tile(array[divided], len(parts) // max(divided.sum(), 1)) for array in (items, allowed))
    rest_items, rest_parts, rest_shares = map(np.concatenate, zip(*rest, strict=True))
    missing = sum_by(rest_items, rest_shares, len(simplices))
    missing[missing < 1e-9] = 0
    return Followed(*map(np.concatenate, zip(*taken, strict=True)), rest_items, rest_parts, gained, missing)  # type: ignore[call-arg]


def _divide(parts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Divide segments in eight, which saves steps, and halve triangles at the edge that crosses most cells."""
    if parts.shape[1] == 2:
        marks = parts[:, 0] + np.linspace(0, 1, 9)[:, None, None] * (parts[:, 1] - parts[:, 0])
        return np.stack([marks[:-1], marks[1:]], axis=2).reshape(-1, 2, 2)
    return bisect(parts, lengths)
