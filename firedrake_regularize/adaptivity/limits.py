"""The limits of a run: the defaults of those that the user sets, and those that rounding sets."""

import firedrake as fd
import numpy as np

from ..cells.cells import cells_of
from ..estimators.protocol import Estimate
from ..messages import Message, Term
from ..parallel import anywhere
from .steps import Step

MAX_STEPS = 200
MAX_DOFS = 1_000_000
#: A cell that is smaller than this many rounding errors of its coordinates is not refined. Its shape, and the place of
#: a source in it, then keep about three digits. `scripts/benchmark.py constants` measures the error on such cells.
SMALLEST_CELL = 512


class Stop(Exception):
    """A run can go no further. The message says what to change."""


def too_many_unknowns(max_dofs: int) -> Stop:
    """Make the reason for a run that has reached ``max_dofs``."""
    return Stop(Message("The next mesh would pass ", Term.MAX_DOFS, f" = {max_dofs:,}; raise it, or the tolerance."))


def refinable(mesh: fd.MeshGeometry) -> np.ndarray:
    """Flag the cells that are well above the rounding of their coordinates."""
    cells = cells_of(mesh)
    return cells.diameters >= SMALLEST_CELL * cells.rounding


def rounding_advice(estimate: Estimate) -> Message:
    """Say what to do if the error sits in cells that are too small to refine."""
    cause = "Cells are down to the rounding size of their coordinates. "
    if estimate.goals:
        return Message(cause, "Is the ", Term.GOAL, " infinite?")
    return Message(
        f"{cause}Take a smaller p than {estimate.p:.4g}, for which the error falls faster with the cell size (",
        Term.AUTOMATIC_P,
        "), or a larger tolerance. For a tolerance in the units of u, ",
        Term.GIVE_A_GOAL,
        ".",
    )


def check_progress(mesh: fd.MeshGeometry, last: Step, best: Step) -> None:
    """Raise `Stop` if rounding has stalled the run.

    That is so if ``last`` has over eight times the unknowns of the ``best`` step, and some cell is smaller than 1e-9 of
    the domain. On other meshes the run goes on, since an error may well stay level until some feature is resolved.
    """
    cells = cells_of(mesh)
    if last.dofs > 8 * best.dofs and anywhere(mesh.comm, cells.diameters < 1e-9 * cells.extent):
        infinite = " Or its value may be infinite, as the energy of a point source is." if last.goals else ""
        raise Stop(
            "Eight times the unknowns did not lower it, since rounding on the smallest cells now makes the error. "
            f"Take a larger tolerance.{infinite}"
        )
