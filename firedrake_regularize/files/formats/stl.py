"""STL files."""

import re
import struct
from pathlib import Path

import numpy as np

from ..access import decode, reading, temporary_copy
from ..grid import Grid, Simplices


def read_stl(path: Path) -> Grid:
    """Read a binary or text STL file. VTK would round the latter to single precision."""
    import meshio

    content = path.read_bytes()
    binary = len(content) >= 84 and len(content) == 84 + 50 * struct.unpack_from("<I", content, 80)[0]
    if not binary:
        text = re.sub(r"[^\S\n]+", " ", decode(content).lower())
        lines = [line for line in map(str.strip, text.split("\n")) if line]
        if not lines or not lines[0].startswith("solid") or not lines[-1].startswith("endsolid"):
            raise ValueError(f"{path}: this is not an STL file, or it is cut short.")
        # meshio skips the first line and, before that, looks for a binary header of 84 bytes.
        content = "\n".join(["solid".ljust(84), *lines[1:]]).encode()
    with reading(path, "STL file"), temporary_copy(content) as copy, np.errstate(over="ignore"):
        mesh = meshio.stl.read(copy)
    simplices = {2: Simplices(mesh.cells[0].data)} if len(mesh.points) else {}
    return Grid(path, np.asarray(mesh.points, dtype=float).reshape(-1, 3), {}, simplices)
