"""The mean of u on each panel, as an affine function of the unknowns."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..cells.nodes import Space
from ..parallel import reduce
from ..sources.places import Filaments, loads_by_place
from ..sources.point import PointSource
from .entering import readings
from .placing import Placed
from .shells import Shells


class Reading:
    """The means are ``of_field @ u + of_flows @ flows + of_known(filaments)``. All methods are collective.

    A panel with `Shells` is read on those, whose radii are multiplied by ``scale``. Any other is read on itself.
    ``field`` is the number of u in the ``space``.
    """

    def __init__(self, placed: Placed, shells: Shells, space: Space, field: int, scale: float = 1.0) -> None:
        self.placed, self.shells, self.space, self.field, self._scale = placed, shells, space, field, scale

    def on(self, space: Space) -> "Reading":
        """Give the same reading of another space."""
        twin = Reading(self.placed, self.shells, space, self.field, self._scale)
        twin.of_flows = self.of_flows
        return twin

    @cached_property
    def of_field(self) -> csr_array:
        """The part ``[panel, owned unknown]`` that is read from the computed field."""
        return readings(self._loads, self.space, self.field)

    def _loads(self, V: Space) -> csr_array:
        loads = self.placed.loads(V, self.shells.radii == 0)
        if self.shells.radii.any():
            points, weights, panels = self.shells.points(self._scale)
            loads = loads + loads_by_place(PointSource(points, weights), V, panels, loads.shape[1])
        return loads

    @cached_property
    def of_flows(self) -> csr_array:
        """The free field ``[panel, panel of an exchange]`` of unit flows, which the shells do not read."""
        placed, panels = self.placed, self.placed.panels
        # The rest of a clipped panel, and a surface, count as parts of the smooth field.
        rows = np.flatnonzero((placed.is_whole & (panels.dims < 2))[: panels.exchanging])
        filaments = Filaments(panels.corners[rows, :2], panels.radii[rows], np.ones(len(rows)))
        found = self.shells.differences(filaments, self._scale, (placed.conductivities * placed.lengths)[rows])
        return csr_array((found.data, rows[found.indices], found.indptr), shape=(len(panels), panels.exchanging))

    def of_known(self, filaments: Filaments) -> np.ndarray:
        """Give the free field of the sources whose strengths are known, which the shells do not read."""
        return self.shells.differences(filaments, self._scale) @ filaments.strengths

    def __call__(self, u: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """Give the means for a row of the space's unknowns and the panels' flows, without `of_known`."""
        return reduce(self.placed.cells.comm, self.of_field @ u) + self.of_flows @ flows
