"""The f_n that is nearest to a source: its load goes in, one component at a time, and Functions come out."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..cells.basis import basis_of
from ..cells.cells import Cells, cell_nodes
from ..cells.mapped import AnyCells
from ..cells.nodes import integral, shaped_space
from ..meshes.labels import Boundary
from ..parallel import largest, total
from ..sources.base import Source, checked
from ..tape import record_linear, record_refusal, with_values
from .condensed import CondensedMethod
from .duality import DualityMap
from .linear import Options
from .mixed import MixedMethod
from .pairs import compatible_pair
from .secant import Outcome


class MinimalMethod:
    """Solves the mixed problem of a compatible pair, condensed or as it stands."""

    def __init__(
        self,
        cells: AnyCells,
        duality: DualityMap,
        pair: str,
        boundary: Boundary,
        test_degree: int | None,
        solver_parameters: Mapping[str, Any] | None,
        method: str | None,
    ) -> None:
        self._cells, self._duality = cells, duality
        self._pair = compatible_pair(cells.mesh, pair, boundary, test_degree)
        self._spaces = cache(lambda shape: [shaped_space(V, shape) for V in (self._pair.G_n, self._pair.V_m)])
        if not isinstance(cells, Cells):
            if method == "condensed":
                raise ValueError('method="condensed" needs a mesh of straight simplices; leave it out.')
            method = method or "mixed"
        options = Options(solver_parameters, method, pair)
        self._system: CondensedMethod | MixedMethod
        with stop_annotating():
            if isinstance(cells, Cells) and options.method == "condensed":
                self._system = CondensedMethod(cells, self._pair, duality, options)
            else:
                self._system = MixedMethod(cells, self._pair, duality, options)

    def solve(self, source: Source, duality: DualityMap) -> tuple[Any, ...]:
        """Give f_n, r, the cells of the indicators and these, and then the iterations of each linear solve."""
        G_n, V_m = self._spaces(source.value_shape(self._cells.mesh))
        load = checked(source.load(V_m), V_m)

        def apply(load: fd.Cofunction) -> fd.Function:
            return with_values(G_n, np.column_stack([found.function for found in self._outcomes(load)]))

        def transpose(z: fd.Cofunction) -> fd.Function:
            parts = z.dat.data_ro.reshape(-1, G_n.block_size).T
            return with_values(V_m, np.column_stack([self._symmetric.transpose(part) for part in parts]))

        outcomes = self._outcomes(load)
        function = with_values(G_n, np.column_stack([found.function for found in outcomes]), "source")
        residual = with_values(V_m, np.column_stack([found.residual for found in outcomes]), "residual")
        if duality.q == 2:
            record_linear(function, load, apply, transpose)
        else:
            advice = "Take p=2, or pass your function space in place of the mesh."
            record_refusal(function, load, f"for p = {duality.p:.4g}, f_n is not linear in the source. {advice}")
        indicators = outcomes[0].indicators
        if len(outcomes) > 1:
            indicators = np.sum([found.indicators**duality.p for found in outcomes], axis=0) ** (1 / duality.p)
        return function, residual, slice(None), indicators, *(count for found in outcomes for count in found.iterations)

    @cached_property
    def _symmetric(self) -> MixedMethod:
        if isinstance(self._system, MixedMethod):
            return self._system
        return MixedMethod(self._cells, self._pair, self._duality, Options(None, "mixed", self._pair.name))

    def _outcomes(self, load: fd.Cofunction) -> list[Outcome]:
        with stop_annotating():
            return [self._outcome(part) for part in load.dat.data_ro.reshape(-1, load.function_space().block_size).T]

    def _outcome(self, load: np.ndarray) -> Outcome:
        scale = largest(self._cells.comm, np.abs(load)) or 1.0
        found = self._system.solve(load / scale)
        function = scale * found.function
        if not self._pair.boundary:
            self._conserve(function, load)
        residual = scale ** (self._duality.p - 1) * found.residual
        return Outcome(residual, function, scale * found.indicators, found.iterations)

    @cached_property
    def _one(self) -> np.ndarray:
        """The owned coefficients of the function 1 in V_m."""
        V_m, basis = self._pair.V_m, basis_of(self._pair.V_m)
        one = np.ones(V_m.node_set.total_size)
        one[cell_nodes(V_m)] = np.linalg.lstsq(basis.mass(basis), basis.means(), rcond=None)[0].round()
        return one[: V_m.node_set.size]

    def _conserve(self, function: np.ndarray, load: np.ndarray) -> None:
        """Make the equation for v = 1 hold to rounding; the iteration leaves it at its own tolerance."""
        found, size = (integral(with_values(self._pair.G_n, values)) for values in (function, np.abs(function)))
        function += np.abs(function) * ((total(self._cells.comm, load * self._one) - found) / (size or 1.0))
