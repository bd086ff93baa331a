"""Time and memory of one large projection, in a process of its own: large.py CELLS_A_SIDE KIND PIECES Q."""

import ctypes
import gc
import json
import re
import sys
import time
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_regularize as fr


def memory(field: str) -> int:
    """Read the resident memory (VmRSS) or its peak (VmHWM) of this process, in bytes."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def reset_peak() -> int:
    """Begin to measure the peak of memory anew, and give the resident memory."""
    # Memory that making a mesh has freed would otherwise be reused unseen.
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def scattered(kind: str, count: int, length: float) -> fr.Source:
    """Make points, or segments of about a length, all over the unit square."""
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    if kind == "points":
        return fr.PointSource(points)
    return fr.LineSource(np.stack([points, (points + length * rng.normal(size=(count, 2))).clip(0, 1)], axis=1))


if __name__ == "__main__":
    n, kind, count, q = int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    fr.regularize(scattered(kind, 5, 0.1), fd.UnitSquareMesh(8, 8), q / (q - 1))
    mesh, source = fd.UnitSquareMesh(n, n), scattered(kind, count, 2 / n)
    mesh.coordinates.cell_node_map()
    before = reset_peak()
    mesh.comm.barrier()
    started = time.perf_counter()
    fr.regularize(source, mesh, q / (q - 1))
    if mesh.comm.rank == 0:
        print(json.dumps({"seconds": time.perf_counter() - started, "bytes": memory("VmHWM") - before}))
