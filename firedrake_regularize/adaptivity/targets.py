"""Several goals, each with its tolerance, made into the one error and the one tolerance that the loop needs."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..cells.nodes import Space, cell_function
from ..estimators.goal_error import GoalError
from ..estimators.integrals import spread
from ..parallel import lp_norm
from .loop import Loop, Result, State, Stop, refinable
from .marking import Doerfler
from .steps import Goal

#: A step aims at this fraction of the tolerance, so that the last and dearest steps do not creep up to it.
AIM = 0.7
#: A step aims at no more than this factor in the error. A larger one saves steps and wastes unknowns;
#: `scripts/benchmark.py goal_aquifers` shows what both constants do to each.
REACH = 4
#: A goal whose estimate has not halved in this many steps in which it was the furthest off is given up. It must
#: exceed the log2(h / r) steps that resolve a well of radius r in cells of size h, as `goal_trust` has them.
PATIENCE = 25
#: A value that is still within its error of zero, when that error has fallen to this fraction, is taken for zero.
#: It trades the smallest value that rtol can find against the time that a true zero wastes.
VANISHED = 1e-4


@dataclass
class _Track:
    """The values and the estimates of one goal, step by step."""

    values: list[float] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    #: The estimates of the steps in which it was the furthest from its tolerance.
    when_furthest: list[float] = field(default_factory=list)

    def add(self, value: float, estimate: float) -> float:
        """Record a step, and give its error.

        While the estimate halves, the value moves by about the error that is left. At a strong singularity
        that is more than the estimate, which sees only what one degree more would gain.
        """
        self.values.append(value)
        self.estimates.append(estimate)
        for earlier, larger in zip(self.values[::-1], self.estimates[::-1], strict=True):
            if larger > 2 * estimate:
                return max(estimate, abs(value - earlier) * estimate / (larger - estimate))
        return max(estimate, abs(value - self.values[0]))


class Targets:
    """The goals of one run. Each is met within ``tol``, or within ``rtol`` times its value."""

    def __init__(self, tol: float | None, rtol: float | None) -> None:
        self._tol, self._rtol = tol, rtol
        self._tracks: dict[str, _Track] = {}
        self._obstacle: str | None = None
        #: The cells' errors for each goal that the next step is to improve, with the fraction to be removed.
        self._behind: list[tuple[np.ndarray, float]] = []

    def state(self, result: Result, mesh: fd.MeshGeometry, space: Space, found: list[GoalError]) -> State[Result]:
        """Give the state with the error and the tolerance of the goal that is furthest off. Collective."""
        goals, tolerances = [self._record(mesh, one) for one in found], [self._tolerance(one) for one in found]
        excesses = [min(goal.error / tolerance, 1e100) for goal, tolerance in zip(goals, tolerances, strict=True)]
        worst = int(np.argmax(excesses))
        self._obstacle = self._find_obstacle(goals[worst], found[worst], tolerances[worst])

        # Goals that are far ahead wait, so that the mesh stays small while the others catch up.
        aim = max(AIM, excesses[worst] / REACH)
        self._behind = [(one.errors, 1 - aim / x) for one, x in zip(found, excesses, strict=True) if x > aim]
        shares = sum(spread(mesh.comm, excess, one.errors) for one, excess in zip(found, excesses, strict=True))
        errors = spread(mesh.comm, goals[worst].error, np.asarray(shares))
        return State(
            result, mesh, (space,), goals[worst].error, errors, goals=tuple(goals), tolerance=tolerances[worst]
        )

    def advance(self, loop: Loop, state: State, leaps: bool) -> fd.MeshGeometry:
        """Refine the marked cells and, with ``leaps``, as many more as each goal needs. Collective."""
        if self._obstacle:
            raise Stop(self._obstacle)
        mesh, marks = state.mesh, loop.mark(state)
        if leaps:
            needed = [Doerfler(theta)(cell_function(mesh, errors, "indicators"), 1) for errors, theta in self._behind]
            further = loop.refine(mesh, np.any([marks, *needed], axis=0) & refinable(mesh))
            if not loop.too_large(state, further):
                return further
        return loop.refine(mesh, marks)

    def _record(self, mesh: fd.MeshGeometry, found: GoalError) -> Goal:
        estimate = lp_norm(mesh.comm, found.errors, 1)
        if not np.isfinite([found.value, estimate]).all():
            raise ValueError(f"The goal {found.name!r} or its error is not finite; check the data and coefficients.")
        error = self._tracks.setdefault(found.name, _Track()).add(found.value, estimate)
        return Goal(name=found.name, value=found.value, error=error)

    def _tolerance(self, goal: GoalError) -> float:
        if self._rtol is None:
            return self._tol or 1.0  # without a tolerance, the furthest goal is that of the largest error
        return max(self._tol or goal.rounding, self._rtol * abs(goal.value), float(np.finfo(float).tiny))

    def _find_obstacle(self, goal: Goal, found: GoalError, tolerance: float) -> str | None:
        track = self._tracks[goal.name]
        track.when_furthest.append(track.estimates[-1])
        if found.algebraic > max(tolerance / 2, goal.error / 4):
            return (
                f"The PDE's solver leaves an error of {found.algebraic:.3g}, which refinement does not remove. "
                "Tighten its ksp_rtol and snes_rtol or, if that is rounding, raise the tolerance."
            )
        if self._tol is None and abs(goal.value) < goal.error < VANISHED * max(track.estimates):
            return "Its value cannot be told from zero, so no relative tolerance can be met. Give tol too."
        recent = track.when_furthest[-PATIENCE:]
        if len(recent) == PATIENCE and min(recent) > recent[0] / 2:
            return (
                f"Its error has not fallen in {PATIENCE} steps, so it may be infinite, as the energy of a point "
                "source is. A RingSource in place of the point has a finite one."
            )
        return None
