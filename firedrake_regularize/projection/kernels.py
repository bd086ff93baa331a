"""The condensed method's work at quadrature points, for q > 2, compiled on first use and cached by PyOP2."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import petsctools
from mpi4py import MPI
from pyop2.compilation import load

from ..cells.basis import Basis, quadrature
from ..parallel import largest
from . import secant
from .duality import DualityMap, EuclideanDualityMap, quadrature_degree
from .elements import eliminate_bubble, gradient_products
from .kernel_source import ACTIONS, COMMON, MATRICES
from .vector_source import LANES

# PyOP2's fast mathematics would undo the rounding in `power`, and turn off subnormal numbers in the whole process.
FLAGS = "-O3", "-fno-fast-math", "-ffp-contract=fast"


class Tables:
    """What the kernels need of the functions of zero mean and the bubble, at the points of a rule."""

    def __init__(self, basis: Basis, degree: int) -> None:
        points, weights = quadrature(basis.dim, degree)
        bubble, _, combinations = eliminate_bubble(basis)
        gradients = basis.gradients(points) @ np.column_stack([combinations, np.eye(basis.size)[bubble]])
        # A constant and a few more functions of the point span all the gradients: four in all for a bubble in 3D.
        columns = np.moveaxis(gradients, 1, 0).reshape(len(weights), -1)
        self.modes = np.column_stack([np.ones(len(weights)), _span(columns - columns.mean(axis=0))])
        self.expansion = self.modes.T @ gradients / (self.modes**2).sum(axis=0)[:, None]
        self.weighted = self.modes * weights[:, None]
        # As functions of the point, the products span few dimensions (10 of 122 for a bubble in 3D),
        # so a matrix needs only that many moments of its slopes.
        products = gradient_products(gradients[..., :-1], weights)
        self.span = _span(np.moveaxis(products, 1, 0).reshape(len(weights), -1))
        self.products = np.einsum("qr,kqab->krab", self.span, products)


def _span(columns: np.ndarray) -> np.ndarray:
    """Give orthonormal columns that span others."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-12 * sizes[0]]


_tables = cache(Tables)


class Kernels:
    """The duality map and its secant slopes on some cells. All but `actions` is collective.

    ``geometry`` is as for an `Element`, and a function is given by its coefficients ``[cell, a]`` for the
    functions of zero mean.
    """

    def __init__(self, comm: MPI.Comm, basis: Basis, duality: DualityMap, geometry: np.ndarray) -> None:
        tables = _tables(basis, quadrature_degree(duality.q, basis.degree, basis.dim))
        self._comm, self._q, self._shape = comm, float(duality.q), (len(geometry), basis.size - 1)
        self.points, euclidean = len(tables.modes), isinstance(duality, EuclideanDualityMap)
        macros = {
            "DIM": basis.dim,
            "SIZE": basis.size - 1,
            "MODES": tables.modes.shape[1],
            "MOMENTS": tables.span.shape[1],
            "EUCLIDEAN": euclidean,
            "EVEN": duality.q if duality.q in (4, 6) else 0,
        }
        sizes = len(geometry), self.points, self._q, np.ascontiguousarray(geometry)

        def compiled(source: str, single: bool, *own: np.ndarray) -> Callable[..., float]:
            header = "".join(f"#define {name} {int(value)}\n" for name, value in {**macros, "SINGLE": single}.items())
            # The user's own flags for PyOP2 may count on PETSc's headers, as its kernels have them.
            flags = *FLAGS, *petsctools.get_petsc_dirs(prefix="-I", subdir="include")
            kernel = load(header + COMMON + source, "c", flags, comm=comm).kernel
            kernel.restype = ctypes.c_double
            precision = np.float32 if single else np.float64
            fixed = *sizes, *(np.ascontiguousarray(x, precision) for x in (tables.expansion, tables.modes, *own))
            return lambda *arguments: kernel(*map(_for_c, fixed + arguments))

        # With a higher q or degree, or fewer points, a cell's slopes may crowd on so few points that
        # single precision would make its matrix indefinite.
        single = bool(macros["EVEN"]) and not euclidean and (basis.dim, basis.size) == (3, 5)
        self._actions = compiled(ACTIONS, False, tables.weighted)
        self._matrices = compiled(MATRICES, single, tables.span, tables.products)
        # The gradient that has the linearized equations' flux only steers the iteration, so single precision does.
        self._wanted = np.empty((len(geometry) + LANES) * self.points * basis.dim, dtype=np.float32)
        self._floor, self._peak = 0.0, 0.0

    def _checked(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, dtype=float).reshape(self._shape)

    def actions(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Average j(grad r) . grad v over each cell, for the functions v of zero mean and for the bubble."""
        others, bubbles = np.empty(self._shape), np.empty(self._shape[0])
        self._actions(self._checked(values), others, bubbles)
        return others, bubbles

    def first_matrices(self, potential: np.ndarray, size: float, entries: np.ndarray) -> None:
        """Linearize between r = 0 and the flux that is the gradient of a potential, and is at most about ``size``."""
        self._peak = size ** ((self._q - 2) / (self._q - 1))
        self._linearize(np.zeros(self._shape), potential, 0.0, True, entries)

    def next_matrices(self, start: np.ndarray, step: np.ndarray, length: float, entries: np.ndarray) -> None:
        """Linearize between ``start + length * step`` and the flux that the last matrices give for the whole step."""
        self._linearize(start, step, length, False, entries)

    def _linearize(self, start: np.ndarray, step: np.ndarray, length: float, fresh: bool, entries: np.ndarray) -> None:
        # The floor follows the slopes of the pass before, so that one pass is enough.
        before, self._floor = self._floor, float(secant.SLOPE_FLOOR * self._peak)
        given = self._checked(start), self._checked(step), float(length)
        result = entries.reshape(self._shape[0], self._shape[1] ** 2)
        peak = self._matrices(*given, int(fresh), before, self._floor, self._wanted, result)
        self._peak = largest(self._comm, peak)


def _for_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data_as(ctypes.c_void_p)
    return ctypes.c_int64(argument) if isinstance(argument, int) else ctypes.c_double(argument)
