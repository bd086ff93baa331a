"""Find the table in a file: its header, its rows of data, and the numbers in them."""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...diagnostics import warn
from ..access import MAX_TABLE_BYTES, FilePath, checked_path
from .numerals import as_text, is_number, is_plain, readings
from .rows import SPACES, WORKBOOKS, Row, text_rows, workbook_rows
from .vocabulary import COORDINATES, folded, is_unit, usual_roles

_PREAMBLE = 200
_TOTAL = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|somme|suma):?", re.IGNORECASE)


@dataclass
class Table:
    """Rows of equal width, under the names of the header if the file has one."""

    path: Path
    header: Row | None
    rows: list[Row]
    separator: str | None
    decimal: str | None

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells)

    @property
    def names(self) -> list[str]:
        """The header's names, or an empty list."""
        return [as_text(cell) for cell in self.header.cells] if self.header else []

    def place(self, row: int | None = None) -> str:
        """Name the file and the line of a row of data, or else of the header."""
        return _place(self.path, (self.header or self.rows[0]) if row is None else self.rows[row])

    def label(self, column: int) -> str:
        """Name a column for a message."""
        return f"column {self.names[column][:40]!r}" if self.header and self.names[column] else f"column {column + 1}"

    def texts(self, column: int) -> list[str]:
        """Give a column as text."""
        return [as_text(row.cells[column]) for row in self.rows]

    def has_numbers(self, column: int) -> bool:
        """Tell whether a column holds any number."""
        return any(is_number(row.cells[column]) for row in self.rows[:10_000])

    def numbers(self, column: int) -> np.ndarray:
        """Give a column as finite numbers, or say which cell is not one."""
        cells = [row.cells[column] for row in self.rows]
        if (self.decimal or self._marks("1.250")) == "." and all(map(is_plain, cells)):
            values = np.array(list(map(float, cells)))
            if np.isfinite(values).all():
                return values
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            found = readings(cell)
            if self.decimal:
                found = {mark: value for mark, value in found.items() if mark == self.decimal}
            elif len(found) == 2 and found["."] != found[","]:
                found = {mark: found[mark] for mark in self._marks(as_text(cell))}
            choices = set(found.values())
            if len(choices) != 1 or not math.isfinite(value := choices.pop()):
                raise ValueError(f"{self.place(index)}: {self.label(column)} {_fault(as_text(cell), found)}.")
            values[index] = value
        return values

    def _marks(self, cell: str) -> str:
        """Give the decimal marks that the rest of the file allows for a cell such as 1.250 or 1,250."""
        if self.separator == "," and "." in cell:
            return "." if self._proven != "," else ".,"
        if self._proven:
            return self._proven
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        usual = "," if self.separator == ";" else "."
        return usual if usual in cell else ".,"

    @cached_property
    def _proven(self) -> str:
        """The decimal marks of the cells that can be read in one way only."""
        found = (readings(cell) for row in self.rows[:10_000] for cell in row.cells)
        return "".join(sorted({mark for values in found if len(values) == 1 for mark in values}))


def _fault(cell: str, found: dict[str, float]) -> str:
    if not cell:
        return "is empty"
    if len(set(found.values())) > 1:
        return f"has {cell!r}, which is {found['.']:g} or {found[',']:g}. Set the decimal option to '.' or ','"
    return f"has {cell[:40]!r}, which is not a finite number"


def _place(path: Path, row: Row) -> str:
    return f"{path}, {'row' if path.suffix.lower() in WORKBOOKS else 'line'} {row.line}"


def read_table(
    path: FilePath, expected: Collection[str] = (), sheet: str | int | None = None, decimal: str | None = None
) -> Table:
    """Read a text table or a worksheet. The names in `expected` help to tell its header from a title."""
    path = checked_path(path, MAX_TABLE_BYTES)
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if path.suffix.lower() in WORKBOOKS:
        rows, separator = workbook_rows(path, sheet), None
    elif sheet is not None:
        raise ValueError(f"{path}: only workbooks and Gmsh files have parts to choose from.")
    else:
        rows, separator = text_rows(path)
    header, data = _named_header(path, rows, expected) or _first_data(rows)
    if header:
        header, data = _below_header(path, header, data)
    numbered = [row for row in data if re.fullmatch(r"#\d+", as_text(row.cells[0]))]
    if 0 < len(numbered) < len(data):
        # Where every row starts like #3, those are names. Here they are more likely rows that were set aside.
        warn(f"{_place(path, numbered[0])}: this row, and any other that starts with #, is left out.")
        lines = {row.line for row in numbered}
        data = [row for row in data if row.line not in lines]
    if not data:
        raise ValueError(f"{path}: the table has no rows of numbers.")
    return Table(path, *_rectangular(path, header, data, separator), separator, decimal)


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _named_header(path: Path, rows: list[Row], expected: Collection[str]) -> tuple[Row, list[Row]] | None:
    """Take for the header the row that names most coordinates."""
    wanted = {folded(name) for name in expected}
    best, most = None, 0
    for index, row in enumerate(rows[:_PREAMBLE]):
        names = [as_text(cell) for cell in row.cells]
        roles = zip(names, usual_roles(names), strict=True)
        known = sum(role in COORDINATES or folded(name) in wanted for name, role in roles)
        if known < max(most, 1) or known <= min(_count_numbers(row), 1):
            continue
        if row.comment:
            # Prose may mention x and y too. A header comes before all the data, and is as wide.
            first = next((other for other in rows if not other.comment), row)
            if first.line > row.line and len(first.cells) == len(row.cells) and _count_numbers(first):
                best, most = index, known
        elif known > most or (best is not None and not any(map(_count_numbers, rows[best + 1 : index]))):
            best, most = index, known
    if best is None:
        return None
    header = rows[best]
    for row in rows[:best]:
        if not row.comment and len(row.cells) == len(header.cells) and _count_numbers(row) >= max(most, 2):
            raise ValueError(f"{_place(path, row)}: there is data above the header, which is at {header.line}.")
    return header, [row for row in rows[best + 1 :] if not row.comment]


def _first_data(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Skip titles in a table that has no header, or one with unknown names."""
    rows = [row for row in rows if not row.comment]
    widths = Counter(len(row.cells) for row in rows[-_PREAMBLE:] if _count_numbers(row))
    if not widths:
        return None, []
    width = max(widths, key=lambda width: (widths[width], width))
    header = None
    for index, row in enumerate(rows):
        count = _count_numbers(row)
        if count > 1 or (count == 1 and (len(row.cells) == width or is_number(row.cells[0]))):
            return header, rows[index:]
        if len(row.cells) == width and sum(cell != "" for cell in row.cells) > width / 2:
            header = row
    return None, []


def _below_header(path: Path, header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Set aside a row of units, rules, repeats of the header and a last row of totals."""
    rows = [row for row in rows if row.cells != header.cells and not _is_rule(row)]
    if rows and not _count_numbers(rows[0]) and all(is_unit(as_text(cell)) for cell in rows[0].cells):
        units = rows.pop(0).cells
        if len(units) == len(header.cells):
            named = zip(header.cells, units, strict=True)
            header = header._replace(
                cells=[f"{a} [{as_text(b).strip('[]()')}]" if b not in ("", "-") else a for a, b in named]
            )
    if len(rows) > 1 and any(_TOTAL.fullmatch(as_text(cell)) for cell in rows[-1].cells):
        # A word that stands in other rows too is a label.
        if not any(_TOTAL.fullmatch(as_text(cell)) for cell in rows[-2].cells):
            warn(f"{_place(path, rows.pop())}: this row of totals is left out.")
    return header, rows


def _is_rule(row: Row) -> bool:
    return all(isinstance(cell, str) and not cell.strip("-=:+_") for cell in row.cells)


def _rectangular(
    path: Path, header: Row | None, rows: list[Row], separator: str | None
) -> tuple[Row | None, list[Row]]:
    """Give all rows one width. A short row is refused if a number could have slipped into another column."""
    model = header or rows[0]
    width = len(model.cells)
    while width > 1 and all(row.cells[width - 1 : width] in ([], [""]) for row in (model, *rows)):
        width -= 1
    needed = width
    while needed > 1 and not any(is_number(cell) for row in rows for cell in row.cells[needed - 1 : needed]):
        needed -= 1
    # Where every row is short of the header, nothing says which columns the cells belong to.
    needed = needed if any(len(row.cells) >= width for row in rows) else width
    for row in rows:
        if len(row.cells) < needed or any(cell != "" for cell in row.cells[width:]):
            advice = {SPACES: " Put quotes around names with spaces.", ",": " Is a comma part of a value?"}
            raise ValueError(
                f"{_place(path, row)}: the row has {len(row.cells)} cells, and "
                f"{'the header' if header else 'the first row'} has {width}."
                + (advice.get(separator or "", "") if len(row.cells) > width else "")
            )
        row.cells[len(row.cells) :] = [""] * (width - len(row.cells))
        del row.cells[width:]
    return (header._replace(cells=header.cells[:width]) if header else None), rows
