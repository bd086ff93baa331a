"""The forms that a coefficient may take, turned into UFL on whichever mesh the run has reached."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..cells.cells import cells_of, stratum
from ..cells.nodes import cell_function
from ..meshes.labels import CELL_LABEL, label_ids, names, subdomain_ids
from ..meshes.transfer import transfer
from ..parallel import anywhere
from ..sources.loading.sampling import as_expression
from ..sources.values import finite_array


def is_numeric(given: Any) -> bool:
    """Tell whether a coefficient is a number or an array of numbers."""
    if isinstance(given, list | tuple):
        return all(map(is_numeric, given))
    return isinstance(given, int | float | complex | np.number | np.ndarray)


def is_zero(given: Any) -> bool:
    """Tell whether a coefficient is absent or the number zero."""
    return given is None or (is_numeric(given) and not np.any(given))


def coefficient(name: str, given: Any, mesh: fd.MeshGeometry, *shapes: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Turn a number, a function of x, UFL on another mesh, or a table of these by subdomain, into UFL.

    ``name`` is for messages, and ``shapes`` are the UFL shapes that the coefficient may have.
    """
    if isinstance(given, Mapping):
        return _by_subdomain(name, given, mesh, shapes)
    # Constants, unlike numbers, can change without a new kernel.
    expression = fd.Constant(finite_array(name, given)) if is_numeric(given) else as_expression(name, given, mesh)
    if expression.ufl_shape == () and () not in shapes and (1,) in shapes:
        expression = ufl.as_vector([expression])
    if expression.ufl_shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"The {name} has the shape {expression.ufl_shape}, but must have the shape {wanted}.")
    if is_numeric(given):
        return expression
    moved = {f: transfer(f, mesh) for f in extract_coefficients(expression) if f.function_space().mesh() is not mesh}
    for quantity in extract_type(expression, ufl.classes.GeometricQuantity):
        moved[quantity] = type(quantity)(mesh)
    return ufl.replace(expression, moved)


def dirichlet_value(given: Any, mesh: fd.MeshGeometry) -> float | ufl.core.expr.Expr:
    """Turn a boundary value into what a ``DirichletBC`` takes.

    A number stays one. Firedrake copies it to the nodes, whereas for a Constant it compiles and runs a kernel.
    """
    value = coefficient("Dirichlet value", given, mesh, ())
    return float(value) if is_numeric(given) else value


def _by_subdomain(name: str, table: Mapping, mesh: fd.MeshGeometry, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Make one expression of a table by subdomain. A DG0 Function says which entry holds on each cell."""
    points = mesh.cell_closure[: len(cells_of(mesh)), -1]
    labelled = bool(label_ids(mesh, CELL_LABEL))
    which = np.full(len(points), -1)
    for index, region in enumerate(table):
        for label in subdomain_ids(mesh, region):
            inside = np.isin(points, stratum(mesh, CELL_LABEL, label)) | (not labelled)
            if anywhere(mesh.comm, inside & (which >= 0) & (which != index)):
                raise ValueError(f"The {name} is given twice on subdomain {label}.")
            which[inside] = index
    if anywhere(mesh.comm, which < 0):
        given = {label for region in table for label in subdomain_ids(mesh, region)}
        left = [label for label in label_ids(mesh, CELL_LABEL) if label not in given]
        called = {label: word for word, labels in names(mesh).subdomains.items() for label in labels}
        lacking = f"those of {[called.get(label, label) for label in left]}" if left else "those that have no id"
        raise ValueError(f"The subdomains on which the {name} is given leave out some cells: {lacking}.")
    parts = [coefficient(name, part, mesh, *shapes) for part in table.values()]
    if len({part.ufl_shape for part in parts}) > 1:
        parts = [part if part.ufl_shape else part * ufl.Identity(mesh.geometric_dimension) for part in parts]
    selector, expression = cell_function(mesh, which, "subdomain"), parts[0]
    for index, part in enumerate(parts[1:], start=1):
        expression = ufl.conditional(ufl.eq(selector, index), part, expression)
    return expression


def check_positive(name: str, expression: ufl.core.expr.Expr, mesh: fd.MeshGeometry) -> None:
    """Raise `ValueError` unless a scalar or a matrix is positive definite at the centre of every cell."""
    size = expression.ufl_shape[0] if expression.ufl_shape else 1
    if isinstance(expression, fd.Constant):
        values = expression.values()
    else:
        space = fd.TensorFunctionSpace(mesh, "DG", 0) if expression.ufl_shape else fd.FunctionSpace(mesh, "DG", 0)
        values = fd.Function(space).interpolate(expression).dat.data_ro
    matrices = np.nan_to_num(values, nan=0, posinf=0, neginf=0).reshape(-1, size, size)
    if anywhere(mesh.comm, np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1)) <= 0):
        raise ValueError(f"The {name} must be finite and positive (definite) everywhere.")
