"""The PDE of stage two."""

from .elliptic import EllipticProblem

__all__ = ["EllipticProblem"]
