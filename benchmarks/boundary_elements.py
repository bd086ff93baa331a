"""Exchanges in a rectangle or a box, by Galerkin's boundary element method with the domain's own Green's function.

This is the reference for the tests and the benchmark, and shares no code with the package. The rectangle is held on all
sides. The box is held on its four sides, and closed at the floor and the roof. Their lower corner is the origin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import erf, erfc


@dataclass
class Site:
    """A ring, a line in 2D, or a straight wall in 3D. With ``axial``, ``level`` is the pair of levels at its ends.

    If it is ``even``, its ``flow`` is spread evenly, and it is no exchange.
    """

    ends: np.ndarray
    radius: float = 0.0
    level: float | tuple[float, float] | None = None
    flow: float | None = None
    conductance: float | None = None
    floor: float | None = None
    axial: float | None = None
    even: bool = False

    def panels(self, count: int) -> np.ndarray:
        """Divide each segment into panels that are graded towards its ends."""
        ends = np.atleast_2d(np.asarray(self.ends, dtype=float))
        if len(ends) == 1:
            return ends[None].repeat(2, axis=1)
        steps = np.linspace(0, 1, count + 1)
        steps = steps**3 / (steps**3 + (1 - steps) ** 3)
        points = ends[:-1, None] + steps[:, None] * np.diff(ends, axis=0)[:, None]
        return np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, ends.shape[1])


def _regular_in_rectangle(x: np.ndarray, y: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Give G + log(r) / (2 pi), from the images of the Green's function of a strip."""
    (a, b), x, y = box, x[:, None], y[None] + 1e-9 * box
    found = np.log(np.linalg.norm(x - y, axis=2)) / (2 * np.pi)
    apart, mirrored = (np.sin(np.pi * (x[..., 1] + sign * y[..., 1]) / (2 * b)) ** 2 for sign in (-1, 1))
    for shift, sign in product(range(-int(4 * b / a) - 2, int(4 * b / a) + 3), (1, -1)):
        along = np.sinh(np.pi * (x[..., 0] - sign * y[..., 0] - 2 * a * shift) / (2 * b)) ** 2
        found += sign * np.log((along + mirrored) / (along + apart)) / (4 * np.pi)
    return found


def _regular_in_box(x: np.ndarray, y: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Give G less the free fields of the source and of its first images in the floor and the roof, by Ewald's sums."""
    alpha, found = 4 / min(box[:2].min(), 3 * box[2]), np.zeros((len(x), len(y)))
    for signs, shifts in product(product((1, -1), repeat=3), product((0, 1), (0, 1), range(-2, 4))):
        image = y * signs + 2 * box * shifts
        is_direct = signs[:2] == (1, 1) and shifts[:2] == (0, 0)
        r = np.linalg.norm(x[:, None] - image, axis=2).clip(min=1e-12)
        is_left_out = is_direct and (signs[2], shifts[2]) in ((1, 0), (-1, 0), (-1, 1))
        found += signs[0] * signs[1] * (-erf(alpha * r) if is_left_out else erfc(alpha * r)) / (4 * np.pi * r)
    numbers = np.array(list(product(*(range(axis < 2, int(2.6 * alpha * box[axis]) + 2) for axis in range(3)))))
    waves = np.pi * numbers / box
    squares = (waves**2).sum(axis=1)
    first, second = (
        np.sin(p[:, None, :2] * waves[:, :2]).prod(axis=2) * np.cos(p[:, 2:] * waves[:, 2]) for p in (x, y)
    )
    weights = np.where(numbers[:, 2], 8, 4) / box.prod() * np.exp(-squares / (4 * alpha**2)) / squares
    return found + (first * weights) @ second.T


def _free(points: np.ndarray, panels: np.ndarray) -> np.ndarray:
    """Give the free field ``[point, panel]`` of a unit flow from each panel's axis."""
    edges, offsets = panels[:, 1] - panels[:, 0], points[:, None] - panels[:, 0]
    lengths = np.linalg.norm(edges, axis=1)
    safe = np.where(lengths > 0, lengths, 1)
    along = (offsets * edges).sum(axis=2) / safe
    apart = np.linalg.norm(offsets - along[..., None] * edges / safe[:, None], axis=2).clip(min=1e-30)
    if points.shape[1] == 3:
        return (np.arcsinh(along / apart) - np.arcsinh((along - lengths) / apart)) / (4 * np.pi * safe)
    first, second = (
        s * np.log(np.hypot(s, apart)) - s + apart * np.arctan2(s, apart) for s in (along, along - lengths)
    )
    return -np.where(lengths > 0, (first - second) / safe, np.log(apart)) / (2 * np.pi)


def _on_one_wall(first: np.ndarray, second: np.ndarray, radius: float) -> np.ndarray:
    """Give the mean free field between the parts of one cylinder that lie between some pairs of heights."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    angles, weights = np.pi * ((nodes + 1) / 2) ** 3, weights * 1.5 * ((nodes + 1) / 2) ** 2
    s = (first[:, None, :, None] - second[None, :, None, :]).astype(np.longdouble)
    twice = sum(
        w * (s * np.arcsinh(s / d) - np.hypot(s, d))
        for w, d in zip(weights, 2 * radius * np.sin(angles / 2), strict=True)
    )
    differences = twice[..., 0, 1] + twice[..., 1, 0] - twice[..., 0, 0] - twice[..., 1, 1]
    return (differences / (4 * np.pi * np.diff(first) * np.diff(second).T)).astype(float)


class Reference:
    """The solution for some sites, where -div(K grad u) has the solution ``background(points)`` without them.

    In 3D, ``vertical`` is K along z over K across it. If that is not one, all walls must be vertical.

    Attributes
    ----------
    flows, levels
        The net flow and the mean level of each site. The level of an even one is the mean of u on it.
    """

    def __init__(
        self,
        box: tuple[float, ...],
        conductivity: float,
        sites: list[Site],
        background: Callable[[np.ndarray], np.ndarray] = lambda points: 0 * points[:, 0],
        vertical: float = 1.0,
        count: int = 100,
    ) -> None:
        self._scales, self._background = np.array([1, 1, vertical**-0.5])[: len(box)], background
        self._box, self._conductivity = box * self._scales, conductivity * np.sqrt(vertical)
        parts = [site.panels(count) for site in sites]
        panels, self._owners = np.concatenate(parts), np.arange(len(sites)).repeat([len(part) for part in parts])
        self._panels, sizes = panels * self._scales, np.linalg.norm(panels[:, 1] - panels[:, 0], axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        points = [panels[:, 0] + (node + 1) / 2 * (panels[:, 1] - panels[:, 0]) for node in nodes]
        self._given = sum(weight / 2 * background(at) for weight, at in zip(weights, points, strict=True))
        free = [
            sum(w / 2 * _free(at * self._scales, image) for w, at in zip(weights, points, strict=True))
            for image in self._images()
        ]
        for owner, site in enumerate(sites):
            self._mend(free, np.flatnonzero(self._owners == owner), site)
        self._green = (sum(free) + self._regular(self._panels.mean(axis=1))) / self._conductivity
        self._solve(sites)

    def _images(self) -> list[np.ndarray]:
        if len(self._box) == 2:
            return [self._panels]
        return [self._panels, *(self._panels * [1, 1, -1] + [0, 0, 2 * height] for height in (0, self._box[2]))]

    def _regular(self, points: np.ndarray) -> np.ndarray:
        regular = _regular_in_rectangle if len(self._box) == 2 else _regular_in_box
        return regular(points, self._panels.mean(axis=1), self._box)

    def _mend(self, free: list[np.ndarray], rows: np.ndarray, site: Site) -> None:
        """Put in the exact field of a site on itself."""
        if len(self._box) == 2:
            free[0][rows, rows] = (-np.log(site.radius) if site.radius else 1.5 - np.log(self._sizes[rows])) / (
                2 * np.pi
            )
            return
        axis = self._panels[rows[-1], 1] - self._panels[rows[0], 0]
        axis /= np.linalg.norm(axis)
        for block, image in zip(free, self._images(), strict=True):
            if image is self._panels or not axis[:2].any():
                block[np.ix_(rows, rows)] = _on_one_wall(self._panels[rows] @ axis, image[rows] @ axis, site.radius)

    def _solve(self, sites: list[Site]) -> None:
        """Solve for the flows and for the levels at the ends of the panels, and cut off what is below its floor."""
        count, owners = len(self._owners), self._owners
        size, first = 2 * count + len(sites), count + np.arange(count) + owners
        matrix, data, means = np.zeros((size, size)), np.zeros(size), np.zeros((count, size))
        means[range(count), first] = means[range(count), first + 1] = 0.5
        for owner, site in enumerate(sites):
            rows = np.flatnonzero(owners == owner)
            nodes = np.append(first[rows], first[rows[-1]] + 1)
            if site.axial:
                slopes = np.diff(np.eye(len(nodes)), axis=0)
                matrix[np.ix_(nodes, nodes)] = slopes.T @ (slopes * site.axial / self._sizes[rows, None])
                matrix[np.ix_(nodes, rows)] = means[np.ix_(rows, nodes)].T
                nodes = nodes[[0, -1]]
            matrix[nodes] = 0
            matrix[nodes, nodes], data[nodes] = 1, site.level or 0
            if site.flow is not None and not site.even:
                matrix[nodes[1:], nodes[0]], matrix[nodes[0], nodes[0]] = -1, 0
                matrix[nodes[0], rows], data[nodes[0]] = 1, site.flow
        resistances = (
            np.array([1 / site.conductance if site.conductance else 0 for site in sites])[owners] / self._sizes
        )
        floors = np.array([-np.inf if site.floor is None else site.floor for site in sites])[owners]
        lengths, is_even = np.bincount(owners, self._sizes)[owners], np.array([site.even for site in sites])[owners]
        even = np.array([site.flow or 0 for site in sites])[owners] * self._sizes / lengths
        is_cut_off = np.zeros(count, dtype=bool)
        for _ in range(100):
            matrix[:count], data[:count] = -means, -np.where(is_cut_off, floors, self._given)
            matrix[:count, :count] = self._green * ~is_cut_off[:, None] + np.diag(resistances)
            matrix[:count][is_even], data[:count][is_even] = np.eye(count, size)[is_even], even[is_even]
            scales = np.abs(matrix).max(axis=1)
            unknowns = np.linalg.solve(matrix / scales[:, None], data / scales)
            self._flows = unknowns[:count]
            heads = self._given + self._green @ self._flows
            if np.array_equal(is_cut_off, is_cut_off := heads < floors):
                self.flows = np.bincount(owners, self._flows)
                self.levels = np.bincount(owners, np.where(is_even, heads, means @ unknowns) * self._sizes / lengths)
                self.cut_off = np.bincount(owners, is_cut_off * self._sizes / lengths)
                return
        raise RuntimeError("The panels that are cut off have not settled.")

    def at(self, points: np.ndarray) -> np.ndarray:
        """Give u at some points away from the walls."""
        scaled = np.array(points, ndmin=2) * self._scales
        green = sum(_free(scaled, image) for image in self._images()) + self._regular(scaled)
        return self._background(scaled / self._scales) + green @ self._flows / self._conductivity
