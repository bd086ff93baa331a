"""Read point, line and surface sources from files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from .access import MAX_MESH_BYTES, FilePath, checked_path
from .formats.gmsh import read_gmsh
from .formats.stl import read_stl
from .formats.vtk import read_vtk
from .grid import grid_pieces
from .tables.columns import Columns, parse_choice
from .tables.shapes import Pieces, table_points, table_segments, tree_segments
from .tables.table import read_table

if TYPE_CHECKING:
    from ..sources import LineSource, PointSource, SurfaceSource

_GRID_READERS = {".vtk": read_vtk, ".vtu": read_vtk, ".vtp": read_vtk, ".msh": read_gmsh, ".stl": read_stl}


def read_pieces(
    path: FilePath, dimension: int, columns: Columns = None, part: str | int | None = None, decimal: str | None = None
) -> Pieces:
    """Read points, segments or triangles and their weights as plain arrays, without loading Firedrake."""
    choice, suffix = parse_choice(columns), Path(path).suffix.lower()
    if suffix in _GRID_READERS:
        grid = _GRID_READERS[suffix](checked_path(path, MAX_MESH_BYTES))
        corners, weights = grid_pieces(grid, dimension, choice, part)
        return (corners if dimension else corners[:, 0]), weights
    if dimension == 2:
        raise ValueError(f"{path}: a surface is read from a file that ends in {', '.join(_GRID_READERS)}.")
    if suffix == ".swc" and dimension == 0:
        raise ValueError(f"{path}: an SWC file holds a tree, so read it as lines.")
    table = read_table(path, choice.names, part, decimal)
    shape = tree_segments if suffix == ".swc" else table_segments if dimension else table_points
    return shape(table, choice)


def read_points(
    path: FilePath, columns: Columns = None, *, part: str | int | None = None, decimal: str | None = None
) -> PointSource:
    """Read point sources from a table, or from the vertex cells of a VTK or Gmsh file.

    Parameters
    ----------
    path
        A text table, an ``.xlsx`` workbook, or a ``.vtk``, ``.vtu``, ``.vtp`` or ``.msh`` file.
    columns
        Needed where the usual names do not settle the roles ``x``, ``y``, ``z`` and ``weight``. Either a
        mapping from roles to the columns' names or numbers from 1, as in ``{"weight": "pumping"}``, or a
        name for each column in turn, as in ``["weight", "x", "y", "_"]``. A leading minus sign negates a
        column, and None leaves a role empty. Both forms may be a string: ``"weight=-pumping,z=none"``.
    part
        The sheet of a workbook, or the name or id of a Gmsh physical group.
    decimal
        The decimal mark, ``"."`` or ``","``, for a table whose numbers leave it open.

    Returns
    -------
    PointSource
        The points in the file's order, with weight 1 unless a column gives it.

    Raises
    ------
    ValueError
        If the file is missing, broken, ambiguous or too large. The message gives the place and the cause.
    """
    points, weights = read_pieces(path, 0, columns, part, decimal)
    from ..sources import PointSource

    return PointSource(points, weights)


def read_lines(
    path: FilePath, columns: Columns = None, *, part: str | int | None = None, decimal: str | None = None
) -> LineSource:
    """Read line sources from a table, an SWC tree, or the line cells of a VTK or Gmsh file.

    A table's row is a vertex of a polyline (``x``, ``y``, ``z``, grouped by ``id``), a segment (``x0``,
    ``y0``, ``z0``, ``x1``, ``y1``, ``z1``) or a vertical well (``x``, ``y``, ``z0``, ``z1``).

    Parameters
    ----------
    path
        A file as for `read_points`, a ``.bh`` borehole or an ``.swc`` tree.
    columns
        As for `read_points`, with the roles above. The ``weight`` is per unit length. A ``total`` in its
        place is spread evenly over each line.
    part, decimal
        As for `read_points`.

    Returns
    -------
    LineSource
        The segments. Where vertices carry the weights, a segment's density is the mean of its two.

    Raises
    ------
    ValueError
        As for `read_points`.
    """
    segments, density = read_pieces(path, 1, columns, part, decimal)
    from ..sources import LineSource

    return LineSource(segments, density)


def read_surface(path: FilePath, columns: Columns = None, *, part: str | int | None = None) -> SurfaceSource:
    """Read a surface source from the triangles of an STL, VTK or Gmsh file.

    Parameters
    ----------
    path
        An ``.stl``, ``.vtk``, ``.vtu``, ``.vtp`` or ``.msh`` file. VTK's polygons are split into triangles.
    columns
        The cell or point array that holds the weight per unit area, as in ``{"weight": "leakage"}``.
    part
        The name or id of a Gmsh physical group.

    Returns
    -------
    SurfaceSource
        The triangles, with density 1 unless an array gives it.

    Raises
    ------
    ValueError
        As for `read_points`.
    """
    triangles, density = read_pieces(path, 2, columns, part)
    from ..sources import SurfaceSource

    return SurfaceSource(triangles, density)
