"""The duality map of W^{1,q}, point by point.

<J(r), v> = integral of j(grad r) . grad v. Arrays have the axes (cell, component, quadrature point).
"""

import math

import numpy as np

#: Beyond these degrees, in 1D, 2D and 3D, a rule costs far more than it changes. Its weights are positive,
#: so the rule still defines a norm on V_m. `scripts/benchmark.py constants` measures the change.
MAX_QUADRATURE_DEGREE = (80, 24, 12)


def quadrature_degree(q: float, degree: int, dim: int) -> int:
    """Choose a rule for |grad v|^q, which is exact for even q up to the limit above."""
    exact = 2 * math.ceil(q / 2 - 1e-9) * (degree - 1)
    return max(min(exact, MAX_QUADRATURE_DEGREE[dim - 1]), 2 * (degree - 1))


def _power(values: np.ndarray, exponent: float) -> np.ndarray:
    """Raise non-negative numbers to a power, faster than ``**`` does."""
    if exponent in (0, 1, 2):
        return values if exponent == 1 else values ** int(exponent)
    with np.errstate(divide="ignore"):
        logs = np.log(values)
    logs *= exponent
    return np.exp(logs, out=logs)


class DualityMap:
    """The paper's map j(z)_i = |z_i|^(q-2) z_i, for norm^q = sum_i integral of |d_i v|^q."""

    def __init__(self, q: float, dim: int) -> None:
        self.q, self.p = q, q / (q - 1)
        #: The entries (i, j) of a matrix of slopes that are stored.
        self.entries = [(i, i) for i in range(dim)]

    @property
    def identity(self) -> np.ndarray:
        """The stored entries of the identity matrix, as a column."""
        return np.array([[float(i == j)] for i, j in self.entries])

    def squares(self, z: np.ndarray) -> np.ndarray:
        """Give the squares of the magnitudes that the norm raises to a power."""
        return z * z

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _power(self.squares(z), self.q / 2 - 1) * z

    def power(self, z: np.ndarray, exponent: float) -> np.ndarray:
        """Give the integrand of a norm's power, with the axes (cell, quadrature point)."""
        return _power(self.squares(z), exponent / 2).sum(axis=1)

    def secant(self, z: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the slope of j between z and the gradient that has the given flux, and j(z).

        Unlike Newton's slope j'(z), it does not vanish where z is far too small.
        """
        y = np.copysign(_power(np.abs(flux), self.p - 1), flux)
        if self.q == 4:  # the most common case, in which the quotient is a polynomial
            square = z * z
            return square + y * (z + y), square * z
        size = np.abs(z)
        ratio = _power(size, self.q - 2)
        gap, own = z - y, ratio * z
        # j rises, so only underflow could make a slope negative.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(gap) > 1e-3 * size, np.abs((own - flux) / gap), (self.q - 1) * ratio), own

    def apply(self, slopes: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Multiply gradients by matrices of slopes."""
        return slopes * z


class EuclideanDualityMap(DualityMap):
    """The map j(z) = |z|^(q-2) z, for norm^q = integral of |grad v|^q, which no rotation changes."""

    def __init__(self, q: float, dim: int) -> None:
        super().__init__(q, dim)
        self.entries = [(i, j) for i in range(dim) for j in range(dim)]

    def squares(self, z: np.ndarray) -> np.ndarray:
        return (z * z).sum(axis=1, keepdims=True)

    def secant(self, z: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Squares of small fluxes underflow in single precision.
        z, flux = z.astype(float), flux.astype(float)
        length, strength = np.sqrt(self.squares(z)), np.sqrt(self.squares(flux))
        wanted = _power(strength, self.p - 1)
        along, _ = super().secant(length, strength)
        across = _power(np.maximum(length, wanted), self.q - 2)
        direction = z + flux * (wanted / strength.clip(min=1e-150))
        direction /= np.sqrt(self.squares(direction)).clip(min=1e-150)
        slopes = (along - across).clip(min=0)[:, None] * direction[:, :, None] * direction[:, None]
        slopes += across[:, None] * np.eye(z.shape[1])[:, :, None]
        return slopes.reshape(len(z), len(self.entries), z.shape[2]), self(z)

    def apply(self, slopes: np.ndarray, z: np.ndarray) -> np.ndarray:
        count, dim, points = z.shape
        return (slopes.reshape(count, dim, dim, points) * z[:, None]).sum(axis=2)


def duality_map(p: float, dim: int, norm: str) -> DualityMap:
    """Make the duality map of a norm, after checking the exponent."""
    if isinstance(p, bool) or not isinstance(p, int | float | np.number) or not 1 < float(p) <= 2:
        raise ValueError(f"p must be a number in (1, 2], not {p!r}.")
    if norm not in ("componentwise", "euclidean"):
        raise ValueError(f'norm must be "componentwise" or "euclidean", not {norm!r}.')
    # Rounding must not hide that p = 4/3 means q = 4.
    q = float(f"{float(p) / (float(p) - 1):.13g}")
    return EuclideanDualityMap(q, dim) if norm == "euclidean" else DualityMap(q, dim)
