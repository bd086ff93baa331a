"""What the loop asks of a refiner."""

from collections.abc import Callable
from typing import TypeAlias

import firedrake as fd

#: ``refiner(mesh, marks)`` gives a new mesh, nested in the old, in which a cell whose DG0 mark is n is refined n
#: times. It may also have a method ``remesher(source, mesh, p)``, which gives the `Remesher` for a run of stage one.
Refiner: TypeAlias = Callable[[fd.MeshGeometry, fd.Function], fd.MeshGeometry]

#: ``remesher(indicators, tol)`` gives any new mesh of the domain, or None to have the refiner make this step.
Remesher: TypeAlias = Callable[[fd.Function, float], fd.MeshGeometry | None]
