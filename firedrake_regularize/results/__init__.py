"""The frozen results, and their file format."""

from .loading import load
from .records import Regularization, Solution, returned_step
from .responses import Responses

__all__ = ["Regularization", "Responses", "Solution", "load", "returned_step"]
