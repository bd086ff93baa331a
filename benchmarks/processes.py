"""Running other programs: MPI jobs, and peers in environments of their own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any


def child(*command: Any, given: Any = None, **variables: str) -> str:
    """Run a process that does not take itself for part of this MPI job."""
    environment = {
        k: v for k, v in os.environ.items() if "ALLOW_RUN" in k or not k.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    return subprocess.check_output(
        list(map(str, command)), input=json.dumps(given), text=True, env=environment | variables
    )


def python_with(name: str, *requirements: str) -> Path:
    """Give a Python that has a peer installed, apart from Firedrake."""
    venv = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "firedrake-regularize" / name
    if not venv.exists():
        print(f"{name} is installed into {venv}, apart from Firedrake.", file=sys.stderr)
        child(sys.executable, "-m", "venv", venv)
    child(venv / "bin" / "python", "-m", "pip", "install", "--quiet", *requirements)
    return venv / "bin" / "python"


def ngsolve() -> Path:
    """Give the Python that has NGSolve."""
    return python_with("ngsolve", "ngsolve==6.2.2608", "numpy")
