"""Pictures of results, in matplotlib. Under MPI every rank calls these, and rank 0 alone gets the picture."""

import re
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.tri import Triangulation

from .cells.basis import basis_of
from .cells.cells import Cells, cells_of
from .cells.nodes import cell_values
from .meshes.arrays import gather_rows
from .parallel import anywhere
from .results import Regularization, Solution
from .sources.loading.cutting import slice_tetrahedra

Plane = tuple[str, float]


def plot_function(
    item: Any, axes: Axes | None = None, *, plane: Plane | None = None, dots: bool = True, **style: Any
) -> Axes | None:
    """Draw the f_n of a regularization, the solution of a PDE, or any scalar Function.

    Parameters
    ----------
    item
        A result or a Function. The colours of f_n are logarithmic, so that its negative lobes show.
    axes
        Where to draw; by default, a new figure.
    plane
        In 3D, the slice to draw, such as ``("z", 0.5)``. By default it passes where f_n or the Function is largest.
    dots
        Whether to mark the cells of f_n that are too small to see. Turn it off to zoom in.
    style
        Passed to matplotlib's ``plot`` in 1D, and otherwise to ``tripcolor``.
    """
    function = getattr(item, "function", item)
    if not isinstance(function, fd.Function) or function.ufl_shape:
        raise ValueError("Only a scalar Function can be drawn; of a mixed one, pass one of its subfunctions.")
    cells, basis = cells_of(function.function_space().mesh()), basis_of(function.function_space())
    plane = plane or _plane_through_peak(item)
    owners, corners, names = _section(cells, plane)
    if basis.degree > 1:
        parts = _subdivision(corners.shape[1])
        owners, corners = (owners.repeat(len(parts)), (parts @ corners[:, None]).reshape(-1, *corners.shape[1:]))
    values = gather_rows(cells.comm, np.einsum("nka,na->nk", basis.values(corners), cell_values(function)[owners]))
    points = _gather_points(cells, owners, corners, names)
    tiny = gather_rows(cells.comm, cells.heights(owners).min(axis=1) < cells.extent / 400)
    if cells.comm.rank:
        return None
    is_source = hasattr(item, "residual")
    axes = _prepare(axes, "regularized source" if is_source else function.name().split("[")[0], names, plane)
    if cells.dim == 1:
        order = np.lexsort((points[..., 0].ravel(), points[..., 0].mean(axis=1).repeat(2)))
        axes.plot(points.ravel()[order], values.ravel()[order], **style)
        return axes
    ticks = None
    if is_source and values.any() and not {"norm", "vmin", "vmax"} & set(style):
        peak = np.abs(values).max()
        linear = 10 ** np.ceil(np.log10(peak / 1e3))
        style = {"cmap": "RdBu_r", "norm": SymLogNorm(linear, vmin=-peak, vmax=peak), **style}
        ticks = [0, *np.outer([-linear, linear], [1, 10, 100]).ravel()]
    triangles = np.arange(values.size).reshape(-1, 3)
    colours = values.ravel() if basis.degree else values[:, 0]
    style = {"shading": "gouraud" if basis.degree else "flat", "rasterized": True, **style}
    drawn = axes.tripcolor(Triangulation(points[..., 0].ravel(), points[..., 1].ravel(), triangles), colours, **style)
    if is_source and dots:
        # A well resolved source is narrower than a pixel. Dots stand for its strongest cells, on top.
        means = values.mean(axis=1)
        shown = np.flatnonzero(tiny & (np.abs(means) > 1e-3 * np.abs(means).max()))
        shown = shown[np.abs(means[shown]).argsort()]
        x, y = points[shown].mean(axis=1).T
        axes.scatter(x, y, s=9, c=means[shown], cmap=drawn.cmap, norm=drawn.norm, linewidths=0)
    width = 0.04 * min(1, 1.5 * np.ptp(points[..., 1]) / np.ptp(points[..., 0]))
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1 + width, 0, width, 1)), ticks=ticks)
    return axes


def plot_mesh(item: Any, axes: Axes | None = None, *, plane: Plane | None = None, **style: Any) -> Axes | None:
    """Draw a mesh or that of a result: the cells' sizes in 1D, and a slice in 3D. See `plot_function`."""
    cells = cells_of(item if isinstance(item, fd.MeshGeometry) else item.mesh)
    plane = plane or _plane_through_peak(item)
    owners, corners, names = _section(cells, plane)
    points, count = _gather_points(cells, owners, corners, names), cells.comm.allreduce(len(cells))
    real = _on_facets(corners, cells) if cells.dim == 3 else slice(None)
    if cells.comm.rank:
        return None
    axes = _prepare(axes, f"mesh of {count:,} cells", names, plane)
    if cells.dim == 1:
        sizes = np.ptp(points[..., 0], axis=1)
        axes.add_collection(LineCollection(list(np.dstack([points, sizes[:, None].repeat(2, axis=1)])), **style))
        axes.plot(points.mean(axis=1), sizes, ".", color=style.get("color"))
        axes.set(yscale="log", ylabel="cell size", ylim=(sizes.min() / 2, sizes.max() * 2))
    else:
        edges = points[:, [[0, 1], [1, 2], [2, 0]]][real]
        style = {"color": "0.15", "linewidth": 0.25, **style}
        axes.add_collection(LineCollection(list(edges.reshape(-1, 2, 2)), **style))
    axes.autoscale_view()
    return axes


def plot_history(result: Regularization | Solution, axes: Axes | None = None, **style: Any) -> Axes | None:
    """Draw the estimated error of each step against its unknowns. ``style`` is passed to ``loglog``."""
    if result.mesh.comm.rank:
        return None
    axes = axes or plt.subplots()[1]
    first = (result.regularization if isinstance(result, Solution) else result).history
    curves = [("source", first, "error", "o-")]
    if first[0].oscillation is not None and "label" not in style:
        curves.append(("source, $\\|r\\|^{q-1}$ alone", first, "estimate", ".:"))
    if isinstance(result, Solution):
        curves.append(("PDE", result.history, "error", "s-"))
    for label, steps, name, marks in curves:
        # An error of rounding size would squeeze all others into a line.
        errors = [error if (error := getattr(step, name)) > 1e-11 * first[0].error else np.nan for step in steps]
        if name == "error" and np.isnan(errors).all():
            label += ", exact to rounding"
        axes.plot([step.dofs for step in steps], errors, marks, **{"label": label, "markersize": 4, **style})
    drawn = any(np.isfinite(line.get_ydata()).any() for line in axes.lines)
    axes.set(xscale="log" if drawn else "linear", yscale="log" if drawn else "linear")
    axes.set(xlabel="unknowns", ylabel="estimated error", title="convergence")
    if drawn and (decades := np.ptp(np.log10(axes.get_xlim()))) < 2:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if decades > 0.8 else MaxNLocator(5, integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend()
    return axes


def plot_overview(result: Regularization | Solution, *, plane: Plane | None = None) -> Figure | None:
    """Draw f_n close up, the solution, the mesh and the history in one figure."""
    solved = isinstance(result, Solution)
    regularization = result.regularization if isinstance(result, Solution) else result
    scalars = [part for part in result.function.subfunctions if not part.ufl_shape] if solved else []
    figure, panels = None, [None] * 4
    if result.mesh.comm.rank == 0:
        figure, grid = plt.subplots(2, 2, figsize=(10, 8.4), layout="constrained")
        panels = list(grid.ravel())
    plane = plane or _plane_through_peak(result)
    window = _window(regularization.function, plane)
    source = plot_function(regularization, panels[0], plane=plane, dots=window is None)
    second = plot_function(scalars[0] if scalars else regularization.indicators, panels[1], plane=plane)
    if second is not None:  # Firedrake numbers the Functions that have no name.
        second.set_title(re.sub(r"^function_\d+", "solution", second.get_title()))
    plot_mesh(result, panels[2], plane=plane)
    plot_history(result, panels[3])
    if source is not None and window is not None:
        source.set(**dict(zip(("xlim", "ylim"), window, strict=False)), title=f"{source.get_title()}, close up")
        source.locator_params(nbins=4)
    return figure


def _strong_cells(function: fd.Function, fraction: float) -> np.ndarray:
    """Give all ranks the corners of the cells on which a function is within a fraction of its peak."""
    cells = cells_of(function.function_space().mesh())
    sizes = np.abs(cell_values(function)).max(axis=1)
    strong = sizes >= fraction * max(cells.comm.allgather(sizes.max(initial=0)))
    return np.concatenate(cells.comm.allgather(cells.corners()[strong]))


def _plane_through_peak(item: Any) -> Plane | None:
    """In 3D, choose the slice through the peak that is across the direction of the least spread."""
    function = getattr(getattr(item, "regularization", item), "function", item)
    cells = cells_of(function if isinstance(function, fd.MeshGeometry) else function.function_space().mesh())
    if cells.dim < 3:
        return None
    if not isinstance(function, fd.Function):
        return "z", float(cells.lower[2] + cells.upper[2]) / 2
    spread = np.ptp(_strong_cells(function, 0.1), axis=(0, 1))
    across = int((spread * [2, 1.5, 1]).argmin())
    return "xyz"[across], float(_strong_cells(function, 1)[0, :, across].mean())


def _window(function: fd.Function, plane: Plane | None) -> Sequence[tuple[float, float]] | None:
    """Find the square that holds f_n, if it is small beside the domain."""
    cells, corners = cells_of(function.function_space().mesh()), _strong_cells(function, 1e-3)
    shown = [axis for axis in range(cells.dim) if not plane or "xyz"[axis] != plane[0]]
    lower, upper = corners.min(axis=(0, 1))[shown], corners.max(axis=(0, 1))[shown]
    radius = 0.6 * (upper - lower).max()
    return [(x - radius, x + radius) for x in (lower + upper) / 2] if radius < cells.extent / 8 else None


def _section(cells: Cells, plane: Plane | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Give the segments or triangles to draw, as cells and barycentric corners, and the axes' names."""
    if cells.dim < 3 or plane is None:
        corners = np.broadcast_to(np.eye(cells.dim + 1), (len(cells), cells.dim + 1, cells.dim + 1))
        return np.arange(len(cells)), corners, "xy"[: cells.dim]
    if len(plane) != 2 or plane[0] not in ("x", "y", "z"):
        raise ValueError(f'plane must be an axis and a position, such as ("z", 0.5), not {plane!r}.')
    owners, corners = slice_tetrahedra(cells.corners()[..., "xyz".index(plane[0])] - plane[1], cells.exterior)
    if not anywhere(cells.comm, len(owners)):
        raise ValueError(f"The plane {plane[0]} = {plane[1]} misses the mesh.")
    return owners, corners, "xyz".replace(plane[0], "")


def _on_facets(corners: np.ndarray, cells: Cells) -> np.ndarray:
    """Flag the edges of a slice's triangles that are not diagonals inside a tetrahedron."""
    return gather_rows(cells.comm, (corners + np.roll(corners, -1, axis=1) < 1e-12).any(axis=2))


def _subdivision(corners: int) -> np.ndarray:
    """Divide a segment or a triangle, so that linear shading follows a curved function."""
    if corners == 2:
        return np.array([[[1 - t, t] for t in (k / 8, (k + 1) / 8)] for k in range(8)])
    (a, b, c), (ab, bc, ca) = np.eye(3), (np.eye(3) + np.roll(np.eye(3), -1, axis=0)) / 2
    return np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])


def _gather_points(cells: Cells, owners: np.ndarray, corners: np.ndarray, names: str) -> np.ndarray:
    return gather_rows(cells.comm, (corners @ cells.corners(owners))[..., ["xyz".index(name) for name in names]])


def _prepare(axes: Axes | None, title: str, names: str, plane: Plane | None) -> Axes:
    axes = axes or plt.subplots(layout="constrained")[1]
    axes.set(xlabel=names[0], title=f"{title}, {plane[0]} = {plane[1]:.4g}" if plane and len(names) > 1 else title)
    if len(names) == 2:
        axes.set(ylabel=names[1], aspect="equal")
        axes.margins(0)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes
