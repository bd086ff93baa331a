"""Run Netgen in a process of its own, since a damaged file can crash it or hang it."""

import faulthandler
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...diagnostics import RegularizationWarning, warn

T = TypeVar("T")

_PATIENCE = 30.0  # seconds to parse a file, and as many again for each megabyte


def in_netgen_process(path: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Call ``function(path, *arguments)`` in a child, and pass on its result, its warnings or its ValueError."""
    location = path.absolute()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "question").write_bytes(pickle.dumps((function, location, arguments)))
        environment = {**os.environ, "PYTHONPATH": _search_path(), "TMPDIR": folder}
        command = [sys.executable, "-m", __name__]
        process = subprocess.run(command, env=environment, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
        if not Path(folder, "answer").exists():
            if b"ModuleNotFoundError" in process.stderr or b"ImportError" in process.stderr:
                raise ImportError(process.stderr.decode(errors="replace").strip().splitlines()[-1])
            raise ValueError(f"{path}: Netgen crashed or hung on this file, which is probably damaged.")
        # The child wrote this pickle; it does not come from the user's file.
        result, complaints = pickle.loads(Path(folder, "answer").read_bytes())
    if isinstance(result, ValueError):
        raise ValueError(str(result).replace(str(location), str(path)))
    for complaint in complaints:
        warn(complaint.replace(str(location), str(path)))
    return result


def take_time() -> None:
    """Lift the child's limit on time, since meshing may rightly take long."""
    faulthandler.cancel_dump_traceback_later()


def _search_path() -> str:
    """Let the child import what this process can."""
    return os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])])


def _answer() -> None:
    function, path, arguments = pickle.loads(Path("question").read_bytes())
    faulthandler.dump_traceback_later(_PATIENCE * (1 + path.stat().st_size / 1e6), exit=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function(path, *arguments)
        except ValueError as error:
            result = ValueError(str(error))
    complaints = [str(found.message) for found in caught if found.category is RegularizationWarning]
    Path("answer").write_bytes(pickle.dumps((result, complaints)))


if __name__ == "__main__":
    _answer()
