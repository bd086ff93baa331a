"""What every reader does first: check the file, bound its size, and name it in errors."""

import codecs
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]

MAX_TABLE_BYTES = 100_000_000
MAX_TABLE_ROWS = 1_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_MESH_BYTES = 2_000_000_000
MAX_MESH_CELLS = 5_000_000

# Bytes that are not UTF-8 are read as Windows-1252.
_CODE_PAGE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}


def checked_path(path: FilePath, limit: int) -> Path:
    """Make sure that a path is a readable file, neither empty nor over `limit` bytes."""
    path = Path(path)
    try:
        if not path.is_file():
            raise ValueError(f"{path}: {'this is not a file' if path.exists() else 'there is no such file'}.")
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from error
    if size == 0:
        raise ValueError(f"{path}: the file is empty.")
    if size > limit:
        raise ValueError(f"{path}: the file has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB.")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into a ValueError that names the file."""
    try:
        yield
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{path}: this is not a readable {kind} ({cause}).") from error


def check_cell_count(what: object, measure: float, dimension: int, mesh_size: float) -> None:
    """Refuse a mesh size that would give too many cells, before any is made."""
    per_box = (1, 2, 6)[dimension - 1]
    smallest = (per_box * measure / MAX_MESH_CELLS) ** (1 / dimension)
    if mesh_size < smallest:
        raise ValueError(
            f"{what}: the mesh size {mesh_size:g} would give more than the limit of {MAX_MESH_CELLS:,} "
            f"cells. It must be over {smallest:.2g}, and a coarse mesh serves, since the run refines it."
        )


@contextmanager
def temporary_copy(content: bytes, suffix: str = "") -> Iterator[Path]:
    """Give another library the content in the encoding, and under the suffix, that it expects."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input" + suffix)
        path.write_bytes(content)
        yield path


def decode(data: bytes) -> str:
    """Decode text in any usual encoding, and end its lines with a line feed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif len(data) >= 4 and (data[0] == data[2] == 0 or data[1] == data[3] == 0):
        text = data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    else:
        # Digits and separators are the same in every code page, so a wrong guess can only garble a label.
        text = data.decode("utf-8", "surrogateescape").translate(_CODE_PAGE)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def trimmed(text: str) -> str:
    """Remove the spaces at the ends of lines, which an editor may leave and a strict parser trips on."""
    return "\n".join(line.rstrip() for line in text.split("\n"))


def listed(names: list[str], most: int = 12) -> str:
    """Quote names from a file for a message, with control characters escaped."""
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
