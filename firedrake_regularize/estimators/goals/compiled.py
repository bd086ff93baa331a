"""The terms of the estimate that need compiled forms, and so are evaluated for one pair at a time.

`estimators.dual_weighted` has the formula. If all integrals of a problem have tables, its boundary is straight and its
goals are sources, then none of these terms arises, and no form is made.
"""

from functools import cache, cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...parallel import lp_norm, total
from .curved import CurvedBoundary
from .elements import local_part
from .enriched import EnrichedProblem
from .functionals import Functionals
from .integrals import ByCell, quadrature_errors, spread
from .superposition import Superposition
from .unfitted import UnfittedJumps
from .vectors import fill, to_function


class Parts(NamedTuple):
    """The terms local_K, |second_K|, quadrature_K, curved_K, and laminate_K + unseen_K, for each owned cell."""

    local: np.ndarray
    second: np.ndarray
    quadrature: np.ndarray
    curved: np.ndarray
    unfitted: np.ndarray


class CompiledTerms:
    """The forms of one mesh. They are made once, and each pair gives new values to the Functions in them."""

    def __init__(self, enriched: EnrichedProblem, functionals: Functionals, solutions: Superposition) -> None:
        self._enriched, self._functionals, self._solutions = enriched, functionals, solutions
        self._z, self._Iz = z, Iz = fd.Function(enriched.space), fd.Function(enriched.lift.source)
        self._local_error = fd.Function(enriched.space)
        self._source: int | None = None
        self._of_goal = cache(self._forms_of_goal)

        self._local, nonlinear = [], ufl.Form([])
        if not (jacobian := enriched.compiled_jacobian).empty():
            test, trial = jacobian.arguments()
            factors = [(self._local_error, z - Iz)] + [(enriched.boundary_error, z)] * enriched.has_boundary_error
            forms = [ufl.replace(jacobian, {trial: first, test: second}) for first, second in factors]
            self._local = [ByCell(enriched.mesh, form.integrals(), abs) for form in forms]
            if enriched.u in jacobian.coefficients():
                nonlinear = ufl.replace(enriched.compiled_residual, {test: z})
        self._nonlinear = self._second_order(nonlinear)
        self._curved = CurvedBoundary(enriched, z)
        if not (tested := enriched.parts.compiled).empty():
            tested = ufl.replace(enriched.on_own_space(tested), {fd.TestFunction(enriched.lift.source): Iz})
        self._unfitted = UnfittedJumps(enriched, tested, z, Iz)
        self._quadrature = quadrature_errors(enriched.mesh, self._unfitted.remainder)

    def arise_for(self, goal: int) -> bool:
        """Tell whether any of these terms may be other than zero for a goal."""
        return self._always or goal in self._functionals.forms

    @cached_property
    def _always(self) -> bool:
        return bool(self._local or self._quadrature or self._curved or self._enriched.zones)

    def of_pair(self, source: int, goal: int, u: np.ndarray, error: np.ndarray, z: np.ndarray) -> Parts:
        """Evaluate the terms, given the rows of the source's solution, of its error and of the adjoint. Collective."""
        enriched, comm = self._enriched, self._enriched.mesh.comm
        if source != self._source:
            self._source = source
            self._solutions.install_solution(u, error)
            if self._curved or enriched.solved.f_n in enriched.parts.compiled.coefficients():
                self._solutions.install_source(source)
            if self._local:
                self._local_error.assign(local_part(enriched.error))
            self._unfitted.update()
        fill(self._z, z)
        fill(self._Iz, self._solutions.lower(z[None])[0])
        form, second_of_goal, quadrature_of_goal = self._of_goal(goal if goal in self._functionals.forms else None)

        # The second derivative of a power need not exist where the solution is flat.
        second = np.abs(np.nan_to_num(second_of_goal() - self._nonlinear(), posinf=0, neginf=0))
        # Where a jump cuts the cells, their errors of quadrature have random signs. The sum may then be small by
        # chance, but it is not expected to be below the root of the sum of squares.
        missed = quadrature_of_goal() - self._quadrature()
        quadrature = spread(comm, max(abs(total(comm, missed)), lp_norm(comm, missed, 2)), missed**2)
        curved = 0 * second
        if self._curved:
            derivative = self._functionals.weights[[goal]] @ (self._functionals.loads + self._functionals.missing)
            curved = self._curved.errors(form, to_function(enriched.space.dual(), derivative.toarray()[0]))
        return Parts(sum((part() for part in self._local), 0 * second), second, quadrature, curved, self._unfitted())

    def _forms_of_goal(self, goal: int | None) -> tuple[ufl.Form, ByCell, ByCell]:
        """Give a goal's form, its term of second order and its error of quadrature. None stands for any source."""
        enriched, form = self._enriched, ufl.Form([]) if goal is None else self._functionals.forms[goal]
        second = self._second_order(form if form.empty() else enriched.restate(form))
        return form, second, quadrature_errors(enriched.mesh, form)

    def _second_order(self, form: ufl.Form) -> ByCell:
        """Give half the second derivative of a form of u, in the direction of e."""
        for _ in range(2):
            if not form.empty():
                form = expand_derivatives(ufl.derivative(form, self._enriched.u, self._enriched.error))
        return ByCell(self._enriched.mesh, form.integrals(), lambda integrand: integrand / 2)
