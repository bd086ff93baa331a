"""The fast way to project onto P0: no bubbles, and nonlinear work only near the source."""

import numpy as np

from ..cells.basis import basis_of
from ..cells.cells import Cells
from ..cells.nodes import Nodes
from ..parallel import largest, lp_norm, total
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
        self._weights = ~pair.fixed[: self._nodes.owned] / node_scales(cells, self._nodes, duality.q)
        self._whole = self._patch(np.ones(len(cells), dtype=bool), DualityMap(2, cells.dim), None)
        self._whole.set_unit_slopes()

    def _patch(self, chosen: np.ndarray, duality: DualityMap, twin: Patch | None) -> Patch:
        return Patch(self._cells, self._pair, self._nodes, chosen, duality, self._options, twin)

    def _norm(self, residual: np.ndarray) -> float:
        return lp_norm(self._cells.comm, residual * self._weights, self._duality.p)

    def _condense(self, load: np.ndarray) -> np.ndarray:
        """Apply a load to the functions of zero mean."""
        shares = load[self._bubbles, None] * (self._basis.means() / self._basis.means()[self._bubble])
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
        energies = np.concatenate([whole.element.energy(whole.geometry[b], linear(b)) for b in whole.blocks])
        strengths = np.sqrt(np.abs(energies)) * cells.volumes ** (1 / duality.p - 1 / 2)
        scale, peak = lp_norm(cells.comm, strengths, duality.p), largest(cells.comm, strengths)
        tolerance = max(options.rtol, noise / scale)
        for threshold in (tolerance / 2, tolerance / 200, 0):
            chosen = strengths >= threshold * peak
            everywhere = total(cells.comm, ~chosen) <= 0.05 * total(cells.comm, len(cells))
            patch = self._patch(chosen | everywhere, duality, whole if everywhere else None)
            try:
                patch.load = condensed[patch.unknowns] / scale
                fluxes = [
                    patch.element.gradient(scaled_geometry(cells, duality.p, part), linear(part) / scale, np.float32)
                    for part in (patch.cells[block] for block in patch.blocks)
                ]
                unknowns = iterate(patch, duality, 0 * patch.load, fluxes, tolerance, options)
                whole.linear.iterations += patch.linear.iterations
                outcome, defect = self._recover(patch, unknowns, load, scale)
            finally:
                patch.destroy()
            if defect <= 10 * tolerance * scale or everywhere:
                break
        return outcome

    def _recover(self, patch: Patch, unknowns: np.ndarray, load: np.ndarray, scale: float) -> tuple[Outcome, float]:
        """Find f_n from the bubbles' equations; also measure how well the other equations hold."""
        cells, nodes, duality = self._cells, self._nodes, self._duality
        full = element(self._basis, quadrature_degree(duality.q, self._basis.degree, cells.dim))
        condensed, r = patch.cell_values(unknowns), np.zeros(nodes.owned)
        r[patch.unknowns] = unknowns
        actions, indicators = np.zeros(nodes.of_cells.shape), np.zeros(len(cells))
        for block in patch.blocks:
            part, geometry, values = patch.cells[block], patch.geometry[block], condensed(block) @ self._combinations.T
            action = full.divergence(geometry, duality(full.gradient(geometry, values)))
            actions[part] = scale * action
            indicators[part] = np.abs(np.einsum("ea,ea->e", action, values))
            r[self._bubbles[part]] = values[:, self._bubble]
        means = self._basis.means()
        masses = (load[self._bubbles] - actions[:, self._bubble]) / means[self._bubble]
        for column, mean in zip(actions.T, means, strict=True):
            column += masses * mean
        defect = load - nodes.assemble(actions)[: nodes.owned]
        outcome = Outcome(
            r * scale ** (duality.p - 1),
            masses / cells.volumes,
            scale * indicators ** (1 / duality.p),
            tuple(self._whole.linear.iterations),
        )
        return outcome, self._norm(defect)
