"""The readers' ``columns`` argument, in which the user says which column holds what."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...messages import Message, Term
from .vocabulary import AXES, ROLES, SITE_ROLES, folded, is_coordinate, usual_roles

Columns = str | Sequence[str] | Mapping[str, str | int | None] | None

#: What the user may write to say that a column is not to be read, or that no column has a role.
SKIPPED = ("", "-", "_", "none", "skip")


@dataclass(frozen=True)
class ColumnChoice:
    """The ``columns`` argument, parsed. At most one of its two attributes is filled.

    Attributes
    ----------
    assigned
        For the form ``x=east,weight=-pumping``: the name or number of the column for each role that was given.
        None means that no column has the role.
    sequence
        For the form ``weight,x,y,_``: the names in the order in which they were given.
    """

    assigned: dict[str, str | int | None] = field(default_factory=dict)
    sequence: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The names that the user mentions, which the table's header can be expected to have."""
        given = [*self.assigned.values(), *self.sequence]
        return [name.lstrip("-") for name in given if isinstance(name, str) and name.strip("-_.0123456789")]

    @property
    def gives_coordinates(self) -> bool:
        """Whether the user said which columns hold the coordinates."""
        return bool(self.sequence) or any(self.assigned.get(role) is not None for role in ("x", "x0"))

    @property
    def gives_exchange(self) -> bool:
        """Whether the user chose a column for the level, the conductance or the floor."""
        given = [role for role, name in self.assigned.items() if name is not None]
        return any(role in SITE_ROLES and role != "radius" for role in [*given, *map(folded, self.sequence)])

    def with_weight(self, name: str | int | None) -> "ColumnChoice":
        """Give the choice of another weight, and of none of the `SITE_ROLES`."""
        return ColumnChoice(
            {role: own for role, own in self.assigned.items() if role not in SITE_ROLES} | {"weight": name}
        )

    @property
    def repeats(self) -> bool:
        """Whether the coordinates go on to the end of each row, as in ``id,x,y,...``."""
        return self.sequence[-1:] == ["..."]

    @property
    def axes(self) -> int:
        """How many coordinates to keep: 2 after ``z=none``, 1 after ``y=none``, and otherwise 3."""
        dropped = [axis for axis in AXES if self.assigned.get(axis, "") is None]
        return min(map(AXES.index, dropped), default=len(AXES))


def parse_choice(columns: Columns) -> ColumnChoice:
    """Parse the ``columns`` argument, which may be a string, a list of names or a mapping."""
    if columns is None:
        return ColumnChoice()
    if isinstance(columns, str):
        columns = [part.strip() for part in columns.split(",")]
    if not isinstance(columns, Mapping):
        if not isinstance(columns, Sequence) or not all(isinstance(part, str) for part in columns):
            raise ValueError(f"Give the columns as names, or as a mapping from roles to columns, not {columns!r}.")
        pairs = [part.partition("=") for part in columns]
        if not any(equals for _, equals, _ in pairs):
            return ColumnChoice(sequence=list(columns))
        # In a list such as x,y,weight=rate, a name without an equals sign is both the role and the column.
        columns = {role.strip(): name.strip() if equals else role for role, equals, name in pairs}
        if len(columns) < len(pairs):
            raise ValueError(Message("You give one role twice in ", Term.COLUMNS, "."))
    assigned: dict[str, str | int | None] = {}
    for (key, name), usual in zip(columns.items(), usual_roles(list(map(str, columns))), strict=True):
        role = usual or (key if key in ROLES else None)
        if role is None:
            raise ValueError(f"A column cannot have the role {key!r}. The roles are {', '.join(ROLES)}.")
        if isinstance(name, bool) or not isinstance(name, str | numbers.Integral | None):
            raise ValueError(f"The column for {key} is a name, a number or None, not {name!r}.")
        assigned[role] = None if name is None or str(name).casefold() in SKIPPED else name
    return ColumnChoice(assigned)


def weight_only(choice: ColumnChoice, place: str) -> tuple[ColumnChoice, int]:
    """Check the choice for a format, such as VTK or SWC, whose coordinates are not columns to choose from.

    Returns the choice of the weight alone, and the number of coordinates to keep. ``place`` names the file in errors.
    """
    if len(choice.sequence) == 1:
        return ColumnChoice({"weight": choice.sequence[0]}), len(AXES)
    others = {role: name for role, name in choice.assigned.items() if role not in ("weight", "radius")}
    if choice.sequence or any(
        name is not None or not is_coordinate(role) or role[0] == "x" for role, name in others.items()
    ):
        raise ValueError(
            Message(
                f"{place}: in this format ", Term.COLUMNS, " can only choose the weight and the radius, or say z=none."
            )
        )
    weight = {role: name for role, name in choice.assigned.items() if role == "weight"}
    return ColumnChoice(weight), choice.axes
