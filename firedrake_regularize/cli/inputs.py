"""Turn the source flags into plain arrays."""

import numpy as np

from ..files.sources import read_pieces
from ..files.tables.shapes import Pieces
from .arguments import SourceSpec

DIMENSIONS = {"point": 0, "points": 0, "line": 1, "lines": 1, "surface": 2}


def read_source(spec: SourceSpec) -> Pieces:
    """Give the points, segments or triangles of one source flag, and their weights."""
    options = dict(spec.options)
    factor = options.pop("weight", 1.0)
    if spec.from_file:
        corners, weights = read_pieces(spec.value, DIMENSIONS[spec.kind], **options)
        return corners, factor * weights
    points = np.array(spec.value, ndmin=2)
    corners = points if spec.kind == "point" else np.stack([points[:-1], points[1:]], axis=1)
    return corners, np.full(len(corners), factor)


def check_dimension(spec: SourceSpec, corners: np.ndarray, dimension: int) -> None:
    """Explain a source whose coordinates do not suit the mesh, in terms of the flag that gave it."""
    given = corners.shape[-1]
    if spec.kind == "surface" and dimension < 3:
        raise ValueError(f"{spec}: a surface needs a 3D mesh, and this one is {dimension}D.")
    if given < dimension:
        advice = f" Name the column for {'xyz'[given]} with --columns." if spec.from_file else ""
    elif corners[..., dimension:].any():
        ends = ("", "0", "1") if spec.kind == "lines" else ("",)
        roles = [f"{axis}{end}=none" for axis in "xyz"[dimension:given] for end in ends]
        advice = f" If a column was misread, set --columns; to ignore it, add --columns {','.join(roles)}."
        advice = advice if spec.from_file else ""
    else:
        return
    raise ValueError(f"{spec}: the source is {given}D, and the mesh is {dimension}D.{advice}")
