"""What saving and loading tell pyadjoint's tape: a result that went through a file still depends on its controls."""

import os
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from ..tape import TapedArray, record_refusal, refused_array, refused_number
from .storage import Saved

REASON = "a result that was saved and loaded is not on the tape. Use the result itself."

#: For each file that was written while pyadjoint annotated, a number on the tape that depends on its contents.
_SAVED: dict[Path, AdjFloat] = {}


def note_saved(
    path: str | os.PathLike[str], functions: dict[str, fd.Function], numbers: Sequence[float | np.ndarray]
) -> None:
    """Remember on which values of the tape a file depends."""
    inputs = [*functions.values(), *(number for number in numbers if isinstance(number, AdjFloat))]
    inputs += [origin for array in numbers if isinstance(array, TapedArray) for origin in array.origins]
    marker = refused_number(0.0, inputs, REASON)
    _SAVED.pop(Path(path).resolve(), None)
    if isinstance(marker, AdjFloat):
        _SAVED[Path(path).resolve()] = marker


def note_loaded(path: str | os.PathLike[str], saved: Saved) -> None:
    """Make the Functions and the numbers that were read from a file depend on whatever the file depends on."""
    if (marker := _SAVED.get(Path(path).resolve())) is None:
        return
    for function in saved.functions.values():
        record_refusal(function, marker, REASON)
    for name in sorted(saved.arrays.keys() - {"pairs"}):
        saved.arrays[name] = refused_array(saved.arrays[name], [marker], REASON)
    for record in saved.records.values():
        for name in sorted(record.keys() & {"estimate", "error"}):
            record[name] = refused_number(record[name], [marker], REASON)
