"""Coordinate systems. Nothing is converted between them, but degrees and mixtures must not pass unnoticed."""

import re
import tempfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from ..diagnostics import warn
from .access import reading

_PROJECT = "Project it to a system in metres or feet first, such as its UTM zone"


@dataclass(frozen=True)
class System:
    """A horizontal coordinate system. Two are equal if their datums, projections and numbers are."""

    name: str = field(compare=False)
    in_degrees: bool
    essence: frozenset[str]

    def __str__(self) -> str:
        return self.name


def coordinate_system(path: Path, definition: str | None) -> System | None:
    """Make sense of an EPSG code or of WKT. Give None for a system that is local or undefined."""
    if not definition or re.match(r'LOCAL_CS|ENGCRS|\w+\["(GCS_)?(Undefined|Unknown engineering)', definition):
        return None
    with reading(path, "coordinate system"):
        text = re.split(r",VERT_?CS", _esri_text(definition))[0]
    name = re.search(r'"([^"]*)"', text)
    if name is None:
        return None
    essence = set(re.findall(r'(?:DATUM|PROJECTION)\["[^"]*"', text))
    for key, label, value in re.findall(r'(PARAMETER|UNIT)\["([^"]*)",([-+.\deE]+)', text):
        essence.add(f"{label if key == 'PARAMETER' else key} {float(value):.9g}")
    code = f" ({definition})" if re.fullmatch(r"\w+:\d+", definition) else ""
    return System(name[1].replace("_", " ") + code, text.startswith("GEOGCS"), frozenset(map(str.casefold, essence)))


@cache
def _esri_text(definition: str) -> str:
    """Have GDAL spell a system out in one dialect. pyogrio offers that only by writing a shapefile."""
    from .extra import pyogrio

    with tempfile.TemporaryDirectory() as folder:
        path, nothing = Path(folder, "empty.shp"), np.zeros(0, dtype=object)
        pyogrio.raw.write(str(path), nothing, [], [], geometry_type="Point", crs=definition)
        return path.with_suffix(".prj").read_text(errors="replace") if path.with_suffix(".prj").exists() else ""


def check_lengths(place: str, system: System | None, points: np.ndarray, degrees_by_default: bool) -> None:
    """Refuse coordinates that are declared as degrees, and point out undeclared ones that look like them."""
    if system is not None:
        if system.in_degrees:
            raise ValueError(
                f"{place}: the coordinates are degrees of longitude and latitude, in {system}. {_PROJECT}."
            )
        return
    points = points[:, :2]
    farthest = np.abs(points).max(axis=0)
    # There is only sea within four degrees of the origin, and that is where the unit square lies.
    possible = 4 < farthest.max() and farthest[0] <= 180 and farthest[1] <= 90
    clustered = np.ptp(points, axis=0).max() < 0.05 * farthest.max() and (points != points.round(3)).any()
    if possible and (degrees_by_default or clustered):
        warn(
            f"{place}: the coordinates may be degrees of longitude and latitude, and they are read as lengths. "
            f"{_PROJECT}, if they are."
        )
