"""Making the next mesh: by bisection, or with a metric and Mmg."""

from .bisection import NetgenRefiner, PlexRefiner
from .metric.refiner import MetricRefiner

__all__ = ["MetricRefiner", "NetgenRefiner", "PlexRefiner"]
