"""Warnings about the parts of a source that the projection cannot see."""

import numpy as np
from FIAT import ufc_simplex

from ..cells.cells import Cells, stratum
from ..diagnostics import warn
from ..meshes.labels import FACET_LABEL, Boundary
from ..parallel import reduce
from ..sources.base import Source
from ..sources.concentrated import Concentrated, concentrated_parts


def warn_of_ineffective_parts(source: Source, cells: Cells, boundary: Boundary) -> None:
    """Warn of what was clipped, and of what lies where all test functions vanish. Collective."""
    outside = source.outside(cells.mesh)
    if outside.dropped:
        warn(
            f"Clipping dropped a strength of {outside.dropped:.4g} out of {outside.whole:.4g} "
            f"({100 * outside.dropped / outside.whole:.3g}%), which lies outside the domain."
        )
    if not boundary:
        return
    parts = concentrated_parts(source)
    lost = float(reduce(cells.comm, sum(abs(w) * _on_boundary(part, cells, boundary) for w, part in parts)))
    if lost > 1e-6 * outside.whole:
        warn(
            f"A strength of {lost:.4g} out of {outside.whole:.4g} lies on the Dirichlet boundary, where "
            "a source does nothing. Move it inside, or make that boundary a Neumann one."
        )


def _on_boundary(source: Concentrated, cells: Cells, boundary: Boundary) -> float:
    """Add up the pieces for which the smallest vertex, edge or facet that holds them is on a boundary."""
    owners, corners, strengths = source.pieces(cells)
    faces = [face for faces in ufc_simplex(cells.dim).get_topology().values() for face in faces.values()]
    column = np.zeros(2 ** (cells.dim + 1), dtype=int)
    column[[sum(2**vertex for vertex in face) for face in faces]] = range(len(faces))
    holders = cells.mesh.cell_closure[owners, column[(corners.mean(axis=1) > 1e-9) @ 2 ** np.arange(cells.dim + 1)]]
    # Firedrake extends these labels from facets to their edges and vertices.
    labels = [("exterior_facets", 1)] if isinstance(boundary, str) else [(FACET_LABEL, label) for label in boundary]
    return float(strengths[np.isin(holders, np.concatenate([stratum(cells.mesh, *label) for label in labels]))].sum())
