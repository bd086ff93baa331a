"""Newton's method for a bordered system, by PETSc's SNES with the options of the user's solver."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from firedrake.solving_utils import SNESReasons
from mpi4py import MPI
from petsctools import OptionsManager

Rows = Callable[[np.ndarray], np.ndarray]


class _Linearized:
    """The Jacobian and its inverse, as the context of a Python matrix and of a Python preconditioner."""

    operator: PETSc.Mat
    inverse: Rows

    def mult(self, matrix: PETSc.Mat, given: PETSc.Vec, product: PETSc.Vec) -> None:
        self.operator.mult(given, product)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array[:] = self.inverse(load.array_r.copy())


def newton(
    comm: MPI.Comm,
    start: np.ndarray,
    residual: Rows,
    linearize: Callable[[np.ndarray], tuple[PETSc.Mat, Rows]],
    parameters: Mapping[str, Any],
) -> np.ndarray:
    """Solve ``residual(row) = 0``, or raise `ConvergenceError`. Collective.

    ``linearize(row)`` gives the Jacobian there, and a function that solves with it. Of the ``parameters``, those of the
    nonlinear solver are used.
    """
    linearized, unknowns = _Linearized(), PETSc.Vec().createWithArray(start.copy(), comm=comm)

    def evaluate(snes: PETSc.SNES, at: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array[:] = residual(at.array_r)

    def update(snes: PETSc.SNES, at: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        linearized.operator, linearized.inverse = linearize(at.array_r)

    jacobian = PETSc.Mat().createPython((unknowns.getSizes(),) * 2, linearized, comm=comm)
    jacobian.setUp()
    snes = PETSc.SNES().create(comm)
    snes.setFunction(evaluate, unknowns.duplicate())
    snes.setJacobian(update, jacobian)
    snes.ksp.pc.setType("python")
    snes.ksp.pc.setPythonContext(linearized)
    own = {key: value for key, value in parameters.items() if key.startswith("snes_")}
    options = OptionsManager({**own, "snes_type": "newtonls", "ksp_type": "preonly"}, "regularize_exchange_newton_")
    options.set_from_options(snes)
    try:
        with options.inserted_options():
            snes.solve(None, unknowns)
        reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
    except PETSc.Error as error:
        if error.__cause__ is None:
            raise
        raise error.__cause__ from None
    finally:
        snes.destroy()
    if reason < 0:
        raise ConvergenceError(
            f"Newton's method for the problem and its exchanges failed after {steps} steps, with {SNESReasons[reason]}."
        )
    return unknowns.array_r.copy()
