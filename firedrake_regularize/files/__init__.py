"""Read sources and meshes from the files that users bring. Importing this does not load Firedrake."""

from .meshes import read_mesh
from .sources import read_lines, read_points, read_surface

__all__ = ["read_lines", "read_mesh", "read_points", "read_surface"]
