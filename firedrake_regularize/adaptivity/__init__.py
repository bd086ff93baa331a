"""The solve-estimate-mark-refine loop and its parts."""

from .loop import Step
from .marking import Doerfler, Maximum
from .refiners import NetgenRefiner, PlexRefiner
from .remeshing import MetricRefiner

__all__ = ["Doerfler", "Maximum", "MetricRefiner", "NetgenRefiner", "PlexRefiner", "Step"]
