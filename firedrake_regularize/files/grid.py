"""Vertices and cells from a mesh format, as plain arrays, and the sources that they make."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..diagnostics import warn
from .access import listed
from .tables.columns import Assignment, Choice
from .tables.shapes import Pieces, weight_only

CELL_NAMES = ("points", "lines", "triangles", "tetrahedra")


@dataclass
class Simplices:
    """The cells of one dimension.

    Attributes
    ----------
    cells
        The vertex numbers of each cell.
    data
        Named arrays with one value for each cell.
    groups
        The cell numbers in each physical group, by its id.
    names
        The ids that each name of a physical group stands for.
    """

    cells: np.ndarray
    data: dict[str, np.ndarray] = field(default_factory=dict)
    groups: dict[int, np.ndarray] = field(default_factory=dict)
    names: dict[str, list[int]] = field(default_factory=dict)


@dataclass
class Grid:
    """Vertices, named arrays with one value for each, and simplices by their dimension."""

    path: Path
    vertices: np.ndarray
    data: dict[str, np.ndarray]
    simplices: dict[int, Simplices]

    def __post_init__(self) -> None:
        for index in np.flatnonzero(~np.isfinite(self.vertices).all(axis=1))[:1]:
            raise ValueError(f"{self.path}: the coordinates of vertex {index + 1} are not finite.")
        for block in self.simplices.values():
            if block.cells.min() < 0 or block.cells.max() >= len(self.vertices):
                raise ValueError(f"{self.path}: a cell refers to a vertex that the file does not define.")


def grid_pieces(grid: Grid, dimension: int, choice: Choice, part: str | int | None) -> Pieces:
    """Give the corners of a grid's simplices of one dimension, and the weight of each simplex."""
    place = str(grid.path)
    if dimension == 0 and not grid.simplices and len(grid.vertices):
        grid.simplices[0] = Simplices(np.arange(len(grid.vertices))[:, None])
    if dimension not in grid.simplices:
        found = " and ".join(CELL_NAMES[other] for other in sorted(grid.simplices)) or "no cells at all"
        raise ValueError(f"{place}: the file has no {CELL_NAMES[dimension]}. It has {found}.")
    block = grid.simplices[dimension]
    chosen = _choose_cells(grid, dimension, part)
    cells = block.cells[chosen]
    arrays = {name: values[cells].mean(axis=1) for name, values in grid.data.items()}
    arrays |= {name: values[chosen] for name, values in block.data.items()}
    roles = Assignment(list(arrays), [True] * len(arrays), weight_only(choice, place), place)
    roles.usual = [role if role == "weight" else None for role in roles.usual]
    column = roles.weight()
    roles.report({"weight": column})
    weights = column.sign * list(arrays.values())[column.position] if column else np.ones(len(cells))
    for index in np.flatnonzero(~np.isfinite(weights))[:1]:
        raise ValueError(f"{place}: the weight of number {index + 1} of the {CELL_NAMES[dimension]} is not finite.")
    return grid.vertices[cells], weights


def _choose_cells(grid: Grid, dimension: int, part: str | int | None) -> np.ndarray:
    block, kind = grid.simplices[dimension], CELL_NAMES[dimension]
    known = listed([*block.names, *map(str, block.groups)]) or "none"
    if part is not None:
        ids = block.names.get(str(part)) or [int(part) if str(part).isdecimal() else -1]
        if not any(tag in block.groups for tag in ids):
            raise ValueError(f"{grid.path}: there is no physical group {part!r} of {kind}. The groups are {known}.")
        return np.unique(np.concatenate([block.groups[tag] for tag in ids if tag in block.groups]))
    # In the mesh of a whole model, most cells of a lower dimension are its boundary.
    if max(grid.simplices) > dimension:
        if len(block.groups) > 1:
            raise ValueError(
                f"{grid.path}: this is a whole mesh, so choose its {kind} with the part option. "
                f"The physical groups are {known}."
            )
        warn(f"{grid.path}: all {len(block.cells)} {kind} are read, and the larger cells are left out.")
    return np.arange(len(block.cells))
