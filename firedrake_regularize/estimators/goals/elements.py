"""The enriched elements, which have one degree more than the user's, and the interpolation between the two."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, MixedElement, TensorElement, VectorElement
from scipy.sparse import csr_array, eye_array, kron

from ...cells.basis import Basis, basis_of, has_reference_basis
from ...cells.cells import cell_nodes
from ...cells.nodes import Nodes, Space, cell_values, shaped_space
from ...meshes.transfer import element_of
from ..forms import check_plain
from .vectors import to_array, to_function, with_halo

#: These families are enriched by raising their degree. Any other continuous element is enriched to a Lagrange one.
FAMILIES = (
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
    "Discontinuous Lagrange",
)


def degrees_more(dim: int) -> int:
    """Give the degrees that the enriched space adds.

    In 1D, one degree would add a single function to each cell, and a point source at one of its zeros would give no
    residual.
    """
    return 2 if dim == 1 else 1


def enriched_element(element: Any) -> Any:
    """Give an enriched element that holds the given one, or raise `ValueError`."""
    if isinstance(element, VectorElement | TensorElement):
        return element.reconstruct(sub_element=enriched_element(element.sub_elements[0]))
    if isinstance(element, MixedElement):
        return MixedElement([enriched_element(part) for part in element.sub_elements])
    more = degrees_more(element.cell.topological_dimension)
    whole_cells = "iso" not in (element.variant() or "") and "alfeld" not in (element.variant() or "")
    if whole_cells and element.family() in FAMILIES:
        return element.reconstruct(degree=element.degree() + more)
    if whole_cells and element.sobolev_space == ufl.H1 and element.mapping() == "identity":
        return FiniteElement("Lagrange", element.cell, element.embedded_superdegree + more)
    hint = " State a null space in place of a multiplier." if element.family() == "Real" else ""
    raise ValueError(
        f"The error of a goal cannot be estimated for the element {element}. It needs Lagrange elements, "
        f"continuous or not, or those of Raviart-Thomas, Brezzi-Douglas-Marini or Nedelec.{hint}"
    )


def check_enrichable(problem: fd.NonlinearVariationalProblem) -> None:
    """Raise `ValueError` unless a problem can be stated on an enriched space."""
    check_plain(problem, "The error of a goal cannot be estimated for")
    enriched_element(element_of(problem.u.function_space()))
    for bc in problem.dirichlet_bcs():
        plain = fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) if type(bc) is not fd.DirichletBC else bc
        if any(bc.function_space().comm.allgather(set(plain.nodes) != set(bc.nodes))):
            raise ValueError(
                f"The error of a goal cannot be estimated with a {type(bc).__name__} that chooses its own nodes. "
                "To fix a free constant, return a solver with a nullspace."
            )


def is_lagrange(space: Space) -> bool:
    """Tell whether a space is one field of continuous Lagrange elements, of scalars or of vectors."""
    element = space.ufl_element()
    return len(space) == 1 and element.family() == "Lagrange" and has_reference_basis(element) and _is_nodal(element)


def _is_nodal(element: Any) -> bool:
    """Tell whether the unknowns of a Lagrange element are values at points, and not moments."""
    return element.variant() in (None, "spectral", "equispaced")


@cache
def nodal_values(source: Basis, target: Basis) -> np.ndarray:
    """Give the values ``[node, function]`` of one Lagrange basis at the nodes of another."""
    values = source.values(target.nodes())
    return np.where(np.abs(values) < 1e-12, 0, values)


class Interpolation:
    """The interpolation from one space into another on the same mesh.

    Attributes
    ----------
    matrix
        Between Lagrange spaces, its sparse matrix, so that no kernel is compiled. The rows are the owned unknowns of
        the target, and the columns those of the source with its halo. For other elements it is None.
    """

    def __init__(self, source: Space, target: Space) -> None:
        self.source, self.target = source, target
        self.matrix = _lagrange_matrix(source, target) if is_lagrange(source) and is_lagrange(target) else None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Interpolate functions that are given as ``[function, owned unknown]``. Collective."""
        if self.matrix is not None:
            return np.array([self.matrix @ row for row in with_halo(self.source, rows)])
        return np.array([to_array(interpolate(to_function(self.source, row), self.target)) for row in rows])


def _lagrange_matrix(source: Space, target: Space) -> csr_array:
    of_cells, table = cell_nodes(target, halo=True), nodal_values(basis_of(source), basis_of(target))
    # Any one of a node's cells gives its row.
    places = np.empty(target.node_set.total_size, dtype=np.int64)
    places[of_cells.ravel()] = np.arange(of_cells.size)
    cells, nodes = np.divmod(places[: target.node_set.size], len(table))
    columns, values = cell_nodes(source, halo=True)[cells], table[nodes]
    starts = np.arange(0, values.size + 1, table.shape[1])
    matrix = csr_array((values.ravel(), columns.ravel(), starts), shape=(len(cells), source.node_set.total_size))
    matrix.eliminate_zeros()
    return matrix if target.block_size == 1 else kron(matrix, eye_array(target.block_size), format="csr")


def interpolate(function: fd.Function, space: Space) -> fd.Function:
    """Interpolate field by field, into another space on the same mesh."""
    target = fd.Function(space)
    for new, old in zip(target.subfunctions, function.subfunctions, strict=True):
        try:
            new.interpolate(old)
        except NotImplementedError:  # Firedrake cannot interpolate into this element.
            new.project(old)
    return target


def local_part(error: fd.Function) -> fd.Function:
    """Subtract from each discontinuous field of an error its average over neighbouring cells. Collective.

    That smooth part is pollution: it is caused by cells far away. It has little effect on a form that takes the field's
    gradient, but a mixed form contains the field itself. The pollution would then be counted in the indicators of the
    cells at a point goal, however small those become.
    """
    local = error.copy(deepcopy=True)
    for new, old in zip(local.subfunctions, error.subfunctions, strict=True):
        space = old.function_space()
        if space.ufl_element().sobolev_space == ufl.L2:
            linears = fd.FunctionSpace(space.mesh(), "CG", 1)
            nodes, smooth = Nodes(linears), fd.Function(shaped_space(linears, space.value_shape))
            means = np.einsum("ca...,a->c...", cell_values(old), basis_of(space).means()).reshape(-1, space.block_size)
            counts, corners = nodes.assemble(np.ones(nodes.of_cells.shape)), nodes.of_cells.shape[1]
            averages = np.column_stack([nodes.assemble(part.repeat(corners)) / counts for part in means.T])
            smooth.dat.data_wo[:] = averages[: nodes.owned].reshape(smooth.dat.data_ro.shape)
            new.interpolate(old - smooth)
    return local
