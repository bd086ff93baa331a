"""Run Netgen's readers in a process of their own, since a damaged file can crash them or hang them."""

import faulthandler
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

_PATIENCE = 30.0  # seconds to parse a file, and as many again for each megabyte


def netgen_mesh(path: Path, mesh_size: float | None) -> Any:
    """Give the Netgen mesh of a .vol file or, with a mesh size, of a geometry."""
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        environment = {**os.environ, "PYTHONPATH": _search_path(), "TMPDIR": folder}
        command = [sys.executable, "-m", __name__, os.path.abspath(path), str(path), repr(mesh_size), str(answer)]
        process = subprocess.run(command, env=environment, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
        if not answer.exists():
            if b"ModuleNotFoundError" in process.stderr or b"ImportError" in process.stderr:
                raise ImportError(process.stderr.decode(errors="replace").strip().splitlines()[-1])
            raise ValueError(f"{path}: Netgen crashed or hung on this file, which is probably damaged.")

        # The child wrote this pickle; it does not come from the user's file.
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, str):
        raise ValueError(result)
    return result


def _search_path() -> str:
    """Let the child import what this process can."""
    return os.pathsep.join([*map(os.path.abspath, sys.path), str(Path(__file__).parents[3])])


def _answer(location: str, shown: str, mesh_size: str, answer: str) -> None:
    from .cad import mesh_shape, read_shape
    from .vol import read_vol

    path = Path(location)
    faulthandler.dump_traceback_later(_PATIENCE * (1 + path.stat().st_size / 1e6), exit=True)
    try:
        if mesh_size == "None":
            result = read_vol(path)
        else:
            shape = read_shape(path)
            faulthandler.cancel_dump_traceback_later()  # Meshing may rightly take long.
            result = mesh_shape(path, shape, float(mesh_size))
    except ValueError as error:
        result = str(error).replace(location, shown)
    Path(answer).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _answer(*sys.argv[1:])
