"""The profiles of the exchanges, as a saved result holds them.

A record lists the exchanges. Each array of the profiles is saved once, flat, with those of all exchanges in a row.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exchange.profiles import ExchangeProfile, Terminal

TYPES = {
    **dict.fromkeys(("flows", "corners", "radii", "sizes", "strengths", "levels", "values"), float),
    "pieces": int,
    "is_cut_off": bool,
}


def packed(profiles: Mapping[str, ExchangeProfile]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Give the record and the arrays of some profiles."""
    record = [
        {
            "name": profile.name,
            "flow": float(profile.flow),
            "level": float(profile.level),
            "terminals": [[point, *map(float, terminal)] for point, terminal in profile.terminals.items()],
            "pieces": len(profile.flows),
            "corners": profile.corners.shape,
        }
        for profile in profiles.values()
    ]
    arrays = {key: [np.ravel(vars(profile)[key]) for profile in profiles.values()] for key in TYPES if profiles}
    return record, {f"exchange_{key}": np.concatenate(parts, dtype=float) for key, parts in arrays.items()}


def unpacked(record: list[dict[str, Any]], arrays: Mapping[str, np.ndarray]) -> dict[str, ExchangeProfile]:
    """Undo `packed`."""
    profiles, starts = {}, dict.fromkeys(TYPES, 0)
    for one in record:
        shapes = {"flows": (one["pieces"],), "corners": tuple(one["corners"])}
        own: dict[str, np.ndarray] = {}
        for key, kind in TYPES.items():
            shape = shapes.get(key, shapes["corners"][:1])
            start, starts[key] = starts[key], starts[key] + int(np.prod(shape))
            own[key] = arrays[f"exchange_{key}"][start : starts[key]].reshape(shape).astype(kind)
        terminals = {tuple(point): Terminal(level, flow) for point, level, flow in one["terminals"]}
        profiles[one["name"]] = ExchangeProfile(
            name=one["name"], flow=one["flow"], level=one["level"], terminals=terminals, **own
        )
    return profiles
