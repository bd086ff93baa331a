"""A resistivity survey in 3D over an earth of two layers, with its exact readings, and beside pyGIMLi.

A *reading* passes a unit current into the ground at the electrode A and out at B, and measures the potential at M less
that at N. The surface is z = 0. Lengths are in metres and resistivities in ohm metres, so readings are in ohms.
"""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

import firedrake_regularize as fr

from .processes import fastest_within, python_with

RTOL = 0.01
#: The gap between two dipoles is at most this many times their length. Beyond it, field crews lose the signal.
WIDEST_GAP = 6


def four_point(potentials: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Combine the potential at each electrode for a unit current at each other one into readings (A, B, M, N)."""
    a, b, m, n = readings.T
    return potentials[a, m] - potentials[a, n] - potentials[b, m] + potentials[b, n]


@dataclass(frozen=True)
class Survey:
    """Electrodes in a grid of ``columns`` by ``rows``, which may be one line, on a layer over a half-space."""

    columns: int = 8
    rows: int = 6
    count: int = 1000
    spacing: float = 5.0
    thickness: float = 6.0
    resistivities: tuple[float, float] = (100.0, 10.0)
    #: The degree of our elements.
    degree: int = 2

    @cached_property
    def electrodes(self) -> np.ndarray:
        """The places of the electrodes, around the origin."""
        places = self.spacing * np.array(list(np.ndindex(self.columns, self.rows, 1)))
        return places - places.mean(axis=0)

    @cached_property
    def distances(self) -> np.ndarray:
        """The distance between each two electrodes. That of one from itself is set to infinity."""
        apart = np.linalg.norm(self.electrodes[:, None] - self.electrodes, axis=2)
        return np.where(apart > 0, apart, np.inf)

    @cached_property
    def readings(self) -> np.ndarray:
        """The electrodes (A, B, M, N) of each reading, taken evenly from all the usual ones that are strong enough."""
        found = np.array([*self._along_lines(), *self._across_lines()])
        # Over a uniform earth, a reading is the resistivity over its geometric factor.
        factors = 2 * np.pi / np.abs(four_point(1 / self.distances, found))
        found = found[factors < 1.001 * np.pi * self.spacing * WIDEST_GAP * (WIDEST_GAP + 1) * (WIDEST_GAP + 2)]
        if len(found) < self.count:
            raise ValueError(f"These electrodes give only {len(found)} readings, and not {self.count}.")
        return found[np.linspace(0, len(found) - 1, self.count).round().astype(int)]

    def _along_lines(self) -> Iterator[np.ndarray]:
        """Give the dipole-dipole and Wenner-Schlumberger readings along the rows, the columns and the diagonals."""
        grid = np.arange(self.columns * self.rows).reshape(self.columns, self.rows)
        diagonals = [side.diagonal(k) for side in (grid, grid[::-1]) for k in range(-self.columns, self.rows)]
        for line in (*grid.T, *grid, *diagonals):
            for length, gap in itertools.product(range(1, len(line)), range(1, WIDEST_GAP + 1)):
                for pattern in ((1, 0, gap + 1, gap + 2), (0, 2 * gap + 1, gap, gap + 1)):
                    places = length * np.array(pattern)
                    yield from (line[start + places] for start in range(len(line) - places.max()))

    def _across_lines(self) -> Iterator[tuple[int, int, int, int]]:
        """Give the readings between parallel dipoles of neighbouring electrodes, on different rows or columns."""
        grid = np.arange(self.columns * self.rows).reshape(self.columns, self.rows)
        for axis, lines in enumerate((grid.T, grid)):
            for first, second in itertools.combinations(lines, 2):
                for (a, b), (m, n) in itertools.product(itertools.pairwise(first), itertools.pairwise(second)):
                    # The signal goes like 3 cos^2 - 1, in the angle between a dipole and the way to the other one.
                    cosine = (self.electrodes[m, axis] - self.electrodes[a, axis]) / self.distances[a, m]
                    if abs(3 * cosine**2 - 1) > 0.5:
                        yield b, a, m, n

    def potential(self, distances: np.ndarray) -> np.ndarray:
        """Give the potential on the surface, at these distances r from a unit current, by the series of its images.

        It is rho_1 / (2 pi) (1 / r + 2 sum_n k^n / sqrt(r^2 + (2 n h)^2)), where h is the thickness of the layer and
        k = (rho_2 - rho_1) / (rho_2 + rho_1).
        """
        upper, lower = self.resistivities
        reflection, orders = (lower - upper) / (lower + upper), np.arange(1, 2000)
        images = reflection**orders / np.hypot(distances[..., None], 2 * orders * self.thickness)
        return upper / (2 * np.pi) * (1 / distances + 2 * images.sum(axis=-1))

    def exact(self) -> np.ndarray:
        """Give the exact readings."""
        return four_point(self.potential(self.distances), self.readings)

    @property
    def reach(self) -> float:
        """How far the grounded sides and bottom are from the middle. They change no reading by as much as 0.1%."""
        return 8 * self.spacing * max(self.columns, self.rows)

    def problem(self) -> fr.EllipticProblem:
        """State the equation of the potential. The surface, which has the id 6, is insulating."""
        upper, lower = self.resistivities
        return fr.EllipticProblem(
            diffusion=lambda x: fd.conditional(x[2] > -self.thickness, 1 / upper, 1 / lower),
            dirichlet={(1, 2, 3, 4, 5): 0},
            degree=self.degree,
        )

    def mesh(self) -> fd.MeshGeometry:
        """Make a box with cells about four spacings wide around the electrodes. Further out, each is about tripled."""
        width, axes = 4 * self.spacing, []
        for places in self.electrodes.T[:2]:
            edge = places.max() + self.spacing
            core = np.linspace(-edge, edge, math.ceil(2 * edge / width) + 1)
            padding = edge + np.geomspace(width, self.reach - edge, int(math.log(self.reach / width, 3)) + 1)
            axes.append(np.concatenate([-padding[::-1], core, padding]))
        depths = np.geomspace(self.thickness, self.reach, math.ceil(math.log(self.reach / self.thickness, 3)) + 1)
        return fd.TensorBoxMesh(*axes, np.append(-depths[::-1], 0))

    def dipoles(self, chosen: Any = slice(None)) -> tuple[list[fr.PointSource], list[fr.PointSource], np.ndarray]:
        """Give the ``sources``, the ``goals`` and the ``pairs`` of all the readings, or of the chosen ones."""
        readings = self.readings[chosen]
        (currents, i), (meters, j) = (np.unique(ends, axis=0, return_inverse=True) for ends in np.hsplit(readings, 2))
        sources = [fr.PointSource(self.electrodes[ends], [1, -1]) for ends in currents]
        goals = [fr.PointSource(self.electrodes[ends], [1, -1]) for ends in meters]
        return sources, goals, np.column_stack([i, j])


LAYOUTS = {
    "a grid of 8 by 6": Survey(),
    "the same, with cubic elements": Survey(degree=3),
    "a line of 48, with cubic elements": Survey(48, 1, degree=3),
}


class Run(NamedTuple):
    """The processor time of some readings, the unknowns on the final mesh, and the largest true relative error."""

    seconds: float
    unknowns: int
    error: float


def ours(layout: Survey, chosen: Any = slice(None)) -> Run:
    """Compute all the readings, or the chosen ones."""
    sources, goals, pairs = layout.dipoles(chosen)
    started = time.process_time()
    found = fr.responses(layout.problem(), sources, goals, layout.mesh(), None, rtol=RTOL, pairs=pairs, progress=False)
    seconds = time.process_time() - started
    if not found.converged:
        raise RuntimeError(found.reason)
    return Run(seconds, found.history[-1].dofs, np.abs(found.values / layout.exact()[chosen] - 1).max())


def pygimli(layout: Survey) -> dict[str, Any]:
    """Give pyGIMLi's fastest run that has every reading within the tolerance. `in_pygimli.prisms` has the settings."""
    python = python_with("pygimli", "pygimli==1.6.1", "pgcore==1.6.0", "numpy==2.4.6")
    job = asdict(layout) | {"electrodes": layout.electrodes.tolist(), "readings": layout.readings.tolist()}
    # These are the best of some eighty settings. The weak readings across a grid need closer vertices than a line's.
    for_a_grid, for_a_line = [(2, 20, 1, 1, 5), (2, 25, 1, 1, 5)], [(1, 20, 0.5, 2, 3), (1, 20, 1, 2, 4)]
    settings = for_a_line if layout.rows == 1 else for_a_grid
    exact, script = layout.exact(), Path(__file__).with_name("in_pygimli.py")
    return fastest_within(RTOL, lambda found: np.abs(found / exact - 1).max(), python, script, job, settings)


def survey() -> Iterator[tuple[str, ...]]:
    """1,000 readings of 48 electrodes over two layers, to 1%. Times are the processor's, and include the meshing."""
    yield "electrodes", "work", "unknowns", "time", "largest true error", "the time of all over this"
    for name, layout in LAYOUTS.items():
        numbers = np.linspace(0, layout.count - 1, 5).astype(int)
        ours(layout, numbers[:1])  # compiles the kernels
        singles = sorted(ours(layout, [number]) for number in numbers)
        every, theirs = ours(layout), pygimli(layout)
        for work, run in (
            ("all readings", every),
            ("one reading, the median in time of five", singles[2]),
            (f"all in pyGIMLi, of which {theirs['meshing']:.1f} s to mesh", Run(*(theirs[key] for key in Run._fields))),
        ):
            ratio = every.seconds / run.seconds
            yield name, work, f"{run.unknowns:,}", f"{run.seconds:.1f} s", f"{run.error:.2%}", f"{ratio:.1f}"
