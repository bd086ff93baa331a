"""What the loop asks of a refiner."""

from collections.abc import Callable
from typing import TypeAlias

import firedrake as fd
import numpy as np

#: ``refiner(mesh, marks)`` gives a new mesh, nested in the old, in which a cell whose DG0 mark is n is refined n
#: times. It may also have a method ``remesher(source, mesh, p)``, which gives the `Remesher` for a run of stage one.
Refiner: TypeAlias = Callable[[fd.MeshGeometry, fd.Function], fd.MeshGeometry]

#: ``remesher(indicators, tol)`` gives any new mesh of the domain, or None to have the refiner make this step.
Remesher: TypeAlias = Callable[[fd.Function, float], fd.MeshGeometry | None]

#: ``choose(corners)`` flags some of the simplices ``[cell, corner, i]``, and does not communicate. A refiner's method
#: ``graded(mesh, marks, choose)``, if it has one, refines the marked cells and then the chosen ones until none is.
Choice: TypeAlias = Callable[[np.ndarray], np.ndarray]
