"""The frozen results, and their file format."""

from .records import Regularization, Solution, load, returned_step

__all__ = ["Regularization", "Solution", "load", "returned_step"]
