"""STEP and BREP geometries, which Netgen meshes."""

import re
from pathlib import Path
from typing import Any

from netgen import meshing, occ

from ..access import check_cell_count, decode, reading, temporary_copy, trimmed
from .vol import checked_mesh

_MILLIMETRES = {"$": 1e3, ".KILO.": 1e6, ".DECI.": 100.0, ".CENTI.": 10.0, ".MILLI.": 1.0, ".MICRO.": 1e-3}
_MILLIMETRES |= {"INCH": 25.4, "FOOT": 304.8, "METRE": 1e3, "METER": 1e3, "CENTIMETRE": 10.0}


def read_shape(path: Path) -> Any:
    """Read a STEP or BREP file, in its own unit of length."""
    text, step = decode(path.read_bytes()), path.suffix.lower() != ".brep"
    kind = "STEP file" if step else "BREP file"
    if not re.search(r"END-ISO-10303-21;" if step else r"\n[-+ie]\d+ \d+\s*(?:\n|$)", text):
        raise ValueError(f"{path}: this is not a {kind}, or it is cut short.")
    if step:
        _check_references(path, text)
    unit = _step_unit(path, text) if step else 1.0
    with reading(path, kind), temporary_copy(trimmed(text).encode(), ".step" if step else ".brep") as copy:
        shape = occ.OCCGeometry(str(copy)).shape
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
    return checked_mesh(path, mesh)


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
