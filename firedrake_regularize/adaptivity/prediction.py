"""Predictive refinement: going further than the marking asks, where the tolerance is sure to need it.

This is what ``leaps=True`` turns on. From the rate at which a cell's error falls with its size, we predict how many
levels of refinement it needs, and take them at once. The levels are chosen to make the new errors equal, which takes
the fewest cells (as in Zienkiewicz and Zhu, Int. J. Numer. Meth. Engng 24, 1987). A prediction only chooses the next
mesh. The error is then estimated on it as on any other, so a poor prediction costs time and never accuracy.
"""

from itertools import chain
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..cells.basis import degree_of
from ..cells.cells import Cells, Tiling, cells_of
from ..cells.locate import find
from ..cells.nodes import Nodes, cell_function, sum_by
from ..cells.search import kd_tree
from ..estimators.protocol import Refinement
from ..meshes.geometry import geometry_of
from ..parallel import anywhere, lp_norm, reduce, total
from ..refinement.protocol import CellSelector
from ..sources.base import Source
from ..sources.concentrated import concentrated_parts
from .limits import SMALLEST_CELL, refinable, too_many_unknowns
from .loop import Loop, State
from .marking import Doerfler

#: A step aims to divide the error of a solution by at most this, so that a far tolerance still gives a graded mesh.
#: A greater factor saves no more steps. `scripts/benchmark.py constants` counts them, and their unknowns.
REACH = 8
#: A step of stage one refines at most this many levels towards a point, in 1D, 2D and 3D. In 1D more would save
#: nothing, since a step costs so little.
MAX_LEVELS = (8, 20, 20)
#: It goes up to this many levels further than predicted. The error depends much on where in its cell a point lies, and
#: a level costs far less than another step would.
SPARE_LEVELS = 3
#: Each such level adds up to about this many cells.
CELLS_A_LEVEL = (1, 30, 800)
#: A run for goals that needs more than ``max_dofs`` ends once the unknowns that it may still add are fewer than this
#: fraction of those that it has. Another step would cost a whole solve, and hardly lower the error.
LEAST_ROOM = 0.1


def refine_towards_points(loop: Loop, state: State, tolerance: float, source: Source, rate: float) -> fd.MeshGeometry:
    """Refine for f_n: the marked cells, and those at point sources as often as their errors are expected to need.

    The error of a point falls like h^rate. Lines and surfaces get no prediction, since their last steps take most of
    the time and there is little to save.
    """
    indicators, p = state.estimate.indicators, state.estimate.p
    cells, marks = cells_of(state.mesh), loop.mark(state)
    points, near = _points_of(source, cells, marks)
    # Where every cell is marked, the refinement is meant to be uniform.
    if not (points.strengths * points.marked).any() or not anywhere(cells.comm, ~marks):
        return loop.refine(state.mesh, marks)
    # The error near the points is shared among them by their strengths and the sizes of their cells.
    errors = points.strengths / points.strengths.max() * (points.sizes / cells.extent) ** rate
    errors *= lp_norm(cells.comm, indicators * near, p) / np.linalg.norm(errors, p)
    others = lp_norm(cells.comm, indicators * ~near, p)
    aim = max(tolerance, others / REACH) / np.count_nonzero(errors) ** (1 / p)
    levels = np.log2((errors / aim).clip(min=1)) / rate * points.marked
    levels += levels.clip(max=SPARE_LEVELS)
    # New vertices reach a curved boundary only after all levels, and that move must not crush the cells beside it.
    levels = np.minimum(levels, np.where(points.at_curved_boundary, 2, MAX_LEVELS[cells.dim - 1])).round()
    growth = 1 + CELLS_A_LEVEL[cells.dim - 1] * levels.sum() / total(cells.comm, len(cells))
    if not levels.any() or loop.too_large(state, state.mesh, 2 * growth):
        return loop.refine(state.mesh, marks)
    smallest = np.maximum(points.sizes * 2 ** (0.5 - levels), SMALLEST_CELL * cells.rounding)
    return loop.refine(state.mesh, marks, _holding(points.positions[levels > 0], smallest[levels > 0], cells.rounding))


class _Points(NamedTuple):
    """The point masses of a source, with the size of each one's cell, and whether that cell is marked."""

    positions: np.ndarray
    strengths: np.ndarray
    sizes: np.ndarray
    marked: np.ndarray
    at_curved_boundary: np.ndarray


def _points_of(source: Source, cells: Cells, marks: np.ndarray) -> tuple[_Points, np.ndarray]:
    """Give all ranks a source's points, and flag the cells that are within two layers of them."""
    (nodes, rim), dim = _curved_rim(cells), cells.dim
    tables, near = [np.empty((0, dim + 4))], np.zeros(len(cells), dtype=bool)
    for weight, part in concentrated_parts(source):
        if part.codimension(cells.mesh) == dim:
            (owners, corners, strengths), cut = part.pieces(cells), part.cut(cells)
            on_rim = (corners[:, 0] * rim[owners]).sum(axis=1) > 0.75
            facts = abs(weight) * strengths / cut.sizes, cells.volumes[owners] ** (1 / dim), marks[owners], on_rim
            table = np.full((len(cut.missing), dim + 4), -np.inf)
            np.maximum.at(table, cut.items, np.column_stack([cells.positions(owners, corners)[:, 0], *facts]))
            tables.append(reduce(cells.comm, table, MPI.MAX)[cut.missing == 0])
            near[owners] = True
    for _ in range(2):
        near = (nodes.assemble(near.repeat(dim + 1)) > 0)[nodes.of_cells].any(axis=1)
    table = np.concatenate(tables)
    return _Points(table[:, :dim], *table[:, dim:].T), near


def _curved_rim(cells: Cells) -> tuple[Nodes, np.ndarray]:
    """Give the vertices as nodes, and flag those corners ``[cell, corner]`` that lie on a curved boundary."""
    nodes = Nodes(fd.FunctionSpace(cells.mesh, "CG", 1))
    rim = nodes.assemble(cells.exterior.sum(axis=1, keepdims=True) > cells.exterior) > 0
    return nodes, rim[nodes.of_cells] & (geometry_of(cells) is not None)


def _holding(points: np.ndarray, smallest: np.ndarray, rounding: float) -> CellSelector:
    """Make a function that flags the cells which still need refining towards some points.

    A cell is flagged if it contains a point, and its size, volume^(1/dim), is above that point's entry of ``smallest``.
    """
    tree = kd_tree(points)

    def select(corners: np.ndarray) -> np.ndarray:
        dim, flags = corners.shape[2], np.zeros(len(corners), dtype=bool)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) + 8 * rounding
        close = np.flatnonzero(tree.query(centres)[0] <= radii)
        some = Tiling(corners[close].reshape(-1, dim), np.arange(len(close) * (dim + 1)).reshape(-1, dim + 1))
        # Each of these cells is paired with the points in the ball around it.
        in_balls = tree.query_ball_point(centres[close], radii[close])
        cells, which = np.arange(len(close)).repeat(list(map(len, in_balls))), np.fromiter(chain(*in_balls), int)
        beyond = (-some.barycentric(cells, points[which, None])[:, 0] * some.heights(cells)).max(axis=1)
        flags[close[cells[(beyond <= 4 * rounding) & (some.volumes[cells] ** (1 / dim) > smallest[which])]]] = True
        return flags

    return select


def refine_for_solution(loop: Loop, state: State, tolerance: float) -> fd.MeshGeometry:
    """Refine for a PDE's solution: the marked cells and, with ``leaps``, as many more as its estimate calls for."""
    if not loop.leaps:
        return loop.refine(state.mesh, loop.mark(state))
    wanted = state.estimate.refinement
    return _for_a_norm(loop, state, tolerance) if wanted is None else _for_goals(loop, state, wanted)


def _for_goals(loop: Loop, state: State, wanted: Refinement) -> fd.MeshGeometry:
    """Refine the marked cells, and as far as the goals are predicted to need: see `estimators.goals.plan`."""
    mesh, cells = state.mesh, cells_of(state.mesh)
    levels = np.maximum(loop.mark(state), wanted.levels) * refinable(mesh)
    sizes = np.maximum(wanted.sizes, SMALLEST_CELL * cells.rounding)
    depths = np.zeros(len(sizes))
    if len(sizes):
        hits = find(cells, wanted.points, 4 * cells.rounding)
        below = np.log2(cells.volumes[hits.cells] ** (1 / cells.dim) / sizes[hits.points])
        np.maximum.at(depths, hits.points, below)
        depths = reduce(mesh.comm, depths, MPI.MAX)
        # New vertices reach a curved boundary only after all levels, and that move must not crush the cells beside it.
        at_rim = sum_by(hits.points, _curved_rim(cells)[1][hits.cells].sum(axis=1), len(sizes))
        sizes = sizes * 2 ** np.where(reduce(mesh.comm, at_rim) > 0, (depths - 2).clip(min=0), 0)
    points, first = np.unique(wanted.points[np.argsort(sizes)], axis=0, return_index=True)
    sizes, depths = (part[np.argsort(sizes)][first] for part in (sizes, depths))
    predicted = total(mesh.comm, 2 ** (cells.dim * levels)) + CELLS_A_LEVEL[cells.dim - 1] * depths.sum()
    if not loop.too_large(state, mesh, predicted / total(mesh.comm, len(cells))):
        refined = loop.refine(mesh, levels, _holding(points, sizes, cells.rounding) if len(points) else None)
        if not loop.too_large(state, refined):
            return refined
    return _within_max_dofs(loop, state, levels > 0)


def _within_max_dofs(loop: Loop, state: State, marks: np.ndarray) -> fd.MeshGeometry:
    """Refine the marked cells once, or as many of them as ``max_dofs`` has room for."""
    mesh = state.mesh
    present = state.unknowns_on(mesh)
    room = loop.max_dofs - present
    # If that mesh would pass max_dofs, only the cells with the largest indicators are refined, as many as still fit.
    while (added := state.unknowns_on(refined := loop.refine(mesh, marks)) - present) > room:
        if room < LEAST_ROOM * present:
            raise too_many_unknowns(loop.max_dofs)
        # To a power near zero, all indicators count alike, so this keeps a fraction of the number of cells.
        worst = Doerfler(0.9 * room / added)(cell_function(mesh, state.estimate.indicators * marks, "indicators"), 1e-9)
        if not anywhere(mesh.comm, marks & ~worst):
            raise too_many_unknowns(loop.max_dofs)
        marks &= worst
    return refined


def _for_a_norm(loop: Loop, state: State, tolerance: float) -> fd.MeshGeometry:
    """Refine the marked cells, and each cell as often as a smooth solution would need to meet the tolerance.

    With elements of order k, one level divides a cell's error by 2^k, and shares that among 2^dim children.
    """
    indicators, p = state.estimate.indicators, state.estimate.p
    mesh, marks, dim = state.mesh, loop.mark(state), cells_of(state.mesh).dim
    error, most = lp_norm(mesh.comm, indicators, p), 2 if dim == 3 else 3
    order = max(1, min(degree_of(part.ufl_element()) for space in state.spaces for part in space))
    shares, allowed = indicators / error, refinable(mesh)
    logs, count = np.log2(shares.clip(min=1e-300)), total(mesh.comm, len(marks))

    def levels_for(aim: float) -> np.ndarray:
        """Give the levels that multiply the error by ``aim``. The bisection is on log2 of the error of a new cell."""
        enough, too_high = -40.0, 0.0
        for _ in range(16):
            middle = (enough + too_high) / 2
            levels = np.ceil((logs - middle) / (order + dim / p)).clip(0, most)
            met = lp_norm(mesh.comm, shares * 2 ** (-order * levels), p) <= max(aim, 2 ** (1 - order * most))
            enough, too_high = (middle, too_high) if met else (enough, middle)
        return np.maximum(np.ceil((logs - enough) / (order + dim / p)).clip(0, most) * allowed, marks)

    def growth(levels: np.ndarray) -> float:
        return total(mesh.comm, 2 ** (dim * levels)) / count

    # Where the error sits in few cells, the solution is not smooth and the error falls more slowly than predicted. So
    # we aim lower if that adds few cells, which costs less than another solve.
    aim = max(tolerance / error, 1 / REACH)
    options = [levels_for(aim / spare) for spare in (4, 2, 1)]
    levels = next((found for found in options if growth(found) < 1.15), options[-1])
    return loop.refine(mesh, marks if loop.too_large(state, mesh, 2 * growth(levels)) else levels)
