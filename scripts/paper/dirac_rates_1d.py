"""The Dirac mass in 1D: rate 1/p under uniform refinement, and exponential under adaptive."""

import firedrake as fd
from experiment import Report, main, point_rates


def run(size: int = 9, algorithm_1: bool = False) -> Report:
    """Take ``size`` uniform meshes and twice as many adaptive ones, with the mass at x = 1/2."""
    meshes = [fd.UnitIntervalMesh(4 * 2**level) for level in range(size)]
    return point_rates(0.5, meshes, (2, 1.8, 1.5, 1.2), 2 * size, algorithm_1)


if __name__ == "__main__":
    main(run)
