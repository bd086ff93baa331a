"""SWC files, which hold a neuron, a root system or a tree of vessels as a table of nodes and their parents."""

import numpy as np

from ..tables.choice import ColumnChoice, weight_only
from ..tables.columns import Assignment, Column
from ..tables.figures import stack, values
from ..tables.table import Table

_SWC = ["id", "type", "x", "y", "z", "radius", "parent"]


def tree_segments(table: Table, choice: ColumnChoice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the segments of an SWC file, each from a node's parent to the node, their densities and their radii.

    A segment has the means of the values at its two ends. A root has the parent -1.
    """
    if table.width != len(_SWC):
        raise ValueError(f"{table.place(0)}: an SWC row has the 7 columns {' '.join(_SWC)}, not {table.width}.")
    if choice.assigned.get("radius") not in (None, "radius", 6, "6"):
        raise ValueError(f"{table.path}: the radii of an SWC file are its column 'radius'.")
    choice, axes = weight_only(choice, table.place(0))
    roles = Assignment(_SWC, [True] * len(_SWC), choice, table.place(0))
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
    vertices = stack(table, [Column(position) for position in (2, 3, 4)[:axes]])
    densities, radii = (values(table, column)[np.array(pairs)].mean(axis=1) for column in (roles.weight(), Column(5)))
    return vertices[np.array(pairs)], densities, radii
