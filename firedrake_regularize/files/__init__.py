"""Read sources and meshes from the files that users bring.

Importing this package does not load Firedrake, so the command can report a mistake in a file at once.
"""

from .exchanges import read_exchanges
from .meshes import read_mesh
from .sources import read_lines, read_points, read_surface

__all__ = ["read_exchanges", "read_lines", "read_mesh", "read_points", "read_surface"]
