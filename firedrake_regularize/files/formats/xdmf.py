"""XDMF meshes. meshio reads only a file of one grid, and follows its pointers anywhere."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...diagnostics import warn
from ..access import beside, decode, reading
from ..grid import CORNERS, Array, Block, Grid, in_space, warn_straightened
from .hdf5 import open_hdf5, read_dataset

_KIND = "XDMF file"
_SHAPES = {"polyv": "vertex", "polyl": "line", "edge": "line", "tri": "triangle", "quad": "quad", "tet": "tetra"}
_SHAPES |= {"polyg": "polygon", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron"}
# The codes of a mixed topology. After those up to 3 comes the number of nodes.
_CODES = {1: "Polyvertex", 2: "Polyline", 3: "Polygon", 4: "Triangle", 5: "Quadrilateral", 6: "Tetrahedron"}
_CODES |= {7: "Pyramid", 8: "Wedge", 9: "Hexahedron", 34: "Edge_3", 35: "Quad_9", 36: "Tri_6", 37: "Quad_8"}
_CODES |= {38: "Tet_10", 39: "Pyramid_13", 40: "Wedge_15", 41: "Wedge_18", 48: "Hex_20", 49: "Hex_24", 50: "Hex_27"}


def read_xdmf(path: Path) -> Grid:
    """Read the grids of a file, which must share their vertices, as FEniCS's mesh and its tags do."""
    with reading(path, _KIND):
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decode(path.read_bytes())))
    for element in root.iter():
        if element.tag.endswith("include") and element.get("href"):
            raise ValueError(f"{path}: it includes the file {element.get('href')!r}, which is not followed.")
    grids = [grid for domain in root.findall("Domain") for grid in _uniform_grids(domain)]
    points = [_points(path, root, geometry) for grid in grids for geometry in grid.findall("Geometry") if len(geometry)]
    if not points:
        raise ValueError(f"{path}: this is not an XDMF file with a grid and its geometry.")
    if any(not np.array_equal(other, points[0]) for other in points[1:]):
        raise ValueError(f"{path}: its grids have different vertices. Save one mesh, in one piece.")
    blocks, attributes, count, curved = [], [], 0, False
    for grid in grids:
        for topology in (topology for topology in grid.findall("Topology") if not topology.get("Reference")):
            start = count
            for name, nodes, numbers in _cells(path, root, topology):
                blocks.append(_block(path, name, nodes, start + numbers))
                count, curved = count + len(numbers), curved or name[-1].isdigit()
            attributes += [(start, count, attribute) for attribute in grid.findall("Attribute")]
    if curved:
        warn_straightened(path)
    if root.find(".//Set") is not None:
        warn(f"{path}: its sets are not read. Ids come from an attribute of whole numbers on the cells.")
    return Grid(path, points[0], blocks, _arrays(path, root, attributes, count))


def _uniform_grids(parent: Element) -> Iterator[Element]:
    grids = parent.findall("Grid")
    # The steps of a time series repeat the mesh.
    for grid in grids[:1] if parent.get("CollectionType", "").lower() == "temporal" else grids:
        yield from _uniform_grids(grid) if grid.find("Grid") is not None else [grid]


def _points(path: Path, root: Element, geometry: Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise ValueError(f"{path}: a geometry of type {kind} is not read. The mesh must be unstructured.")
    parts = [_data(path, root, item) for item in geometry.findall("DataItem")]
    with reading(path, _KIND):
        return in_space(np.column_stack(parts) if "_" in kind else parts[0].reshape(-1, len(kind)))


def _shape(path: Path, name: str) -> tuple[str, int]:
    """Give the shape of a type of topology and its number of nodes, or 0 if the file must say."""
    shape = next((shape for start, shape in _SHAPES.items() if name.lower().startswith(start)), None)
    if shape is None:
        raise ValueError(f"{path}: a topology of type {name!r} is not read.")
    nodes = re.search(r"\d+$", name)
    return shape, int(nodes[0]) if nodes else 0 if name.lower().startswith("poly") else CORNERS[shape]


def _block(path: Path, name: str, nodes: np.ndarray, numbers: np.ndarray) -> Block:
    shape, size = _shape(path, name)
    if shape == "polygon":
        return Block("triangle" if nodes.shape[1] == 3 else shape, nodes, numbers)
    if size:
        return Block(shape, nodes[:, : CORNERS[shape]], numbers)
    links = np.lib.stride_tricks.sliding_window_view(nodes, CORNERS[shape], axis=1)
    return Block(shape, links.reshape(-1, CORNERS[shape]), np.repeat(numbers, links.shape[1]))


def _cells(path: Path, root: Element, topology: Element) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Give the type, the nodes and the numbers of the cells, for each type."""
    name, item = topology.get("TopologyType", topology.get("Type", "")), topology.find("DataItem")
    shape, size = ("", 0) if name.lower() == "mixed" else _shape(path, name)
    if item is None or topology.get("Order"):
        raise ValueError(f"{path}: a topology must list the nodes of its cells, in the usual order.")
    stored = _data(path, root, item)
    with reading(path, _KIND):
        numbers, offset = stored.ravel().astype(int), int(topology.get("BaseOffset", 0))
        if shape:
            given = topology.get("NodesPerElement") or (stored.shape[1] if stored.ndim > 1 else CORNERS[shape])
            nodes = numbers.reshape(-1, size or int(given)) - offset
            return [(name, nodes, np.arange(len(nodes)))]
        found: dict[tuple[int, int], list[tuple[int, int]]] = {}
        view, position, count = numbers.data, 0, 0
        sizes = {code: _shape(path, name)[1] for code, name in _CODES.items()}
        while position < len(numbers):
            code = view[position]
            if code not in sizes or (size := sizes[code] or view[position + 1]) < 1:
                raise ValueError(f"cell {count} of the mixed topology has the unknown type {code}")
            position += 1 if sizes[code] else 2
            found.setdefault((code, size), []).append((position, count))
            position, count = position + size, count + 1
        rows = {key: np.array(cells) for key, cells in found.items()}
        return [
            (_CODES[code], numbers[r[:, :1] + np.arange(size)] - offset, r[:, 1]) for (code, size), r in rows.items()
        ]


def _arrays(path: Path, root: Element, attributes: list[tuple[int, int, Element]], count: int) -> list[Array]:
    """Give the attributes with one value for each cell of a grid, which may be its ids."""
    arrays: dict[str, Array] = {}
    for start, end, attribute in attributes:
        item, name = attribute.find("DataItem"), attribute.get("Name", "")
        if item is None or attribute.get("Center", "Node").lower() != "cell":
            continue
        values = _data(path, root, item).ravel()
        if len(values) == end - start:
            array = arrays.setdefault(name, Array(name, {0: np.full(count, np.nan)}, integer=values.dtype.kind in "iu"))
            array.steps[0][start:end] = values
    return list(arrays.values())


def _data(path: Path, root: Element, item: Element) -> np.ndarray:
    """Read the numbers that a DataItem holds or points to."""
    if reference := item.get("Reference"):
        with reading(path, _KIND):
            target = root.find(re.sub("^/Xdmf", ".", (item.text or "").strip() if reference == "XML" else reference))
        if target is None or target.get("Reference"):
            raise ValueError(f"{path}: a reference leads to no DataItem with numbers.")
        item = target
    form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    if item.get("ItemType", "Uniform").lower() != "uniform" or form not in ("XML", "HDF", "BINARY"):
        raise ValueError(f"{path}: only plain DataItems in XML, HDF5 or binary are read.")
    if form == "HDF":
        name, _, location = text.rpartition(":")
        source = beside(path, name)
        with open_hdf5(source, "HDF5 file") as file:
            values = read_dataset(source, file, location)
    source = beside(path, text) if form == "BINARY" else path
    with reading(path, _KIND):
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        code = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[kind]
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        if form == "XML":
            values = np.array(text.split(), dtype=code + "8")
        elif form == "BINARY":
            order = ">" if item.get("Endian", "").lower() == "big" else "<"
            size = "1" if "char" in kind else item.get("Precision", "4")
            values = np.fromfile(source, order + code + size, int(np.prod(shape)), offset=int(item.get("Seek", 0)))
        return values.reshape(shape)
