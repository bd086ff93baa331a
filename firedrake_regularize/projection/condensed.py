"""The fast way to project onto P0: no bubbles, and nonlinear work only near the source."""

import numpy as np

from ..meshes.basis import basis_of
from ..meshes.cells import Cells
from ..meshes.nodes import Nodes
from ..parallel import anywhere, largest, lp_norm
from .duality import DualityMap, quadrature_degree
from .elements import element, eliminate_bubble, node_scales, scaled_geometry
from .linear import Options
from .pairs import CompatiblePair
from .patch import Patch
from .secant import ROUNDING, Outcome, iterate


class CondensedMethod:
    """Solves for q = 2 on the whole mesh, then for q on the patch where that solution's flux matters.

    The flux falls geometrically with each layer of cells away from the source. The equations
    are checked on the whole mesh afterwards, and the patch grows if they do not hold.
    """

    def __init__(self, cells: Cells, pair: CompatiblePair, duality: DualityMap, options: Options) -> None:
        self._cells, self._pair, self._duality, self._options = cells, pair, duality, options
        self._basis, self._nodes = basis_of(pair.V_m), Nodes(pair.V_m)
        self._bubble, _, self._combinations = eliminate_bubble(self._basis)
        self._bubbles = self._nodes.of_cells[:, self._bubble]
        self._scales = node_scales(cells, self._nodes, duality.q)
        self._free = ~pair.fixed[: self._nodes.owned]
        self._whole = self._patch(np.ones(len(cells), dtype=bool), DualityMap(2, cells.dim))
        self._whole.set_unit_slopes()

    def _patch(self, chosen: np.ndarray, duality: DualityMap) -> Patch:
        return Patch(self._cells, self._pair, self._nodes, chosen, duality, self._options)

    def _norm(self, residual: np.ndarray) -> float:
        return lp_norm(self._cells.comm, residual * self._free / self._scales, self._duality.p)

    def _condense(self, load: np.ndarray) -> np.ndarray:
        """Apply a load to the functions of zero mean."""
        shares = np.zeros(self._nodes.of_cells.shape)
        shares[:] = load[self._bubbles, None] * (self._basis.means() / self._basis.means()[self._bubble])
        return load - self._nodes.assemble(shares)[: len(load)]

    def solve(self, load: np.ndarray) -> Outcome:
        """Project the source with this load on V_m."""
        cells, whole, duality, options = self._cells, self._whole, self._duality, self._options
        condensed, noise = self._condense(load), ROUNDING * self._norm(load)
        whole.linear.iterations.clear()
        whole.load = condensed[whole.unknowns]
        if self._norm(condensed) <= noise:
            return self._recover(whole, 0 * whole.load, load, 1.0)[0]
        unknowns = whole.solve_linear(options.rtol, options)
        if duality.q == 2:
            return self._recover(whole, unknowns, load, 1.0)[0]

        linear = whole.cell_values(unknowns)
        energies = np.einsum("kea,ea->ek", linear @ whole.element.stiffness, linear) * whole.element.metric(
            whole.geometry
        )
        strengths = np.sqrt(np.abs(energies.sum(axis=1))) * cells.volumes ** (1 / duality.p - 1 / 2)
        scale, peak = lp_norm(cells.comm, strengths, duality.p), largest(cells.comm, strengths)
        tolerance = max(options.rtol, noise / scale)
        for threshold in (tolerance / 2, tolerance / 200, 0):
            chosen = strengths >= threshold * peak
            patch = self._patch(chosen, duality)
            try:
                patch.load = condensed[patch.unknowns] / scale
                geometry, values = scaled_geometry(cells, duality.p, patch.cells), linear[patch.cells] / scale
                fluxes = [patch.element.gradient(geometry[b], values[b], np.float32) for b in patch.blocks]
                unknowns = iterate(patch, duality, 0 * patch.load, fluxes, tolerance, options)
                whole.linear.iterations += patch.linear.iterations
                outcome, defect = self._recover(patch, unknowns, load, scale)
            finally:
                patch.destroy()
            if defect <= 10 * tolerance * scale or not anywhere(cells.comm, ~chosen):
                break
        return outcome

    def _recover(self, patch: Patch, unknowns: np.ndarray, load: np.ndarray, scale: float) -> tuple[Outcome, float]:
        """Find f_n from the bubbles' equations; also measure how well the other equations hold."""
        cells, nodes, duality = self._cells, self._nodes, self._duality
        full = element(self._basis, quadrature_degree(duality.q, self._basis.degree, cells.dim))
        values = patch.cell_values(unknowns) @ self._combinations.T
        actions, indicators = np.zeros(nodes.of_cells.shape), np.zeros(len(cells))
        for block in patch.blocks:
            z = full.gradient(patch.geometry[block], values[block])
            action = full.divergence(patch.geometry[block], duality(z))
            actions[patch.cells[block]] = scale * action
            indicators[patch.cells[block]] = np.abs(np.einsum("ea,ea->e", action, values[block]))
        means = self._basis.means()
        masses = (load[self._bubbles] - actions[:, self._bubble]) / means[self._bubble]
        defect = load - nodes.assemble(actions + masses[:, None] * means)[: nodes.owned]
        r = np.zeros(nodes.owned)
        r[patch.unknowns] = unknowns
        r[self._bubbles[patch.cells]] = values[:, self._bubble]
        outcome = Outcome(
            r * scale ** (duality.p - 1),
            masses / cells.volumes,
            scale * indicators ** (1 / duality.p),
            tuple(self._whole.linear.iterations),
        )
        return outcome, self._norm(defect)
