"""Warnings about the parts of a source that the projection cannot see."""

import numpy as np

from ..diagnostics import warn
from ..meshes.basis import basis_of
from ..meshes.cells import Cells
from ..parallel import reduce
from ..sources.base import Source, terms
from ..sources.concentrated import Concentrated
from .pairs import CompatiblePair


def warn_of_ineffective_parts(source: Source, cells: Cells, pair: CompatiblePair) -> None:
    """Warn of what was clipped, and of what lies where all test functions vanish. Collective."""
    outside = source.outside(cells.mesh)
    if outside.dropped:
        warn(
            f"Clipping dropped a strength of {outside.dropped:.4g} out of {outside.whole:.4g} "
            f"({100 * outside.dropped / outside.whole:.3g}%), which lies outside the domain."
        )
    if not pair.boundary:
        return
    parts = [(weight, part) for weight, part in terms(source) if isinstance(part, Concentrated)]
    lost = float(
        reduce(cells.comm, sum(abs(w) * _on_dirichlet_boundary(part, cells, pair) for w, part in parts))
    )
    if lost > 1e-6 * outside.whole:
        warn(
            f"A strength of {lost:.4g} out of {outside.whole:.4g} lies on the Dirichlet boundary, where "
            "a source does nothing. Move it inside, or make that boundary a Neumann one."
        )


def _on_dirichlet_boundary(source: Concentrated, cells: Cells, pair: CompatiblePair) -> float:
    owners, corners, strengths = source.pieces(cells)
    vertex_dofs = [dofs[0] for dofs in basis_of(pair.V_m).element.entity_dofs()[0].values()]
    fixed = pair.fixed[pair.V_m.cell_node_map().values[owners][:, vertex_dofs]]
    # The vertices of the smallest face of the cell that holds the piece.
    face = corners.mean(axis=1) > 1e-9
    # A facet can have all its vertices on the boundary and yet be interior.
    on_boundary = (face.sum(axis=1) < cells.dim) | (cells.exterior[owners] & ~face).any(axis=1)
    return float(strengths[on_boundary & (fixed | ~face).all(axis=1)].sum())
