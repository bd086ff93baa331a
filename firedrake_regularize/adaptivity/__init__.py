"""The solve-estimate-mark-refine loop, and its ways to mark."""

from .loop import Step
from .marking import Doerfler, Maximum

__all__ = ["Doerfler", "Maximum", "Step"]
