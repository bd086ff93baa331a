"""The choice of a linear solver for `EllipticProblem`: direct if the problem is small, and otherwise multigrid."""

from collections.abc import Mapping
from typing import Any

from petsctools import flatten_parameters

from ..cells.nodes import Space
from .multigrid import DIRECT, RTOL, CheckedMultigrid

#: Multigrid becomes faster than the direct solver at about this many unknowns, in 2D and in 3D.
#: `scripts/benchmark.py constants` times both at several sizes.
MULTIGRID_FROM = {2: 10_000, 3: 5_000}

#: The tolerance of multigrid, which stands in for a direct solver. With a looser one, large Dirichlet values such as
#: an absolute pressure would use up the digits that the effect of the source needs.
NEAR_ROUNDING = 1e-14

#: MUMPS's ordering by approximate minimum fill. Left to itself, MUMPS turns to nested dissection at a few thousand
#: unknowns, where finding that ordering takes several times as long as the factorization.
MINIMUM_FILL = {"mat_mumps_icntl_7": 2}


def solver_options(
    space: Space, given: Mapping[str, Any] | None, singular: bool = False, symmetric: bool = False
) -> dict[str, Any]:
    """Merge the user's PETSc options, ``given``, into defaults that suit a problem on a Lagrange space.

    A ``singular`` problem, such as one with only Neumann conditions, must state its null space, and give a regular
    operator from which to make the preconditioner. A ``symmetric`` matrix need not be definite.
    """
    given = flatten_parameters(dict(given or {}))
    large = space.dim() > MULTIGRID_FROM.get(space.mesh().topological_dimension, float("inf"))
    # Options for a preconditioner or a matrix show which solver the user has in mind.
    own = [key for key in given if key.startswith(("pc_", "mg_", "mat_", "pmat_")) and given[key] != "aij"]
    krylov = {"ksp_type": "gmres", "ksp_rtol": RTOL}
    if given.get("pc_type", "lu") not in ("lu", "cholesky"):
        return {**krylov, **given}
    if large and not own:
        checked = f"{CheckedMultigrid.__module__}.{CheckedMultigrid.__name__}"
        outer = {"ksp_type": "preonly", "ksp_rtol": RTOL if "ksp_type" in given else NEAR_ROUNDING}
        return {**outer, "pc_type": "python", "pc_python_type": checked, **given}
    if large and any(key.startswith(("pc_gamg_", "pc_mg_", "mg_")) for key in own):
        return {**krylov, "pc_type": "gamg", **given}
    # For a symmetric matrix MUMPS computes L D L^T with pivoting, which PETSc calls Cholesky's factorization.
    quicker = {} if own else {**MINIMUM_FILL, "pc_type": "cholesky" if symmetric else "lu"}
    return {**DIRECT, **quicker, **(krylov if singular else {}), **given}
