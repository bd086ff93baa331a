"""Pictures of results, in matplotlib. Under MPI every rank calls these, and rank 0 alone gets the picture."""

from .fields import plot_function, plot_mesh
from .history import plot_history
from .overview import plot_overview

__all__ = ["plot_function", "plot_history", "plot_mesh", "plot_overview"]
