"""Integrals and sums, cell by cell."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ...cells.cells import cells_of
from ...cells.nodes import Nodes, Space
from ...parallel import anywhere, total
from ..forms import is_tied_to_points
from ..zones.switches import with_fine_rule


class ByCell:
    """Some integrals without test or trial functions, to be evaluated on each cell.

    ``change`` is applied to each integrand first. The integral over an inner facet is shared by its two cells.

    Attributes
    ----------
    form, count
        The integrals times a test function that is constant on each cell, and the number of owned cells.
    """

    def __init__(
        self, mesh: fd.MeshGeometry, integrals: Iterable[ufl.Integral], change: Callable[[Any], Any] = lambda g: g
    ) -> None:
        self.count, parts = len(cells_of(mesh)), list(integrals)
        if parts:
            cell = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
            parts = [
                part.reconstruct(change(part.integrand()) * (fd.avg(cell) if _is_interior(part) else cell))
                for part in expand_derivatives(ufl.Form(parts)).integrals()
            ]
        self.form = ufl.Form(parts)

    def __bool__(self) -> bool:
        return not self.form.empty()

    def __call__(self) -> np.ndarray:
        """Integrate with the present values of the Functions. Collective."""
        return self._assemble().dat.data_ro.copy() if self else np.zeros(self.count)

    @cached_property
    def _assemble(self) -> Callable[[], fd.Cofunction]:
        result = fd.Cofunction(self.form.arguments()[0].function_space().dual())
        return partial(get_assembler(self.form).assemble, tensor=result)


def _is_interior(integral: ufl.Integral) -> bool:
    return integral.integral_type().startswith("interior_facet")


def quadrature_errors(mesh: fd.MeshGeometry, form: ufl.Form) -> ByCell:
    """Prepare what a much finer rule would add to a form, on each cell."""
    given = [part for part in expand_derivatives(form).integrals() if _may_be_rough(part)] if form.integrals() else []
    return ByCell(mesh, [with_fine_rule(part, margin=5) for part in given] + [-part for part in given])


def _may_be_rough(integral: ufl.Integral) -> bool:
    """Tell whether an integrand depends on x or on a comparison, so that no rule need be exact for it."""
    if is_tied_to_points(integral):
        return False
    kinds = ufl.classes.SpatialCoordinate, ufl.classes.LT, ufl.classes.GT, ufl.classes.LE, ufl.classes.GE
    return any(has_type(integral, kind) for kind in kinds)


def products(load: fd.Cofunction, function: fd.Function) -> list[np.ndarray]:
    """Multiply a load and a Function entry by entry. There is an array of the owned nodes for each field."""
    return [a.data_ro * b.data_ro for a, b in zip(load.dat, function.dat, strict=True)]


def pair(load: fd.Cofunction, function: fd.Function) -> float:
    """Apply a load to a Function. Collective."""
    return total(function.comm, [part.sum() for part in products(load, function)])


def to_cells(space: Space, values: np.ndarray) -> np.ndarray:
    """Share the absolute values at the owned nodes of one field among the cells around them. Collective."""
    nodes = Nodes(space)
    sizes = np.abs(values).reshape(nodes.owned, space.block_size).sum(axis=1)
    counts = nodes.assemble(np.ones(nodes.of_cells.shape))
    return (nodes.share(sizes)[nodes.of_cells] / counts[nodes.of_cells]).sum(axis=1)


def spread(comm: MPI.Comm, amount: float, shares: np.ndarray) -> np.ndarray:
    """Divide an amount among the cells in proportion to their shares, or evenly if all shares are zero. Collective."""
    shares = shares if anywhere(comm, shares) else np.ones_like(shares)
    return amount * (shares / total(comm, shares))
