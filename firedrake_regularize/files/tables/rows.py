"""Split a text file or a workbook into rows of cells, each with its line number."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..access import MAX_TABLE_ROWS, MAX_UNPACKED_BYTES, decode, listed, reading
from .numerals import Cell, is_number
from .vocabulary import COORDINATES, usual_roles

WORKBOOKS = (".xlsx", ".xlsm")
MAX_COLUMNS = 1000
SPACES = " "

# A first cell may start with # too: a well's number, or a spreadsheet's error or overflow.
_COMMENT = re.compile(r"\s*(?!#(?:\d+|#{2,}|N/A|[A-Z/0]+[!?])[,;\t])(?:#+|%+|!+|//+|```)")
_REMARK = re.compile(r"\s[#!]\s.*")
# Quotes hold a name together, and a unit in brackets belongs to the name before it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\[[^][]*\]|\([^()0-9][^()]*\)))?)')
_PADDING = " \t\0\u00a0\u200b\u3000"
_SAMPLE = 200


class Row(NamedTuple):
    """The cells of one line. A comment is kept because it may be the header."""

    line: int
    cells: list[Cell]
    comment: bool = False


def text_rows(path: Path) -> tuple[list[Row], str]:
    """Read the rows of a text file that are not empty, and tell which separator it uses."""
    text = decode(path.read_bytes())
    if re.search("[\x01-\x08]", text[:4096]):
        raise ValueError(f"{path}: this is not a text file. Save the table as .csv or .xlsx.")
    _check_length(path, text.count("\n"))
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=([^\w"])"?[,; ]*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    separator = declared[1] if declared else _separator(lines)
    return [row for row in _rows(path, lines, separator) if any(row.cells)], separator


def _check_length(path: Path, count: int) -> None:
    if count > MAX_TABLE_ROWS:
        raise ValueError(f"{path}: the table is longer than the limit of {MAX_TABLE_ROWS:,} lines.")


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        comment = _COMMENT.match(line)
        if comment:
            yield Row(number, _split(line[comment.end() :].replace('"', ""), separator), comment=True)
            continue
        try:
            if separator != SPACES and '"' in line:
                # A quoted cell may go on over the next lines, which then come off the same iterator.
                cells = _quoted(line, numbered, separator)
            else:
                cells = _split(_without_remark(line, separator), separator)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: a quotation mark is not matched ({error}).") from error
        if len(cells) > MAX_COLUMNS:
            raise ValueError(f"{path}, line {number}: the row is over the limit of {MAX_COLUMNS} columns.")
        yield Row(number, cells)


def _quoted(first: str, rest: Iterator[tuple[int, str]], separator: str) -> list[Cell]:
    def lines() -> Iterator[str]:
        yield first + "\n"
        for _, line in rest:
            if sum(map(is_number, _split(line, separator))) > 1 and '"' not in line:
                raise csv.Error("it would swallow the rows below")
            yield line + "\n"
        raise csv.Error("the file ends inside it")

    cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    return [cell.strip(_PADDING + "\n") for cell in cells]


def _without_remark(line: str, separator: str) -> str:
    """Drop a comment at the end of a line, unless it may be part of a name such as 'Well # 3'."""
    remark = _REMARK.search(line)
    if remark and '"' not in line and any(map(is_number, _split(line[: remark.start()], separator)[-1:])):
        return line[: remark.start()]
    return line


def _split(line: str, separator: str) -> list[Cell]:
    if separator == SPACES:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return [cell.strip(_PADDING) for cell in line.split(separator, MAX_COLUMNS)]


def _separator(lines: list[str]) -> str:
    """Find what sets the cells apart. `csv.Sniffer` is misled by titles and decimal commas."""
    last = (line[:2000] for line in reversed(lines) if re.search(r"\d", line) and not _COMMENT.match(line))
    # What is quoted counts as one cell, whatever it holds.
    sample = [
        re.sub(r'"((?:[^"]|"")*)"', lambda quoted: "0" if is_number(quoted[1]) else "a", _REMARK.sub("", line))
        for line in islice(last, _SAMPLE)
    ]

    def numbers(separator: str) -> int:
        split = (_split(line, separator) for line in sample)
        return sum(sum(map(is_number, cells)) for cells in split if len(cells) > 1)

    def widths(separator: str) -> int:
        return len({len(_split(line, separator)) for line in sample})

    def splits_a_header(separator: str) -> bool:
        split = (line[:2000].replace('"', "").split(separator) for line in lines[:20])
        return any(sum(role in COORDINATES for role in usual_roles(names)) > 1 for names in split)

    # Tabs that only line the columns up come in varying numbers.
    aligned = widths("\t") > 1 and widths(SPACES) == 1
    explicit = ";|" if aligned else ";|\t"
    for separator in explicit + ",":
        if numbers(separator) and splits_a_header(separator):
            return separator
    best, commas, spaces = max(explicit, key=numbers), numbers(","), numbers(SPACES)
    if 2 * numbers(best) > commas:
        return best
    if spaces > commas / 2 and not any(re.search(r"\D,|,\D", line) for line in sample):
        return SPACES  # Any comma is between digits, in numbers that spaces set apart.
    return "," if commas or (not spaces and any("," in line for line in lines[:_SAMPLE])) else SPACES


def workbook_rows(path: Path, sheet: str | int | None) -> list[Row]:
    """Read the rows of a worksheet that are not empty. A formula gives the value last saved for it."""
    import openpyxl

    with reading(path, "Excel workbook"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED_BYTES:
        raise ValueError(f"{path}: unpacked, the workbook is over the limit of {MAX_UNPACKED_BYTES // 10**6} MB.")
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles, which do not matter here.
        with reading(path, "Excel workbook"):
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(workbook):
            worksheet = _choose_sheet(path, workbook.worksheets, sheet)
            with reading(path, "Excel workbook"):
                rows = list(_sheet_rows(worksheet, MAX_TABLE_ROWS + 1))
    _check_length(path, rows[-1].line if rows else 0)
    # Empty columns to the left of the table are a margin, and trailing empty cells are not stored.
    margin = min((next(i for i, cell in enumerate(row.cells) if cell != "") for row in rows), default=0)
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=(row.cells + [""] * (width - len(row.cells)))[margin:]) for row in rows]


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.casefold() == str(wanted).casefold():
                return sheet
        raise ValueError(f"{path}: there is no sheet {wanted!r}. The sheets are {listed(titles)}.")
    with reading(path, "Excel workbook"):
        tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
        chosen = (tables or sheets)[0]
    if len(tables) > 1:
        found = listed([sheet.title for sheet in tables])
        raise ValueError(f"{path}: the sheets {found} all hold numbers. Choose one with the part option.")
    return chosen


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(cell) for row in _sheet_rows(sheet, _SAMPLE) for cell in row.cells)


def _sheet_rows(sheet: Any, most: int) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a smaller range than they fill.
    for number, values in enumerate(islice(sheet.iter_rows(values_only=True), most), start=1):
        cells = [_cell(value) for value in values[:MAX_COLUMNS]]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            comment = isinstance(cells[0], str) and cells[0].startswith("# ")
            yield Row(number, cells, comment)


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    return "" if value is None else str(value).strip(_PADDING + "\n")
