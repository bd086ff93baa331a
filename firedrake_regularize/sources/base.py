"""What a source is, and sums and multiples of sources."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Cofunction, Constant, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry

from ..cells.cells import Cells, cells_of
from ..cells.nodes import Space


@dataclass(frozen=True)
class Outside:
    """The absolute strength of the points, lines and surfaces outside a mesh, and of all of them."""

    dropped: float
    whole: float


class Source(ABC):
    """A linear functional on continuous functions. It knows nothing of any mesh.

    A source of your own needs only `load`. Deriving it from this class lets it
    add, subtract and scale, and `codimension` lets the exponent be chosen and checked.
    """

    __array_ufunc__ = None  # so that a NumPy number times a source reaches __rmul__

    @abstractmethod
    def load(self, V: Space) -> Cofunction:
        """Give the Cofunction v -> f(v) on a continuous scalar space. Collective."""

    def codimension(self, mesh: MeshGeometry) -> float | None:
        """Give the k for which the source is bounded on W^{1,q} whenever q > k, or None if unknown."""
        return None

    def concentrated_on(self) -> "Source | None":
        """Give the points, lines and surfaces on which the source sits, with its strengths, if it has any.

        The estimate then sees parts that cancel within a cell, and the refiners aim at them.
        """
        return None

    def clipped(self) -> "Source":
        """Give a source that drops what lies outside the domain, instead of raising an error."""
        return self

    def outside(self, mesh: MeshGeometry) -> Outside:
        """Measure how much of the source lies outside a mesh. Collective."""
        return Outside(0.0, 0.0)

    def __add__(self, other: Any) -> "Source":
        if isinstance(other, numbers.Real) and other == 0:  # where sum() starts
            return self
        return Combination(terms(self) + terms(other)) if hasattr(other, "load") else NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Source":
        if isinstance(factor, Constant):
            raise ValueError("A source is scaled by a plain number. Write float(c), or put the Constant in a density.")
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Combination((float(factor) * weight, part) for weight, part in terms(self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Source":
        return self * (1 / float(divisor)) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> "Source":
        return self * -1

    def __sub__(self, other: Any) -> "Source":
        return self + -as_source(other) if hasattr(other, "load") else NotImplemented

    def __rsub__(self, other: Any) -> "Source":
        return -self + other


class Combination(Source):
    """A weighted sum of sources."""

    def __init__(self, terms: Iterable[tuple[float, Source]]) -> None:
        self.terms = tuple(terms)
        if not all(math.isfinite(weight) for weight, _ in self.terms):
            raise ValueError("A source can only be scaled by a finite number.")

    def load(self, V: Space) -> Cofunction:
        values = sum(weight * part.load(V).dat.data_ro for weight, part in self.terms)
        load = Cofunction(V.dual())
        load.dat.data_wo[:] = values
        return load

    def codimension(self, mesh: MeshGeometry) -> float | None:
        parts = [part.codimension(mesh) for weight, part in self.terms if weight]
        return max((k for k in parts if k is not None), default=None)

    def clipped(self) -> Source:
        return Combination((weight, part.clipped()) for weight, part in self.terms)

    def outside(self, mesh: MeshGeometry) -> Outside:
        parts = [(abs(weight), part.outside(mesh)) for weight, part in self.terms]
        return Outside(sum(w * part.dropped for w, part in parts), sum(w * part.whole for w, part in parts))

    def __repr__(self) -> str:
        return " + ".join(repr(part) if weight == 1 else f"{weight:g} * {part!r}" for weight, part in self.terms)


class _Adopted(Source):
    """An object of the user's that has ``load`` but does not derive from `Source`."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def load(self, V: Space) -> Cofunction:
        return self.source.load(V)

    def codimension(self, mesh: MeshGeometry) -> float | None:
        given = getattr(self.source, "codimension", None)
        return given(mesh) if callable(given) else given

    def concentrated_on(self) -> Source | None:
        return getattr(self.source, "concentrated_on", lambda: None)()


def as_source(source: Any) -> Source:
    """Accept anything that has ``load`` as a source."""
    if isinstance(source, Source):
        return source
    if not callable(getattr(source, "load", None)):
        hint = " The source comes before the mesh." if isinstance(source, MeshGeometry) else ""
        raise ValueError(
            f"Expected a source, such as a PointSource or any object with a load(V) method, "
            f"not {type(source).__name__}.{hint}"
        )
    return _Adopted(source)


def terms(source: Any) -> tuple[tuple[float, Source], ...]:
    """Take a source apart into its weighted terms."""
    return source.terms if isinstance(source, Combination) else ((1.0, as_source(source)),)


def finite_array(name: str, values: Any) -> np.ndarray:
    """Copy numbers into a read-only array, or raise `ValueError` naming the first bad one."""
    try:
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise TypeError("they are complex or masked")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {name} must be real numbers in rows of equal length: {error}") from None
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0][0]
        raise ValueError(f"The {name} must be finite, but entry {row} is {np.atleast_1d(array)[row].tolist()}.")
    array.flags.writeable = False
    return array


def point_array(name: str, points: Any) -> np.ndarray:
    """Read a bare number, one point or several points as an array (n, d)."""
    array = np.atleast_2d(finite_array(name, points))
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise ValueError(
            f"The {name} must be one point or an array (n, d) with d = 1, 2 or 3, not of shape "
            f"{np.shape(points)}. Several points in 1D are written [[0.2], [0.7]]."
        )
    return array


def format_point(point: np.ndarray) -> str:
    """Write a point for a message."""
    return "(" + ", ".join(f"{value:.12g}" for value in point) + ")"


def fit_dimension(name: str, points: np.ndarray, dim: int) -> np.ndarray:
    """Drop trailing coordinates that are all zero, as files give them for a mesh in the plane."""
    if points.shape[-1] < dim or np.any(points[..., dim:]):
        hint = " Several points in 1D are written [[0.2], [0.7]]." if dim == 1 else ""
        if points.size == 1:
            hint = " A point is one argument, as in PointSource((0.3, 0.4))."
        raise ValueError(f"The {name} have {points.shape[-1]} coordinates, but the mesh is in {dim}D.{hint}")
    return points[..., :dim]


def cells_of_space(V: Space) -> Cells:
    """Check that a source can be loaded on a space, and give the cells of its mesh."""
    if not isinstance(V, WithGeometry):
        raise ValueError(f"A source is loaded on a function space, not on a {type(V).__name__}.")
    if len(V) > 1 or V.value_shape != () or V.ufl_element().family() == "Real":
        raise ValueError("A source is loaded on a scalar space; for a mixed one, pass W.sub(i).collapse().")
    return cells_of(V.mesh())
