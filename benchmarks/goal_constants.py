"""Vary each empirical constant of the goals, on some of the cases on which it was chosen. It takes some minutes.

scripts/env python scripts/benchmark.py goal_constants
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from firedrake_regularize.estimators.goals import (
    anisotropy,
    curved,
    indicators,
    iteration,
    near_singular,
    plan,
    solvers,
    unfitted,
)
from firedrake_regularize.estimators.zones import switches

from .constants import Row, sweep, with_value
from .goal_cases import TUNING_SEEDS, random_case
from .goal_models import WellField, thin_aquifer


def worst(*families: str, seeds: int = 4) -> Callable[[], str]:
    """Measure the largest ratio of a true error to its estimate at the end of a run, and the sum of the unknowns."""

    def measure() -> str:
        ratios, unknowns = [], 0
        for family in families:
            for seed in TUNING_SEEDS[:seeds]:
                case, tol = random_case(family, seed)
                solution = case.run(tol=tol, max_dofs=30_000)
                ratios.append(np.max(case.errors(solution) / [max(goal.error, 1e-6 * tol) for goal in solution.goals]))
                unknowns += solution.history[-1].dofs
        return f"{max(ratios):.2f}, {unknowns:,}"

    return measure


def well_field() -> str:
    """Count the steps of the well field to 1 cm, and the unknowns of its last step and of all."""
    history = WellField().case().run(tol=1e-2).history
    return f"{len(history)}, {history[-1].dofs:,}, {sum(step.dofs for step in history):,}"


@cache
def iterated() -> Callable[[], str]:
    """Compare the estimates of the thin aquifer, on the mesh for 4 cm, with those that a factorization gives."""
    case = replace(thin_aquifer(), mesh=thin_aquifer().run(tol=0.04).mesh)

    def errors() -> np.ndarray:
        return np.array([goal.error for goal in case.run().goals])

    exact = with_value(solvers, "DIRECT_FOR_EACH_LOAD", {3: 10**9}, errors)

    def measure() -> str:
        started, ratios = time.process_time(), errors() / exact
        return f"{ratios.min():.2f}, {ratios.max():.2f}, {time.process_time() - started:.1f} s"

    return measure


def goal_constants() -> Iterator[Row]:
    """The constants of the goals. Unless said otherwise: the largest true error over its estimate, and the unknowns."""
    yield "constant", "in use", "the cases", "measured"
    smooth, kinks = "2D, advection and reaction", ("1D, on the source", "2D, on the source")
    yield sweep(indicators, "SIGNED", (0, 1, 2), "transport and kinks", worst(smooth, *kinks))
    weights = [(w, w, w) for w in (0, 0.2, 0.5, 1)]
    yield sweep(indicators, "ABSOLUTE", weights[::2], "transport in 2D", worst(smooth))
    yield sweep(indicators, "ABSOLUTE", weights[:3], "screens in 3D", worst("3D, a screen", seeds=2))
    yield sweep(near_singular, "NEAR_FACET", (0, 0.05, 0.2), "kinks", worst(*kinks, seeds=10))
    yield sweep(near_singular, "MIDWAY", (0, 1.5), "kinks in 2D", worst(kinks[1], seeds=10))
    yield sweep(near_singular, "AT_A_POINT", (0, 1, 4), "kinks", worst(*kinks, seeds=10))
    yield sweep(curved, "MARGIN", (0, 1, 1.5), "sectors of a disk", worst("2D, a sector of a disk"))
    rules = [(31, degree, 12) for degree in (6, 15)]
    yield sweep(switches, "FINE_RULES", rules, "goals with a jump", worst("2D, a form with a jump"))
    yield sweep(unfitted, "LAMINATE", (0, 1, 1.5), "contacts inside cells", worst("2D, the same, inside cells"))
    yield sweep(anisotropy, "ISOTROPIC", (1, 16, np.inf), "strong anisotropy", worst("2D, strong anisotropy", seeds=10))
    meaning = "the thin aquifer: the least and the largest estimate over that of a factorization, and the time"
    yield sweep(iteration, "LOOSE", (0.002, 0.02, 0.2), meaning, iterated())
    yield sweep(iteration, "STRETCHED", (7, 20, 1000), meaning, iterated())
    yield sweep(iteration, "COARSE", (1e-8, 1e-5, 1e-3), meaning, iterated())
    meaning = "the time of the thin aquifer's five goals on one mesh, with an iteration and with a factorization"
    yield sweep(solvers, "DIRECT_FOR_EACH_LOAD", ({3: 0}, {3: 10**9}), meaning, iterated())
    meaning = "the well field to 1 cm: its steps, last unknowns, and unknowns of all steps"
    yield sweep(plan, "AIM", [(aim,) * 3 for aim in (0.35, 0.5, 0.7)], meaning, well_field)
    yield sweep(plan, "REACH", [(reach,) * 3 for reach in (4, 16, 50, 100)], meaning, well_field)
