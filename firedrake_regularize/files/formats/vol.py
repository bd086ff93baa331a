"""Netgen meshes."""

import gzip
import re
from pathlib import Path

import numpy as np
from netgen import meshing

from ..access import MAX_MESH_BYTES, decode, reading, temporary_copy, trimmed

# The sections of a .vol file that count their rows.
_COUNTED = re.compile(r"(surfaceelements|volumeelements|edgesegments)\w*|points")


def read_vol(path: Path) -> meshing.Mesh:
    """Read a Netgen mesh, with the geometry if the file holds one."""
    with reading(path, "Netgen mesh"), gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        content = stream.read(MAX_MESH_BYTES + 1)
    if len(content) > MAX_MESH_BYTES:
        raise ValueError(f"{path}: unpacked, the mesh is over the limit of {MAX_MESH_BYTES // 10**6:,} MB.")
    text = decode(content)
    _check_vol(path, text)
    mesh = meshing.Mesh()
    with reading(path, "Netgen mesh"), temporary_copy(trimmed(text).encode(), ".vol") as copy:
        mesh.Load(str(copy))
    return checked_mesh(path, mesh)


def _check_vol(path: Path, text: str) -> None:
    """Check the counts and the vertex numbers, which Netgen follows without a check and crashes on."""
    body, end, _ = text.partition("\nendmesh")
    lines = [(n, words) for n, line in enumerate(body.split("\n"), 1) if (words := line.partition("#")[0].split())]
    if not end or not lines or lines[0][1] != ["mesh3d"]:
        raise ValueError(f"{path}: this is not a Netgen mesh, or it is cut short: it must run from mesh3d to endmesh.")
    points, highest = 0, (0, 0)
    for index, (number, (section, *_)) in enumerate(lines):
        if not _COUNTED.fullmatch(section):
            continue
        try:
            count = int(lines[index + 1][1][0])
            for row in range(count):
                number, words = lines[index + 2 + row]
                values = [float(word) for word in words]
                if section == "points":
                    _, _, _ = np.asarray_chkfinite(values)
                    continue
                start = {"s": 5, "v": 2, "e": 2 * (section != "edgesegmentsgi3")}[section[0]]
                size = 2 if section[0] == "e" else int(words[start - 1])
                corners = [int(words[start + corner]) for corner in range(size)]
                if min(corners) < 1:
                    raise ValueError
                highest = max(highest, (max(corners), number))
            points = count if section == "points" else points
        except (ValueError, IndexError):
            raise ValueError(f"{path}, line {number}: this is not a valid row of the section {section}.") from None
    if highest[0] > points:
        raise ValueError(f"{path}, line {highest[1]}: there is no point {highest[0]}; the file has {points}.")


def checked_mesh(path: Path, mesh: meshing.Mesh) -> meshing.Mesh:
    """Make sure that a Netgen mesh is one of straight simplices."""
    cells = (mesh.Elements1D, mesh.Elements2D, mesh.Elements3D)[mesh.dim - 1]()
    if len(cells) == 0:
        raise ValueError(f"{path}: there are no cells that fill a domain in {mesh.dim}D.")
    if np.any(np.count_nonzero(cells.NumPy()["nodes"], axis=1) != mesh.dim + 1):
        raise ValueError(f"{path}: only meshes of first-order lines, triangles or tetrahedra are supported.")
    return mesh
