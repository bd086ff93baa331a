"""The paper's regularization: the f_n in a space G_n that leaves the least residual f - f_n in a discrete dual norm.

It solves the mixed problem that `ProjectionSolver` states, from Millar, Muga, Rojas and van der Zee, "Projection in
negative norms and the regularization of rough linear functionals". The numerical methods are in `projection`. This
module hands them the load, one component at a time, and makes Functions of what they find.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..cells.basis import basis_of
from ..cells.cells import Cells, cell_nodes
from ..cells.mapped import AnyCells
from ..cells.nodes import Nodes, Space, discontinuous_space, masses, shaped_space, sum_by
from ..cells.search import batches
from ..meshes.labels import Boundary
from ..parallel import largest, lp_norm, lp_sum, total
from ..projection.condensed import CondensedMethod
from ..projection.duality import DualityMap
from ..projection.linear import Options
from ..projection.mixed import MixedMethod
from ..projection.neighbourhood import Adjacency
from ..projection.pairs import compatible_pair, least_test_degree
from ..projection.solution import MixedSolution
from ..sources.base import Entries, Source, check_finite, sparse_entries
from ..sources.taping import taped_load
from ..tape import record_linear, record_refusal, with_values
from .protocol import MINIMUM_RESIDUAL, PendingProjection, Projection


class MinimumResidualRegularizer:
    """Solves the mixed problem of a compatible pair, by static condensation or as a saddle point.

    ``model_degree`` is the degree of the user's function space, if one was given. The other keywords are those of
    `ProjectionSolver`.
    """

    def __init__(
        self,
        cells: AnyCells,
        duality: DualityMap,
        boundary: Boundary,
        *,
        pair: str,
        test_degree: int | None,
        model_degree: int | None,
        method: str | None,
        solver_parameters: Mapping[str, Any] | None,
    ) -> None:
        self._cells, self._duality = cells, duality
        self._constants = discontinuous_space(cells.mesh, 0)
        if model_degree is not None and test_degree is None:
            # At p = 2, f - f_n vanishes on the harmonic polynomials of the test functions' degree. With one degree
            # more than the model has, the far field of f_n is as accurate as the model's own.
            test_degree = max(model_degree + 1, least_test_degree(cells.mesh, pair))
        self._pair = compatible_pair(cells.mesh, pair, boundary, test_degree)
        self._spaces = cache(lambda shape: [shaped_space(V, shape) for V in (self._pair.G_n, self._pair.V_m)])
        if not isinstance(cells, Cells):
            if method == "condensed":
                raise ValueError('method="condensed" needs a mesh of straight simplices; leave it out.')
            method = method or "mixed"
        options = Options(solver_parameters, method, pair)
        self._adjacency = Adjacency(self._pair.V_m)
        self._system: CondensedMethod | MixedMethod
        with stop_annotating():
            if isinstance(cells, Cells) and options.method == "condensed":
                self._system = CondensedMethod(cells, self._pair, self._adjacency, duality, options)
            else:
                self._system = MixedMethod(cells, self._pair, duality, options)

    def begin(self, source: Source) -> PendingProjection:
        """Give f_n. The mixed problem yields the bound with it, so nothing is left to do. Collective."""
        projection = self.project(source)
        return PendingProjection(projection.function, lambda: projection)

    def project(self, source: Source) -> Projection:
        """Give f_n and the residual representative r. Collective."""
        duality = self._duality
        G_n, V_m = self._spaces(source.value_shape(self._cells.mesh))
        load = taped_load(source, V_m) if annotate_tape() else None

        def apply(load: fd.Cofunction) -> fd.Function:
            return _filled(G_n, [(found.cells, found.function) for found in self._solve_each(sparse_entries(load))])

        def transpose(z: fd.Cofunction) -> fd.Function:
            parts = z.dat.data_ro.reshape(-1, G_n.block_size).T
            return with_values(V_m, np.column_stack([self._symmetric.transpose(part) for part in parts]))

        solutions = self._solve_each(source.sparse_load(V_m) if load is None else sparse_entries(load))
        function = _filled(G_n, [(found.cells, found.function) for found in solutions], "source")
        residual = _filled(V_m, [(found.nodes, found.residual) for found in solutions], "residual")
        if load is not None and duality.q == 2:
            record_linear(function, load, apply, transpose)
        elif load is not None:
            advice = "Take p=2, or pass your function space in place of the mesh."
            record_refusal(function, load, f"for p = {duality.p:.4g}, f_n is not linear in the source. {advice}")
        indicators = _filled(self._constants, [(solutions[0].cells, solutions[0].indicators)], "indicators")
        for found in solutions[1:]:  # The p-th powers of the components' errors add up.
            indicators.dat.data[found.cells] = lp_sum([indicators.dat.data[found.cells], found.indicators], duality.p)
        return Projection(
            function=function,
            residual=residual,
            p=duality.p,
            estimate=lp_norm(self._cells.comm, np.concatenate([found.indicators for found in solutions]), duality.p),
            indicators=indicators,
            iterations=tuple(count for found in solutions for count in found.iterations),
            regularizer=MINIMUM_RESIDUAL,
        )

    @cached_property
    def _symmetric(self) -> MixedMethod:
        """The saddle point, which also gives the transpose that the adjoint needs."""
        if isinstance(self._system, MixedMethod):
            return self._system
        return MixedMethod(self._cells, self._pair, self._duality, Options(None, "mixed", self._pair.name))

    def _solve_each(self, entries: Entries) -> list[MixedSolution]:
        """Project each component of a load."""
        with stop_annotating():
            nodes, values = self._adjacency.collect(*entries)
            check_finite(self._cells.comm, values)
            return [self._solve_scalar(nodes[part != 0], part[part != 0]) for part in values.T]

    def _solve_scalar(self, nodes: np.ndarray, load: np.ndarray) -> MixedSolution:
        """Project a scalar load, given as its values at some nodes of V_m. It is scaled to unit size for the solver."""
        comm, owned = self._cells.comm, nodes < self._adjacency.owned
        scale = largest(comm, np.abs(load)) or 1.0
        if isinstance(self._system, CondensedMethod):
            found = self._system.solve(nodes, load / scale)
        else:
            found = self._system.solve(sum_by(nodes[owned], load[owned] / scale, self._adjacency.owned))
        function = scale * found.function
        if not self._pair.boundary:
            # The equation for v = 1 says that f_n has the total of the source. The iteration meets it only to its
            # own tolerance, so what is missing is added in proportion to |f_n|.
            parts = function * self._integrals[found.cells]
            missing = total(comm, load[owned] * self._one[nodes[owned]]) - total(comm, parts)
            function += np.abs(function) * (missing / (total(comm, np.abs(parts)) or 1.0))
        residual = scale ** (self._duality.p - 1) * found.residual
        return replace(found, residual=residual, function=function, indicators=scale * found.indicators)

    @cached_property
    def _one(self) -> np.ndarray:
        """The owned coefficients of the function 1 in V_m."""
        V_m, basis = self._pair.V_m, basis_of(self._pair.V_m)
        one = np.ones(V_m.node_set.total_size)
        one[cell_nodes(V_m)] = np.linalg.lstsq(basis.mass(basis), basis.means(), rcond=None)[0].round()
        return one[: V_m.node_set.size]

    @cached_property
    def _integrals(self) -> np.ndarray:
        """The integral of each owned basis function of G_n. Collective."""
        if isinstance(self._system, CondensedMethod):
            return self._cells.volumes
        nodes, basis = Nodes(self._pair.G_n), basis_of(self._pair.G_n)
        blocks = batches(len(self._cells), 2**14)
        cells = np.arange(len(self._cells))
        sums = [masses(self._cells, cells[block], basis, basis).sum(axis=2) for block in blocks]
        return nodes.assemble(np.concatenate(sums))[: nodes.owned]


def _filled(space: Space, components: list[tuple[Any, np.ndarray]], name: str | None = None) -> fd.Function:
    """Make a Function that is zero but for some owned nodes, which are given with their values for each component."""
    function = fd.Function(space, name=name)
    for column, (nodes, values) in zip(function.dat.data_wo.reshape(-1, space.block_size).T, components, strict=True):
        column[nodes] = values
    return function
