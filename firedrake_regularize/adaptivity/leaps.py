"""Refining further than the marking asks, where the tolerance is sure to need it, to save solves."""

import firedrake as fd
import numpy as np

from ..cells.cells import Cells, cells_of
from ..cells.nodes import cell_function
from ..meshes.transfer import evaluate
from ..parallel import anywhere, lp_norm, total
from ..sources.base import Source
from ..sources.concentrated import concentrated_parts
from .loop import Loop, State, refinable
from .marking import Doerfler

#: A leap aims at no more than this factor in the error, so that a far tolerance still gives a graded mesh.
#: A greater one saves no more steps; `scripts/benchmark.py constants` counts them, and their unknowns.
REACH = 3


def deeper(loop: Loop, state: State, tolerance: float, source: Source, rate: float) -> fd.MeshGeometry:
    """Refine the marked cells, and those of their children that hold a point source up to twice more.

    Along lines and surfaces the last steps take most of the time, so there is little to save.
    """
    comm, marks = state.mesh.comm, loop.mark(state)
    mesh = loop.refine(state.mesh, marks)
    # Where most cells are marked, the refinement is meant to be uniform.
    if total(comm, marks) >= total(comm, len(marks)) / 2:
        return mesh
    left = lp_norm(comm, state.errors * marks * _holding_points(source, cells_of(state.mesh)), loop.p)
    marked = cell_function(state.mesh, marks, "marks")
    for level in (1, 2):
        cells = cells_of(mesh)
        # One level is kept in hand, since the error depends much on where in its cell the source lies.
        if left * 2 ** (-rate * (level + 1)) <= tolerance or loop.too_large(state, mesh, growth=8):
            break
        marks = _holding_points(source, cells)
        centres = cells.corners(np.flatnonzero(marks)).mean(axis=1)
        marks[marks] = evaluate(marked, centres, centres[:, None]).ravel() > 0
        marks &= refinable(mesh)
        if not anywhere(comm, marks):
            break
        mesh = loop.refine(mesh, marks)
    return mesh


def _holding_points(source: Source, cells: Cells) -> np.ndarray:
    flags = np.zeros(len(cells), dtype=bool)
    for _, part in concentrated_parts(source):
        if part.codimension(cells.mesh) == cells.dim:
            flags[part.cut(cells).cells] = True
    return flags


def wider(loop: Loop, state: State, tolerance: float) -> fd.MeshGeometry:
    """Refine the marked cells, and so many more that the others alone are within the tolerance."""
    mesh, marks = state.mesh, loop.mark(state)
    remaining = max(tolerance / lp_norm(mesh.comm, state.errors, loop.p), 1 / REACH)
    if not loop.too_large(state, mesh, growth=2 ** (cells_of(mesh).dim + 1)):
        needed = Doerfler(1 - remaining**loop.p)(cell_function(mesh, state.errors, "indicators"), loop.p)
        marks |= needed & refinable(mesh)
    return loop.refine(mesh, marks)
