"""Read named points, such as the piezometers at which the command reports the solution."""

from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .access import FilePath
from .grid import Grid
from .networks import grid_simplices
from .simplices import figures_of, read_contents
from .systems import System
from .tables.choice import Columns, parse_choice
from .tables.columns import Assignment, Column
from .tables.rows import is_geometry
from .tables.table import Table


class Places(NamedTuple):
    """Points (n, d), the name of each or an empty string, and the coordinate system if their file declares one."""

    points: np.ndarray
    names: list[str]
    system: System | None = None


def read_named_points(
    path: FilePath, columns: Columns = None, part: str | int | None = None, decimal: str | None = None
) -> Places:
    """Read points as `read_points` does, with names in place of weights. The role ``id`` chooses the names."""
    choice = parse_choice(columns)
    contents = read_contents(path, 0, choice, part, decimal)
    if isinstance(contents, Grid):
        unweighted = replace(choice, assigned={**choice.assigned, "weight": None})
        points = grid_simplices(contents, 0, unweighted, part)[0][:, 0]
        return Places(points, [""] * len(points))
    table, roles, figures, system = figures_of(contents, 0, choice)
    column = name_column(table, roles)
    roles.report({**figures.used, "id": column})
    names = table.names_in(column.position) if column else [""] * len(table.rows)
    return Places(figures.corners[:, 0], [names[row] for row in figures.rows[:, 0]], system)


def name_column(table: Table, roles: Assignment) -> Column | None:
    """Give the column that the user chose as the id, or else the one that looks most like names."""
    if "id" in roles.given:
        return roles.given["id"]
    # Among columns such as id and name, prefer text to numbers, and after that a header with "name" in it.
    ids = sorted(roles.candidates("id"), key=lambda i: (roles.numeric[i], "name" not in roles.names[i].lower()))
    texts = (i for i in roles.spare() if not roles.numeric[i] and not any(map(is_geometry, table.sample(i)[:1])))
    position = ids[0] if ids else next(texts, None)
    return None if position is None else Column(position)


def distinct(name: str, taken: Container[str]) -> str:
    """Give a name that is not taken: a second "P1" becomes "P1 (2)"."""
    found, count = name, 1
    while found in taken:
        found = f"{name} ({(count := count + 1)})"
    return found
