"""What the gap between a mesh and its curved boundary does to a goal.

A straight cell at a curved boundary leaves out a sliver of the domain. By Hadamard's formula for shape derivatives, the
goal then changes by the integral of J(u) - F(u; z) over that sliver, where z is the adjoint solution. For a cell K, let
s_K be the volume of its sliver over its own, and t_K the fraction by which its facet is shorter than the curved
boundary. With |J| and |F| for the absolute values of the integrands, we take

    curved_K = MARGIN (s_K int_K (|J| + |F|) + t_K int_facet (|J| + |F|) + moved_K).

moved_K is the error of evaluating a point goal, or Dirichlet data, on the straight facet instead of the true boundary.
"""

from functools import cache, cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from ...cells.cells import cells_of
from ...cells.nodes import Nodes, cell_values
from ...meshes.geometry import slivers
from ...parallel import anywhere
from .enriched import EnrichedProblem
from .integrals import ByCell

#: The integrand at the boundary may be larger than its mean over the cell, and no part of this error cancels.
#: `scripts/benchmark.py goal_constants` gives the true error on sectors of a disk, for other margins too.
MARGIN = 1.5


class CurvedBoundary:
    """The slivers of one mesh. It is false if there are none. The values of ``z`` change from goal to goal."""

    def __init__(self, enriched: EnrichedProblem, z: fd.Function) -> None:
        self.cells = cells = cells_of(enriched.mesh)
        self._enriched, self._fractions = enriched, slivers(cells) / cells.volumes
        self._curved = anywhere(cells.comm, self._fractions)
        self._z = z
        self._of_residual = cache(lambda signed: self._sizes(_tested(enriched.residual, z), signed))
        self._of_goal = cache(self._sizes)

    def __bool__(self) -> bool:
        return self._curved

    @cached_property
    def _stretches(self) -> np.ndarray:
        # A facet is shorter than its arc by about 6 (gap / length)^2 of itself.
        gaps = self._fractions * self.cells.heights().max(axis=1) / self.cells.dim
        return 6 * (gaps / self.cells.diameters) ** 2

    @cached_property
    def _reaction(self) -> ufl.Form:
        return fd.action(fd.adjoint(self._enriched.jacobian), self._z)

    def _sizes(self, form: ufl.Form, signed: bool = False) -> tuple[ByCell, ByCell]:
        """Prepare the absolute integrals of a form over each cell, and over its facets on the boundary."""
        inside, outside = (form.integrals_by_type(kind) for kind in ("cell", "exterior_facet"))
        return ByCell(self.cells.mesh, inside, (lambda g: g) if signed else abs), ByCell(self.cells.mesh, outside, abs)

    def errors(self, goal: ufl.Form, derivative: fd.Cofunction) -> np.ndarray:
        """Give the error of each cell for a goal, whose form is empty if it is applied as a load. Collective."""
        errors = np.zeros(len(self.cells))
        # If the goal is a flux through the boundary, the computed z oscillates in the cells there, although the true
        # one does not. The absolute value would then grow without bound, so the residual keeps its sign.
        is_flux = any(has_type(part, ufl.classes.Grad) for part in goal.integrals_by_type("exterior_facet"))
        for inside, outside in (self._of_residual(is_flux), self._of_goal(goal)):
            errors += self._fractions * np.abs(inside()) + self._stretches * outside()
        if goal.empty():
            # A point in a sliver is read at the nearest point of the mesh.
            errors += sum(map(self._moved, derivative.subfunctions, self._enriched.u.subfunctions))
        for bc in self._enriched.conditions:
            if ufl.domain.extract_domains(ufl.as_ufl(bc._original_arg)) and bc.function_space().ufl_element() in ufl.H1:
                errors += self._moved_data(bc, derivative)
        return MARGIN * errors

    def _moved_data(self, bc: fd.DirichletBC, derivative: fd.Cofunction) -> np.ndarray:
        """Bound the effect of reading Dirichlet data on the facets. The goal weights them with the flux of z."""
        flux = derivative.copy(deepcopy=True)
        flux -= fd.assemble(self._reaction)
        for index in bc._indices:
            flux = flux.sub(index)
        on_boundary = fd.Cofunction(flux.function_space())
        on_boundary.assign(flux, subset=bc.node_set)
        return self._moved(on_boundary, bc.function_arg) / self.cells.dim

    def _moved(self, load: fd.Cofunction, function: fd.Function) -> np.ndarray:
        """Bound the change in ``load`` applied to ``function``, if the load moved by the width of the slivers.

        On each cell this is s_K, times the range of the Function there, times the absolute load at the cell's nodes.
        """
        nodes, width = Nodes(function.function_space()), function.function_space().block_size
        # Data need not be finite away from the boundary.
        values = np.nan_to_num(np.ptp(cell_values(function), axis=1), posinf=0).reshape(-1, width).sum(axis=1)
        sizes = nodes.share(np.abs(load.dat.data_ro).reshape(-1, width).sum(axis=1))
        return self._fractions * values * sizes[nodes.of_cells].sum(axis=1)


def _tested(form: ufl.Form, z: fd.Function) -> ufl.Form:
    return ufl.replace(form, {form.arguments()[0]: z})
