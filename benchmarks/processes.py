"""Running other programs: MPI jobs, and the packages that we compare with, each in an environment of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

#: With these variables, a package that we compare with computes on one thread, as this one does.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "BERT_NUM_THREADS"), "1")


def child(*command: Any, given: Any = None, **variables: str) -> str:
    """Run a program with ``given`` as JSON on its standard input, and return its standard output.

    Its messages are shown only if it fails, because those of pip, for one, name folders of this machine.
    """
    # With these variables the program would take itself for a rank of this process's MPI job.
    environment = {
        k: v for k, v in os.environ.items() if "ALLOW_RUN" in k or not k.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    words = list(map(str, command))
    run = subprocess.run(words, input=json.dumps(given), text=True, env=environment | variables, capture_output=True)
    if run.returncode:
        raise RuntimeError(f"{' '.join(words)} ended with status {run.returncode}:\n{run.stdout}{run.stderr}")
    return run.stdout


@contextmanager
def empty_caches() -> Iterator[dict[str, str]]:
    """Give the environment variables with which a child process finds no compiled kernels."""
    with tempfile.TemporaryDirectory() as folder:
        names = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
        yield {name: f"{folder}/{name}" for name in names}


def python_with(name: str, *requirements: str) -> Path:
    """Install another package in a virtual environment in the user's cache, and return that environment's Python."""
    venv = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "firedrake-regularize" / name
    if not venv.exists():
        child(sys.executable, "-m", "venv", venv)
    child(venv / "bin" / "python", "-m", "pip", "install", "--quiet", *requirements)
    return venv / "bin" / "python"


def fastest_within(
    tolerance: float, error_of: Callable[[list[float]], float], python: Path, script: Path, job: dict, settings: list
) -> dict[str, Any]:
    """Run another package's script three times with each setting, on one thread, and give its best run.

    That is the fastest run within the tolerance or, if there is none, the most accurate. The script prints a list of
    runs, each with its "setting", "values" and "seconds". The run that is given has its "error" too.
    """
    output = child(python, script, given=job | {"settings": 3 * settings}, **ONE_THREAD)
    runs = [run | {"error": error_of(run["values"])} for run in json.loads(output.splitlines()[-1])]
    return min(runs, key=lambda run: (max(run["error"], tolerance), run["seconds"]))


def ngsolve() -> Path:
    """Give the Python that has NGSolve."""
    return python_with("ngsolve", "ngsolve==6.2.2608", "numpy")
