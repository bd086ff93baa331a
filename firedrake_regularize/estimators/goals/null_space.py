"""The null space that a solver states. Solutions are taken to be orthogonal to it in L^2."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ...parallel import reduce, total
from .integrals import pair
from .vectors import to_array


class NullSpace:
    """The null spaces of an operator and of its adjoint. ``lift`` takes a Function to the space in use.

    Attributes
    ----------
    right
        The row of each vector w of the operator's null space, with that of ``inner(w, v) * dx``.
    """

    def __init__(self, solver: fd.NonlinearVariationalSolver, lift: Callable[[fd.Function], fd.Function]) -> None:
        context, space = solver._ctx, solver._problem.u.function_space()
        left = context._nullspace if context._nullspace_T is None else context._nullspace_T
        self._comm = space.comm
        self.right, self._left = (
            _with_duals([lift(vector) for vector in _vectors(basis, space)]) for basis in (context._nullspace, left)
        )

    def __bool__(self) -> bool:
        return bool(self.right)

    def release(self) -> None:
        """Forget the vectors, for a matrix that further equations make regular."""
        self.right, self._left = [], []

    def balance(self, loads: np.ndarray, adjoint: bool) -> None:
        """Make rows of loads solvable, by subtracting their part outside the range of the operator or its adjoint."""
        for vector, dual in self.right if adjoint else self._left:
            loads -= np.outer(reduce(self._comm, loads @ vector), dual)

    def remove_from(self, functions: np.ndarray) -> None:
        """Make rows of functions orthogonal to the null space."""
        for vector, dual in self.right:
            functions -= np.outer(reduce(self._comm, functions @ dual), vector)

    def shares(self, loads: Any, u: np.ndarray) -> np.ndarray:
        """Give the part of each load's action on a function that comes from its part in the null space."""
        parts = [reduce(self._comm, loads @ vector) * total(self._comm, dual * u) for vector, dual in self.right]
        return np.sum(parts, axis=0)

    def imbalances(self, loads: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give the action ``[load, vector]`` of loads on the adjoint's null space, with its signs and without."""
        vectors = np.transpose([vector for vector, _ in self._left])
        return reduce(self._comm, loads @ vectors), reduce(self._comm, abs(loads) @ np.abs(vectors))


def _vectors(basis: Any, space: Any) -> list[fd.Function]:
    """List the vectors of one of Firedrake's bases of a null space, as Functions of the whole space."""
    found = []
    for index, part in enumerate(basis or ()):
        if isinstance(part, fd.VectorSpaceBasis):
            for values in [*part._vecs, *[1] * part._constant]:
                vector = fd.Function(space)
                (vector.subfunctions[index] if isinstance(basis, fd.MixedVectorSpaceBasis) else vector).assign(values)
                found.append(vector)
    return found


def _with_duals(vectors: list[fd.Function]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Make vectors orthonormal in L^2, and pair the row of each vector w with that of ``inner(w, v) * dx``."""
    found: list[tuple[fd.Function, fd.Cofunction]] = []
    for vector in vectors:
        for other, dual in found:
            vector.dat.axpy(-pair(dual, vector), other.dat)
        vector /= np.sqrt(fd.assemble(fd.inner(vector, vector) * fd.dx))
        found.append((vector, fd.assemble(fd.inner(vector, fd.TestFunction(vector.function_space())) * fd.dx)))
    return [(to_array(vector), to_array(dual)) for vector, dual in found]
