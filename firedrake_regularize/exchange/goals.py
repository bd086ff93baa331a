"""The parts of goals that are read from the panels: the flow and the level of an exchange, and u on a wall."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..cells.nodes import sum_by
from ..estimators.goals.definitions import Definition, about
from ..sources.base import Source
from ..sources.combination import parts_of, without
from ..sources.exchange import Exchange, ExchangeGoal
from ..sources.line import LineSource
from .placing import Placed
from .sampling import sampled

FLOW, LEVEL, MEAN = range(3)


class Weights(NamedTuple):
    """The weights ``[goal, panel]`` of the panels' flows, of their levels and of the means of u on them.

    ``doubts`` are the errors that the last may have.
    """

    flows: csr_array
    levels: csr_array
    means: csr_array
    doubts: csr_array


def is_read_on_panels(part: Source) -> bool:
    """Tell whether a part of a goal is an exchange's flow or level, or a line with a radius."""
    return isinstance(part, ExchangeGoal) or (isinstance(part, LineSource) and part.radii is not None)


class PanelGoals:
    """Some goals, split into what is read from panels and the rest.

    Attributes
    ----------
    rest
        The goals without those parts, by name.
    probes
        The lines with a radius that the goals hold.
    numbers
        The numbers of the goals that have any such part.
    """

    def __init__(self, goals: dict[str, Definition], exchanges: list[Exchange]) -> None:
        self.rest, self._count = dict(goals), len(goals)
        self.probes: list[LineSource] = []
        owners: dict[int, int] = {id(exchange.law): owner for owner, exchange in enumerate(exchanges)}
        terms = []
        for number, (name, goal) in enumerate(goals.items()):
            if not isinstance(goal, Source):
                continue
            self.rest[name] = without(goal, is_read_on_panels)
            for weight, part in parts_of(goal):
                if isinstance(part, ExchangeGoal):
                    if id(part.exchange.law) not in owners:
                        raise ValueError(
                            about(name, f"is the {part.quantity} of an Exchange that is not in the source.")
                        )
                    terms.append(
                        (number, owners[id(part.exchange.law)], FLOW if part.quantity == "flow" else LEVEL, weight)
                    )
                elif isinstance(part, LineSource) and is_read_on_panels(part):
                    if id(part) not in owners:
                        owners[id(part)] = len(owners)
                        self.probes.append(part)
                    terms.append((number, owners[id(part)], MEAN, weight))
        *columns, self._weights = np.reshape(terms, (-1, 4)).T
        self._goals, self._owners, self._kinds = (column.astype(int) for column in columns)
        self.numbers = np.unique(self._goals)

    def weights(self, placed: Placed) -> Weights:
        """Give the weights of some panels in all the goals."""
        panels, count = placed.panels, len(placed.panels.sites.parts)
        members = csr_array((np.ones(len(panels)), (panels.owners, np.arange(len(panels)))), shape=(count, len(panels)))

        def of_kind(kind: int, factors: np.ndarray) -> csr_array:
            rows = self._kinds == kind
            terms = csr_array(
                (self._weights[rows], (self._goals[rows], self._owners[rows])), shape=(self._count, count)
            )
            return csr_array(terms @ members @ diags_array(factors))

        totals = sum_by(panels.owners, placed.sizes, count).clip(min=1e-300)
        densities, doubts = sampled(panels, "density", 0.0)
        return Weights(
            of_kind(FLOW, np.ones(len(panels)))[:, : panels.exchanging],
            of_kind(LEVEL, placed.sizes / totals[panels.owners])[:, : panels.exchanging],
            of_kind(MEAN, placed.sizes * densities),
            abs(of_kind(MEAN, placed.sizes * doubts)),
        )
