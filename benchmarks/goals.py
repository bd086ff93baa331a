"""Measure refinement for goals against exact answers. Times are those of the processor, with warm kernels."""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import firedrake as fd
import numpy as np

import firedrake_regularize as fr

from . import goal_cases, goal_models
from .goal_models import RECEIVERS, Case, WellField
from .processes import child, fastest_within, python_with

Rows = Iterator[tuple[str, ...]]


def timed_run(case: Case, **options: Any) -> tuple[fr.Solution, float]:
    """Run after one step that compiles the kernels."""
    case.run()
    started = time.process_time()
    return case.run(**options), time.process_time() - started


def goal_trust() -> Rows:
    """The largest true error of a random case, as a fraction of its tolerance, for seeds that tuned nothing."""
    return trust_rows(goal_cases)


def trust_rows(cases: ModuleType) -> Rows:
    """Run the ``FRESH_SEEDS`` of each of a module's ``FAMILIES``, through its ``true_error``."""
    yield "family", "cases", "converged", "within the tolerance", "median", "largest"

    def row(name: str, runs: list[tuple[float, bool]]) -> tuple[str, ...]:
        ratios, converged = np.transpose(runs)
        counts = len(runs), int(converged.sum()), (ratios <= 1).sum()
        return name, *map(str, counts), f"{np.median(ratios):.2f}", f"{ratios.max():.2f}"

    everything = []
    for family in cases.FAMILIES:
        found = (cases.true_error(family, seed) for seed in cases.FRESH_SEEDS)
        runs = [(ratio, solution.converged) for ratio, solution in found]
        everything += runs
        yield row(family, runs)
    yield row("all", everything)


def goal_aquifers() -> Rows:
    """Well fields and thin aquifers."""
    yield "model and tolerance", "steps", "unknowns", "time", "estimated error", "true error"
    for name, case, tolerance in (
        ("20 wells, 1 mm", WellField().case(), {"tol": 1e-3}),
        ("1,000 wells, 1 mm", WellField(1000).case(), {"tol": 1e-3}),
        ("the thin aquifer, 1 cm", goal_models.thin_aquifer(), {"tol": 1e-2}),
        ("forty screens, 1%", goal_models.forty_screens(), {"rtol": 1e-2}),
    ):
        solution, seconds = timed_run(case, **tolerance)
        errors = np.array([[goal.error for goal in solution.goals], case.errors(solution)])
        unit, scale = ("%", 100 / np.abs(case.exact)) if "rtol" in tolerance else (" mm", 1000)
        sizes = f"{len(solution.history)}", f"{solution.history[-1].dofs:,}", f"{seconds:.0f} s"
        yield name, *sizes, *(f"{error:.2g}{unit}" for error in (errors * scale).max(axis=1))


def goal_channel() -> Rows:
    """The unknowns with which the channel's two receivers are within 0.01%, by the estimate and in truth."""
    yield "the disks as", "refinement", "by the estimate", "in truth, from then on", "true error at the end"
    for kind, goal in (("rings", goal_models.disk_by_rings), ("a form of degree 20", goal_models.disk_by_form)):
        for name, marking in (("for the goals", {}), ("uniform", {"marking": fr.Maximum(0), "leaps": False})):
            case = goal_models.channel(fd.RectangleMesh(25, 5, 50, 10), list(map(goal, RECEIVERS)))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*max_dofs")
                steps = (solution := case.run(rtol=1e-4, max_dofs=600_000, **marking)).history
            errors = [np.abs([goal.value for goal in step.goals] / case.exact - 1).max() for step in steps]
            within = [f"{step.dofs:,}" for index, step in enumerate(steps) if max(errors[index:]) <= 1e-4]
            last = f"{'' if solution.converged else 'over '}{steps[-1].dofs:,}"
            yield kind, name, last, within[0] if within else f"over {steps[-1].dofs:,}", f"{errors[-1]:.4%}"


def goal_timflow() -> Rows:
    """The well fields to 1 mm, beside timflow with the fastest of seven settings. Each time is the best of three."""
    yield "wells", "our time", "our true error", "timflow's time", "its true error", "its line sinks", "ratio of times"
    python = python_with("timflow", "timflow==0.5.0", "numba==0.68.1", "numpy==2.4.6")
    script = Path(__file__).with_name("in_timflow.py")
    # The line sinks on a long side and on a short one, and their order.
    settings = [(1, 1, 13), (1, 1, 17), (2, 1, 7), (2, 1, 9), (3, 2, 3), (3, 2, 6), (3, 2, 8)]
    for field in (WellField(), WellField(1000)):
        job = dict(zip(("wells", "rates", "piezometers"), (part.tolist() for part in field.layout()), strict=True))
        job |= {"size": field.size, "transmissivity": field.transmissivity, "radius": field.radius}
        case = field.case()
        theirs = fastest_within(
            1e-3, lambda found, u=case.exact: np.abs(found - u).max(), python, script, job, settings
        )
        solution, seconds = min((timed_run(field.case(), tol=1e-3) for _ in range(3)), key=lambda run: run[1])
        long, short, order = theirs["setting"]
        yield (
            f"{field.count:,}",
            f"{seconds:.2f} s",
            f"{1000 * case.errors(solution).max():.2g} mm",
            f"{theirs['seconds']:.3f} s",
            f"{1000 * theirs['error']:.2g} mm",
            f"{2 * (long + short)} of order {order}",
            f"{seconds / theirs['seconds']:.1f}",
        )


def goal_ranks() -> Rows:
    """The well field's heads to 1 mm on several ranks."""
    yield "ranks", "unknowns", "largest difference from one rank"
    code = (
        "from benchmarks.goal_models import WellField; s = WellField().case().run(tol=1e-3); "
        "s.mesh.comm.rank or print([s.history[-1].dofs, *(goal.value for goal in s.goals)])"
    )
    runs = [json.loads(child("mpiexec", "--oversubscribe", "-n", n, sys.executable, "-c", code)) for n in (1, 2, 3)]
    for ranks, (dofs, *values) in enumerate(runs, start=1):
        yield str(ranks), f"{dofs:,}", f"{np.abs(np.subtract(values, runs[0][1:])).max():.0e} m"


def flat_cells() -> Rows:
    """Without a goal: the reported error of f_n for one screen, over a proven lower bound, at five places."""
    yield "cells", "least", "largest"
    for height in (1000, 250, 120, 60, 20):
        mesh, ratios = fd.BoxMesh(4, 4, 2, 2000, 2000, height), []
        for well in np.random.default_rng(0).uniform(750, 1250, (5, 2)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*max_steps")
                result = fr.regularize(goal_models.screen(well, height), mesh, tol=1, max_steps=1, progress=False)
            ratios.append(result.error / goal_models.proven_error(result.function, well, height))
        yield f"500 m by {height / 2:g} m", f"{min(ratios):.2f}", f"{max(ratios):.2f}"
