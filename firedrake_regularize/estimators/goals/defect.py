"""The difference between a source f and its regularization f_n, as far as polynomials of some degree can see it."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import traverse_unique_terminals

from ...cells.basis import basis_of
from ...cells.cells import cells_of
from ...cells.nodes import Nodes, Space, cell_values, shaped_space
from ...sources.base import Source, checked_load
from .elements import degrees_more


def enriched_degree(problem: fd.NonlinearVariationalProblem, f_n: fd.Function, field: int | None) -> int:
    """Give the degree of the Lagrange elements that hold the enriched spaces of f_n and of the field that it feeds."""
    fed = list(problem.u.function_space()) if field is None else [problem.u.function_space()[field]]
    degree = max(space.ufl_element().embedded_superdegree for space in [*fed, f_n.function_space()])
    return degree + degrees_more(f_n.function_space().mesh().geometric_dimension)


def defect_space(problem: fd.NonlinearVariationalProblem, f_n: fd.Function, field: int | None) -> Space:
    """Give the discontinuous space that a problem's defect needs."""
    # In a term such as f * u * v, the source acts on a product of two enriched functions.
    degree = enriched_degree(problem, f_n, field) * (2 if _has_varying_factor(problem, f_n) else 1)
    return shaped_space(fd.FunctionSpace(f_n.function_space().mesh(), "DG", degree), f_n.ufl_shape)


def make_defect(source: Source, f_n: fd.Function, result: fd.Function) -> fd.Function:
    """Make a discontinuous Function act as f - f_n on the Lagrange elements of its degree. Collective.

    It is the biorthogonal regularization of f - f_n. Being a Function, it can be added to f_n anywhere in a form.
    """
    broken, mesh = result.function_space(), f_n.function_space().mesh()
    space = shaped_space(fd.FunctionSpace(mesh, "CG", basis_of(broken).degree), f_n.ufl_shape)
    nodes, basis, volumes = Nodes(space), basis_of(space), cells_of(mesh).volumes[:, None]
    loads = checked_load(source, space).reshape(-1, space.block_size)
    values = cell_values(f_n).reshape(len(volumes), f_n.cell_node_map().arity, space.block_size)
    mass = basis_of(f_n.function_space()).mass(basis)
    inverse_mass = np.linalg.inv(basis_of(broken).mass(basis))
    # The cells around a node share its load by their volumes.
    around = nodes.assemble(volumes.repeat(basis.size))[nodes.of_cells]
    entries = result.dat.data_wo.reshape(-1, space.block_size)
    for component, load in enumerate(loads.T):
        missing = nodes.share(load) - nodes.assemble(values[..., component] @ mass * volumes)
        entries[result.cell_node_map().values, component] = (missing[nodes.of_cells] / around) @ inverse_mass
    return result


def _has_varying_factor(problem: fd.NonlinearVariationalProblem, f_n: fd.Function) -> bool:
    """Tell whether a form multiplies f_n by anything that varies within a cell, other than the test function."""
    constant = fd.Function(shaped_space(fd.FunctionSpace(f_n.function_space().mesh(), "DG", 0), f_n.ufl_shape))
    factor = expand_derivatives(ufl.derivative(problem.F, f_n, constant))
    terminals = (item for part in factor.integrals() for item in traverse_unique_terminals(part.integrand()))
    return any(not isinstance(item, ufl.Argument) and not is_cellwise_constant(item) for item in terminals)
