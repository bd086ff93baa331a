"""Exodus II meshes, with their element blocks and side sets. meshio reads the ids of neither."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import netcdf_file

from ...diagnostics import warn
from ..access import decode, listed, reading
from ..grid import CORNERS, Block, Grid, in_space, warn_straightened
from ..splitting import SIDES
from .hdf5 import open_hdf5, read_dataset

Variables = dict[str, np.ndarray]

_KIND = "Exodus file"
_NEEDED = re.compile(r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|(eb|ss|ns)_(prop1|names)")
# Exodus tells shapes by the first three letters of their names.
_SHAPES = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_SHAPES |= {"PYR": "pyramid", "PRI": "wedge", "SPH": "vertex", "CIR": "vertex"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line")
_SIDE_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


class _Set(NamedTuple):
    """An element block, side set or node set: its number in the names of variables, its id and its name."""

    number: int
    id: int
    name: str


class _Elements(NamedTuple):
    """An element block. `kind` is Exodus's name for its shape."""

    group: _Set
    kind: str
    block: Block
    curved: bool


def read_exodus(path: Path) -> Grid:
    """Read the mesh of an Exodus file. Its variables and their time steps are no part of the mesh."""
    data, kinds = _variables(path)
    with reading(path, _KIND):
        axes = data["coord"] if "coord" in data else [data[name] for name in sorted(data) if name.startswith("coord")]
        found = list(_elements(data, kinds))
        if not len(axes) or not found:
            raise ValueError("it has no nodes or no elements")
        vertices, dimension = in_space(np.transpose(axes)), max(part.block.dimension for part in found)
        blocks = [(part.group, part.block) for part in found if part.block.dimension == dimension]
        blocks += _sides(data, found, dimension, in_3d=len(axes) == 3)
        node_sets = _sets(data, "ns")
    grid = Grid(path, vertices, [block for _, block in blocks])
    for group, block in blocks:
        key = block.dimension, group.id
        grid.groups[key] = np.append(block.numbers, grid.groups.get(key, block.numbers[:0]))
        grid.names |= {key: group.name} if group.name else {}
    numbers = {number for name in data if name.startswith("side_ss") for number in np.unique(data[name]).tolist()}
    if (
        numbers == {3}
        and len(axes) == 3
        and dimension == 2
        and any(re.fullmatch(r"TRI(ANGLE)?\d*", part.kind) for part in found)
    ):
        warn(
            f"{path}: side 3 of a triangle is read as its third edge, as libMesh means it, and not as a shell's first."
        )
    if any(part.curved for part in found):
        warn_straightened(path)
    if smaller := [part.group.name or str(part.group.id) for part in found if part.block.dimension < dimension]:
        warn(f"{path}: the blocks {listed(smaller)} are of a lower dimension than the mesh, and are left out.")
    # MOOSE writes each boundary both as a side set and as a node set.
    if unread := [group.name or str(group.id) for group in node_sets if group.id not in grid.ids(dimension - 1)]:
        warn(f"{path}: the node sets {listed(unread)} are not read. Only a side set can be a boundary.")
    return grid


def _variables(path: Path) -> tuple[Variables, dict[str, bytes | str]]:
    """Read the variables of the mesh, and the kind of element in each block, from netCDF 3 or 4."""
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"CDF\x05":
        raise ValueError(f"{path}: netCDF's CDF-5 format is not read. Convert it with: nccopy -k netCDF-4")
    if start.startswith(b"CDF"):
        with reading(path, _KIND), path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
            needed = {name: variable for name, variable in file.variables.items() if _NEEDED.fullmatch(name)}
            kinds = {name: getattr(variable, "elem_type", "") for name, variable in needed.items()}
            return {name: np.array(variable.data) for name, variable in needed.items()}, kinds
    with open_hdf5(path, _KIND) as file:
        data = {name: read_dataset(path, file, name) for name in file if _NEEDED.fullmatch(name)}
        return data, {name: file[name].attrs.get("elem_type", "") for name in data}


def _sets(data: Variables, prefix: str) -> list[_Set]:
    ids = data.get(f"{prefix}_prop1", np.zeros(0)).tolist()
    names = [decode(row.tobytes().partition(b"\0")[0]).strip() for row in data.get(f"{prefix}_names", [])]
    return [_Set(index + 1, group, names[index] if names else "") for index, group in enumerate(ids)]


def _elements(data: Variables, kinds: dict[str, bytes | str]) -> Iterator[_Elements]:
    """Give the blocks that are not empty. Elements are numbered through them in turn."""
    count = 0
    for group in _sets(data, "eb"):
        nodes, kind = data.get(f"connect{group.number}"), kinds.get(f"connect{group.number}", "")
        if nodes is None:
            continue
        kind = (decode(kind) if isinstance(kind, bytes) else kind).upper()
        shape = _SHAPES.get(kind[:3], "")
        if kind.startswith("SHE") and nodes.ndim == 2:
            shape = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], shape)
        if not shape or nodes.shape[1] < CORNERS[shape]:
            raise ValueError(f"the block {group.id} has elements of type {kind!r}, which are not read")
        block = Block(shape, nodes[:, : CORNERS[shape]].astype(int) - 1, count + np.arange(len(nodes)))
        count += len(nodes)
        yield _Elements(group, kind, block, curved=nodes.shape[1] > CORNERS[shape])


def _sides(data: Variables, found: list[_Elements], dimension: int, in_3d: bool) -> Iterator[tuple[_Set, Block]]:
    """Give the cells of each side set, which lists elements and the numbers of their sides."""
    count = total = sum(len(part.block.numbers) for part in found)
    highest = max((sides.max(initial=0) for name, sides in data.items() if name.startswith("side_ss")), default=0)
    for group in _sets(data, "ss"):
        elements, sides = (
            data.get(f"{name}_ss{group.number}", np.zeros(0)).astype(int) - 1 for name in ("elem", "side")
        )
        if ((elements < 0) | (elements >= total)).any():
            raise ValueError(f"the side set {group.id} refers to an element that the file does not define")
        for _, kind, block, _ in (part for part in found if part.block.dimension == dimension):
            # A shell's first two sides are its faces. In 3D a triangle counts as a shell, except to libMesh.
            is_shell = dimension == 2 and ("SHELL" in kind or (block.shape == "triangle" and in_3d and highest > 3))
            inside = (elements >= block.numbers[0]) & (elements <= block.numbers[-1])
            cells, numbers = block.corners[elements[inside] - block.numbers[0]], sides[inside] - 2 * is_shell
            for number in np.unique(numbers):
                if not 0 <= number < len(SIDES[block.shape]):
                    raise ValueError(f"the side set {group.id} holds what is no side of the mesh's {kind} elements")
                corners = cells[numbers == number][:, SIDES[block.shape][number]]
                yield group, Block(_SIDE_SHAPES[corners.shape[1]], corners, count + np.arange(len(corners)))
                count += len(corners)
