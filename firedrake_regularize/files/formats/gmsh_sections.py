"""The sections of a Gmsh file, as streams of numbers that are read alike from text and from binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ..access import decode

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


@dataclass(frozen=True)
class Format:
    """What a file's first section declares. `types` gives the binary type of ints, sizes and doubles."""

    version: float
    types: dict[str, np.dtype] | None


class Section:
    """What stands between $Name and $EndName. Lines of text come first, if any, and then the numbers."""

    def __init__(self, path: Path, form: Format, name: str, content: bytes, start: int, end: int) -> None:
        self.path, self.form, self.name = path, form, name
        self._content, self._start, self._end = content, start, end
        self.position = 0  # in numbers for text, and in bytes for binary

    def fault(self, cause: str, position: int | None = None) -> ValueError:
        """Make the error for the number at a position, by default the next."""
        if self.form.types:
            return ValueError(f"{self.path}, section ${self.name}: {cause}.")
        words = re.compile(rb"\S+").finditer(self._content, self._start, self._end)
        word = next(islice(words, self.position if position is None else position, None), None)
        line = self._content.count(b"\n", 0, word.start() if word else self._end) + 1
        return ValueError(f"{self.path}, line {line}: {cause}.")

    def line(self) -> str:
        """Take a line of text that is not empty."""
        found = re.compile(rb"\s*(\S[^\n]*)\n").match(self._content, self._start, self._end)
        if found is None:
            raise self.fault(f"the ${self.name} section is shorter than it declares")
        self._start = found.end()
        return decode(found[1]).strip()

    def count(self) -> int:
        """Take a line of text that holds a count."""
        start, text = self._start, self.line()
        if not text.isdecimal():
            self._start = start
            raise self.fault(f"this is not a readable Gmsh file, since {text[:40]!r} is not a count")
        return int(text)

    @cached_property
    def numbers(self) -> np.ndarray:
        """All the numbers of a section of text."""
        parts, start = [np.zeros(0)], self._start
        while start < self._end:
            # A list of all the words at once would take ten times the memory of the file.
            end = self._content.find(b"\n", min(start + 10**7, self._end - 1)) + 1
            words = self._content[start:end].split()
            try:
                parts.append(np.array(words, dtype=float))
            except ValueError:
                index = next(index for index, word in enumerate(words) if not _is_number(word))
                cause = f"this is not a readable Gmsh file, since {decode(words[index][:40])!r} is not a number"
                raise self.fault(cause, sum(map(len, parts)) + index) from None
            start = end
        return np.concatenate(parts)

    def rows(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """Take rows of fields, each so many ints (i), sizes (s) or doubles (d). Give each field as an array."""
        types, start = self.form.types, self.position
        widths = [width * (types[kind].itemsize if types else 1) for kind, width in fields]
        if count < 0 or min(widths) < 0 or count * sum(widths) > self.left:
            raise self.fault(f"the ${self.name} section is shorter than it declares")
        self.position += count * sum(widths)
        if types:
            taken = np.frombuffer(self._content, np.uint8, self.position - start, self._start + start)
        else:
            taken = self.numbers[start : self.position]
        found = []
        parts = np.split(taken.reshape(count, sum(widths)), np.cumsum(widths)[:-1], axis=1)
        for (kind, _), part in zip(fields, parts, strict=True):
            if types:
                part = np.ascontiguousarray(part).view(types[kind])
            elif kind != "d":
                for row in np.flatnonzero(((part != np.round(part)) | (np.abs(part) > 2**53)).any(axis=1))[:1]:
                    raise self.fault("a whole number is expected here", start + row * sum(widths))
            found.append(part.astype(float if kind == "d" else np.int64))
        return found

    def take(self, kind: str, count: int = 1) -> list[int]:
        """Take a few numbers of one kind."""
        return self.rows(1, (kind, count))[0][0].tolist()

    @property
    def left(self) -> int:
        """How far the position is from the end."""
        return (self._end - self._start if self.form.types else len(self.numbers)) - self.position

    def finish(self) -> None:
        """Make sure that nothing is left over."""
        if self._content[self._start + self.position : self._end].strip() if self.form.types else self.left:
            raise self.fault(f"the ${self.name} section is longer than it declares")


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def sections(path: Path) -> Iterator[Section]:
    """Go through the sections of a file of version 2 or 4."""
    content = path.read_bytes()
    header = re.search(r"\$MeshFormat\s+([24](?:\.\d)?)\s+([01])\s+(\d+)", decode(content[:4096]))
    if header is None:
        raise ValueError(f"{path}: this is not a Gmsh mesh of version 2 or 4; such a file starts with $MeshFormat.")
    types = None
    if header[2] == "1":
        order = ">" if b"\n\0\0\0\1" in content[: header.end() + 8] else "<"
        size = "u4" if header[3] == "4" else "u8"
        types = {kind: np.dtype(order + code) for kind, code in (("i", "i4"), ("s", size), ("d", "f8"))}
    else:
        content = (decode(content) + "\n").encode()
    form, position = Format(float(header[1]), types), 0
    while start := _START.search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"{path}: the ${name} section is cut short, with no $End{name}.")
        yield Section(path, form, name, content, start.end(), end)
        position = end + 1
