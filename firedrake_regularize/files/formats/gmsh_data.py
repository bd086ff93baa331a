"""The data in a Gmsh file, which belong to nodes and elements by their tags."""

import numpy as np

from ..grid import Array, components
from .gmsh_sections import Section

DATA_SECTIONS = ("NodeData", "ElementData", "ElementNodeData")

Cells = list[tuple[np.ndarray, int, int]]  # for each block: the tags, and the numbers of corners and of nodes


def positions(tags: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the first position of each wanted tag among the tags, or -1."""
    if len(tags) == 0:
        return np.full(len(wanted), -1)
    order = np.argsort(tags, kind="stable")
    found = order[np.searchsorted(tags[order], wanted).clip(max=len(tags) - 1)]
    return np.where(tags[found] == wanted, found, -1)


def read_arrays(found: list[Section], node_tags: np.ndarray, cells: Cells) -> list[Array]:
    """Gather the sections into arrays. Each is one time step of an array, or a part of one."""
    cell_tags = np.concatenate([np.zeros(0, dtype=int), *(tags for tags, _, _ in cells)])
    sizes = np.repeat(np.reshape([size for _, *size in cells], (-1, 2)), [len(tags) for tags, _, _ in cells], axis=0)
    arrays: dict[tuple[str, bool], Array] = {}
    for section in found:
        name, step, width, count = _header(section)
        on_vertices = section.name == "NodeData"
        if section.name == "ElementNodeData":
            tags, values = _corner_means(section, count, width, cell_tags, sizes)
        else:
            tags, values = section.rows(count, ("i", 1), ("d", width))
        section.finish()
        tags = tags.ravel()
        for tag in tags[(np.abs(values - values[positions(tags, tags)]) > 0).any(axis=1)][:1]:
            raise section.fault(f"{name!r} gives the tag {tag} two different values", 0)
        rows = positions(tags, node_tags if on_vertices else cell_tags)
        for part in components(name, np.vstack([values, np.full(width, np.nan)])[rows], on_vertices):
            array = arrays.setdefault((part.name, on_vertices), Array(part.name, {}, on_vertices))
            _add_step(array, step, part.steps[0])
    return list(arrays.values())


def _header(section: Section) -> tuple[str, int, int, int]:
    """Give the name, the time step, the number of components and the number of rows."""
    strings, _, integers = ([section.line() for _ in range(section.count())] for _ in range(3))
    if len(integers) < 3 or not all(text.isdecimal() for text in integers[:3]) or not 0 < int(integers[1]) <= 1000:
        raise section.fault("the integer tags above must give a time step, a number of components and a count")
    return (strings[0].strip('"') if strings else "") or "data", int(integers[0]), int(integers[1]), int(integers[2])


def _add_step(array: Array, step: int, values: np.ndarray) -> None:
    earlier = array.steps.get(step)
    if earlier is None:
        array.steps[step] = values
    elif (np.abs(earlier - values) > 0).any():
        # Some programs number every step 0.
        array.steps[max(array.steps) + 1] = values
    else:
        array.steps[step] = np.where(np.isnan(earlier), values, earlier)


def _corner_means(
    section: Section, count: int, width: int, cell_tags: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean over each element's corners, or NaN where the values are not those at its nodes."""
    tags, listed = [], []
    for _ in range(count):
        tag, nodes = section.take("i", 2)
        tags.append(tag)
        listed.append(section.rows(nodes, ("d", width))[0])
    means = np.full((count, width), np.nan)
    for row, (cell, values) in enumerate(zip(positions(cell_tags, np.array(tags, dtype=int)), listed, strict=True)):
        if cell >= 0 and len(values) in (1, sizes[cell, 1]):
            means[row] = values[: sizes[cell, 0]].mean(axis=0)
    return np.array(tags, dtype=int), means
