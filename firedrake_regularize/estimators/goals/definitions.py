"""The numbers that a user asks for: goals, and the pairs of a source and a goal."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...messages import Message, Term, message_of
from ...sources.base import HasLoad, Source, as_source
from ...sources.many import ManySources

#: What defines a goal: a source, which is applied to u, or a function of u that returns a form.
Definition = Source | Callable[[fd.Function], ufl.Form]


def about(name: str, *parts: str | Term) -> Message:
    """Make a sentence whose subject is a goal. The command calls that an observation."""
    return Message("The ", Term.GOAL, f" {name!r} ", *parts)


def named_goals(given: Any) -> dict[str, Definition]:
    """Check one goal, or a list or a dictionary of them, and give them by name."""
    if isinstance(given, Mapping):
        goals = dict(given)
    elif isinstance(given, list | tuple):
        goals = {f"goal {number}": goal for number, goal in enumerate(given, start=1)}
    else:
        goals = {"goal": given}
    if not goals:
        raise ValueError("There is no goal in goal=; give at least one, or leave it out.")
    for name, goal in goals.items():
        if not isinstance(name, str):
            raise ValueError(f"The name of a goal must be a string, not {name!r}.")
        if isinstance(goal, HasLoad) and not isinstance(goal, type):
            goals[name] = as_source(goal)
        elif not callable(goal) or isinstance(goal, type | ufl.BaseForm | ufl.core.expr.Expr):
            raise ValueError(
                "A goal must be a source, such as PointSource((0.3, 0.4)) for the value there, or a function such "
                f"as lambda u: u * dx, since it is stated anew on each mesh; {name!r} is a {type(goal).__name__}."
            )
    return goals


def not_evaluated(name: str, error: ValueError) -> ValueError:
    """Make the error for a goal that cannot be evaluated."""
    return ValueError(about(name, "cannot be evaluated. ", message_of(error)))


class Pairs:
    """The pairs of a source and a goal whose values a run must find.

    Parameters
    ----------
    sources
        The one source that the problem is solved with, or by name several that each add to the solution without any.
    goals
        The goals, by name.
    indices
        The numbers of a source and of a goal in each row. By default each source is paired with each goal.

    Attributes
    ----------
    sources, source_names
        The sources, and their names. There are no names for the one source of a run for goals.
    goals, goal_names, indices
        As given.
    readings, reading_of
        Those goals that are sources, and for each goal its number among them, or -1.
    """

    def __init__(
        self, sources: Source | dict[str, Source], goals: dict[str, Definition], indices: np.ndarray | None = None
    ) -> None:
        self.source_names = () if isinstance(sources, Source) else tuple(sources)
        self.sources = ManySources([sources] if isinstance(sources, Source) else list(sources.values()), self._blame)
        self.goal_names, self.goals = tuple(goals), tuple(goals.values())
        readings = {name: goal for name, goal in goals.items() if isinstance(goal, Source)}
        names, is_reading = list(readings), np.array([name in readings for name in goals])
        self.readings = ManySources(list(readings.values()), lambda index, error: not_evaluated(names[index], error))
        self.reading_of = np.where(is_reading, is_reading.cumsum() - 1, -1)
        self.indices = np.indices((len(self.sources), len(goals))).reshape(2, -1).T if indices is None else indices

    def with_source(self, source: Source) -> "Pairs":
        """Give the pairs of the same goals with one other source."""
        twin = copy.copy(self)
        twin.sources = ManySources([source], self._blame)
        return twin

    def __len__(self) -> int:
        return len(self.indices)

    def _blame(self, index: int, error: ValueError) -> ValueError:
        if not self.source_names:
            return error
        return ValueError(Message(f"The source {self.source_names[index]!r} cannot be used. ", message_of(error)))

    @property
    def remedy(self) -> str:
        """What else the user can do about a pair that has no value."""
        return " To leave out such pairs, list only the others in pairs=." if self.source_names else ""

    def name(self, pair: int) -> str:
        """Name a pair, as a `Step` shows it."""
        source, goal = self.indices[pair]
        return f"{self.source_names[source]} at {self.goal_names[goal]}" if self.source_names else self.goal_names[goal]

    def about(self, pair: int, *parts: str | Term) -> Message:
        """Make a sentence whose subject is a pair."""
        source, goal = self.indices[pair]
        of_source = f"of the source {self.source_names[source]!r} " if self.source_names else ""
        return about(self.goal_names[goal], of_source, *parts)
