"""The README's commands from start to exit, beside a Python that only imports Firedrake."""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .processes import child, empty_caches

EXAMPLE = Path(__file__).parents[1] / "docs" / "example"
COMMANDS = {
    "the well field": [
        *("--mesh", EXAMPLE / "aquifer.msh", "--points", EXAMPLE / "wells.csv", "--well-radius", 0.15),
        *("--diffusion", 250, "--dirichlet", "river=12", "--neumann", "hills=0.4"),
        *("--observations", EXAMPLE / "piezometers.csv", "--tol", 0.01),
    ],
    "the point in the disk": ["--domain", "disk", "--point", "0,0", "--tol", 0.02],
}
ROUNDS = 3


def processor_time(*arguments: Any, **variables: str) -> float:
    """Run Python, and give the seconds that it and the programs that it starts, such as compilers, have computed."""
    before = os.times()
    child(sys.executable, *arguments, **variables)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def start_to_exit() -> Iterator[tuple[str, ...]]:
    """Processor time of the README's commands, and its ratio to that of `import firedrake`. Medians of three rounds."""
    yield "command", "`import firedrake`", "warm", "ratio", "cold kernel cache", "ratio"
    for name, flags in COMMANDS.items():
        rounds = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as folder, empty_caches() as caches:
                command = "-m", "firedrake_regularize", *flags, "--out", folder, "--overwrite"
                cold = processor_time(*command, **caches)
                alone = processor_time("-c", "import firedrake", **caches)
                warm = processor_time(*command, **caches)
            rounds.append((alone, warm, warm / alone, cold, cold / alone))
        alone, warm, warm_ratio, cold, cold_ratio = map(statistics.median, zip(*rounds, strict=True))
        yield name, f"{alone:.1f} s", f"{warm:.1f} s", f"{warm_ratio:.2f}", f"{cold:.1f} s", f"{cold_ratio:.2f}"
