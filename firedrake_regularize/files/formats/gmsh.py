"""Gmsh files, versions 2 and 4, with their physical groups.

meshio reads the nodes and elements. The groups are read here, because meshio keeps only one for each
entity and fails on a file in which some entities have none.
"""

import contextlib
import io
import re
import struct
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...diagnostics import warn
from ..access import decode, reading, temporary_copy
from ..grid import Grid, Simplices

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}

Entities = dict[tuple[int, int], list[int]]


def read_gmsh(path: Path) -> Grid:
    """Read a Gmsh file of simplices."""
    import meshio

    content, version, binary = _normalized(path)
    content, names = _cut(content, b"PhysicalNames")
    content, entities = _cut(content, b"Entities")
    for section in (b"Nodes", b"Elements"):
        if b"$End" + section not in content:
            raise ValueError(f"{path}: the ${section.decode()} section is missing or cut short.")
    if b"$PartitionedEntities" in content:
        raise ValueError(f"{path}: the mesh is partitioned. Save it from Gmsh in one piece.")
    with reading(path, "Gmsh file"), temporary_copy(content, ".msh") as copy:
        physical = _entities(entities, version, binary) if entities else {}
        with contextlib.redirect_stderr(io.StringIO()) as complaints:
            mesh = meshio.gmsh.read(copy)
        if "not closed" in complaints.getvalue():
            raise ValueError("a section is shorter than it declares")
    blocks = defaultdict(list)
    for index, block in enumerate(mesh.cells):
        kind = block.type.rstrip("0123456789")
        if kind not in _SIMPLICES:
            raise ValueError(f"{path}: it has {kind} cells, and only lines, triangles and tetrahedra are supported.")
        if len(block.data):
            blocks[_SIMPLICES[kind]].append(index)
    if any(block.type not in _SIMPLICES for block in mesh.cells):
        warn(f"{path}: only the corners of the higher-order cells are used, so their sides become straight.")
    simplices = {
        dimension: _merge(mesh, indices, dimension, physical if version >= 4 else None)
        for dimension, indices in blocks.items()
    }
    for dimension, tag, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', decode(names), re.MULTILINE):
        if int(dimension) in simplices and int(tag) in simplices[int(dimension)].groups:
            simplices[int(dimension)].names.setdefault(name, []).append(int(tag))
    return Grid(path, np.asarray(mesh.points, dtype=float), _scalars(mesh.point_data), simplices)


def _normalized(path: Path) -> tuple[bytes, float, bool]:
    """Give the file's content as meshio expects it, its version, and whether it is binary."""
    content = path.read_bytes()
    header = re.search(r"\$MeshFormat\s+(\d(?:\.\d)?)\s+([01])\s", decode(content[:4096]))
    if header is None or not 2 <= float(header[1]) < 5 or header[1].startswith("3"):
        raise ValueError(f"{path}: this is not a Gmsh mesh of version 2 or 4; such a file starts with $MeshFormat.")
    version, binary = float(header[1]), header[2] == "1"
    if not binary:
        content = "".join(f"{line}\n" for line in map(str.strip, decode(content).split("\n")) if line).encode()
    if not binary and version < 4:
        _check_count(path, content)
    if version == 4:
        # Gmsh writes 4.0 as 4, which meshio takes for 4.1.
        content = re.sub(rb"(\$MeshFormat\s+)4\s", rb"\g<1>4.0 ", content, count=1)
    return content, version, binary


def _check_count(path: Path, content: bytes) -> None:
    """Compare the elements of version 2 with their count. meshio would skip those beyond it."""
    declared, *rows = _cut(content, b"Elements")[1].splitlines() or [b"0"]
    if declared.isdigit() and int(declared) != len(rows):
        raise ValueError(f"{path}: the file declares {int(declared)} elements and has {len(rows)}.")


def _cut(content: bytes, section: bytes) -> tuple[bytes, bytes]:
    """Take a section out of a file. Give the rest of the file, and the section's body."""
    match = re.search(rb"\$%b\r?\n(.*?)\$End%b\r?\n" % (section, section), content, re.DOTALL)
    return (content[: match.start()] + content[match.end() :], match[1]) if match else (content, b"")


def _entities(body: bytes, version: float, binary: bool) -> Entities:
    """Give the physical groups of each entity, by the entity's dimension and tag."""
    stream, tokens = io.BytesIO(body), iter(body.split())

    def take(code: str, count: int = 1) -> list[int]:
        if binary:
            return list(struct.unpack(f"={count}{code}", stream.read(count * struct.calcsize(f"={code}"))))
        words = [next(tokens) for _ in range(count)]
        return [] if code == "d" else [int(word) for word in words]

    groups = {}
    for dimension, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (tag,) = take("i")
            take("d", 3 if dimension == 0 and version > 4 else 6)
            # A negative id only reverses the entity.
            groups[dimension, tag] = [abs(group) for group in take("i", *take("Q"))]
            if dimension > 0:
                take("i", *take("Q"))
    return groups


def _merge(mesh: Any, indices: list[int], dimension: int, physical: Entities | None) -> Simplices:
    """Join meshio's blocks of one dimension."""
    cells = np.concatenate([mesh.cells[i].data[:, : dimension + 1] for i in indices]).astype(np.int64)
    data = {name: np.concatenate([blocks[i] for i in indices]) for name, blocks in mesh.cell_data.items()}
    # Version 2 repeats a cell for each group that it is in.
    _, first, inverse = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    kept, numbers = first[order], np.argsort(order)[inverse.ravel()]
    tags = data.get("gmsh:physical" if physical is None else "gmsh:geometrical", np.zeros(len(cells), dtype=int))
    members = defaultdict(list)
    for tag in np.unique(tags).tolist():
        for group in [abs(tag)] if physical is None else physical.get((dimension, tag), []):
            members[group].append(numbers[tags == tag])
    groups = {group: np.unique(np.concatenate(members[group])) for group in sorted(members) if group}
    return Simplices(cells[kept], {name: values[kept] for name, values in _scalars(data).items()}, groups)


def _scalars(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values for name, values in arrays.items() if values.ndim == 1 and not name.startswith("gmsh:")}
