"""Refusing sites that contradict each other or the problem's own conditions."""

from collections import Counter

import numpy as np

from ..cells.search import BoxTree
from ..cells.simplices import gaps
from ..diagnostics import warn
from ..sources.coordinates import format_point
from .medium import Medium
from .sites import Sites


def check_names(sites: Sites) -> None:
    """Raise `ValueError` if two exchanges have the same name."""
    for name, count in Counter(map(sites.name, range(len(sites.exchanges)))).items():
        if count > 1:
            raise ValueError(f"{count} exchanges are called {name!r}. Each needs a name of its own.")


def warn_of_high_floors(sites: Sites) -> None:
    """Warn of a bed whose floor is above its given level."""
    items, centres = np.arange(len(sites.owners)), sites.corners.mean(axis=1)
    floors, levels = (sites.sample(key, items, centres, np.nan) for key in ("floor", "level"))
    owners = np.unique(sites.owners[floors > levels + 1e-9 * np.abs(levels)])
    if wrong := [owner for owner in owners.tolist() if "conductance" in sites.exchanges[owner].law.by_piece]:
        warn(
            f"{sites.subject(wrong[0])} has a floor above its level, so it takes water even where u is below "
            "both. Are the two swapped, or measured from different heights? For a dry bed, make them equal."
        )


def check_held(sites: Sites, medium: Medium) -> None:
    """Raise `ValueError` if u is prescribed twice in one place. Collective.

    Only sites without a conductance and without a floor can do that.
    """
    owners = [
        owner for owner, one in enumerate(sites.exchanges) if not {"conductance", "floor"} & set(one.law.by_piece)
    ]
    if len(items := np.flatnonzero(np.isin(sites.owners, owners))):
        slack = 1e-9 * medium.cells.extent + 64 * medium.cells.rounding
        _check_off_dirichlet_boundary(sites, items, medium.facets(medium.is_held), slack)
        _check_apart(sites, items, slack)


def _pairs(corners: np.ndarray, margins: np.ndarray, others: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(map(np.concatenate, zip(*BoxTree.around(others, radii).candidates(corners, margins), strict=True)))


def _check_off_dirichlet_boundary(sites: Sites, items: np.ndarray, facets: np.ndarray, slack: float) -> None:
    if not len(facets) or not len(items := items[sites.radii[items] == 0]):
        return
    centres = sites.corners[items].mean(axis=1, keepdims=True)
    item, facet = _pairs(centres, np.full(len(items), slack), facets, np.zeros(len(facets)))
    # A site that merely crosses the boundary does not have its corners in the plane of the facet.
    edges = facets[facet, 1:] - facets[facet, :1]
    offsets = sites.corners[items[item]] - facets[facet, :1]
    heights = np.abs(offsets - offsets @ np.linalg.pinv(edges) @ edges).max(axis=(1, 2), initial=0)
    if len(wrong := item[(gaps(centres[item], facets[facet]) <= slack) & (heights <= slack)]):
        raise ValueError(
            f"{sites.subject(sites.owners[items[wrong[0]]])} lies on the Dirichlet boundary at "
            f"{format_point(centres[wrong[0], 0])}, where u is prescribed already. Give it a conductance, or leave out "
            "one of the two."
        )


def _check_apart(sites: Sites, items: np.ndarray, slack: float) -> None:
    corners, radii, owners, dims = sites.corners[items], sites.radii[items], sites.owners[items], sites.dims[items]
    if owners[0] == owners[-1] and dims[0]:
        return
    first, second = _pairs(corners, radii + slack, corners, radii)
    # The levels along one line or surface may step from piece to piece.
    kept = (first < second) & ((owners[first] != owners[second]) | (dims[first] == 0))
    first, second = first[kept], second[kept]
    distances, are_rings = gaps(corners[first], corners[second]), (dims[first] == 0) & (dims[second] == 0)
    touch = (distances <= radii[first] + radii[second] + slack) & ~(
        are_rings & (distances < np.abs(radii[first] - radii[second]) - slack)
    )
    first, second = first[touch], second[touch]
    levels = np.array([sites.sample("level", items, corners[:, corner], np.nan) for corner in range(3)])
    low, high = levels.min(axis=0), levels.max(axis=0)
    overlap = np.minimum(high[first], high[second]) - np.maximum(low[first], low[second])
    agree = (overlap >= -1e-9 * np.abs(high[first])) | (np.isnan(overlap) & (owners[first] == owners[second]))
    shared = np.linalg.norm(corners[first, :, None] - corners[second, None], axis=3) <= slack
    are_same = shared.any(axis=1).all(axis=1) & shared.any(axis=2).all(axis=1) & (radii[first] == radii[second])
    if len(wrong := np.flatnonzero(~agree | are_same)):
        one, other = first[wrong[0]], second[wrong[0]]
        who = "another of its own pieces" if owners[one] == owners[other] else repr(sites.name(owners[other]))
        along = corners[one, 0] + np.linspace(0, 1, 1001)[:, None, None] * (corners[one, 1] - corners[one, 0])
        where = format_point(along[gaps(along, corners[[other] * len(along)]).argmin(), 0])
        if agree[wrong[0]]:
            raise ValueError(f"{sites.subject(owners[one])} coincides with {who} at {where}. Leave out one of the two.")
        why = f"they hold u at {low[one]:g} and at {low[other]:g}"
        why = "each holds u at its own level" if np.isnan(overlap[wrong[0]]) else why
        raise ValueError(
            f"{sites.subject(owners[one])} touches {who} near {where}, and {why}. "
            "These contradict each other. Move them apart, or give one of them a conductance."
        )
