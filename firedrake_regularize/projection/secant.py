"""The secant iteration, which solves the nonlinear mixed problem without continuation in p.

Both systems work with scaled quantities. On a cell T, the gradient is multiplied by |T|^(1/q) and the flux
by |T|^(1/p), so that norms are plain sums and a graded mesh looks like a uniform one. The source is divided
by its error, so that the powers neither overflow nor underflow.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..diagnostics import ProjectionError
from ..parallel import largest, total
from .duality import DualityMap
from .linear import Options

#: Added to every slope, relative to the largest, so that the matrix is regular where the flux underflows. A higher
#: floor stalls, as does one tied to the residual; `scripts/benchmark.py constants` counts the solves for several.
SLOPE_FLOOR = 1e-13

#: An error below this fraction of the source is rounding: the source lies in G_n.
#: `scripts/benchmark.py constants` measures the rounding of a load.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Outcome:
    """The owned coefficients of r and f_n, the cells' indicators, and the Krylov iterations of each solve.

    The values of r are those at ``nodes``, and the others those on ``cells``. The rest are zero.
    """

    residual: np.ndarray
    function: np.ndarray
    indicators: np.ndarray
    iterations: tuple[int, ...]
    nodes: np.ndarray | slice = field(default_factory=lambda: slice(None))
    cells: np.ndarray | slice = field(default_factory=lambda: slice(None))


class System(Protocol):
    """The discrete equations of the mixed method. Values at quadrature points come in blocks of cells."""

    comm: MPI.Comm

    def gradients(self, unknowns: np.ndarray, precision: type = np.float64) -> Iterator[np.ndarray]:
        """Give the scaled gradient of r."""

    def residual(self, unknowns: np.ndarray, fluxes: Iterable[np.ndarray]) -> np.ndarray:
        """Give the load minus the left-hand side, in which ``fluxes`` stands for j(grad r)."""

    def norm(self, residual: np.ndarray) -> float:
        """Measure a residual, roughly in the dual norm."""

    def step(self, slopes: Iterable[np.ndarray], residual: np.ndarray, rtol: float) -> np.ndarray:
        """Solve the equations with j replaced by a linear map."""


def iterate(
    system: System,
    duality: DualityMap,
    unknowns: np.ndarray,
    fluxes: list[np.ndarray],
    tolerance: float,
    options: Options,
) -> np.ndarray:
    """Solve the equations from a first guess of the unknowns and of the flux j(grad r).

    Slopes and the flux behind them only steer the iteration, so they are held in single precision.
    """
    slopes: list[np.ndarray] = [
        np.empty((len(flux), len(duality.entries), flux.shape[2]), np.float32) for flux in fluxes
    ]

    def residual_at(unknowns: np.ndarray) -> np.ndarray:
        return system.residual(unknowns, map(duality, system.gradients(unknowns)))

    def step_from(unknowns: np.ndarray, residual: np.ndarray, _: float) -> np.ndarray:
        # The flux is replaced, in two parts, by the one that the linearized equations give.
        peaks = []
        for z, flux, slope in zip(system.gradients(unknowns, np.float32), fluxes, slopes, strict=True):
            slope[:], flux[:] = duality.secant(z, flux)
            peaks.append(slope.max(initial=0))
        floor = (SLOPE_FLOOR * largest(system.comm, peaks) * duality.identity).astype(np.float32)
        # The floor is added in place as the system takes each block, which saves a pass over memory.
        step = system.step((np.add(slope, floor, out=slope) for slope in slopes), residual, step_tolerance(duality.q))
        for dz, flux, slope in zip(system.gradients(step, np.float32), fluxes, slopes, strict=True):
            flux += duality.apply(slope, dz)
        return step

    return descend(
        system.comm, residual_at, system.norm, step_from, unknowns, residual_at(unknowns), tolerance, options
    )


def step_tolerance(q: float) -> float:
    """Give the relative tolerance of the linear solve in a step."""
    # An error in the gradient is raised to the power q - 1 in the flux. A loose solve costs more in
    # further iterations than it saves.
    return float(np.clip(0.03 / (q - 1) ** 3, 1e-8, 1e-3))


def descend(
    comm: MPI.Comm,
    residual_at: Callable[[np.ndarray], np.ndarray],
    norm: Callable[[np.ndarray], float],
    step_from: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    unknowns: np.ndarray,
    residual: np.ndarray,
    tolerance: float,
    options: Options,
) -> np.ndarray:
    """Take steps, and search the line along each, until the residual is within the tolerance.

    ``step_from`` is given the unknowns, their residual, and the fraction of its last step that was taken.
    The last call of ``residual_at``, if there is any, is for the unknowns that are returned.
    """
    length = 0.0
    for iteration in range(options.max_it + 1):
        size = norm(residual)
        if options.monitor:
            PETSc.Sys.Print(f"  {iteration:3d} secant residual {size:.6e}", comm=comm)
        if size <= tolerance:
            return unknowns
        if iteration == options.max_it or not np.isfinite(size):
            break
        step = step_from(unknowns, residual, length)
        length, residual = _search_line(comm, residual_at, unknowns, step, residual)
        unknowns = unknowns + length * step
    raise not_converged(size, iteration)


def not_converged(residual: float, iterations: int) -> ProjectionError:
    """Make the error for a solve that ran out of iterations."""
    return ProjectionError(
        f"The projection did not converge: its relative residual is {residual:.1e} after {iterations} iterations. "
        'Raise "snes_max_it" or "snes_rtol" in solver_parameters, or take p further from 1.'
    )


def _search_line(
    comm: MPI.Comm,
    residual_at: Callable[[np.ndarray], np.ndarray],
    unknowns: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Come close to the least energy ||r||^q / q - f(r) along a step; give the length and the residual there.

    The search uses the energy's derivative, which rounding spoils much later than the energy itself.
    """
    initial = total(comm, residual * step)
    lower, upper = 0.0, 1.0
    for trial in range(60):
        length = (lower + upper) / 2 if trial else 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            residual = residual_at(unknowns + length * step)
            descent = total(comm, residual * step)
        if abs(descent) <= abs(initial) / 2 or (descent > 0 and length == 1) or initial <= 0:
            break
        lower, upper = (length, upper) if descent > 0 else (lower, length)
    return length, residual
