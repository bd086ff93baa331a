"""The command ``firedrake-regularize``."""

from .command import main

__all__ = ["main"]
