"""What a space of higher degree can tell between a source f and its regularization f_n."""

import firedrake as fd
import numpy as np

from ..cells.basis import basis_of
from ..cells.cells import cells_of
from ..cells.nodes import Nodes, Space, cell_values
from ..projection.solver import checked_load
from ..sources.base import Source


def defect(source: Source, f_n: fd.Function, degree: int) -> fd.Function:
    """Give a Function that acts as f - f_n on the Lagrange elements of a degree. Collective.

    Being a Function, it can stand in for the defect wherever a form uses f.
    """
    mesh, shape = f_n.function_space().mesh(), f_n.ufl_shape
    space, result = _space(mesh, "CG", degree, shape), fd.Function(_space(mesh, "DG", degree, shape))
    nodes, basis, volumes = Nodes(space), basis_of(space), cells_of(mesh).volumes[:, None]
    loads = checked_load(source, space).reshape(-1, space.block_size)
    values = cell_values(f_n).reshape(len(volumes), f_n.cell_node_map().arity, space.block_size)
    mass = basis_of(f_n.function_space()).mass(basis)
    inverse_mass = np.linalg.inv(basis_of(result.function_space()).mass(basis))
    # The cells around a node share its load by their volumes.
    around = nodes.assemble(volumes.repeat(basis.size))[nodes.of_cells]
    entries = result.dat.data_wo.reshape(-1, space.block_size)
    for component, load in enumerate(loads.T):
        missing = nodes.share(load) - nodes.assemble(values[..., component] @ mass * volumes)
        entries[result.cell_node_map().values, component] = (missing[nodes.of_cells] / around) @ inverse_mass
    return result


def _space(mesh: fd.MeshGeometry, family: str, degree: int, shape: tuple[int, ...]) -> Space:
    if shape:
        return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return fd.FunctionSpace(mesh, family, degree)
