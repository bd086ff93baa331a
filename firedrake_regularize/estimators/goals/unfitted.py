"""What a coefficient that jumps inside cells does to a goal. Such a mesh is called unfitted.

In a cell that holds several zones, the solution has a kink at each jump, which no polynomial has. The cell then
conducts as the arithmetic mean of its zones does. That is right along the jump. Across it the zones are in series, and
the harmonic mean is right, as in any laminate. Let zone j fill the fraction t_j of the cell K, with the conductivity
A_j across the jump, and let s_u and s_z be the fluxes of u and z across it. The goal's error is then

    laminate_K = LAMINATE |K| |s_u s_z| (sum_j t_j / A_j  -  1 / sum_j t_j A_j).

A zone that contains no quadrature point is left out of the second sum, as it is left out of the stiffness matrix. What
else it would add to the residual, such as its conduction along the jump or its reaction, is

    unseen_K = sum over those zones of  t_j |R_j(u; Iz) - R(u; Iz)|,

where R is the form without the conduction across the jump, and R_j is R with zone j's values in all of K.

All of these are read off the form. In a mixed method for Darcy's law, the resistance takes the place of A, and the
direction along the jump that of the one across it.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...cells.cells import cells_of
from ...cells.nodes import shaped_space, sum_by
from ...parallel import largest
from ...tape import with_values
from ..forms import pairing_part
from .enriched import EnrichedProblem
from .integrals import ByCell

#: A safety factor. For a plane jump, the formula would be exact with the value 1.
#: `scripts/benchmark.py goal_constants` gives the true errors for other values.
LAMINATE = 1.5


class UnfittedJumps:
    """The terms on one mesh. They are zero if no cell has more than one zone.

    ``tested`` is the form F(u; Iz). The values of ``z`` and ``Iz`` change from goal to goal.

    Attributes
    ----------
    remainder
        The form R(u; Iz). The conduction across a jump must not count as an error of quadrature: a zone that a rule
        misses would seem to change the flux in proportion to the contrast, which in series it cannot.
    """

    def __init__(self, enriched: EnrichedProblem, tested: ufl.Form, z: fd.Function, Iz: fd.Function) -> None:
        self._enriched, self._cells, self.remainder = enriched, cells_of(enriched.mesh), tested
        self._laminates: list[tuple[np.ndarray, ByCell, ByCell]] = []
        if enriched.zones is None:
            return
        self._zones, switches = enriched.zones, enriched.switches
        self._constants = fd.FunctionSpace(enriched.mesh, "DG", 0)
        # To evaluate a form as if one zone filled a cell, each comparison is replaced by a test of one component of
        # this piecewise constant Function, which is set to that zone's truth values.
        self._truths = fd.Function(shaped_space(self._constants, (len(switches),)))
        self._forced = {item: ufl.gt(self._truths[index], 0.5) for index, item in enumerate(switches)}

        jumps, inside = list(self._jumps()), ufl.Form(enriched.jacobian.integrals_by_type("cell"))
        # For each direction of a jump, laminate_K is a weight times the fluxes of u and of z.
        for jump in jumps:
            flux_of_u = self._by_cell(pairing_part(inside, jump, _like(jump, enriched.u + enriched.error)))
            flux_of_z = self._by_cell(pairing_part(inside, _like(jump, z), jump))
            self._laminates.append((self._laminate_weights(pairing_part(inside, jump, jump)), flux_of_u, flux_of_z))
        self.remainder = _without_conduction(tested, enriched.problem.u, Iz, jumps)
        # An inner facet has two cells, so no one zone can be forced on it. Its terms only join the cells.
        own = ufl.Form([part for part in self.remainder.integrals() if "interior" not in part.integral_type()])
        self._whole, self._of_zone = self._by_cell(own), self._by_cell(ufl.replace(own, self._forced))

    def update(self) -> None:
        """Take the present values of the solution and of its error. Collective."""
        self._weighted = [(weights * flux_of_u(), flux_of_z) for weights, flux_of_u, flux_of_z in self._laminates]

    def __call__(self) -> np.ndarray:
        """Give laminate_K + unseen_K for the present goal. Collective."""
        if self._enriched.zones is None:
            return np.zeros(len(self._cells))
        zones, whole = self._zones, self._whole()
        errors = LAMINATE * np.sum([np.abs(weights * flux()) for weights, flux in self._weighted], axis=0)
        unseen = np.flatnonzero(~zones.seen)
        changes = np.abs(self._for_zones(unseen, self._of_zone) - whole[zones.cells[unseen]])
        return errors + sum_by(zones.cells[unseen], zones.fractions[unseen] * np.nan_to_num(changes), len(whole))

    def _jumps(self) -> Iterator[fd.Function]:
        """Give the unit directions in which the solution's gradient may jump or, for a flux, its value.

        Each is a piecewise constant Function with the shape of grad(u), or of u for a flux. A gradient or an H(curl)
        field jumps along the normal of the interface, and an H(div) field along its tangents. There is a Function for
        each component and direction.
        """
        normals, space, start = self._zones.normals, self._enriched.space, 0
        shape, dim = space.value_shape, self._cells.dim
        # The right singular vectors of a normal, after the first, span the plane of the jump.
        tangents = np.linalg.svd(normals[:, None])[2][:, 1:] * np.linalg.norm(normals, axis=1)[:, None, None]
        for part in space:
            size, kind = part.value_size, part.ufl_element().sobolev_space
            if kind in (ufl.HDiv, ufl.HCurl):
                for vectors in tangents.swapaxes(0, 1) if kind == ufl.HDiv else [normals]:
                    for row in range(start, start + size, dim):
                        values = np.zeros((len(normals), space.value_size))
                        values[:, row : row + dim] = vectors
                        yield with_values(shaped_space(self._constants, shape), values)
            else:
                for component in range(start, start + size):
                    values = np.zeros((len(normals), space.value_size, dim))
                    values[:, component] = normals
                    yield with_values(shaped_space(self._constants, (*shape, dim)), values)
            start += size

    def _by_cell(self, form: ufl.Form) -> ByCell:
        return ByCell(self._cells.mesh, form.integrals())

    def _for_zones(self, rows: np.ndarray, forced: ByCell) -> np.ndarray:
        """Integrate over the cell of each of some zones, as if the zone filled it. Collective."""
        cells, found = self._zones.cells[rows], np.empty(len(rows))
        turns = np.arange(len(rows)) - np.searchsorted(cells, cells)  # Each cell takes one zone at a time.
        truths = self._truths.dat.data_wo.reshape(len(self._cells), len(self._forced))
        truths[self._zones.cells] = self._zones.truths
        for turn in range(int(largest(self._cells.comm, turns + 1))):
            now = turns == turn
            self._truths.dat.data_wo.reshape(truths.shape)[cells[now]] = self._zones.truths[rows[now]]
            found[now] = forced()[cells[now]]
        return found

    def _laminate_weights(self, conduction: ufl.Form) -> np.ndarray:
        """Give (1 / harmonic mean - 1 / arithmetic mean) / |K| of the conductivity in each cell."""
        zones, volumes = self._zones, self._cells.volumes
        rows = np.flatnonzero(zones.is_cut)
        cells, fractions = zones.cells[rows], zones.fractions[rows]
        forced = self._by_cell(ufl.replace(conduction, self._forced))
        values = np.abs(np.nan_to_num(self._for_zones(rows, forced), posinf=0, neginf=0)) / volumes[cells]
        arithmetic = sum_by(cells, fractions * values * zones.seen[rows], len(volumes))[cells]
        # Written as a sum over the zones, the difference is exactly zero where their values are the same.
        conducts = arithmetic > 0
        inverse = conducts / np.where(conducts, arithmetic, 1)
        excess = fractions * inverse * (1 / (values * inverse).clip(min=1e-12) - 1)
        return np.abs(sum_by(cells, excess, len(volumes))) / volumes


def _like(jump: fd.Function, function: Any) -> Any:
    """Give a function or its gradient, whichever has the shape of a jump."""
    return function if function.ufl_shape == jump.ufl_shape else expand_derivatives(ufl.grad(function))


def _without_conduction(tested: ufl.Form, u: fd.Function, Iz: fd.Function, jumps: list[fd.Function]) -> ufl.Form:
    """Give R(u; Iz). The subtraction is done within each integral, so that both of its parts have the same rule."""
    integrals = []
    for integral in tested.integrals():
        integrand = integral.integrand()
        if integral.integral_type() == "cell":
            test, trial = fd.TestFunction(Iz.function_space()), fd.TrialFunction(u.function_space())
            bilinear = expand_derivatives(ufl.derivative(ufl.replace(ufl.Form([integral]), {Iz: test}), u, trial))
            for jump in jumps if not bilinear.empty() else ():
                across = [ufl.inner(_like(jump, function), jump) * jump for function in (Iz, u)]
                integrand -= sum(part.integrand() for part in pairing_part(bilinear, *across).integrals())
        integrals.append(integral.reconstruct(integrand))
    return ufl.Form(integrals)
