"""Time and memory of large solves of `EllipticProblem`. Each size has a process of its own: solvers.py CELLS_A_SIDE."""

import ctypes
import gc
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_regularize as fr
from benchmarks.large import memory
from benchmarks.processes import child

#: The last problem is solved on the graded mesh.
PROBLEMS = {
    "a matrix coefficient": fr.EllipticProblem(diffusion=[[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.3]]),
    "a reaction": fr.EllipticProblem(reaction=100.0),
    "advection": fr.EllipticProblem(advection=(40, 20, 10)),
    "pure Neumann conditions": fr.EllipticProblem(dirichlet={}),
    "advection and a reaction, graded": fr.EllipticProblem(advection=(10, 5, 2), reaction=1.0),
}
SIDES = 29, 63


def solve(problem: fr.EllipticProblem, mesh: fd.MeshGeometry) -> dict[str, float]:
    """Measure one solve for a source and a sink, with stating and assembling the problem."""
    wells = fr.PointSource([(0.5, 0.5, 0.501), (0.2, 0.3, 0.4)], [1, -1])
    f = fr.regularize(wells, mesh, positive=True).function
    # Memory that earlier work has freed would otherwise be reused unseen.
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, started = memory("VmRSS"), time.process_time()
    solver = problem.solver(mesh, f)
    solver.solve()
    seconds, multigrid = time.process_time() - started, solver.snes.ksp.pc.getPythonContext()
    iterations = np.nan if multigrid.direct else multigrid.iterations
    return {"seconds": seconds, "bytes": memory("VmHWM") - before, "iterations": iterations}


def on_cube(side: int) -> list[dict[str, float]]:
    """Solve each problem with quadratic elements."""
    mesh, (*uniform, graded) = fd.UnitCubeMesh(side, side, side), PROBLEMS.values()
    fd.FunctionSpace(mesh, "CG", 2).cell_node_map()
    runs = [solve(problem, mesh) for problem in uniform]
    # The cells at the centre become smaller than those at the boundary by about the square of `side`.
    offsets = 2 * mesh.coordinates.dat.data_ro - 1
    mesh.coordinates.dat.data[:] = (1 + offsets * np.abs(offsets).max(axis=1, keepdims=True) ** 2) / 2
    return [*runs, solve(graded, mesh)]


def large_solves() -> Iterator[tuple[str, ...]]:
    """EllipticProblem in a cube, on ten times the unknowns: processor time, peak memory and iterations."""
    sizes = [(2 * side + 1) ** 3 for side in SIDES]
    yield "problem", *(f"{size:,} unknowns" for size in sizes), "ratio of times", "ratio of memory"
    runs = [json.loads(child(sys.executable, "-m", "benchmarks.solvers", side)) for side in SIDES]
    for name, small, large in zip(PROBLEMS, *runs, strict=True):
        yield (
            name,
            *(f"{run['seconds']:.2f} s, {run['bytes'] / 1e9:.2f} GB, {run['iterations']}" for run in (small, large)),
            *(f"{large[key] / small[key]:.1f}" for key in ("seconds", "bytes")),
        )


if __name__ == "__main__":
    on_cube(11)  # compiles the kernels
    print(json.dumps(on_cube(int(sys.argv[1]))))
