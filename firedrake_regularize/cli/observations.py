"""The places at which the command reports the solution, and the table of what it finds there."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.places import Places, distinct

_MONTHS = "january february march april may june july august september sept october november december".split()
# Letters that a spreadsheet reads as part of a date or a number, as in MAR1 or 1E5.
_READ_AS_DIGITS = re.compile("|".join([*_MONTHS, *(month[:3] for month in _MONTHS), r"(?<=\d)e(?=[-+\d])"]), re.I)


def named_points(places: Sequence[Places]) -> dict[str, np.ndarray]:
    """Give every point a distinct name. One without a name becomes "point 3", and a second "P1" becomes "P1 (2)"."""
    found: dict[str, np.ndarray] = {}
    for points, names, _ in places:
        for point, given in zip(points, names, strict=True):
            found[distinct(given.strip() or f"point {len(found) + 1}", found)] = point
    return found


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula, or turn into a date or a number.

    A name such as 12 needs no apostrophe, since it looks the same once the spreadsheet has made a number of it.
    """
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    formula = unicodedata.normalize("NFKC", name).lstrip().startswith(tuple("=+-@'"))
    number = re.search(r"\d", name) and re.fullmatch(r"[-+\d\s.,:/%()$]*", _READ_AS_DIGITS.sub("", name))
    changed = formula or name.casefold() in ("true", "false") or (number and not re.fullmatch(r"[1-9]\d{0,10}", name))
    return f"'{name}" if changed else name


def write_named_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write a table such as observations.csv, each of whose rows has a name."""
    with path.open("w", newline="", encoding="utf-8") as stream:
        # Quotes keep a name in one cell where the spreadsheet would split at semicolons too.
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        stream.write(",".join(rows[0]) + "\n")
        writer.writerows(row | {"name": as_text(row["name"])} for row in rows)
