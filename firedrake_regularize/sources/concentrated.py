"""What sources on points, lines and surfaces have in common."""

import copy
import weakref
import zlib
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from firedrake import Cofunction, MeshGeometry

from ..cells.basis import basis_of
from ..cells.cells import Cells, cells_of
from ..cells.nodes import Space, assemble_load
from ..cells.simplices import measures
from ..parallel import collectively, total
from .base import Outside, Source, cells_of_space, finite_array, fit_dimension, format_point, terms
from .loading.cutting import Cut
from .loading.integration import Integrand, apply_rule, check_accuracy, integrate
from .loading.sampling import Sampler


class Concentrated(Source):
    """A measure on simplices of lower dimension, with a density on each or one that is a function of x."""

    item: ClassVar[str]

    def __init__(self, simplices: np.ndarray, density: Any, name: str = "density") -> None:
        self._simplices = simplices
        self._clip = False
        self._last: tuple[weakref.ref[Cells], Cut] | None = None
        if not callable(density):
            density = finite_array(name, density)
            if density.shape not in ((), (1,), (len(simplices),)):
                raise ValueError(
                    f"The {name} must be one number or one for each {self.item} ({len(simplices)}), "
                    f"not an array of shape {density.shape}."
                )
            density = np.broadcast_to(density, len(simplices))
        self.density = density

    @abstractmethod
    def _cut(self, cells: Cells, simplices: np.ndarray) -> Cut:
        """Cut the simplices against the cells."""

    def _place(self, cells: Cells, owners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn points of pieces into barycentric ones, with the factor by which the pieces are stretched."""
        return points, np.ones(points.shape[:2])

    def cut(self, cells: Cells) -> Cut:
        """Give the pieces inside the mesh; the last cut is kept, since a step asks for it several times."""
        if self._last is None or self._last[0]() is not cells:
            self._check_same_on_all_ranks(cells)
            simplices = fit_dimension(f"source's {self.item}s", self._simplices, cells.dim)
            self._last = weakref.ref(cells), self._cut(cells, simplices)
        return self._last[1]

    def _check_same_on_all_ranks(self, cells: Cells) -> None:
        if cells.comm.size > 1:
            numbers = b"" if callable(self.density) else self.density.tobytes()
            if len(set(cells.comm.allgather(zlib.crc32(self._simplices.tobytes() + numbers)))) > 1:
                raise ValueError(
                    "The source differs between MPI ranks. Give every rank the whole source, which then "
                    "counts once (and seed any random numbers)."
                )

    def _integrand(self, cells: Cells) -> Integrand:
        cut = self.cut(cells)
        sampler = Sampler("density", self.density, cells.mesh) if callable(self.density) else None

        def integrand(pieces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            where, stretch = self._place(cells, cut.cells[pieces], points)
            if sampler is None:
                return (stretch * self.density[cut.items[pieces], None])[..., None], where
            return stretch[..., None] * sampler(where @ cells.corners(cut.cells[pieces])), where

        return integrand

    @property
    def _polynomial(self) -> bool:
        return not callable(self.density)

    def load(self, V: Space) -> Cofunction:
        cells = cells_of_space(V)
        basis, cut, integrand = basis_of(V), self.cut(cells), self._integrand(cells)
        if cut.missing.any() and not self._clip:
            raise ValueError(self._outside_message(cells, np.flatnonzero(cut.missing)))
        if self._polynomial or cut.corners.shape[1] == 1:
            moments = self._apply_rule(cells, basis.degree, basis.degree)[0] * cut.sizes[:, None, None]
        else:
            found = collectively(cells.comm, lambda: integrate(integrand, cut.corners, cut.sizes, basis.degree))
            check_accuracy(cells.comm, "density", found)
            moments = found.values
        return assemble_load(V, moments[:, 0] @ basis.coefficients, cut.cells)

    def _apply_rule(self, cells: Cells, degree: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        cut, integrand = self.cut(cells), self._integrand(cells)
        pieces = np.arange(len(cut.cells))
        return collectively(cells.comm, lambda: apply_rule(integrand, pieces, cut.corners, degree, order))

    def pieces(self, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each piece's cell, its barycentric corners and its absolute strength. Collective."""
        cut = self.cut(cells)
        strengths = self._apply_rule(cells, 0, 0 if self._polynomial else 4)[1] * cut.sizes
        return cut.cells, self._place(cells, cut.cells, cut.corners)[0], strengths

    def outline(self, dim: int, weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the simplices that carry a multiple of the source, with their densities (one, if they vary)."""
        densities = weight * (np.ones(len(self._simplices)) if callable(self.density) else self.density)
        real = (densities != 0) & (measures(self._simplices) > 0)
        return self._simplices[real, :, :dim], densities[real]

    def codimension(self, mesh: MeshGeometry) -> float:
        return mesh.geometric_dimension - (self._simplices.shape[1] - 1)

    def clipped(self) -> Source:
        twin = copy.copy(self)
        twin._clip = True
        return twin

    def outside(self, mesh: MeshGeometry) -> Outside:
        cells = cells_of(mesh)
        missing = self.cut(cells).missing
        inside = total(cells.comm, self.pieces(cells)[2])
        if not missing.any():
            return Outside(0.0, inside)
        densities = self.density
        if callable(densities):
            centres = self._simplices[..., : cells.dim].mean(axis=1)
            densities = np.zeros(len(missing))
            densities[missing > 0] = Sampler("density", self.density, mesh)(centres[missing > 0])[:, 0]
        dropped = float(np.abs(densities) @ missing)
        return Outside(dropped, dropped + inside)

    def _outside_message(self, cells: Cells, items: np.ndarray) -> str:
        corners = self._simplices[items[0]]
        whole = len(corners) == 1 or self.cut(cells).missing[items[0]] > 0.999 * measures(corners[None])[0]
        others = f", as do {len(items) - 1} more" if len(items) > 1 else ""
        message = (
            f"The source's {self.item} {' to '.join(map(format_point, corners))} (index {items[0]}) lies "
            f"{'' if whole else 'partly '}outside the domain{others}. The mesh spans "
            f"{format_point(cells.lower)} to {format_point(cells.upper)}. Use source.clipped() to drop "
            "what is outside."
        )
        if hasattr(cells.mesh, "netgen_mesh"):
            message += " Next to a curved boundary, a finer first mesh may hold it."
        return message

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def __repr__(self) -> str:
        count = len(self._simplices)
        return f"<{type(self).__name__} of {count} {self.item}{'' if count == 1 else 's'}>"


def concentrated_parts(source: Source) -> Iterator[tuple[float, Concentrated]]:
    """List the weighted points, lines and surfaces of a source."""
    for weight, part in terms(source):
        if isinstance(part, Concentrated):
            yield weight, part
        elif (inner := part.concentrated_on()) not in (None, part):
            yield from ((weight * factor, found) for factor, found in concentrated_parts(inner))
