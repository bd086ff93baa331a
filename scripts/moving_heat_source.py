"""A point heat source that circles inside an insulated unit square.

The mesh is fixed. One `ProjectionSolver` projects the source at each time step, and one heat solver
takes it, so nothing is compiled after the first step.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike

import firedrake_regularize as fr

DIFFUSIVITY, POWER, DURATION = 0.05, 1.0, 1.0
#: The centre of the path. The source never comes near, so the temperature there is smooth.
PROBE = (0.5, 0.5)


@dataclass(frozen=True)
class Heating:
    """The last temperature, and at each time the heat in the square and the temperature at the probe."""

    temperature: fd.Function
    times: np.ndarray
    heat: np.ndarray
    probe: np.ndarray


def path(t: ArrayLike) -> np.ndarray:
    """Give the source's position, which goes three quarters of the way round a circle."""
    angle = 1.5 * np.pi * np.asarray(t) / DURATION
    return 0.5 + 0.3 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def simulate(cells: int = 48, steps: int = 200) -> Heating:
    """Solve u_t - DIFFUSIVITY laplace(u) = POWER delta(path(t)) from u = 0, by backward Euler."""
    mesh, dt = fd.UnitSquareMesh(cells, cells), DURATION / steps
    projector = fr.ProjectionSolver(mesh, p=4 / 3)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v, temperature, previous = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(V)
    f, step = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Constant(dt)
    a = (u * v + step * DIFFUSIVITY * inner(grad(u), grad(v))) * dx
    problem = fd.LinearVariationalProblem(a, (previous + step * f) * v * dx, temperature, constant_jacobian=True)
    solver, thermometer = fd.LinearVariationalSolver(problem), fd.PointEvaluator(mesh, [PROBE])

    times, readings = dt * np.arange(1, steps + 1), []
    for t in times:
        f.assign(projector.solve(fr.PointSource(path(t - dt / 2), POWER)).function)
        solver.solve()
        previous.assign(temperature)
        readings.append((fd.assemble(temperature * dx), thermometer.evaluate(temperature)[0]))
    return Heating(temperature, times, *np.transpose(readings))


def exact_at_probe(t: float) -> float:
    """Integrate the heat kernel along the path and along its mirror images in the walls."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    emitted = t * (nodes + 1) / 2
    spread, positions = 4 * DIFFUSIVITY * (t - emitted), path(emitted)
    images = np.array([2 * shift + sign * positions for shift in (-1, 0, 1) for sign in (-1, 1)])
    # The kernel is a product over the two coordinates, so the images are summed in each.
    kernel = np.exp(-((images - PROBE) ** 2) / spread[:, None]).sum(axis=0).prod(axis=1) / (np.pi * spread)
    return float(POWER * t / 2 * weights @ kernel)


def draw(heating: Heating, file: Path) -> None:
    """Draw the last temperature, and the probe's readings over the exact ones."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    if fr.plot_function(heating.temperature, left, cmap="inferno") is not None:  # only on rank 0
        left.plot(*path(heating.times).T, "w:", *PROBE, "w+")
        left.set(title=f"temperature at t = {DURATION:g}")
        right.plot(heating.times, [exact_at_probe(t) for t in heating.times], "0.7", lw=3, label="exact")
        right.plot(heating.times, heating.probe, "C3--", label="computed")
        right.set(xlabel="t", title="temperature at the centre")
        right.legend()
        file.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(file, dpi=130)
    plt.close(figure)


def main(command_line: list[str] | None = None) -> None:
    """Simulate, compare with the exact solution and draw."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48, help="squares along each side (default: 48)")
    parser.add_argument("--steps", type=int, default=200, help="time steps (default: 200)")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where to write (default: figures)")
    arguments = parser.parse_args(command_line)
    if min(arguments.cells, arguments.steps) < 1:
        parser.error("--cells and --steps must be at least 1")
    # PETSc reads the command line too, and would call these options misspelt.
    PETSc.Options().setValue("options_left", False)

    heating, file = simulate(arguments.cells, arguments.steps), arguments.out / "moving_heat_source.png"
    draw(heating, file)
    PETSc.Sys.Print(
        f"heat in the square:        {heating.heat[-1]:.12f}, supplied {POWER * DURATION:.12f}\n"
        f"temperature at the centre: {heating.probe[-1]:.5f}, exact {exact_at_probe(DURATION):.5f}\n"
        f"Wrote {file}"
    )


if __name__ == "__main__":
    main()
