"""The coordinates in which a problem is isotropic.

With a constant conductivity K, the change of coordinates y = K^(-1/2) x turns -div(K grad u) into the Laplacian.
Distances in y are the ones that say how near a goal is to a source, and cells that are well shaped in y resolve the
solution with the fewest unknowns. For a K that varies, we take its geometric mean over the domain: the exponential of
the mean of the matrix logarithm.
"""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...cells.cells import cells_of
from ...parallel import reduce, total
from ..forms import fields
from .conductivity import conductivities, diffusing

#: Up to this ratio of its greatest to its least conductivity, a problem is treated as isotropic.
#: `scripts/benchmark.py goal_constants` counts the unknowns with and without the change of coordinates.
ISOTROPIC = 16


@no_annotations
def isotropic_frame(problem: fd.NonlinearVariationalProblem, field: int | None) -> np.ndarray | None:
    """Give the matrix T, of determinant 1, such that a problem is isotropic in the coordinates ``x @ T``. Collective.

    The conductivity is read off the form: from the equation of the ``field`` that contains the source or, in a mixed
    method, from that of the flux. The result is None if the problem is isotropic enough, or is not one of diffusion.
    """
    cells = cells_of(problem.u.function_space()[0].mesh())
    if field is None or cells.dim == 1 or fields(problem)[field].space.value_shape:
        return None
    # Darcy's law holds the inverse of the conductivity.
    for candidate, power in zip(diffusing(problem, field), (1, -1), strict=False):
        sizes, axes = np.linalg.eigh(conductivities(candidate)[:, 0])
        definite = sizes[:, 0] > 1e-12 * sizes[:, -1].clip(min=0)
        if volume := total(cells.comm, cells.volumes[definite]):
            logarithms = (axes * np.log(sizes.clip(min=1e-300))[:, None]) @ axes.swapaxes(1, 2)
            mean = reduce(cells.comm, np.tensordot(cells.volumes[definite], logarithms[definite], 1)) / volume
            exponents, directions = np.linalg.eigh(cells.comm.bcast(power * mean))
            if np.ptp(exponents) <= np.log(ISOTROPIC) + 1e-9:
                return None
            return (directions * np.exp((exponents.mean() - exponents) / 2)) @ directions.T
    return None
