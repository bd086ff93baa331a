"""Choosing the cells to refine."""

from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np

from ..parallel import largest, total

#: Indicators this close are treated alike, so that rounding does not choose among symmetric cells.
#: The margin is far above the solver's tolerance; `scripts/benchmark.py constants` measures the gaps.
TIE = 1 - 1e-5


class Marking(Protocol):
    """Anything that picks cells from their indicators."""

    def __call__(self, indicators: fd.Function, p: float) -> np.ndarray:
        """Flag the owned cells to refine, given DG0 indicators whose l^p norm is the error. Collective."""


@dataclass(frozen=True)
class Maximum:
    """Marks the cells whose indicator is at least ``alpha`` times the largest; 0 marks all."""

    alpha: float = 0.5

    def __post_init__(self) -> None:
        if not 0 <= self.alpha <= 1:
            raise ValueError(f"Maximum marking needs alpha in [0, 1], not {self.alpha!r}.")

    def __call__(self, indicators: fd.Function, p: float) -> np.ndarray:
        values = indicators.dat.data_ro
        return values >= TIE * self.alpha * largest(indicators.comm, values)


@dataclass(frozen=True)
class Doerfler:
    """Marks the fewest cells that hold the fraction ``theta`` of the sum of the indicators' p-th powers."""

    theta: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.theta <= 1:
            raise ValueError(f"Doerfler marking needs theta in (0, 1], not {self.theta!r}.")

    def __call__(self, indicators: fd.Function, p: float) -> np.ndarray:
        comm = indicators.comm
        values = indicators.dat.data_ro / (largest(comm, indicators.dat.data_ro) or 1.0)
        powers = values**p
        wanted = self.theta * total(comm, powers)
        # Bisecting the threshold needs no sort across ranks.
        enough, too_high = 0.0, 2.0
        for _ in range(45):
            middle = (enough + too_high) / 2
            if total(comm, powers * (values >= middle)) >= wanted * (1 - 1e-9):
                enough = middle
            else:
                too_high = middle
        return values >= TIE * enough
