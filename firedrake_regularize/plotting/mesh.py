"""The picture of a mesh."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..cells.cells import cells_of
from ..parallel import on_root
from ..results import Responses
from .fields import prepare_axes
from .sections import Item, Plane, function_of, gather_points, on_facets, plane_through_peak, section, without_repeats


def plot_mesh(
    item: Item | Responses | fd.MeshGeometry, axes: Axes | None = None, *, plane: Plane | None = None, **style: Any
) -> Axes | None:
    """Draw a mesh: its cells in 2D, a slice in 3D, and in 1D the size of each cell against its position.

    Parameters
    ----------
    item
        A mesh of straight simplices, or a result or a Function on one.
    axes
        The matplotlib axes to draw on. By default a new figure is made.
    plane
        In 3D, the slice to draw, such as ``("z", 0.5)``. By default it passes where f_n or the Function is largest,
        or through the middle of a bare mesh or that of `Responses`.
    **style
        Keywords for matplotlib's ``LineCollection``, such as ``color`` and ``linewidth``.

    Returns
    -------
    matplotlib.axes.Axes or None
        The axes that were drawn on. Under MPI every rank must make the call, and all but rank 0 get None.

    Examples
    --------
    >>> import firedrake as fd
    >>> import matplotlib.pyplot as plt
    >>> import firedrake_regularize as fr
    >>> axes = fr.plot_mesh(fd.UnitCubeMesh(2, 2, 2), plane=("y", 0.3))
    >>> axes.get_title()
    'mesh of 48 cells, y = 0.3'
    >>> plt.close(axes.figure)
    """
    item = item.mesh if isinstance(item, Responses) else item
    cells = cells_of(item if isinstance(item, fd.MeshGeometry) else function_of(item).function_space()[0].mesh())
    plane = plane or plane_through_peak(item)
    owners, corners, names = section(cells, plane)
    points, count = gather_points(cells, owners, corners, names), cells.comm.allreduce(len(cells))
    real = on_facets(corners, cells) if cells.dim == 3 else slice(None)

    def draw() -> Axes:
        panel = prepare_axes(axes, f"mesh of {count:,} cells", names, plane, points)
        if cells.dim == 1:
            sizes = np.ptp(points[..., 0], axis=1)
            panel.add_collection(LineCollection(list(np.dstack([points, sizes[:, None].repeat(2, axis=1)])), **style))
            panel.plot(points.mean(axis=1), sizes, ".", color=style.get("color"))
            panel.set(yscale="log", ylabel="cell size", ylim=(sizes.min() / 2, sizes.max() * 2))
        else:
            edges = points[:, [[0, 1], [1, 2], [2, 0]]][real].reshape(-1, 2, 2)
            lines: dict[str, Any] = {"color": "0.15", "linewidth": 0.25, **style}
            panel.add_collection(LineCollection(list(without_repeats(edges) if cells.dim == 3 else edges), **lines))
        panel.autoscale_view()
        return panel

    return on_root(cells.comm, draw)
