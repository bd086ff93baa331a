"""Read point, line and surface sources from files.

The sources are imported last, so that a bad file is refused without the wait for Firedrake to load.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from .access import FilePath
from .simplices import SourceArrays, read_simplices
from .tables.choice import Columns

if TYPE_CHECKING:
    from ..sources import LineSource, PointSource, Source, SurfaceSource
    from ..sources.ring import RingSource


def read_points(
    path: FilePath, columns: Columns = None, *, part: str | int | None = None, decimal: str | None = None
) -> PointSource | RingSource:
    r"""Read point sources from a table, a GIS layer, or the vertex cells of a VTK, Gmsh or Exodus file.

    Parameters
    ----------
    path : str or os.PathLike
        A text table or an ``.xlsx`` workbook, with columns of coordinates or a column of well-known text (WKT);
        a ``.shp``, ``.zip``, ``.gpkg`` or ``.geojson`` file; or a ``.vtk``, ``.vtu``, ``.vtp``, ``.msh`` or
        ``.exo`` file.
    columns : str, list of str or dict, optional
        Which columns hold ``x``, ``y``, ``z`` and ``weight``. Usual names, such as ``easting`` and ``rate``, are
        found without it. Give a mapping from these roles to the columns' names or their numbers from 1, as in
        ``{"weight": "pumping"}``, or a name for each column in turn, as in ``["weight", "x", "y", "_"]``.
        A leading minus sign negates a column, and None says that no column has the role. Both forms may be
        written as a string: ``"weight=-pumping,z=none"``. The role ``radius`` is read only if you give it.
    part : str or int, optional
        The sheet of a workbook, the layer of a GIS file, or the name or id of a group of cells in a mesh file.
        It is needed only if the file has several that could be meant.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if the numbers leave it open, as ``1,250`` does.

    Returns
    -------
    PointSource or RingSource
        The points in the file's order, or rings if they have radii. The weight is 1 unless a column gives another.

    Raises
    ------
    ValueError
        If the file is missing, broken, ambiguous or too large. The message gives the place and the cause.
    ImportError
        If the file needs the ``gis`` extra, and that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import firedrake_regularize as fr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wells.csv")
    ...     _ = path.write_text("name,easting,northing,pumping\nA,300,400,25\nB,700,100,40\n")
    ...     wells = fr.read_points(path, columns="weight=-pumping")
    >>> wells.points.tolist(), wells.weights.tolist()
    ([[300.0, 400.0], [700.0, 100.0]], [-25.0, -40.0])
    """
    return cast("PointSource | RingSource", source_of(read_simplices(path, 0, columns, part, decimal), path))


def read_lines(
    path: FilePath, columns: Columns = None, *, part: str | int | None = None, decimal: str | None = None
) -> LineSource:
    r"""Read line sources from a table, a GIS layer, an SWC tree, or the line cells of a VTK, Gmsh or Exodus file.

    The columns of a table tell what each of its rows is:

    - ``x``, ``y``, ``z``: a vertex. The rows that have the same ``id`` make one polyline.
    - ``x0``, ``y0``, ``z0``, ``x1``, ...: a segment, or a whole polyline.
    - ``x``, ``y``, ``z0``, ``z1``: the vertical screen of a well, between two elevations.
    - ``md``, ``inclination``, ``azimuth``: a station of a well survey, with the wellhead in ``x``, ``y``, ``z``.

    Parameters
    ----------
    path : str or os.PathLike
        A file in any format that `read_points` takes, a MOOSE borehole (``.bh``), or a tree (``.swc``).
    columns : str, list of str or dict, optional
        Which columns have the roles above, written as for `read_points`. The role ``weight`` is the strength
        per unit length. The role ``total`` is the strength of a whole line, and is spread evenly along it. The
        role ``radius`` gives the lines walls. A tree has its own radii if it is the site of an `Exchange`, and as a
        source if you give ``"radius=radius"``.
    part : str or int, optional
        The sheet of a workbook, the layer of a GIS file, or the name or id of a group of cells in a mesh file.
        It is needed only if the file has several that could be meant.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if the numbers leave it open, as ``1,250`` does.

    Returns
    -------
    LineSource
        The segments. If the file gives weights at the vertices, a segment's density is the mean of its two.

    Raises
    ------
    ValueError
        If the file is missing, broken, ambiguous or too large. The message gives the place and the cause.
    ImportError
        If the file needs the ``gis`` extra, and that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import firedrake_regularize as fr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "screens.csv")
    ...     _ = path.write_text("x,y,screen_top,screen_bot,rate\n300,400,-10,-30,-500\n")
    ...     screens = fr.read_lines(path, columns="total=rate")
    >>> screens.segments.tolist(), screens.density.tolist()
    ([[[300.0, 400.0, -10.0], [300.0, 400.0, -30.0]]], [-25.0])
    """
    return cast("LineSource", source_of(read_simplices(path, 1, columns, part, decimal), path))


def read_surface(
    path: FilePath, columns: Columns = None, *, part: str | int | None = None, decimal: str | None = None
) -> SurfaceSource:
    r"""Read a surface source from triangles and polygons in 3D.

    A row of a table is either a whole polygon (``x0``, ``y0``, ``z0``, ``x1``, ...) or one of its corners
    (``x``, ``y``, ``z``). Corners that have the same ``id`` make one polygon, in the order of their rows.

    Parameters
    ----------
    path : str or os.PathLike
        A file in any format that `read_points` takes, or an ``.stl`` file.
    columns : str, list of str or dict, optional
        Which columns have the roles above, written as for `read_points`. The role ``weight`` is the strength
        per unit area. The role ``total`` is the strength of a whole polygon of a table or a GIS layer, and is
        spread evenly over it.
    part : str or int, optional
        The sheet of a workbook, the layer of a GIS file, or the name or id of a group of cells in a mesh file.
        It is needed only if the file has several that could be meant.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if the numbers leave it open, as ``1,250`` does.

    Returns
    -------
    SurfaceSource
        The polygons, split into triangles. Their density is 1 unless a column or an array gives another.

    Raises
    ------
    ValueError
        If the file is missing, broken, ambiguous or too large. The message gives the place and the cause.
    ImportError
        If the file needs the ``gis`` extra, and that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import firedrake_regularize as fr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fault.csv")
    ...     _ = path.write_text("id,x,y,z\nF,0,0,0\nF,4,0,0\nF,4,0,-2\nF,0,0,-2\n")
    ...     fault = fr.read_surface(path)
    >>> fault.triangles.shape, fault.density.tolist()
    ((2, 3, 3), [1.0, 1.0])
    """
    return cast("SurfaceSource", source_of(read_simplices(path, 2, columns, part, decimal), path))


def source_of(arrays: SourceArrays, origin: FilePath) -> Source:
    """Make the source of some arrays. ``origin`` is what gave them."""
    from ..sources import LineSource, PointSource, SurfaceSource
    from ..sources.ring import RingSource

    corners, weights, radii = arrays.corners, arrays.weights, arrays.radii
    source: Source
    if corners.ndim == 2:
        source = PointSource(corners, weights) if radii is None else RingSource(corners, radii, weights)
    elif corners.shape[1] == 2:
        source = line = LineSource(corners, weights, radius=radii)
        line.site_radii, line.spread_over = arrays.site_radii, arrays.spread_over
    else:
        source = SurfaceSource(corners, weights)
    source.coordinate_systems = ((origin, arrays.system),)
    return source
