"""The solver of the projection on one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..cells.basis import basis_of
from ..cells.cells import cells_of
from ..cells.nodes import cell_function, integral
from ..meshes.labels import Region, boundary_ids
from ..meshes.supermesh import project_conservatively
from ..parallel import anywhere, largest, lp_norm, total
from ..sources.base import Source, as_source
from .condensed import CondensedMethod
from .duality import duality_map
from .ineffective import warn_of_ineffective_parts
from .linear import Options
from .mixed import MixedMethod
from .pairs import compatible_pair


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Projection:
    """The projection of a source on one mesh.

    Attributes
    ----------
    function
        The regularization f_n. Write ``function * v * dx`` in any model on `mesh`.
    residual
        The residual representative r.
    p
        The exponent of the norm W^{-1,p}.
    estimate
        ||r||^(q-1), a lower bound on the error of f_n.
    indicators
        The same quantity on each cell, as a DG0 Function; their l^p norm is the estimate.
    iterations
        The Krylov iterations of each linear solve.
    """

    function: fd.Function
    residual: fd.Function
    p: float
    estimate: float
    indicators: fd.Function
    iterations: tuple[int, ...]

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of f_n."""
        return self.function.function_space().mesh()

    @property
    def total(self) -> float:
        """The integral of f_n. Collective."""
        return integral(self.function)

    def onto(self, target: Any) -> fd.Function:
        """Give f_n on another mesh of the same domain, or in a Lagrange space on one, with the same total."""
        return project_conservatively(self.function, target)

    def __repr__(self) -> str:
        return f"<Projection with p = {self.p:.4g} and estimate {self.estimate:.3e}>"


class ProjectionSolver:
    """Projects sources onto piecewise polynomials in the norm W^{-1,p}, on one mesh.

    It finds f_n in G_n and r in V_m such that, for all v in V_m and g in G_n,

        sum_i int |d_i r|^(q-2) d_i r d_i v + int f_n v = f(v),    int g r = 0.

    Parameters
    ----------
    mesh
        A mesh of intervals, triangles or tetrahedra.
    p
        The exponent, in (1, 2].
    pair
        ``"P0"`` for piecewise constants, or ``"P1"`` for continuous linears.
    dirichlet
        The ids or names of the boundaries where test functions vanish, or ``"on_boundary"``.
        With none, the total of the source is conserved.
    test_degree
        Test with Lagrange elements of this degree instead of the pair's own space.
    solver_parameters
        PETSc's ``ksp_`` and ``pc_`` options, ``snes_rtol``, ``snes_max_it`` and ``snes_monitor``.
        They merge into the defaults; ``{"pc_type": "lu"}`` gives a direct solver.
    method
        ``"condensed"``, the fast way for ``"P0"``, or ``"mixed"``, the saddle point with a Schur
        fieldsplit. The default is the first, unless the pair or fieldsplit options need the second.
    norm
        ``"componentwise"`` as in the paper, or ``"euclidean"``, which does not depend on the axes.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        p: float,
        pair: str = "P0",
        dirichlet: Region | None = None,
        test_degree: int | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        *,
        method: str | None = None,
        norm: str = "componentwise",
    ) -> None:
        self._cells = cells_of(mesh)
        self._duality = duality_map(p, self._cells.dim, norm)
        self.mesh, self.p = mesh, float(p)
        self._pair = compatible_pair(mesh, pair, boundary_ids(mesh, dirichlet), test_degree)
        self._options = Options(solver_parameters, method, pair)
        self._method = self._make_method()

    def _make_method(self) -> CondensedMethod | MixedMethod:
        kind = CondensedMethod if self._options.method == "condensed" else MixedMethod
        return kind(self._cells, self._pair, self._duality, self._options)

    def solve(self, source: Source) -> Projection:
        """Project a source. Each call gives new Functions, in the same spaces. Collective."""
        source, pair, comm = as_source(source), self._pair, self.mesh.comm
        if cells_of(self.mesh) is not self._cells:
            self._cells = cells_of(self.mesh)
            self._method = self._make_method()
        load = checked_load(source, pair.V_m)
        warn_of_ineffective_parts(source, self._cells, pair.boundary)
        scale = largest(comm, np.abs(load)) or 1.0
        outcome = self._method.solve(load / scale)

        function, residual = fd.Function(pair.G_n, name="source"), fd.Function(pair.V_m, name="residual")
        function.dat.data_wo[:] = scale * outcome.function
        residual.dat.data_wo[:] = scale ** (self._duality.p - 1) * outcome.residual
        if not pair.boundary:
            self._conserve(function, load)
        indicators = scale * outcome.indicators
        return Projection(
            function=function,
            residual=residual,
            p=self.p,
            estimate=lp_norm(comm, indicators, self.p),
            indicators=cell_function(self.mesh, indicators, "indicators"),
            iterations=outcome.iterations,
        )

    def _conserve(self, function: fd.Function, load: np.ndarray) -> None:
        """Make the equation for v = 1 hold to rounding; the iteration leaves it at its own tolerance."""
        V_m = self._pair.V_m
        one = np.ones(V_m.node_set.total_size)
        basis = basis_of(V_m)
        one[V_m.cell_node_map().values] = np.linalg.lstsq(basis.mass(basis), basis.means(), rcond=None)[0].round()
        defect = total(self.mesh.comm, load * one[: len(load)]) - integral(function)
        sizes = fd.Function(function.function_space(), val=np.abs(function.dat.data_ro_with_halos))
        function.dat.data[:] += sizes.dat.data_ro * (defect / (integral(sizes) or 1.0))


def checked_load(source: Source, space: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """Give the owned entries of a source's load, after making sure that it is one."""
    load = source.load(space)
    if not isinstance(load, fd.Cofunction) or load.function_space() != space.dual():
        raise ValueError(f"source.load(V) must return a Cofunction on V.dual(), not {type(load).__name__}.")
    if anywhere(space.comm, ~np.isfinite(load.dat.data_ro)):
        raise ValueError("The source's load is not finite. Scale it down, or list its singular points.")
    return load.dat.data_ro
