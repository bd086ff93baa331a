"""How loads on Lagrange elements act on the unknowns of a user's problem, as its source and as readings of its field.

A strength is regularized as any source is, so it enters through f_n. A reading of a discontinuous field is regularized
too, as a goal is. For Lagrange elements and a term such as f * v, both are just the load.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from firedrake.utils import IntType
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from ..cells.basis import degree_of
from ..cells.nodes import Space
from ..estimators.goals.coefficients import read_terms
from ..estimators.goals.elements import is_lagrange
from ..estimators.goals.vectors import field_starts
from ..regularizers.biorthogonal import spreading

#: ``loads(V)`` gives some loads ``[node, column]`` on a continuous scalar space, the halo included.
Loads = Callable[[Space], csr_array]


def regularized(loads: Loads, space: Space) -> csr_array:
    """Give the biorthogonal regularizations ``[owned unknown, column]`` of loads, in a discontinuous space."""
    lagrange = fd.FunctionSpace(space.mesh(), "CG", degree_of(space.ufl_element()))
    return spreading(loads(lagrange), lagrange, space)


def entering(
    form: ufl.Form, f: fd.Function, loads: Loads, functions: Callable[[], csr_array], parameters: Any = None
) -> csr_array:
    """Give what loads add to a problem's right-hand side ``[owned unknown, column]``, as parts of f. Collective.

    ``form`` is the residual, and ``functions()`` gives the loads `regularized` in the space of f.
    """
    bilinear = expand_derivatives(-ufl.derivative(form, f, fd.TrialFunction(f.function_space())))
    if (factor := _plain_factor(bilinear, parameters or {})) is None:
        return applied(bilinear, functions(), parameters)
    space = bilinear.arguments()[0].function_space()
    return factor * loads(space)[: space.node_set.size]


def _plain_factor(form: ufl.Form, parameters: dict[str, Any]) -> float | None:
    """Give s if a bilinear form is exactly s f v over the whole domain for Lagrange elements v, and otherwise None."""
    v, f = form.arguments()
    if not is_lagrange(v.function_space()) or degree_of(f.ufl_element()) < degree_of(v.ufl_element()):
        return None
    factor, needed = 0.0, degree_of(f.ufl_element()) + degree_of(v.ufl_element())
    for part in form.integrals():
        rule = {**parameters, **part.metadata()}
        degree = rule.get("quadrature_degree", needed)
        is_exact = rule.get("quadrature_rule") in (None, "default") and isinstance(degree, int) and degree >= needed
        is_plain = is_exact and part.integral_type() == "cell" and part.subdomain_id() == "everywhere"
        terms = read_terms(part, v, f, f, ()) if is_plain and part.subdomain_data() is None else None
        if terms is None or set(terms) != {(0, 0)} or np.ndim(terms[0, 0]):
            return None
        factor += float(terms[0, 0])
    return factor


def applied(form: ufl.Form, functions: csr_array, parameters: Any = None) -> csr_array:
    """Apply a bilinear form to trial functions, which are the columns of ``[owned unknown, column]``. Collective."""
    matrix = fd.assemble(form, mat_type="aij", form_compiler_parameters=parameters).petscmat
    functions.sort_indices()
    arrays = functions.indptr.astype(IntType), functions.indices.astype(IntType), functions.data
    columns = PETSc.Mat().createAIJ(
        ((functions.shape[0], None), (None, functions.shape[1])), csr=arrays, comm=matrix.comm
    )
    starts, indices, values = matrix.matMult(columns).getValuesCSR()
    found = csr_array((values, indices, starts), shape=(len(starts) - 1, functions.shape[1]))
    found.eliminate_zeros()
    return found


def readings(loads: Loads, space: Space, field: int) -> csr_array:
    """Give the functionals ``[column, owned unknown]`` that apply loads to one field of a space. Collective."""
    mesh, element, starts = space[field].mesh(), space[field].ufl_element(), field_starts(space)
    if element not in ufl.H1:
        broken = fd.FunctionSpace(mesh, "DG", max(2, degree_of(element)))
        form = fd.TrialFunction(broken) * fd.TestFunctions(space)[field] * fd.dx
        return csr_array(applied(form, regularized(loads, broken)).T)
    own = space if len(space) == 1 else fd.FunctionSpace(mesh, element)
    rows = csr_array(loads(own)[: own.node_set.size].T)
    return csr_array((rows.data, rows.indices + starts[field], rows.indptr), shape=(rows.shape[0], starts[-1]))
