"""The built-in unit domains."""

import math

import firedrake as fd

from ..files.access import check_cell_count
from ..meshes.labels import set_names
from .arguments import DOMAINS

_SIDES = {1: ("left", "right"), 2: ("left", "right", "bottom", "top")}
_SIDES[3] = ("left", "right", "front", "back", "bottom", "top")
_MESH_SIZES = {"interval": 1 / 8, "square": 1 / 8, "cube": 1 / 4, "disk": 0.25, "ball": 0.4}
_MEASURES = {"disk": math.pi, "ball": 4 * math.pi / 3}


def unit_domain(name: str, mesh_size: float | None) -> fd.MeshGeometry:
    """Mesh the unit interval, square or cube, or the disk or ball of radius one about the origin."""
    dimension, size = DOMAINS[name], mesh_size or _MESH_SIZES[name]
    check_cell_count(f"--domain {name}", _MEASURES.get(name, 1.0), dimension, size)
    if name in _MEASURES:
        from netgen import meshing, occ

        shape = occ.Circle((0, 0), 1).Face() if name == "disk" else occ.Sphere((0, 0, 0), 1)
        geometry = occ.OCCGeometry(shape, dim=dimension)
        return fd.Mesh(geometry.GenerateMesh(maxh=size) if fd.COMM_WORLD.rank == 0 else meshing.Mesh(dimension))
    divisions = [max(1, math.ceil(1 / size - 1e-9))] * dimension
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dimension - 1](*divisions)
    set_names(mesh, boundaries={side: [index] for index, side in enumerate(_SIDES[dimension], start=1)})
    return mesh
