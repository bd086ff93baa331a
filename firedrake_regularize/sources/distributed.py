"""Sources that are integrals over the domain: of a density, or of a flux against the gradient."""

from typing import Any, ClassVar

import numpy as np
from firedrake import Cofunction, MeshGeometry
from numpy.typing import ArrayLike

from ..cells.basis import basis_of
from ..cells.cells import Cells, cells_of
from ..cells.nodes import Space, assemble_load
from ..parallel import collectively
from .base import Source, cells_of_space, finite_array, fit_dimension, format_point, point_array
from .loading.integration import check_accuracy
from .loading.sampling import Sampler
from .loading.singular import cell_moments, growth


class _Distributed(Source):
    """An integral of a function that may be infinite at some points, against v or its gradient."""

    _name: ClassVar[str]
    _derivatives: ClassVar[int]

    def __init__(self, function: Any, singular_at: ArrayLike | None) -> None:
        if isinstance(function, float | int | np.ndarray):
            finite_array(self._name, function)
        self._function = function
        self._singular_at = None if singular_at is None else finite_array("singular points", singular_at)

    def _prepare(self, cells: Cells) -> tuple[Sampler, np.ndarray, float]:
        """Give the function, its singular points and the power of its growth there."""
        sampler = Sampler(self._name, self._function, cells.mesh, vector=self._derivatives == 1)
        if self._singular_at is None or self._singular_at.size == 0:
            return sampler, np.empty((0, cells.dim)), 0.0
        given = self._singular_at[:, None] if cells.dim == 1 == self._singular_at.ndim else self._singular_at
        points = fit_dimension("singular points", point_array("singular points", given), cells.dim)
        points = np.unique(points, axis=0)
        power, where = growth(cells, sampler, points)
        if where is not None and power >= cells.dim:
            raise ValueError(
                f"The {self._name} is not integrable: it grows like distance^-{power:g} at "
                f"{format_point(where)}. In {cells.dim}D the power must be less than {cells.dim}."
            )
        return sampler, points, power

    def _moments(self, cells: Cells, degree: int) -> np.ndarray:
        sampler, points, _ = self._prepare(cells)
        moments, parts = collectively(cells.comm, lambda: cell_moments(cells, sampler, points, degree))
        check_accuracy(cells.comm, self._name, *parts)
        return moments

    def codimension(self, mesh: MeshGeometry) -> float:
        # By Hoelder's and Sobolev's inequalities, for a function that grows like distance^-power.
        cells = cells_of(mesh)
        return cells.dim / (cells.dim + 1 - self._derivatives - self._prepare(cells)[2])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class VolumeSource(_Distributed):
    """The functional v -> integral of density * v, for a density that is merely integrable.

    Parameters
    ----------
    density
        A number, or a function of x that returns UFL.
    singular_at
        The points at which the density is infinite.
    """

    _name, _derivatives = "density", 0

    def __init__(self, density: Any, singular_at: ArrayLike | None = None) -> None:
        super().__init__(density, singular_at)

    def load(self, V: Space) -> Cofunction:
        cells = cells_of_space(V)
        basis = basis_of(V)
        return assemble_load(V, self._moments(cells, basis.degree)[:, 0] @ basis.coefficients)


class FluxSource(_Distributed):
    """The functional v -> integral of flux . grad v.

    Parameters
    ----------
    flux
        A vector, or a function of x that returns one in UFL. In 1D a scalar serves.
    singular_at
        The points at which the flux is infinite.
    """

    _name, _derivatives = "flux", 1

    def __init__(self, flux: Any, singular_at: ArrayLike | None = None) -> None:
        super().__init__(flux, singular_at)

    def load(self, V: Space) -> Cofunction:
        cells = cells_of_space(V)
        basis = basis_of(V)
        moments = cells.inverse_jacobians @ self._moments(cells, basis.degree)
        return assemble_load(V, np.tensordot(moments, basis.gradient_coefficients, 2))
