"""The panels into which the sites are divided. Each has one strength, as in a boundary element method."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..cells.simplices import edge_lengths, measures
from .sites import Sites


@dataclass(frozen=True)
class Panels:
    """Parts of the items of some `Sites`, in the order of the items and along each segment. All ranks have them all.

    Attributes
    ----------
    items, local
        The item of each panel, and its three corners in that item's barycentric coordinates.
    shells
        The greatest radius of the shell on which each panel may read u, or zero if it reads on itself.
    is_cut_off
        Whether u was below the floor there, when the panel was last solved for.
    """

    sites: Sites
    items: np.ndarray
    local: np.ndarray
    shells: np.ndarray
    is_cut_off: np.ndarray

    @classmethod
    def of(cls, sites: Sites) -> Self:
        """Make one panel of each item that has any size."""
        local = np.eye(3)[np.minimum(range(3), sites.dims[:, None])]
        panels = cls(sites, np.arange(len(local)), local, np.zeros(len(local)), np.zeros(len(local), dtype=bool))
        return panels.select(np.flatnonzero(panels.sizes > np.where(panels.dims == 1, sites.slacks[panels.owners], 0)))

    def __len__(self) -> int:
        return len(self.items)

    def select(self, which: np.ndarray) -> Self:
        """Keep or repeat some of the panels."""
        return type(self)(self.sites, *(getattr(self, field.name)[which] for field in fields(self)[1:]))

    @cached_property
    def owners(self) -> np.ndarray:
        """The exchange or the probe of each panel."""
        return self.sites.owners[self.items]

    @cached_property
    def dims(self) -> np.ndarray:
        """The dimension of each panel's axis."""
        return self.sites.dims[self.items]

    @cached_property
    def radii(self) -> np.ndarray:
        """The radius of each panel's wall."""
        return self.sites.radii[self.items]

    @cached_property
    def exchanging(self) -> int:
        """The number of panels that belong to exchanges. Those of probes follow them."""
        return int(np.searchsorted(self.owners, len(self.sites.exchanges)))

    @cached_property
    def corners(self) -> np.ndarray:
        """The corners ``[panel, corner, i]``."""
        return self.local @ self.sites.corners[self.items]

    @cached_property
    def centres(self) -> np.ndarray:
        """The centre of each panel."""
        return np.where(self.dims[:, None] == 2, self.corners.mean(axis=1), self.corners[:, :2].mean(axis=1))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The length or the area of each panel. A point or a ring has the size one."""
        sizes = np.ones(len(self))
        for dim in np.unique(self.dims):
            sizes[self.dims == dim] = measures(self.corners[self.dims == dim, : dim + 1])
        return sizes

    @property
    def spans(self) -> np.ndarray:
        """For the panels of segments, the fractions of the segment at which each begins and ends."""
        return self.local[:, :2, 1]

    def broken(self, which: np.ndarray, fractions: np.ndarray) -> Self:
        """Break the panels ``which[i]`` of segments at the ``fractions[i]`` of their own lengths."""
        rows = np.unique(
            np.column_stack([np.append(np.arange(len(self)), which), np.append(0 * self.items, fractions)]), axis=0
        )
        parents, starts = rows[:, 0].astype(int), rows[:, 1]
        stops = np.where(np.diff(parents, append=-1) == 0, np.roll(starts, -1), 1)
        children, is_line = self.select(parents), self.dims[parents] == 1
        along = np.column_stack([starts, stops, stops])[is_line, :, None]
        children.local[is_line] = (1 - along) * children.local[is_line, :1] + along * children.local[is_line, 1:2]
        return children

    def halved(self, times: np.ndarray) -> tuple[Self, np.ndarray]:
        """Bisect each panel some number of times, at its longest edge. The second result is each new panel's parent."""
        panels, parents, times = self, np.arange(len(self)), times * (self.dims > 0)
        while (times > 0).any():
            rows = np.arange(len(panels)).repeat(1 + (times > 0))
            second = np.flatnonzero(np.diff(rows) == 0) + 1
            longest = edge_lengths(panels.corners[rows[second]]).round(12).argmax(axis=1)
            a, b = np.transpose(np.triu_indices(3, 1))[np.where(panels.dims[rows[second]] == 1, 0, longest)].T
            local = panels.local[rows]
            local[second - 1, b] = local[second, a] = (local[second, a] + local[second, b]) / 2
            is_line = panels.dims[rows] == 1
            local[is_line, 2] = local[is_line, 1]
            panels, parents, times = replace(panels.select(rows), local=local), parents[rows], times[rows] - 1
        return panels, parents
