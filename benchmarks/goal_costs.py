"""What goals cost beside the solve: many of them, in 3D, and on two ranks. Each ratio is measured within one run."""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
import numpy as np

import firedrake_regularize as fr

from .goal_models import Case, WellField, rectangle_green, thin_aquifer
from .large import memory, reset_peak
from .processes import child

Rows = Iterator[tuple[str, ...]]


def piezometers(count: int) -> Case:
    """The field of 20 wells, observed at some random places."""
    field = WellField()
    (wells, rates, _), places = field.layout(), np.random.default_rng(1).uniform(0.1, 0.9, (count, 2)) * field.size
    heads = rectangle_green(places[:, None], wells, field.size) @ rates / field.transmissivity
    return replace(field.case(), goals=list(map(fr.PointSource, places)), exact=heads)


def many_goals() -> Rows:
    """The heads at piezometers in the field of 20 wells, to 1 mm. Each time is the best of three."""
    yield "piezometers", "steps", "unknowns", "time", "largest true error", "time over that of five"
    least = 0.0
    for count in (5, 50, 300, 500):
        times = []
        for _ in range(3):
            case, started = piezometers(count), time.process_time()
            solution = case.run(tol=1e-3)
            times.append(time.process_time() - started)
        least, history = least or min(times), solution.history
        sizes, error = (f"{count}", f"{len(history)}", f"{history[-1].dofs:,}"), case.errors(solution).max()
        yield *sizes, f"{min(times):.2f} s", f"{1000 * error:.2g} mm", f"{min(times) / least:.1f}"


def in_a_cube(n: int) -> dict[str, float]:
    """Time a solve for a point source on a cube of n cells a side, and then one with the estimate of a point value."""
    mesh, problem = fd.UnitCubeMesh(n, n, n), fr.EllipticProblem()
    source, goal = fr.PointSource((0.31, 0.42, 0.53)), fr.PointSource((0.68, 0.57, 0.44))
    before = reset_peak()
    f_n = fr.regularize(source, fd.FunctionSpace(mesh, "CG", 2)).function
    # This makes all that the mesh keeps, which would otherwise count for the solve and flatter the ratio.
    problem.solver(mesh, f_n).solve()
    started = time.process_time()
    problem.solver(mesh, f_n).solve()
    solved = time.process_time()
    solution = fr.regularize_then_solve(problem, source, mesh, goal=goal)
    times = {"solve": solved - started, "both": time.process_time() - solved}
    return {"unknowns": solution.history[0].dofs, **times, "bytes": memory("VmHWM") - before}


def goals_in_3d() -> Rows:
    """A solve in the unit cube, alone and with one goal's estimate. Memory is the peak beyond that of the bare mesh."""
    yield (
        "unknowns",
        "the solve",
        "with the estimate",
        "ratio",
        "memory",
        "time over the first",
        "memory over the first",
    )
    code = "import json; from benchmarks.goal_costs import in_a_cube as f; f(10); print(json.dumps(f({})))"
    runs = [json.loads(child(sys.executable, "-c", code.format(n))) for n in (22, 48)]
    for run in runs:
        times = f"{run['solve']:.2f} s", f"{run['both']:.2f} s", f"{run['both'] / run['solve']:.1f}"
        growth = (f"{run[key] / runs[0][key]:.1f}" for key in ("both", "bytes"))
        yield f"{run['unknowns']:,}", *times, f"{run['bytes'] / 1e6:,.0f} MB", *growth


def thin_aquifer_once(refiner: str) -> None:
    """Run the thin aquifer's goals to 1 cm, after a run that compiles the kernels, and print how that went."""
    options = {"refiner": getattr(fr, refiner)()}
    thin_aquifer().run(tol=0.1, **options)
    case, started = thin_aquifer(), time.perf_counter()
    solution = case.run(tol=1e-2, **options)
    if solution.mesh.comm.rank == 0:
        print(json.dumps([time.perf_counter() - started, solution.history[-1].dofs, case.errors(solution).max()]))


def goals_on_two_ranks() -> Rows:
    """The thin aquifer's goals to 1 cm, by the clock."""
    yield "refiner", "ranks", "unknowns", "time", "largest true error", "faster than one rank by"
    for refiner in ("NetgenRefiner", "PlexRefiner"):
        code = f"from benchmarks.goal_costs import thin_aquifer_once; thin_aquifer_once({refiner!r})"
        runs = [json.loads(child("mpiexec", "--oversubscribe", "-n", n, sys.executable, "-c", code)) for n in (1, 2)]
        for ranks, (seconds, unknowns, error) in enumerate(runs, start=1):
            figures = f"{unknowns:,}", f"{seconds:.1f} s", f"{1000 * error:.2g} mm", f"{runs[0][0] / seconds:.2f}"
            yield refiner, f"{ranks}", *figures
