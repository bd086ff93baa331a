"""Regularize rough sources by projection in negative Sobolev norms, and solve PDEs with them.

Names are imported on first use, so that the command line can answer without loading Firedrake.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "adaptivity": ["Doerfler", "Maximum", "MetricRefiner", "NetgenRefiner", "PlexRefiner", "Step"],
    "diagnostics": ["ProjectionError", "RegularizationWarning"],
    "files": ["read_lines", "read_mesh", "read_points", "read_surface"],
    "meshes.transfer": ["transfer"],
    "plotting": ["plot_function", "plot_history", "plot_mesh", "plot_overview"],
    "problems": ["EllipticProblem"],
    "projection": ["Projection", "ProjectionSolver"],
    "regularization": ["regularize"],
    "results": ["Regularization", "Solution", "load"],
    "sources": ["FluxSource", "LineSource", "PointSource", "Source", "SurfaceSource", "VolumeSource"],
    "two_stage": ["regularize_then_solve"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
