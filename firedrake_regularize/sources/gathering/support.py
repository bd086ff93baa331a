"""Where many sources are concentrated, as arrays.

A place is a point, segment, triangle or ring, or the whole of a part that is not plain, such as a curve. A place that
several sources share is cut once.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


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


class Members(NamedTuple):
    """Which sources act at which places. Each array has one row for each place of each part of a source.

    Attributes
    ----------
    sources, places
        The index of the source, and that of the place.
    parts
        A number that tells the parts of one source apart.
    strengths
        The absolute strength there.
    """

    sources: np.ndarray
    parts: np.ndarray
    places: np.ndarray
    strengths: np.ndarray


class Support(NamedTuple):
    """The places of many sources, cut by the cells.

    Attributes
    ----------
    pieces
        The pieces of the places, by their dimension. All ranks have the same keys.
    members
        Which sources act at which places.
    is_dipole
        For each place, whether it holds dipoles.
    differentiating
        The indices of the sources that take a derivative of the test function in any part, as a dipole does.
    """

    pieces: dict[int, Pieces]
    members: Members
    is_dipole: np.ndarray
    differentiating: np.ndarray


def united(supports: Iterable[Support]) -> Support:
    """Put together the supports of different parts of the same sources. Places and parts get new numbers."""
    none = np.empty(0, dtype=int)
    pieces, members = defaultdict(list), [Members(none, none, none, np.empty(0))]
    is_dipole, differentiating = [np.empty(0, dtype=bool)], [none]
    places = parts = 0
    for support in supports:
        for dim, found in support.pieces.items():
            pieces[dim].append(found._replace(places=places + found.places))
        own = support.members
        members.append(own._replace(places=places + own.places, parts=parts + own.parts))
        is_dipole.append(support.is_dipole)
        differentiating.append(support.differentiating)
        places, parts = places + len(support.is_dipole), parts + own.parts.max(initial=0) + 1
    return Support(
        {dim: Pieces(*map(np.concatenate, zip(*rows, strict=True))) for dim, rows in pieces.items()},
        Members(*map(np.concatenate, zip(*members, strict=True))),
        np.concatenate(is_dipole),
        np.concatenate(differentiating),
    )
