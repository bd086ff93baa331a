"""Measure exchanges: the trust in their estimate, their cost, and timflow beside them. Times are the processor's."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import firedrake_regularize as fr

from . import exchange_cases
from .boundary_elements import Reference, Site
from .exchange_cases import case_of
from .goal_models import Case, WellField
from .goals import timed_run, trust_rows
from .processes import fastest_within, python_with

Rows = Iterator[tuple[str, ...]]
AQUIFER, BLOCK = (2000, 1200), (600, 500, 60)


def exchange_trust() -> Rows:
    """The largest true error of a random case with exchanges, over its tolerance, for seeds that tuned nothing."""
    return trust_rows(exchange_cases)


def wells_in_3d() -> Rows:
    """Wells and a vessel in 3D. The series give -2.4887, -2.465 and 0.30407 for the first three."""
    yield "model and tolerance", "value", "reference", "steps", "unknowns", "time", "estimated error"
    screen, lateral = [(280, 260, 20), (280, 260, 40)], [(1000, 1500, 25), (2000, 1500, 25)]
    vessel = Site([(0.45, 0.55, 0), (0.45, 0.55, 0.25)], 0.01, (2, 1), conductance=2, axial=0.05)
    for name, site, cells, box, conductivity, vertical, tolerance in (
        (
            "a screen of even inflow, 5 mm",
            Site(screen, 0.1, flow=-500, even=True),
            (6, 5, 2),
            BLOCK,
            10,
            0.1,
            {"tol": 5e-3},
        ),
        ("a screen at one head, 5 mm", Site(screen, 0.1, flow=-500), (6, 5, 2), BLOCK, 10, 0.1, {"tol": 5e-3}),
        ("the loss of a vessel, 0.1%", vessel, (4, 4, 1), (1, 1, 0.25), 1, 1, {"rtol": 1e-3}),
        (
            "a horizontal well of 1 km, 1%",
            Site(lateral, 0.1, flow=-5000),
            (8, 8, 2),
            (3000, 3000, 60),
            10,
            1,
            {"rtol": 1e-2},
        ),
    ):
        case = case_of([site], fd.BoxMesh(*cells, *box), box, conductivity, vertical=vertical, count=200)
        solution, seconds = timed_run(case, **tolerance)
        goal, sizes = solution.goals[0], (f"{len(solution.history)}", f"{solution.history[-1].dofs:,}")
        yield name, f"{goal.value:.5g}", f"{case.exact[0]:.5g}", *sizes, f"{seconds:.1f} s", f"{goal.error:.2g}"


def many_held_wells() -> Rows:
    """1,000 wells, with the heads at five piezometers to 1 mm. They are held at the heads that pumping makes."""
    yield "wells", "steps", "unknowns", "time", "true error", "ratio of times"
    field = WellField(1000)
    centres, rates, piezometers = field.layout()
    exact = Reference(
        field.size, field.transmissivity, [Site(c, field.radius, flow=q) for c, q in zip(centres, rates, strict=True)]
    )
    rings, first = fr.RingSource(centres, field.radius), 0.0
    each = [
        fr.Exchange(fr.RingSource(centre, field.radius), level)
        for centre, level in zip(centres, exact.levels, strict=True)
    ]
    for name, source in (
        ("pumped", fr.PointSource(centres, rates)),
        ("held, as one Exchange", fr.Exchange(rings, exact.levels)),
        ("held, an Exchange for each", sum(each)),
    ):
        problem, goals = fr.EllipticProblem(diffusion=field.transmissivity), list(map(fr.PointSource, piezometers))
        case = Case(problem, source, fd.RectangleMesh(16, 10, *field.size), goals, exact.at(piezometers))
        solution, seconds = min((timed_run(case, tol=1e-3) for _ in range(2)), key=lambda run: run[1])
        first = first or seconds
        sizes = f"{len(solution.history)}", f"{solution.history[-1].dofs:,}", f"{seconds:.1f} s"
        yield name, *sizes, f"{1000 * case.errors(solution).max():.2g} mm", f"{seconds / first:.1f}"


def capillaries(count: int, seed: int = 0) -> fr.Exchange:
    """Make a jittered lattice of about ``count`` vessels in the unit cube, which are fed from one side."""
    side = round((count / 3) ** (1 / 3) + 1 / 3)
    nodes = np.moveaxis(np.indices((side,) * 3), 0, -1) + np.random.default_rng(seed).uniform(
        0.25, 0.75, (side,) * 3 + (3,)
    )
    nodes /= side
    pairs = (nodes[:-1], nodes[1:]), (nodes[:, :-1], nodes[:, 1:]), (nodes[:, :, :-1], nodes[:, :, 1:])
    segments = np.concatenate([np.stack(pair, axis=-2).reshape(-1, 2, 3) for pair in pairs])
    inlets = {tuple(node): 1.0 for node in nodes[0].reshape(-1, 3)}
    site = fr.LineSource(segments, radius=0.02 / side)
    return fr.Exchange(site, inlets, conductance=20 / side**2, axial=10 / side**2, name="vessels")


def large_networks() -> Rows:
    """A lattice of vessels in tissue that consumes what they lose, with their net flow to 1%."""
    yield "segments", "steps", "unknowns", "time", "flow", "estimated error", "imbalance", "ratio of times"
    first = 0.0
    for count in (300, 10_000, 100_000):
        vessels = capillaries(count)
        tissue, started = fr.EllipticProblem(reaction=20, dirichlet={}), time.process_time()
        solution = fr.regularize_then_solve(tissue, vessels, fd.UnitCubeMesh(8, 8, 8), rtol=1e-2, progress=False)
        seconds, profile, (goal,) = time.process_time() - started, solution.exchanges["vessels"], solution.goals
        imbalance = sum(end.flow for end in profile.terminals.values()) / solution.regularization.total - 1
        if count >= 10_000:  # The first run compiles the kernels.
            first = first or seconds
            sizes = (
                f"{len(profile.flows):,}",
                f"{len(solution.history)}",
                f"{solution.history[-1].dofs:,}",
                f"{seconds:.1f} s",
            )
            yield *sizes, f"{goal.value:.5g}", f"{goal.error:.2g}", f"{abs(imbalance):.0e}", f"{seconds / first:.1f}"


def exchange_timflow() -> Rows:
    """Flows to 0.1%, beside timflow with its fastest setting that is as accurate. Each time is the best of three."""
    yield "model", "our time", "our true error", "timflow's time", "its true error", "its setting", "ratio of times"
    python = python_with("timflow", "timflow==0.5.0", "numba==0.68.1", "numpy==2.4.6")
    held = [Site((800, 600), 0.1, -3), Site((900, 640), 0.15, -4), Site((1400, 300), 0.2, -2)]
    course = [(200, 900), (700, 760), (1200, 850), (1800, 700)]
    for name, sites in (
        ("three held wells", held),
        ("the same by a leaky river", [*held, Site(course, level=2, conductance=0.5)]),
        ("the same by a held river", [*held, Site(course, level=2)]),
    ):
        case = case_of(sites, fd.RectangleMesh(10, 6, *AQUIFER), AQUIFER, 250, count=300)
        job: dict[str, Any] = {"size": AQUIFER, "transmissivity": 250, "sites": [vars(site) for site in sites]}
        # The line sinks on a long and on a short side and their order, and the parts of each reach and their order.
        rivers = [(1, 2), (1, 4), (1, 8), (3, 2), (5, 3), (9, 4)] if len(sites) > 3 else [(0, 0)]
        settings = [(*sides, *river) for sides in ((1, 1, 5), (1, 1, 9), (2, 1, 5), (3, 2, 5)) for river in rivers]
        script = Path(__file__).with_name("in_timflow.py")
        theirs = fastest_within(
            1e-3, lambda found, q=case.exact: np.abs(found / q - 1).max(), python, script, job, settings
        )
        solution, seconds = min((timed_run(case, rtol=1e-3) for _ in range(3)), key=lambda run: run[1])
        ours = f"{seconds:.2f} s", f"{np.abs(case.errors(solution) / case.exact).max():.3%}"
        yield (
            name,
            *ours,
            f"{theirs['seconds']:.3f} s",
            f"{theirs['error']:.3%}",
            str(theirs["setting"]),
            f"{seconds / theirs['seconds']:.0f}",
        )
