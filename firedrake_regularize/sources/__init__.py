"""The sources. `base` declares their protocol, each kind has a module, and `loading` computes their loads.

`many` loads many sources in one pass, with its parts in `gathering`.
"""

from .base import Source
from .current import CurrentSource
from .dipole import DipoleSource
from .distributed import FluxSource, VolumeSource
from .line import LineSource
from .point import PointSource
from .surface import SurfaceSource

__all__ = [
    "CurrentSource",
    "DipoleSource",
    "FluxSource",
    "LineSource",
    "PointSource",
    "Source",
    "SurfaceSource",
    "VolumeSource",
]
