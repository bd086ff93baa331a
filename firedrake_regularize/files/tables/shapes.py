"""Turn a table into points or segments, with their weights."""

import re
from itertools import groupby

import numpy as np

from ...diagnostics import warn
from ..access import listed
from .columns import Assignment, Choice, Column
from .table import Table
from .vocabulary import AXES, ENDS, STARTS, length_unit, words

Pieces = tuple[np.ndarray, np.ndarray]

_SWC = ["id", "type", "x", "y", "z", "radius", "parent"]
_VOLUME_RATE = re.compile(r"[\[( _](m\^?[3³]|ft\^?[3³]|l|kg) ?/ ?[a-z]+[\])]?$|gpm", re.IGNORECASE)


def table_points(table: Table, choice: Choice) -> Pieces:
    """Give a table's points, (n, d), and their weights."""
    roles = _assign(table, choice, lines=False)
    if roles.given.get("total"):
        raise ValueError(f"{table.place()}: only lines have a total. Call the strength of a point its weight.")
    used = _coordinates(table, roles, AXES)
    weight = roles.weight()
    roles.report({**used, "weight": weight})
    return _stack(table, list(used.values())), _values(table, weight)


def table_segments(table: Table, choice: Choice) -> Pieces:
    """Give a table's segments, (n, 2, d), and their densities."""
    roles = _assign(table, choice, lines=True)
    if roles.has("weight") and roles.has("total") and "weight" in roles.given:
        raise ValueError(f"{table.place()}: give lines a weight per unit length or a total, not both.")
    screens = not roles.has("x0") and roles.has("z0") and roles.has("z1")
    if roles.has("x0") or screens:
        count = 3 if roles.has("z0") or roles.has("z1") else 2 if roles.has("y0") or roles.has("y1") else 1
        wanted = ("x", "y", "z0", "x", "y", "z1") if screens else STARTS[:count] + ENDS[:count]
        used = _coordinates(table, roles, wanted, required=len(wanted))
        vertices = _stack(table, [used[role] for role in wanted]).reshape(-1, len(wanted) // 2)
        pairs = np.arange(len(vertices)).reshape(-1, 2)
        rows, groups = pairs // 2, np.arange(len(pairs))
    else:
        used = _coordinates(table, roles, AXES)
        vertices = _stack(table, list(used.values()))
        if group := _group_column(table, roles):
            used["id"] = group
        pairs, groups = _polylines(table, group)
        rows = pairs
        _check_measured_depth(table, roles, pairs)
    weight, total = roles.weight(), roles.given.get("total")
    if weight and "weight" not in roles.given:
        _check_per_length(table, weight, screens)
    roles.report({**used, "weight": weight, "total": total})
    # The mean of the two ends keeps the integral of a weight that varies linearly along the segment.
    density = _values(table, total or weight)[rows].mean(axis=1)
    if total:
        density = _spread(table, _values(table, total), vertices[pairs], rows, groups)
    return vertices[pairs], density


def tree_segments(table: Table, choice: Choice) -> Pieces:
    """Give the segments of an SWC file, each from a node's parent to the node, and their densities."""
    if table.width != len(_SWC):
        raise ValueError(f"{table.place(0)}: an SWC row has the 7 columns {' '.join(_SWC)}, not {table.width}.")
    roles = Assignment(_SWC, [True] * len(_SWC), weight_only(choice, table.place(0)), table.place(0))
    rows: dict[float, int] = {}
    for row, node in enumerate(table.numbers(0)):
        if rows.setdefault(node, row) != row:
            raise ValueError(f"{table.place(row)}: the node {node:.0f} is defined twice.")
    pairs = []
    for row, parent in enumerate(table.numbers(6)):
        if parent in rows and rows[parent] != row:
            pairs.append((rows[parent], row))
        elif parent > 0:
            raise ValueError(f"{table.place(row)}: the parent {parent:.0f} is not another node of the file.")
    if not pairs:
        raise ValueError(f"{table.path}: no node has a parent, so there are no segments.")
    vertices = _stack(table, [Column(position) for position in (2, 3, 4)])
    return vertices[np.array(pairs)], _values(table, roles.weight())[np.array(pairs)].mean(axis=1)


def weight_only(choice: Choice, place: str) -> Choice:
    """Check the choice for a format that fixes its own coordinates."""
    if len(choice.sequence) == 1:
        return Choice({"weight": choice.sequence[0]})
    if choice.sequence or set(choice.assigned) - {"weight"}:
        raise ValueError(f"{place}: in this format only the weight can be chosen, as in weight=radius.")
    return choice


def _assign(table: Table, choice: Choice, lines: bool) -> Assignment:
    numeric = [table.has_numbers(column) for column in range(table.width)]
    names = table.names
    if not names and not choice.sequence and not {"x", "x0"} & set(choice.assigned):
        names = _implied_header(table, numeric, choice, lines)
    return Assignment(names, numeric, choice, table.place())


def _implied_header(table: Table, numeric: list[bool], choice: Choice, lines: bool) -> list[str]:
    """Name the columns of a table without a header, where their number leaves no doubt."""
    if table.path.suffix.lower() == ".bh" and table.width == 4:
        return ["weight", *AXES]
    names = ["" if holds_numbers else "name" for holds_numbers in numeric]
    chosen = Assignment([], numeric, choice, table.place())
    free = [column for column in chosen.spare() if numeric[column]]
    first = table.numbers(free[0]) if free else np.zeros(0)
    counter = len(free) > 3 and first[0] in (0, 1) and bool(np.all(np.diff(first) == 1))
    layout: tuple[str, ...] = ()
    values, repeats = np.unique(first, return_counts=True)
    grouped = lines and len(values) > 1 and values[0] in (0, 1) and np.all(np.diff(values) == 1)
    if 1 <= len(free) <= 3 and not (len(free) == 3 and grouped and repeats.min() > 1 and all(numeric)):
        layout = AXES[: len(free)]
    elif lines and len(free) in (5, 7) and counter:
        layout = ("id", *STARTS[: len(free) // 2], *ENDS[: len(free) // 2])
    elif lines and len(free) in (4, 6) and not _like_a_polyline(table, free):
        layout = STARTS[: len(free) // 2] + ENDS[: len(free) // 2]
        warn(
            f"{table.place()}: with no header, each row is read as one segment, {','.join(layout)}. "
            "Set the columns option to confirm or change that."
        )
    if not layout:
        examples = "id,x,y or x0,y0,x1,y1 or weight,x,y,z" if lines else "x,y,z,weight or id,x,y,weight"
        raise ValueError(
            f"{table.place()}: with no header, the meaning of the {table.width} columns is not clear. "
            f"Name each in turn with the columns option, as in {examples}."
        )
    for column, name in zip(free, layout, strict=True):
        names[column] = name
    return names


def _like_a_polyline(table: Table, columns: list[int]) -> bool:
    """Tell whether the rows could as well be vertices, with a weight, an id or a zero z beside them."""
    if len(table.rows) == 1:
        return False
    values = np.column_stack([table.numbers(column) for column in columns])
    repeated = np.unique(values[:, 0], return_counts=True)[1].min() > 1
    counted = len(values) > 2 and np.all(np.diff(values[:, 0]) == 1)
    flat = len(columns) == 4 and not values[:, 2:].any(axis=0).all()
    # Fractures may well start on one side of the domain, but a weight or an id is not zero throughout.
    return bool((repeated and values[:, 0].any()) or counted or flat)


def _coordinates(table: Table, roles: Assignment, wanted: tuple[str, ...], required: int = 1) -> dict[str, Column]:
    found = {role: column for role in wanted if (column := roles.column(role))}
    last = max([required - 1] + [wanted.index(role) for role in found])
    for role in wanted[: last + 1]:
        if role not in found:
            known = f" among {listed(table.names)}" if table.names else ""
            raise ValueError(
                f"{table.place()}: there is no column for {role}{known}. "
                f"Give its name or number with the columns option, as in {role}=2."
            )
    units = {unit: table.label(c.position) for c in found.values() if (unit := length_unit(roles.names[c.position]))}
    if len(units) > 1:
        mixed = " and ".join(f"{label} is in {unit}" for unit, label in units.items())
        raise ValueError(f"{table.place()}: {mixed}. Units are not converted, so give all in the mesh's unit.")
    return found


def _values(table: Table, column: Column | None) -> np.ndarray:
    # Adding zero turns the -0.0 of a negated column into 0.0.
    return column.sign * table.numbers(column.position) + 0.0 if column else np.ones(len(table.rows))


def _stack(table: Table, columns: list[Column]) -> np.ndarray:
    return np.column_stack([_values(table, column) for column in columns])


def _group_column(table: Table, roles: Assignment) -> Column | None:
    """Find the column that tells one polyline from the next."""
    if "id" in roles.given:
        return roles.given["id"]
    ids = roles.candidates("id")
    # A different number on every row counts the vertices; it does not group them.
    ids = [i for i in ids if any(table.texts(i)) and not (roles.numeric[i] and _all_differ(table.texts(i)))]
    ids = [i for i in ids if not _all_differ(table.texts(i))] or ids
    if len({tuple(_number_groups(table.texts(i))) for i in ids}) > 1:
        raise ValueError(
            f"{table.place()}: {listed([roles.names[i] for i in ids])} group the rows in different ways. "
            f"Choose with the columns option, as in id={ids[0] + 1}."
        )
    if ids:
        return Column(ids[0])
    for i in roles.spare():
        runs = [len(list(run)) for _, run in groupby(table.texts(i))]
        if roles.usual[i] != "weight" and len(runs) > 1 and min(runs) > 1:
            warn(
                f"{table.place()}: all rows are joined into one polyline, though {table.label(i)} may group "
                f"them. Set the columns option to id={i + 1} or id=none."
            )
    return None


def _all_differ(labels: list[str]) -> bool:
    return len(set(labels)) == len(labels)


def _number_groups(labels: list[str]) -> list[int]:
    seen: dict[str, int] = {}
    return [seen.setdefault(label, len(seen)) for label in labels]


def _polylines(table: Table, group: Column | None) -> tuple[np.ndarray, np.ndarray]:
    """Join each row to the next of its group. Give the pairs of rows, and the group of each pair."""
    labels = table.texts(group.position) if group else [""] * len(table.rows)
    if group and "" in labels:
        raise ValueError(f"{table.place(labels.index(''))}: {table.label(group.position)} is empty.")
    groups = np.array(_number_groups(labels))
    lonely = np.flatnonzero(np.bincount(groups)[groups] == 1)
    if lonely.size:
        which = f"the line {labels[lonely[0]][:40]!r}" if group else "the line"
        raise ValueError(f"{table.place(lonely[0])}: {which} has only this vertex, and needs at least two.")
    order = np.argsort(groups, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(groups[order]) == 0]
    return pairs, groups[pairs[:, 0]]


def _check_measured_depth(table: Table, roles: Assignment, pairs: np.ndarray) -> None:
    """Catch a survey whose rows are out of order, or hold several wells that no id tells apart."""
    for column in roles.spare():
        if words(roles.names[column]) in (["md"], ["measured", "depth"]) and roles.numeric[column]:
            steps = np.diff(table.numbers(column)[pairs]).ravel()
            if steps.min() < 0 < steps.max():
                raise ValueError(
                    f"{table.place(pairs[np.argmax(steps < 0), 1])}: the measured depth goes back. "
                    "Sort the rows, or tell the wells apart with an id column."
                )


def _check_per_length(table: Table, weight: Column, screens: bool) -> None:
    """Refuse to read the rate of a whole well as a rate per unit length, on the strength of its name."""
    name = table.names[weight.position] if table.names else "weight"
    number = weight.position + 1
    if _VOLUME_RATE.search(name) or (screens and words(name) not in (["weight"], ["density"])):
        raise ValueError(
            f"{table.place()}: {name!r} may be the rate of a whole line. Set the columns option to "
            f"total={number} if it is, or to weight={number} if it is per unit length."
        )


def _spread(table: Table, totals: np.ndarray, segments: np.ndarray, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Divide the total of each line by its length."""
    lengths = np.bincount(groups, np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1))[groups]
    for row in rows[totals[rows[:, 0]] != totals[rows[:, 1]], 1][:1]:
        raise ValueError(f"{table.place(row)}: the total differs from that on the line's earlier rows.")
    for row in rows[lengths == 0, 0][:1]:
        raise ValueError(f"{table.place(row)}: the line has no length to spread its total over.")
    return totals[rows[:, 0]] / lengths
