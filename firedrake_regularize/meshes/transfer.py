"""Carrying Functions to another mesh of the same domain."""

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import MixedElement
from pyadjoint import stop_annotating

from ..cells.basis import basis_of
from ..cells.cells import Cells, cells_of
from ..cells.locate import find, guess_cells
from ..cells.nodes import Space, cell_values
from ..parallel import anywhere, total
from ..tape import record_refusal
from .geometry import CELLS_BEFORE_SNAPPING

#: Points that lie in other ranks' cells are sent in batches of about this many, which bounds the memory of a rank.
BATCH_SIZE = 2**15


def transfer(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Carry a Function to another mesh of the same domain. Collective.

    On a refinement of the Function's own mesh, the result is the same function, even if it is discontinuous. On any
    other mesh it is an interpolant, which need not keep the integral; ``result.onto(mesh)`` does that for f_n. Where
    the new mesh reaches beyond the old one, as at a curved boundary, the values come from the nearest old cell.
    The transfer is not recorded on pyadjoint's tape, so asking for a derivative through it raises an error.

    Parameters
    ----------
    function
        A scalar, vector, tensor or mixed Function, on a mesh of straight intervals, triangles or tetrahedra.
    mesh
        The new mesh, with cells of the same type. Under MPI the two may be distributed differently.

    Returns
    -------
    firedrake.Function
        A new Function on ``mesh``, with the element and the name of ``function``.

    Examples
    --------
    >>> import firedrake as fd
    >>> import firedrake_regularize as fr
    >>> coarse, fine = fd.UnitSquareMesh(2, 2), fd.UnitSquareMesh(4, 4)
    >>> steps = fd.Function(fd.FunctionSpace(coarse, "DG", 0), val=list(range(8)))
    >>> moved = fr.transfer(steps, fine)
    >>> print(moved.dat.data_ro.size, round(moved.dat.data_ro.mean(), 10))
    32 3.5
    """
    result = fd.Function(fd.FunctionSpace(mesh, element_of(function.function_space())), name=function.name())
    transfer_into(result, function)
    return result


def element_of(space: Space) -> ufl.AbstractFiniteElement:
    """Give a space's element in a form that is tied to no mesh."""
    return MixedElement([part.ufl_element() for part in space]) if len(space) > 1 else space.ufl_element()


def transfer_into(target: fd.Function, function: fd.Function, from_parent: bool = False) -> None:
    """Do as `transfer` does, into an existing Function.

    ``from_parent`` says that the target's mesh was refined from the function's. Cells that were then moved onto a
    curved boundary take the values from where they lay before.
    """
    with stop_annotating():
        _transfer_parts(target, function, from_parent)
    record_refusal(target, function, "a Function that is carried to another mesh is not on the tape.")


def _transfer_parts(target: fd.Function, function: fd.Function, from_parent: bool) -> None:
    """Transfer each field of a Function, by the method that suits its element."""
    for new, old in zip(target.subfunctions, function.subfunctions, strict=True):
        if old.ufl_element().family() == "Real":
            new.dat.data_wo[:] = old.dat.data_ro
        elif _is_nodal(old.function_space()):
            _transfer_nodal(new, old, from_parent)
        else:
            # Discontinuous Lagrange elements of a high enough degree hold any other element exactly.
            broken = fd.Function(_broken_space(new.function_space()))
            _transfer_nodal(broken, fd.Function(_broken_space(old.function_space())).interpolate(old), from_parent)
            try:
                new.interpolate(broken)
            except NotImplementedError:  # Firedrake cannot interpolate into this element.
                new.project(broken)


def _is_nodal(space: Space) -> bool:
    """Tell whether a space's coefficients are its values at points."""
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    families = ("Lagrange", "Discontinuous Lagrange")
    return scalar.family() in families and scalar.variant() in (None, "spectral", "equispaced", "gll", "gl")


def _broken_space(space: Space) -> Space:
    degree = space.ufl_element().embedded_superdegree
    if space.value_shape:
        return fd.TensorFunctionSpace(space.mesh(), "DG", degree, shape=space.value_shape)
    return fd.FunctionSpace(space.mesh(), "DG", degree)


def _transfer_nodal(new: fd.Function, old: fd.Function, from_parent: bool) -> None:
    """Evaluate the old Function at the nodes of the new one."""
    space = new.function_space()
    cells = cells_of(space.mesh())
    # Snapping to a curved boundary moves children out of their parents.
    unsnapped = CELLS_BEFORE_SNAPPING.get(space.mesh())
    nested = unsnapped if from_parent and unsnapped is not None else cells
    nodes = space.cell_node_map().values_with_halo
    corners = nested.points[space.mesh().coordinates.cell_node_map().values_with_halo]
    # Working with differences from the first corner loses no digits where coordinates are large, as on maps.
    points = corners[:, :1] + basis_of(space).nodes() @ (corners - corners[:, :1])
    data = new.dat.data_wo.reshape(-1, space.block_size)
    if space.finat_element.is_dg():
        # A node on a facet must take the value from its own side, so the cell's centre chooses the old cell.
        data[nodes[: len(cells)]] = evaluate(old, nested.corners().mean(axis=1), points[: len(cells)])
    else:
        places = np.empty((space.node_set.total_size, cells.dim))
        places[nodes] = points
        data[:] = evaluate(old, places[: len(data)], places[: len(data), None], stay_inside=True)[:, 0]


def evaluate(function: fd.Function, anchors: np.ndarray, points: np.ndarray, stay_inside: bool = False) -> np.ndarray:
    """Evaluate a Function at points that may lie in any rank's cells. Each rank passes its own. Collective.

    The points ``points[n, m]`` all use the polynomial of the one cell that is nearest to ``anchors[n]``. Beyond that
    cell it is extrapolated, unless ``stay_inside`` moves the points of an anchor outside the mesh onto the cell.
    The result is ``[n, m, component]``.
    """
    space = function.function_space()
    cells, basis = cells_of(space.mesh()), basis_of(space)
    coefficients = cell_values(function).reshape(len(cells), basis.size, space.block_size)
    values = np.empty((*points.shape[:2], space.block_size))
    distances = np.full(len(anchors), np.inf)

    def answer(anchors: np.ndarray, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found, holders, gaps = _nearest(cells, anchors, reach)
        where = cells.barycentric(holders, points[found])
        if stay_inside:
            where[gaps > 4 * cells.rounding] = cells.shape.clamp(where[gaps > 4 * cells.rounding])
        return found, gaps, basis.values(where) @ coefficients[holders]

    # Most anchors lie in this rank's own cells, and the other ranks need not hear of those.
    reach = 4 * cells.rounding
    found, gaps, own = answer(anchors, points, reach)
    values[found], distances[found] = own, gaps
    boxes = cells.comm.allgather((cells.points.min(axis=0, initial=np.inf), cells.points.max(axis=0, initial=-np.inf)))
    # The rest are sent to every rank whose bounding box is within reach, and the reach grows until all are found.
    while anywhere(cells.comm, lost := np.isinf(distances)):
        if reach > cells.extent:
            raise ValueError("A Function can only be carried to a mesh of the same domain.")
        # Every rank's box may hold the fine part of a graded mesh, so the points go in batches.
        batches = int(total(cells.comm, lost)) // BATCH_SIZE + 1
        for batch in np.array_split(np.flatnonzero(lost), batches):
            near = anchors[batch]
            asked = [batch[((near >= a - reach) & (near <= b + reach)).all(axis=1)] for a, b in boxes]
            if reach == 4 * cells.rounding:  # This rank has tried that reach already.
                asked[cells.comm.rank] = batch[:0]
            questions = cells.comm.alltoall([(anchors[rows], points[rows]) for rows in asked])
            answers = cells.comm.alltoall([answer(where, what, reach) for where, what in questions])
            for rows, (found, gaps, theirs) in zip(asked, answers, strict=True):
                better = gaps < distances[rows[found]]
                values[rows[found[better]]], distances[rows[found[better]]] = theirs[better], gaps[better]
        reach = max(8 * reach, 1e-5 * cells.extent)
    return values


def _nearest(cells: Cells, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the points that are within reach of an owned cell, with the nearest such cell and its distance."""
    holders, distances = guess_cells(cells, points), np.zeros(len(points))
    rest = np.flatnonzero(holders < 0)
    hits = find(cells, points[rest], reach)
    hits = hits.select(hits.distances <= hits.nearest(len(rest))[hits.points])
    hits = hits.select(np.unique(hits.points, return_index=True)[1])
    holders[rest[hits.points]], distances[rest[hits.points]] = hits.cells, hits.distances
    found = np.flatnonzero(holders >= 0)
    return found, holders[found], distances[found]


def transfer_source(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """Carry f_n to a refinement of its mesh. A P0 cell that was moved to a curved boundary keeps its integral."""
    result = fd.Function(fd.FunctionSpace(mesh, function.ufl_element()), name=function.name())
    transfer_into(result, function, from_parent=True)
    if result.ufl_element().degree() == 0 and (unsnapped := CELLS_BEFORE_SNAPPING.get(mesh)) is not None:
        result.dat.data.T[:] *= unsnapped.volumes / cells_of(mesh).volumes
    return result
