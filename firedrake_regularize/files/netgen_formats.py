"""Netgen meshes, and STEP and BREP geometries, which Netgen meshes."""

import gzip
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from netgen import meshing, occ

from .access import MAX_MESH_BYTES, MAX_MESH_CELLS, decode, reading, trimmed

_MILLIMETRES = {"$": 1e3, ".KILO.": 1e6, ".DECI.": 100.0, ".CENTI.": 10.0, ".MILLI.": 1.0, ".MICRO.": 1e-3}
_MILLIMETRES |= {"INCH": 25.4, "FOOT": 304.8, "METRE": 1e3, "METER": 1e3, "CENTIMETRE": 10.0}
# The sections of a .vol file that count their rows.
_COUNTED = re.compile(r"(surfaceelements|volumeelements|edgesegments)\w*|points")


def check_cell_count(what: object, measure: float, dimension: int, mesh_size: float) -> None:
    """Refuse a mesh size that would give too many cells, before any is made."""
    per_box = (1, 2, 6)[dimension - 1]
    smallest = (per_box * measure / MAX_MESH_CELLS) ** (1 / dimension)
    if mesh_size < smallest:
        raise ValueError(
            f"{what}: the mesh size {mesh_size:g} would give more than the limit of {MAX_MESH_CELLS:,} "
            f"cells. It must be over {smallest:.2g}, and a coarse mesh serves, since the run refines it."
        )


def read_vol(path: Path) -> meshing.Mesh:
    """Read a Netgen mesh, with the geometry if the file holds one."""
    with reading(path, "Netgen mesh"), gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        content = stream.read(MAX_MESH_BYTES + 1)
    if len(content) > MAX_MESH_BYTES:
        raise ValueError(f"{path}: unpacked, the mesh is over the limit of {MAX_MESH_BYTES // 10**6:,} MB.")
    text = decode(content)
    _check_vol(path, text)
    mesh = meshing.Mesh()
    with reading(path, "Netgen mesh"), _netgen_input(text, ".vol") as copy:
        mesh.Load(copy)
    return _checked(path, mesh)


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


def read_shape(path: Path) -> Any:
    """Read a STEP or BREP file, in its own unit of length."""
    text, step = decode(path.read_bytes()), path.suffix.lower() != ".brep"
    kind = "STEP file" if step else "BREP file"
    if not re.search(r"END-ISO-10303-21;" if step else r"\n[-+ie]\d+ \d+\s*(?:\n|$)", text):
        raise ValueError(f"{path}: this is not a {kind}, or it is cut short.")
    if step:
        _check_references(path, text)
    unit = _step_unit(path, text) if step else 1.0
    with reading(path, kind), _netgen_input(text, ".step" if step else ".brep") as copy:
        shape = occ.OCCGeometry(copy).shape
        if unit != 1:
            # OpenCascade converts to millimetres, but the user's sources are in the unit of the file.
            shape = shape.Scale(occ.Pnt(0, 0, 0), 1 / unit)
    return shape


def mesh_shape(path: Path, shape: Any, mesh_size: float) -> meshing.Mesh:
    """Mesh the solids of a shape, or else its faces in the plane z = 0."""
    dimension = 3 if len(shape.solids) else 2
    parts = list(shape.solids if dimension == 3 else shape.faces)
    if not parts or (dimension == 2 and not _in_the_plane(shape)):
        raise ValueError(f"{path}: the geometry has no solid, and is not made of faces in the plane z = 0.")
    check_cell_count(path, sum(abs(part.mass) for part in parts), dimension, mesh_size)
    with reading(path, "geometry for Netgen"):
        # Parts that only touch would be meshed apart, and nothing would flow between them.
        glued = occ.Glue(parts) if len(parts) > 1 else shape
        mesh = occ.OCCGeometry(glued, dim=dimension).GenerateMesh(maxh=mesh_size)
    return _checked(path, mesh)


def _check_references(path: Path, text: str) -> None:
    """Refuse a STEP file with missing records. OpenCascade would leave out the faces that need them."""
    records = re.sub(r"'[^']*'|/\*.*?\*/", "", text, flags=re.DOTALL)
    missing = set(re.findall(r"#\d+", records)) - set(re.findall(r"(#\d+)\s*=", records))
    if missing:
        raise ValueError(f"{path}: the record {min(missing)} is used but not defined.")


def _step_unit(path: Path, text: str) -> float:
    """Give a STEP file's unit of length in millimetres."""
    records = [record for record in "".join(text.upper().split()).split(";") if "LENGTH_UNIT()" in record]
    for pattern in (r"CONVERSION_BASED_UNIT\('(\w+)'", r"SI_UNIT\((\$|\.\w+\.),\.METRE\.\)"):
        found = {match[1] for record in records if (match := re.search(pattern, record))}
        if len(found) > 1 or found - set(_MILLIMETRES):
            raise ValueError(f"{path}: the unit of length is not clear ({sorted(found)}). Export it in metres.")
        if found:
            return _MILLIMETRES[found.pop()]
    return 1.0


def _in_the_plane(shape: Any) -> bool:
    low, high = shape.bounding_box
    return max(abs(low[2]), abs(high[2])) <= 1e-6 * max(1.0, high[0] - low[0], high[1] - low[1])


def _checked(path: Path, mesh: meshing.Mesh) -> meshing.Mesh:
    cells = (mesh.Elements1D, mesh.Elements2D, mesh.Elements3D)[mesh.dim - 1]()
    if len(cells) == 0:
        raise ValueError(f"{path}: there are no cells that fill a domain in {mesh.dim}D.")
    if np.any(np.count_nonzero(cells.NumPy()["nodes"], axis=1) != mesh.dim + 1):
        raise ValueError(f"{path}: only meshes of first-order lines, triangles or tetrahedra are supported.")
    return mesh


@contextmanager
def _netgen_input(text: str, suffix: str) -> Iterator[str]:
    """Give Netgen a copy in the encoding, and under the lower-case suffix, that it expects."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input" + suffix)
        copy.write_text(trimmed(text), encoding="utf-8")
        yield str(copy)
