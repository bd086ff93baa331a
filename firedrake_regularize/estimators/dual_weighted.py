"""The error of goals, by dual-weighted residuals (Becker and Rannacher, Acta Numerica 10, 2001).

Let F(u; v) = 0 be the user's problem, u its computed solution, and J a goal. The error of J(u) is the residual of u
weighted with the solution z of the adjoint problem. We state the problem again with elements of one degree more, and
with the true source in place of f_n. Linearized about u, this enriched problem has the bilinear form a, and gives

    e,  what the enriched space would add to u:      a(e, v) = -F(u; v)   for all v,
    z,  the adjoint solution:                        a(w, z) = J'(u; w)   for all w.

With I the interpolation into the user's space, and the constants ABSOLUTE and SIGNED below, the indicator of a cell K
is the sum of the terms on the left:

    N_K ABSOLUTE local_K                 local_K = int_K |a(e, z - Iz)|
    N_K SIGNED |J'(u; e)| share_K        share_K = local_K / (the sum of local over all cells)
    N_K (1 + SIGNED) |second_K|          second_K = the part on K of (J''(u; e, e) - F''(u; e, e; z)) / 2
    SIGNED quadrature_K                  what a much finer rule would change in J(u) - F(u; Iz)
    curved_K                             J(u) - F(u; z) over the sliver between K and a curved boundary
    laminate_K + unseen_K                the effect of a coefficient that jumps inside K: see `goals.unfitted`

J'(u; e) is the usual estimate. It includes the errors of the discretization, of f_n and of the solver, but these have
signs and can cancel by chance. By Galerkin orthogonality it also equals a(e, z - Iz). Taking the absolute value of that
integrand gives local_K, in which nothing cancels, and which says where to refine. If Dirichlet data are not in the
user's space, local_K also has |a(g, z)| + |J'(u; g)|, where g is what their interpolation left out. The term of second
order is what the linearization drops. N_K >= 1 is the near-singular correction, for a goal that is much closer to a
source than the cells are large.

A goal's error is the sum of its indicators. It is raised if the change in the goal's value from earlier meshes shows
that sum to be too small: see `goals.tolerances`.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..cells.cells import cells_of
from ..diagnostics import warn
from ..parallel import anywhere, lp_norm, total
from ..sources.base import Source
from ..sources.many import ManySources
from .forms import with_degrees
from .goals.curved import CurvedBoundary
from .goals.defect import defect, has_varying_factor
from .goals.definitions import Definition, GoalsOnMesh, about
from .goals.enriched import EnrichedProblem, degrees_more, interpolate, local_part
from .goals.integrals import ByCell, pair, products, quadrature_errors, spread, to_cells
from .goals.near_singular import NearSingular, factors_for_itself
from .goals.tolerances import GoalError, Tolerances
from .goals.unfitted import UnfittedJumps
from .protocol import Estimate, Solved

#: The weight of |J'(u; e)|. That measures only the part of the error which one degree more removes, and where u has a
#: kink inside a cell, this is a third of the error.
SIGNED = 2.0
#: The weight of the absolute integral in 1D, 2D and 3D. It stands for the error that one degree more would leave. It is
#: smaller in 3D, where more cells meet at a point and more of their contributions cancel in the true error.
#: `scripts/benchmark.py goal_constants` gives the true errors for other values of both.
ABSOLUTE = (0.5, 0.5, 0.2)


class DualWeightedEstimator:
    """Estimates the errors of some goals, and compares each with its tolerance.

    Parameters
    ----------
    source, field
        The true source, and the number of the subspace whose equation holds it, or None if several do.
    frame
        The problem's `isotropic_frame`.
    goals
        The goals, by name.
    tolerances
        The user's tolerances, which also keep the goals' histories.
    """

    def __init__(
        self,
        source: Source,
        field: int | None,
        frame: np.ndarray | None,
        goals: dict[str, Definition],
        tolerances: Tolerances,
    ) -> None:
        self._source, self._field, self._frame = source, field, frame
        self._goals, self._tolerances = goals, tolerances

    def estimate(self, solved: Solved) -> Estimate:
        """Estimate the goals of a solved problem. Collective."""
        terms = _Terms(solved, self._source, self._field, self._frame)
        try:
            found = [terms.of_goal(name, goal) for name, goal in self._goals.items()]
        finally:
            terms.enriched.destroy()
        return self._tolerances.compare(solved.mesh.comm, found)


class _Terms:
    """The terms of the formula on one mesh. The forms are made once, and each goal gives z new values."""

    def __init__(self, solved: Solved, source: Source, field: int | None, frame: np.ndarray | None) -> None:
        problem, f_n, mesh = solved.problem, solved.f_n, solved.mesh
        self._source, self._cells, self._frame = ManySources([source], lambda _, error: error), cells_of(mesh), frame
        fed = list(problem.u.function_space()) if field is None else [problem.u.function_space()[field]]
        degree = max(space.ufl_element().embedded_superdegree for space in [*fed, f_n.function_space()])
        degree += degrees_more(mesh.geometric_dimension)
        # In a term such as f * u * v, the source acts on a product of two enriched functions.
        factors = 2 if has_varying_factor(problem, f_n) else 1
        self.enriched = enriched = EnrichedProblem(solved, defect(source, f_n, factors * degree))
        self._factors = np.ones(1)
        if f_n in enriched.jacobian.coefficients():
            # In a term such as f * u * v, the source evaluates u on its own support, like a goal at distance zero from
            # it. So the near-singular correction applies.
            self._factors = factors_for_itself(self._source, self._cells, frame)
        self._goals = GoalsOnMesh(enriched, field, degree)
        self._z = z = fd.Function(enriched.space)
        self._Iz = Iz = fd.Function(problem.F.arguments()[0].function_space())
        test, trial = enriched.jacobian.arguments()

        def absolute(first: fd.Function, second: ufl.core.expr.Expr) -> ByCell:
            return ByCell(mesh, ufl.replace(enriched.jacobian, {trial: first, test: second}).integrals(), abs)

        self._local = [absolute(local_part(enriched.error), z - Iz)]
        if enriched.has_boundary_error:
            self._local.append(absolute(enriched.boundary_error, z))
        weighted_residual = ufl.replace(enriched.residual, {test: z})
        self._nonlinear = self._second_order(weighted_residual)
        self._curved = CurvedBoundary(enriched, weighted_residual, z)
        given = with_degrees(problem.F, problem.form_compiler_parameters)
        self._unfitted = UnfittedJumps(enriched, ufl.replace(given, {given.arguments()[0]: Iz}), z, Iz)
        self._quadrature = quadrature_errors(mesh, self._unfitted.remainder)
        self._left_by_solver = solved.algebraic_residual()

    def of_goal(self, name: str, goal: Definition) -> GoalError:
        """Evaluate one goal, and give its indicators. Collective."""
        enriched, mesh = self.enriched, self.enriched.mesh
        functional, comm = self._goals.evaluate(name, goal), mesh.comm
        derivative, factors = functional.derivative, self._factors
        if isinstance(goal, Source):
            goals, pairs = ManySources([goal], lambda _, error: error), np.zeros((1, 2), dtype=int)
            near = NearSingular(self._source, goals, pairs, self._cells, self._frame, lambda _: about(name))
            factors = np.maximum(factors, 1 + near.excess.toarray()[0])
        size = total(comm, [np.abs(part).sum() for part in products(derivative, enriched.u)])
        if abs(enriched.null_space.share(derivative, enriched.u)) > 1e-8 * size:
            reason = "depends on the solution's part in the null space, which is arbitrary."
            raise ValueError(
                about(name, reason, " Ask for a number that does not, such as a difference of two values.")
            )
        self._z.assign(enriched.adjoint(derivative))
        interpolate(self._z, self._Iz)

        signed = pair(derivative, enriched.error) + functional.defect
        on_boundary = map(to_cells, enriched.space, products(derivative, enriched.boundary_error))
        local = np.sum([*on_boundary, *(part() for part in self._local)], axis=0)
        errors = factors * (ABSOLUTE[mesh.geometric_dimension - 1] * local + spread(comm, SIGNED * abs(signed), local))

        second = self._second_order(enriched.restate(functional.form))() - self._nonlinear()
        # The second derivative of a power need not exist where the solution is flat.
        errors += (1 + SIGNED) * factors * np.abs(np.nan_to_num(second, posinf=0, neginf=0))

        # Where a jump cuts the cells, their errors of quadrature have random signs. The sum may then be small by
        # chance, but it is not expected to be below the root of the sum of squares.
        missed = quadrature_errors(mesh, functional.form)() - self._quadrature()
        errors += spread(comm, SIGNED * max(abs(total(comm, missed)), lp_norm(comm, missed, 2)), missed**2)

        unfitted = self._unfitted.errors()
        errors += self._curved.errors(functional) + unfitted
        if not anywhere(comm, [errors.any(), *(part.data_ro.any() for part in derivative.dat)]):
            warn(about(name, "does not depend on u. If its region is small, the first mesh has missed it."))
        algebraic = abs(pair(self._left_by_solver, self._Iz))
        return GoalError(name, functional.value, errors, algebraic, total(comm, unfitted), rounding=1e-12 * size)

    def _second_order(self, form: ufl.Form) -> ByCell:
        """Give half the second derivative of a form of u, in the direction of e."""
        for _ in range(2):
            if not form.empty():
                form = expand_derivatives(ufl.derivative(form, self.enriched.u, self.enriched.error))
        return ByCell(self.enriched.mesh, form.integrals(), lambda integrand: integrand / 2)
