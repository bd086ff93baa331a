"""Rough sources, one kind to a module."""

from .base import Source
from .distributed import FluxSource, VolumeSource
from .line import LineSource
from .point import PointSource
from .surface import SurfaceSource

__all__ = ["FluxSource", "LineSource", "PointSource", "Source", "SurfaceSource", "VolumeSource"]
