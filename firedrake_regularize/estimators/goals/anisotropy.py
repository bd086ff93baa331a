"""The coordinates in which a problem is isotropic.

With a constant conductivity K, the change of coordinates y = K^(-1/2) x turns -div(K grad u) into the Laplacian.
Distances in y are the ones that say how near a goal is to a source, and cells that are well shaped in y resolve the
solution with the fewest unknowns. For a K that varies, we take its geometric mean over the domain: the exponential of
the mean of the matrix logarithm.
"""

import itertools

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ...cells.cells import cells_of
from ...parallel import reduce, total
from ..forms import Field, fields, pairing_part
from .coefficients import read_terms
from .integrals import ByCell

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
    fluxes = [part for part in fields(problem) if part.space.ufl_element().sobolev_space == ufl.HDiv]
    # Darcy's law holds the inverse of the conductivity.
    for candidate, power in [(fields(problem)[field], 1), *((flux, -1) for flux in fluxes[:1])]:
        sizes, axes = np.linalg.eigh(_tensors(candidate))
        definite = sizes[:, 0] > 1e-12 * sizes[:, -1].clip(min=0)
        if volume := total(cells.comm, cells.volumes[definite]):
            logarithms = (axes * np.log(sizes.clip(min=1e-300))[:, None]) @ axes.swapaxes(1, 2)
            mean = reduce(cells.comm, np.tensordot(cells.volumes[definite], logarithms[definite], 1)) / volume
            exponents, directions = np.linalg.eigh(cells.comm.bcast(power * mean))
            if np.ptp(exponents) <= np.log(ISOTROPIC) + 1e-9:
                return None
            return (directions * np.exp((exponents.mean() - exponents) / 2)) @ directions.T
    return None


def _tensors(field: Field) -> np.ndarray:
    """Integrate the field's conductivity over each cell, and give the symmetric part as ``[cell, i, j]``.

    The conductivity is the matrix K in the term K grad(u) . grad(v). For a flux, it is the matrix in K u . v instead.
    """
    mesh = field.space.mesh()
    dim, form = mesh.geometric_dimension, ufl.Form(field.jacobian().integrals_by_type("cell"))
    tensors = np.zeros((len(cells_of(mesh)), dim, dim))
    if form.empty() or len(field.space.value_shape) > 1:
        return tensors
    v, u = form.arguments()
    read = [read_terms(part, v, u, u, ()) if part.subdomain_id() == "everywhere" else None for part in form.integrals()]
    if not field.space.value_shape and None not in read:  # Then nothing need be compiled.
        for terms, (i, j) in itertools.product(filter(None, read), np.ndindex(dim, dim)):
            tensors[:, i, j] += terms.get((1 + i, 1 + j), 0) * cells_of(mesh).volumes
    else:
        _assemble(form, tensors)
    return np.nan_to_num(tensors + tensors.swapaxes(1, 2), posinf=0, neginf=0) / 2


def _assemble(form: ufl.Form, tensors: np.ndarray) -> None:
    mesh, dim = form.arguments()[0].function_space().mesh(), tensors.shape[1]
    first, second = (fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)) for _ in range(2))
    entry = ByCell(mesh, pairing_part(form, first, second).integrals())
    for i, j in np.ndindex(dim, dim):
        first.dat.data_wo[:], second.dat.data_wo[:] = np.eye(dim)[[i, j]]
        tensors[:, i, j] = entry()
