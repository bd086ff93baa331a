"""Rough sources, and the geometry and quadrature that load them exactly."""

from .base import Source
from .distributed import FluxSource, VolumeSource
from .line import LineSource
from .point import PointSource
from .surface import SurfaceSource

__all__ = ["FluxSource", "LineSource", "PointSource", "Source", "SurfaceSource", "VolumeSource"]
