"""The paper's Algorithm 1, and its two procedures."""

from .stage_one import regularize
from .two_stages import regularize_then_solve

__all__ = ["regularize", "regularize_then_solve"]
