"""The paper's mixed problem on V_m x G_n, assembled by Firedrake and solved by a Schur fieldsplit."""

from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np
from firedrake import as_matrix, dot, dx, grad, inner
from firedrake.assemble import get_assembler

from ..cells.basis import basis_of
from ..cells.cells import cell_nodes
from ..cells.mapped import AnyCells
from ..cells.nodes import Nodes, Space, cell_values, shaped_space
from ..parallel import lp_norm
from .duality import DualityMap, quadrature_degree
from .elements import node_scales
from .gradients import Gradients, slope_degree
from .linear import LinearSolver, Options
from .pairs import CompatiblePair
from .secant import ROUNDING, Outcome, iterate


class MixedMethod:
    """The `System` for (r, f_n), for any compatible pair."""

    def __init__(self, cells: AnyCells, pair: CompatiblePair, duality: DualityMap, options: Options) -> None:
        self.comm, self._cells, self._duality, self._options = cells.comm, cells, duality, options
        basis = basis_of(pair.V_m)
        # One rule serves all terms, so it must be exact for the products of V_m and G_n too.
        norms = quadrature_degree(duality.q, slope_degree(basis) + 1, basis.dim)
        degree = cells.exact_degree(max(norms, basis.degree + 1))
        self._gradients = Gradients(cells, slice(None), basis, degree)
        self._weights = self._gradients.weights / cells.volumes[:, None]
        W = pair.V_m * pair.G_n
        self._state = fd.Function(W)
        at_points, self._slots = _quadrature_space(cells, degree)
        self._flux = fd.Function(shaped_space(at_points, (cells.dim,)))
        self._slopes = fd.Function(shaped_space(at_points, (len(duality.entries),)))
        stored = {entry: self._slopes[index] for index, entry in enumerate(duality.entries)}
        c = as_matrix([[stored.get((i, j), 0) for j in range(cells.dim)] for i in range(cells.dim)])

        v, g = fd.TestFunctions(W)

        def equations(flux: fd.Function, r: fd.Function, f_n: fd.Function) -> fd.Form:
            return (inner(flux, grad(v)) + f_n * v + g * r) * dx(degree=degree)

        dr, df = fd.TrialFunctions(W)
        constrained = (0, 1) if pair.name == "P1" else (0,)
        bcs = [fd.DirichletBC(W.sub(i), 0, pair.boundary) for i in constrained if pair.boundary]
        self._left_side = get_assembler(equations(self._flux, *fd.split(self._state)))
        self._jacobian = get_assembler(equations(dot(c, grad(dr)), dr, df), bcs=bcs, mat_type="aij")
        self._left, self._matrix = self._left_side.allocate(), self._jacobian.allocate()
        self._linear = LinearSolver(self._matrix.petscmat, options, W.dof_dset.field_ises)

        self._scales = node_scales(cells, Nodes(pair.V_m), duality.q)
        self._count = len(self._scales)
        self._free = np.ones(self._count + pair.G_n.node_set.size, dtype=bool)
        for bc, start, size in zip(bcs, (0, self._count), (self._count, pair.G_n.node_set.size), strict=False):
            self._free[start + bc.nodes[bc.nodes < size]] = False
        self._load = np.zeros(len(self._free))
        self._balance = self._matrix.petscmat.createVecLeft()

    def solve(self, load: np.ndarray) -> Outcome:
        """Project the source with this load on V_m."""
        duality, count, weights = self._duality, self._count, self._weights
        self._linear.iterations.clear()
        self._load[:count] = load
        self._load *= self._free
        noise = ROUNDING * self.norm(self._load)

        unknowns = self._solve_for_two(self._load)
        fluxes = self._gradient(unknowns, duality.p)
        scale = lp_norm(self.comm, np.sqrt(((fluxes**2).sum(axis=1) * weights).sum(axis=1)), duality.p)
        if scale <= noise:
            unknowns[:count], scale = 0, 1.0
        else:
            self._load /= scale
            unknowns /= scale
            if duality.q > 2:
                unknowns[:count] = 0
            tolerance = max(self._options.rtol, 10 * noise / scale)
            unknowns = iterate(self, duality, unknowns, [(fluxes / scale).astype(np.float32)], tolerance, self._options)
        powers = (duality.power(self._gradient(unknowns, duality.q), duality.q) * weights).sum(axis=1)
        return Outcome(
            unknowns[:count] * scale ** (duality.p - 1),
            unknowns[count:] * scale,
            scale * powers ** (1 / duality.p),
            tuple(self._linear.iterations),
        )

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        """Apply the transpose of the map from a load to its f_n, for p = 2. The system is symmetric."""
        return self._solve_for_two(np.append(np.zeros(self._count), gradient) * self._free)[: self._count]

    def _solve_for_two(self, right_side: np.ndarray) -> np.ndarray:
        identity = self._duality.identity
        self._store(self._slopes, np.broadcast_to(identity, (len(self._cells), len(identity), self._weights.shape[1])))
        return self._solve_linear(right_side, self._options.rtol / 100)

    def _set_state(self, unknowns: np.ndarray) -> None:
        for part, values in zip(self._state.subfunctions, np.split(unknowns, [self._count]), strict=True):
            part.dat.data_wo[:] = values

    def _gradient(self, unknowns: np.ndarray, exponent: float) -> np.ndarray:
        self._set_state(unknowns)
        return self._gradients.of(
            cell_values(self._state.subfunctions[0]) * self._cells.volumes[:, None] ** (1 / exponent)
        )

    def _store(self, function: fd.Function, values: np.ndarray, power: float = 0) -> None:
        """Put values at quadrature points, times a power of the cells' volumes, into a Function."""
        data = function.dat.data_wo.reshape(-1, values.shape[1])
        data[self._slots] = values.transpose(0, 2, 1) * self._cells.volumes[:, None, None] ** power

    def gradients(self, unknowns: np.ndarray, precision: type = np.float64) -> Iterator[np.ndarray]:
        yield self._gradient(unknowns, self._duality.q).astype(precision, copy=False)

    def residual(self, unknowns: np.ndarray, fluxes: Iterable[np.ndarray]) -> np.ndarray:
        self._set_state(unknowns)
        self._store(self._flux, next(iter(fluxes)), -1 / self._duality.p)
        self._left_side.assemble(tensor=self._left)
        return (self._load - np.concatenate(self._left.dat.data_ro)) * self._free

    def norm(self, residual: np.ndarray) -> float:
        return lp_norm(self.comm, residual[: self._count] / self._scales, self._duality.p)

    def step(self, slopes: Iterable[np.ndarray], residual: np.ndarray, rtol: float) -> np.ndarray:
        self._store(self._slopes, next(iter(slopes)), 2 / self._duality.q - 1)
        # An inexact step would leave the constraint, on which the line search relies.
        return self._solve_linear(residual, max(1e-4 * rtol, 1e-10))

    def _solve_linear(self, residual: np.ndarray, rtol: float) -> np.ndarray:
        """Assemble and solve, with both blocks scaled so that neither units nor grading reach the solver."""
        self._jacobian.assemble(tensor=self._matrix)
        matrix, balance, count = self._matrix.petscmat, self._balance, self._count
        matrix.getDiagonal(balance)
        balance.array[:count] **= -0.5
        balance.array[count:] = 1
        matrix.diagonalScale(balance, balance)
        scales = balance.array_r.copy()
        starts, _, entries = matrix.getValuesCSR()
        balance.array[:count] = 1
        balance.array[count:] = 1 / np.maximum.reduceat(np.abs(entries), starts[count:-1])
        matrix.diagonalScale(balance, balance)
        scales *= balance.array_r
        return scales * self._linear.solve(scales * residual, rtol)


def _quadrature_space(cells: AnyCells, degree: int) -> tuple[Space, np.ndarray]:
    """Make a space of values at the points of a rule, and give its nodes ``[cell, point]``."""
    if cells.mesh.ufl_cell().cellname != "hexahedron":
        space = fd.FunctionSpace(cells.mesh, "Quadrature", degree)
        return space, cell_nodes(space)
    # Firedrake has no such space on hexahedra, but the nodes of this one are the points of Gauss's rule.
    space = fd.FunctionSpace(cells.mesh, "DQ", degree // 2, variant="spectral")
    return space, cell_nodes(space)[:, basis_of(space).values(cells.shape.quadrature(degree)[0]).argmax(axis=1)]
