"""STL files. VTK would round text to single precision, and meshio takes binary with a spare byte for text."""

import re
from pathlib import Path

import numpy as np

from ..access import decode, line_at
from ..grid import Block, Grid

_HEADER = 84
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_FACET = re.compile(
    r"\s*facet\b[^\n]*?\s+outer\s+loop" + r"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + r"\s+endloop\s+endfacet"
)
_SOLID = re.compile(r"\s*(?:end ?)?solid[^\n]*|\s*color [^\n]*")


def read_stl(path: Path) -> Grid:
    """Read a binary or text STL file."""
    content = path.read_bytes()
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _TRIANGLE.itemsize
    # The header of a binary file may start with "solid" too.
    if len(content) != end and re.match(r"\s*solid[^\n]*\s+(facet|color|end ?solid)", decode(content[:4096]).lower()):
        corners = _text_corners(path, decode(content).lower().rstrip("\0 \t\n"))
    elif len(content) < end:
        raise ValueError(f"{path}: this is not an STL file, or it is cut short.")
    elif len(content) >= end + _TRIANGLE.itemsize and content[end:].strip(b"\0 \r\n\x1a"):
        raise ValueError(f"{path}: the file declares {count} triangles, and goes on after them.")
    else:
        corners = np.frombuffer(content, _TRIANGLE, count, _HEADER)["corners"].astype(float)
    numbers = np.arange(corners.size // 9)
    return Grid(path, corners.reshape(-1, 3), [Block("triangle", 3 * numbers[:, None] + np.arange(3), numbers)])


def _text_corners(path: Path, text: str) -> np.ndarray:
    if not re.match(r"\s*end ?solid", text.rpartition("\n")[2]):
        raise ValueError(f"{path}: the file does not end with endsolid, so it may be cut short.")
    corners: list[float] = []
    position = 0
    while position < len(text):
        found = _FACET.match(text, position) or _SOLID.match(text, position)
        try:
            if found is None:
                raise ValueError
            corners += map(float, found.groups())
        except ValueError:
            line = line_at(text, len(text) - len(text[position:].lstrip()))
            raise ValueError(
                f"{path}, line {line}: this is not a facet of three vertices with three numbers."
            ) from None
        position = found.end()
    return np.array(corners)
