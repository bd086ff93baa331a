"""A warning for a well whose rate was spread evenly along a screen, although the layers that it crosses differ."""

import numpy as np

from ..diagnostics import warn
from ..messages import Message, Term
from ..sources.base import Source
from ..sources.concentrated import concentrated_parts
from ..sources.coordinates import format_point
from ..sources.line import LineSource
from .medium import Medium

#: Layers differ if their conductivities do by more than this factor.
CONTRAST = 1.5


def evenly_spread(source: Source) -> list[LineSource]:
    """List the lines of a source whose densities come from the totals of a file."""
    parts = (part for weight, part in concentrated_parts(source) if weight)
    return [part for part in parts if isinstance(part, LineSource) and part.spread_over is not None]


def warn_of_even_rates(parts: list[LineSource], medium: Medium) -> None:
    """Warn if the conductivity differs along one of the lines over which a total was spread. Collective."""
    cells = medium.cells
    for part in parts:
        assert part.spread_over is not None
        cut, count = part.cut(cells), part.spread_over.max() + 1
        owners, levels = part.spread_over[cut.items], np.linalg.slogdet(medium.means(cut.cells))[1] / cells.dim
        extremes = np.full((2, count), -np.inf)
        for row, sign in zip(extremes, (1, -1), strict=True):
            np.maximum.at(row, owners, sign * levels.clip(-300, 300))
        contrasts = np.exp(np.max(cells.comm.allgather(extremes), axis=0).sum(axis=0))
        if contrasts[worst := contrasts.argmax()] > CONTRAST:
            where = format_point(part.segments[np.argmax(part.spread_over == worst), 0])
            fault = (
                f"The total of the line from {where} is spread evenly along it, although the conductivity there varies "
                f"by a factor of {contrasts[worst]:.3g}. A real screen has one head, and draws more from the better "
                "layers. For that, give it a radius and "
            )
            warn(Message(fault, Term.ASK_FOR_EXCHANGES, "."))
            return
