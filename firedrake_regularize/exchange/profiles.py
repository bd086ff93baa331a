"""What a result says of each exchange: its strength and its level along the site."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..tape import refused_array, refused_number

REASON = "the strength of an Exchange is solved for off the tape, so nothing that depends on it has a derivative."


class Terminal(NamedTuple):
    """The level at an end of a network, and the flow into the network there."""

    level: float
    flow: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExchangeProfile:
    """The strength and the level along the site of an `Exchange`, as they were solved for.

    The site is divided into panels, each with one strength. All ranks have all of them, in the order of the site's
    pieces and along each segment. Only the numbers that were goals of the run are within its tolerance.

    Attributes
    ----------
    name : str
        The name of the exchange. One without a name is ``"exchange 1"``, ``"exchange 2"``, and so on.
    flow : float
        The net flow into the domain.
    level : float
        The mean level.
    flows : numpy.ndarray
        The flow from each piece of the site: each ring, segment or triangle.
    terminals : dict
        For each point of a network at which something was given, the ``level`` there and the ``flow`` into the network.
    corners : numpy.ndarray
        The corners ``[panel, corner, coordinate]`` of the panels. That of a ring is its centre.
    pieces : numpy.ndarray
        For each panel, the index of the piece that it is part of.
    radii : numpy.ndarray
        The radius of each panel's wall, or zero.
    sizes : numpy.ndarray
        The length or the area of each panel within the domain. A ring has the size one.
    strengths : numpy.ndarray
        The flow from each panel into the domain, for a unit of size.
    levels : numpy.ndarray
        The mean level of each panel.
    values : numpy.ndarray
        The mean of u on each panel.
    is_cut_off : numpy.ndarray
        Whether u is below the floor on each panel.

    Examples
    --------
    >>> import firedrake as fd
    >>> import firedrake_regularize as fr
    >>> spring = fr.Exchange(fr.PointSource(0.5), level=1.0, name="spring")
    >>> solution = fr.regularize_then_solve(fr.EllipticProblem(), spring, fd.UnitIntervalMesh(2))
    >>> round(solution.exchanges["spring"].flow, 6)
    4.0
    """

    name: str
    flow: float
    level: float
    flows: np.ndarray
    terminals: dict[tuple[float, ...], Terminal]
    corners: np.ndarray
    pieces: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray
    strengths: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    is_cut_off: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<ExchangeProfile {self.name!r}: flow {self.flow:.7g}, level {self.level:.7g}, {len(self.sizes)} panels>"
        )


def refusing(profiles: Mapping[str, ExchangeProfile], inputs: list[Any]) -> dict[str, ExchangeProfile]:
    """Give profiles whose numbers refuse their derivatives with respect to some inputs."""
    return {
        name: replace(
            profile,
            flow=refused_number(profile.flow, inputs, REASON),
            level=refused_number(profile.level, inputs, REASON),
            flows=refused_array(profile.flows, inputs, REASON),
            strengths=refused_array(profile.strengths, inputs, REASON),
            levels=refused_array(profile.levels, inputs, REASON),
            values=refused_array(profile.values, inputs, REASON),
            terminals={
                point: Terminal(*(refused_number(number, inputs, REASON) for number in terminal))
                for point, terminal in profile.terminals.items()
            },
        )
        for name, profile in profiles.items()
    }
