"""Whole runs for a point in the unit disk and ball, beside NGSolve's adaptive loop, to the same true error."""

import itertools
import json
import time
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from netgen import occ

import firedrake_regularize as fr

from .processes import child, ngsolve

#: The dimension, p, the first mesh's size and the true error to reach.
CASES = {"disk": (2, 4 / 3, 0.3, 0.005), "ball": (3, 6 / 5, 0.5, 0.16)}
ROUNDS = 3
#: NGSolve's choices of curved cells, the marking's fraction, and whether a marked cell is cut just once. Fractions
#: from 0.05 down are slower.
CHOICES = [*itertools.product((False, True), (0.25, 0.1), [False]), (True, 0.1, True)]
#: The tolerance of NGSolve's conjugate gradients. A looser one saves no more time, and begins to raise the true error.
CG_TOLERANCE = 1e-4
SOLVERS = {"sparsecholesky": "sparse Cholesky", "local": "CG with Jacobi", "multigrid": "CG with multigrid"}


class Timing(NamedTuple):
    """The unknowns, the processor time and the true error of a run."""

    dofs: int
    seconds: float
    error: float

    def cells(self) -> tuple[str, ...]:
        """Give the entries of a table's row."""
        return f"{self.dofs:,}", f"{self.seconds:.2f} s", f"{self.error:.4f}"


def ours(dim: int, p: float, size: float, tol: float) -> Timing:
    """Run both stages. Meshing the geometry and measuring the true error are not timed."""
    shape = occ.Circle((0, 0), 1).Face() if dim == 2 else occ.Sphere((0, 0, 0), 1)
    mesh = fd.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=size))
    started = time.process_time()
    u = fr.regularize_then_solve(fr.EllipticProblem(), fr.PointSource([0] * dim), mesh, tol, progress=False).function
    seconds = time.process_time() - started
    x = fd.SpatialCoordinate(u.function_space().mesh())
    gap = fd.grad(u) + x / (2 * (dim - 1) * np.pi * fd.dot(x, x) ** (dim / 2))
    error = fd.assemble(sum(abs(e) ** p for e in gap) * fd.dx(degree=14 if dim == 2 else 8)) ** (1 / p)
    return Timing(u.function_space().dim(), seconds, error)


def theirs(case: tuple[int, float, float, float], solver: str, choices: list[Any]) -> list[Timing]:
    """Run NGSolve's loop once for each of some choices."""
    settings = [(*choice, solver, CG_TOLERANCE) for choice in choices]
    job = dict(zip(("dim", "p", "size", "target"), case, strict=True), settings=settings)
    output = child(ngsolve(), Path(__file__).with_name("ngsolve_loop.py"), given=job)
    return [Timing(*run) for run in json.loads(output.splitlines()[-1])]


def against_ngsolves_loop() -> Iterator[tuple[str, ...]]:
    """Processor time to reach a true error of the gradient in L^p: the best of three alternating rounds.

    Our tolerance is lowered until the target is met. For each solver, NGSolve has its best settings.
    """
    yield "domain and error", "method", "unknowns", "time", "true error", "our time over it"
    for name, case in CASES.items():
        dim, p, size, target = case
        tol = next(tol for tol in target * 0.9 ** np.arange(20) if ours(dim, p, size, tol).error <= target)
        solvers = list(SOLVERS) if dim == 3 else ["sparsecholesky"]
        # The choices decide the meshes, so the best with the fastest solver serves the others too.
        times = [run.seconds for run in theirs(case, "local" if dim == 3 else "sparsecholesky", CHOICES)]
        best = [CHOICES[index] for index in np.argsort(times)[:2]]
        own: list[Timing] = []
        others: dict[str, list[Timing]] = {solver: [] for solver in solvers}
        for _ in range(ROUNDS):
            own.append(ours(dim, p, size, tol))
            for solver in solvers:
                others[solver] += theirs(case, solver, best)
        fastest = min(own, key=attrgetter("seconds"))
        yield f"{name}, {target}", "two stages", *fastest.cells(), ""
        for solver, runs in others.items():
            run = min(runs, key=attrgetter("seconds"))
            yield "", f"NGSolve, {SOLVERS[solver]}", *run.cells(), f"{fastest.seconds / run.seconds:.2f}"
