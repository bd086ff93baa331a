"""How wrong the law of a panel may be, because its data are sampled and it is cut off or connected as a whole.

All results are errors of the panels' `Equations`, in the units of a flow.
"""

import numpy as np

from ..parallel import reduce
from ..sources.places import loads_by_place
from ..sources.point import PointSource
from .entering import readings
from .equations import Equations
from .sampling import Lattice, lattices

#: The floor is compared with u at the ends of this many intervals of a segment.
INTERVALS = 6

#: A row of the problem's unknowns, and the further unknowns.
State = tuple[np.ndarray, np.ndarray]


def of_data(equations: Equations, unknowns: np.ndarray, is_cut_off: np.ndarray) -> np.ndarray:
    """Give the errors of the means of the level, the floor and the conductance."""
    law, flows = equations.law, np.abs(equations.split(unknowns)[0])
    if_connected = (law.doubts["level"] + law.doubts["conductance"] * flows * law.resistances) / equations.units
    if_cut_off = law.conductances * (law.doubts["level"] + law.doubts["floor"]) + law.doubts["conductance"] * flows
    return np.where(is_cut_off, if_cut_off, if_connected)


def of_floors(equations: Equations, computed: State, better: State, is_cut_off: np.ndarray) -> np.ndarray:
    """Give the errors of the parts of panels that may be on the wrong side of their floor. Collective."""
    law, panels = equations.law, equations.reading.placed.panels
    if not (has_floor := np.isfinite(law.floors) & ~law.is_shut).any():
        return np.zeros(equations.count)
    before, after = (np.where(has_floor, equations.margins(*state), 0) for state in (computed, better))
    signs = np.where(is_cut_off, -1, 1)
    margins = signs * after + np.abs(after - before)
    errors = margins.clip(min=0)
    # On a held panel u is level, and its halves show whether the flow turns round.
    chosen = np.pad(has_floor & (is_cut_off | ~law.is_held), (0, len(panels) - equations.count))
    for lattice in lattices(panels, chosen & equations.reading.placed.is_whole, INTERVALS):
        depths = lattice.sample(panels, "floor") - _at_points(equations, lattice, better[0])
        offsets = signs[lattice.rows, None, None] * (depths - lattice.means(depths)[:, None, None])
        # Between two points, a parabola passes them by up to an eighth of its second difference.
        at_points = (margins[lattice.rows] + lattice.bends(depths) / 8)[:, None, None] + offsets
        errors[lattice.rows] = lattice.means(at_points.clip(min=0))
    return errors / equations.units


def _at_points(equations: Equations, lattice: Lattice, u: np.ndarray) -> np.ndarray:
    reading, count = equations.reading, lattice.points[..., 0].size
    points = PointSource(lattice.points.reshape(count, -1))
    rows = readings(lambda V: loads_by_place(points, V, np.arange(count), count), reading.space, reading.field)
    return reduce(reading.placed.cells.comm, rows @ u).reshape(lattice.points.shape[:3])
