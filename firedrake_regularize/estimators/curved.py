"""What the gap between a mesh and its curved boundary does to a goal.

By Hadamard's formula it is the integrand of J(u) - F(u; z), taken over the slivers that the mesh leaves out.
"""

from functools import cache

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from ..cells.cells import cells_of
from ..cells.nodes import Nodes, cell_values
from ..meshes.geometry import slivers
from ..parallel import anywhere
from .goals import Functional
from .integrals import ByCell
from .richer import RicherProblem

#: Nothing of this error cancels, and the integrand at the boundary may be larger than its mean over the cell.
#: The disks of `scripts/benchmark.py goal_trust` measure the margin that is needed.
MARGIN = 1.5


class CurvedBoundary:
    """The slivers of one mesh. ``tested`` is the residual at ``z``, whose values change from goal to goal."""

    def __init__(self, richer: RicherProblem, tested: ufl.Form, z: fd.Function) -> None:
        self.cells = cells = cells_of(richer.mesh)
        self._richer, self._fractions = richer, slivers(cells) / cells.volumes
        self._curved = anywhere(cells.comm, self._fractions)
        # A facet is shorter than its arc by about 6 (gap / length)^2 of itself.
        gaps = self._fractions * cells.heights().max(axis=1) / cells.dim
        self._stretches = 6 * (gaps / cells.diameters) ** 2
        self._of_residual = cache(lambda signed: self._sizes(tested, signed))
        self._reaction = fd.action(fd.adjoint(richer.jacobian), z) if self._curved else None

    def _sizes(self, form: ufl.Form, signed: bool = False) -> tuple[ByCell, ByCell]:
        inside, outside = (form.integrals_by_type(kind) for kind in ("cell", "exterior_facet"))
        return ByCell(self.cells.mesh, inside, (lambda g: g) if signed else abs), ByCell(self.cells.mesh, outside, abs)

    def errors(self, goal: Functional) -> np.ndarray:
        """Give the error of each cell. Collective."""
        errors = np.zeros(len(self.cells))
        if not self._curved:
            return errors
        # The adjoint of a flux through the boundary oscillates in the cells there, which the true one does not.
        is_flux = any(has_type(part, ufl.classes.Grad) for part in goal.form.integrals_by_type("exterior_facet"))
        for inside, outside in (self._of_residual(is_flux), self._sizes(goal.form)):
            errors += self._fractions * np.abs(inside()) + self._stretches * outside()
        if goal.form.empty():
            # A point in a sliver is read at the nearest point of the mesh.
            errors += sum(map(self._moved, goal.derivative.subfunctions, self._richer.u.subfunctions))
        for bc in self._richer.conditions:
            if ufl.domain.extract_domains(ufl.as_ufl(bc._original_arg)) and bc.function_space().ufl_element() in ufl.H1:
                errors += self._moved_data(bc, goal)
        return MARGIN * errors

    def _moved_data(self, bc: fd.DirichletBC, goal: Functional) -> np.ndarray:
        """Dirichlet data are read on the facets and not on the boundary. Their weight is the adjoint's flux."""
        flux = goal.derivative.copy(deepcopy=True)
        flux -= fd.assemble(self._reaction)
        for index in bc._indices:
            flux = flux.sub(index)
        on_boundary = fd.Cofunction(flux.function_space())
        on_boundary.assign(flux, subset=bc.node_set)
        return self._moved(on_boundary, bc.function_arg) / self.cells.dim

    def _moved(self, load: fd.Cofunction, function: fd.Function) -> np.ndarray:
        """Bound the change in a load's value if it moves across the slivers."""
        nodes, width = Nodes(function.function_space()), function.function_space().block_size
        # Data need not be finite away from the boundary.
        values = np.nan_to_num(np.ptp(cell_values(function), axis=1), posinf=0).reshape(-1, width).sum(axis=1)
        sizes = nodes.share(np.abs(load.dat.data_ro).reshape(-1, width).sum(axis=1))
        return self._fractions * values * sizes[nodes.of_cells].sum(axis=1)
