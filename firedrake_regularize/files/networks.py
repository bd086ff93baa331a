"""Sources from the cells of a grid: its points, lines or surfaces, weighted by one of its arrays."""

import numpy as np

from ..diagnostics import warn
from ..messages import Message, Term
from .access import listed
from .grid import CELL_NAMES, Array, Block, Grid, distinct_cells
from .tables.choice import ColumnChoice, weight_only
from .tables.columns import Assignment
from .tables.figures import WeightedSimplices
from .tables.vocabulary import likely_weight


def grid_simplices(
    grid: Grid, dimension: int, choice: ColumnChoice, part: str | int | None, role: str | None = "weight"
) -> WeightedSimplices:
    """Give the corners of a grid's simplices of one dimension, and the weight of each simplex.

    `choice` is the user's ``columns``, which may name the array of weights or drop z, and `part` is the name or id
    of the group to take. Without a `part`, all the cells of that dimension are taken. `role` is what messages
    call the weight, or None if it is not wanted.
    """
    choice, axes = weight_only(choice, str(grid.path))
    if dimension == 0 and not grid.blocks and len(grid.vertices):
        # A file without any cells is a cloud of points.
        everything = np.arange(len(grid.vertices))
        grid.blocks = [Block("vertex", everything[:, None], everything)]
        grid.arrays = [array for array in grid.arrays if array.on_vertices]
    if dimension not in grid.dimensions:
        found = " and ".join(CELL_NAMES[other] for other in grid.dimensions) or "no cells at all"
        raise ValueError(f"{grid.path}: the file has no {CELL_NAMES[dimension]}. It has {found}.")
    cells, numbers = grid.simplices(dimension)
    chosen = _choose_cells(grid, dimension, numbers, part)
    name, weights = _weights(grid, cells, numbers, chosen, choice, role) if role else ("", np.ones(len(cells)))
    if grid.repeats:
        chosen, weights = _once_each(grid, dimension, cells, numbers, chosen, weights)
    if len(unweighted := chosen[~np.isfinite(weights[chosen])]):
        at = grid.vertices[cells[unweighted[0], 0]].tolist()
        raise ValueError(f"{grid.path}: the array {name!r} gives no finite {role} to the cell at {at}.")
    return grid.vertices[cells[chosen], :axes], weights[chosen]


def _choose_cells(grid: Grid, dimension: int, numbers: np.ndarray, part: str | int | None) -> np.ndarray:
    """Give the rows of the simplices in the group `part`, or of all. `numbers` gives the cell of each simplex."""
    if part is not None:
        grid.group_by_array(dimension)
    kind, ids, named = CELL_NAMES[dimension], grid.ids(dimension), grid.named(dimension)
    known = listed([*named, *map(str, ids)]) or "none"
    if part is not None:
        wanted = named.get(str(part)) or [group for group in ids if str(group) == str(part)]
        if not wanted:
            raise ValueError(f"{grid.path}: there is no physical group {part!r} of {kind}. The groups are {known}.")
        return np.flatnonzero(np.isin(numbers, np.concatenate([grid.groups[dimension, group] for group in wanted])))
    # In the mesh of a whole model, most cells of a lower dimension are its boundary, and are not meant as a source.
    if grid.dimensions[-1] > dimension:
        if len(ids) > 1:
            raise ValueError(
                Message(
                    f"{grid.path}: this is a whole mesh, so choose its {kind} with ",
                    Term.PART,
                    f". The physical groups are {known}.",
                )
            )
        warn(f"{grid.path}: all {len(numbers)} {kind} are read, and the larger cells are left out.")
    return np.arange(len(numbers))


def _weights(
    grid: Grid, cells: np.ndarray, numbers: np.ndarray, chosen: np.ndarray, choice: ColumnChoice, role: str
) -> tuple[str, np.ndarray]:
    """Choose the array of weights by the rules for a table's columns, and give its name and its value on each simplex.

    The simplices have the corners `cells` and belong to the cells `numbers`. An array that has no value on the
    `chosen` rows is not considered, unless it is named like a weight. Without an array, every weight is 1.
    """

    def on_simplices(array: Array) -> np.ndarray:
        values = array.steps[max(array.steps)]
        return values[cells].mean(axis=1) if array.on_vertices else values[numbers]

    wanted = str(choice.assigned.get("weight", "")).removeprefix("-")
    arrays = {}
    # If an array on the cells and one on the vertices have the same name, the one on the cells is used.
    for array in sorted(grid.arrays, key=lambda array: not array.on_vertices):
        if array.name.startswith("gmsh:") and array.name != wanted:
            continue
        # The user chooses one time step of an array as name@step.
        for step in [step for step in array.steps if f"{array.name}@{step}" == wanted]:
            arrays[wanted] = Array(wanted, {step: array.steps[step]}, array.on_vertices)
        if likely_weight(array.name) or np.isfinite(on_simplices(array)[chosen]).any():
            arrays[array.name] = array
    roles = Assignment(list(arrays), [True] * len(arrays), choice, str(grid.path))
    roles.usual = [usual if usual == "weight" else None for usual in roles.usual]
    column = roles.weight()
    roles.report({role: column})
    if column is None:
        return "", np.ones(len(cells))
    array = list(arrays.values())[column.position]
    if sum(other.name == array.name for other in grid.arrays) > 1:
        warn(f"{grid.path}: several arrays are called {array.name!r}. The last of those on the cells is used.")
    if len(array.steps) > 1:
        warn(
            Message(
                f"{grid.path}: {array.name!r} has the time steps {listed(list(map(str, sorted(array.steps))))}, "
                "and the last is used. Choose one with ",
                Term.COLUMNS,
                f", as in weight={array.name}@{min(array.steps)}.",
            )
        )
    return array.name, column.sign * on_simplices(array)


def _once_each(
    grid: Grid, dimension: int, cells: np.ndarray, numbers: np.ndarray, chosen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep one copy of each `chosen` simplex, and give the rows that are kept and the weights of all the rows.

    Gmsh lists a cell again for each group that it is in, and may give the weight to any of the copies.
    """
    first, sets = distinct_cells(cells)
    if len(first) == len(cells):
        return chosen, weights
    shared = np.full(len(first), np.nan)
    np.fmax.at(shared, sets, weights)
    weights = np.where(np.isnan(weights), shared[sets], weights)
    kept, copies = distinct_cells(cells[chosen])
    of_first_copy = weights[chosen[kept]][copies]
    if len(differing := chosen[(weights[chosen] < of_first_copy) | (weights[chosen] > of_first_copy)]):
        at = grid.vertices[cells[differing[0], 0]].tolist()
        raise ValueError(f"{grid.path}: the cell at {at} is listed twice, with different weights.")
    # Copies in different groups are normal. Two copies in the same group are probably a mistake, and get a warning.
    owners = np.zeros(numbers.max() + 1, dtype=int)
    for group in grid.ids(dimension):
        members = grid.groups[dimension, group]
        owners[members[members < len(owners)]] = group
    if len(np.unique(np.column_stack([copies, owners[numbers[chosen]]]), axis=0)) < len(chosen):
        warn(f"{grid.path}: some {CELL_NAMES[dimension]} are listed twice in one group, and each counts once.")
    return chosen[kept], weights
