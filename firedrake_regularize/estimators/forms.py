"""Taking a user's variational problem apart, field by field."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..cells.nodes import Space
from ..meshes.labels import Boundary, boundary_of


@dataclass(frozen=True)
class Field:
    """One of the subspaces of a problem."""

    problem: fd.NonlinearVariationalProblem
    index: int

    @property
    def space(self) -> Space:
        """The subspace."""
        return self.problem.u.function_space()[self.index]

    @property
    def function(self) -> fd.Function:
        """The field's part of the solution."""
        return self.problem.u.subfunctions[self.index]

    def conditions(self) -> list[tuple[fd.DirichletBC, int | None]]:
        """List the field's essential conditions, each with the one component that it holds, if not all."""
        found = []
        for bc in self.problem.dirichlet_bcs():
            path = list(bc._indices)
            if len(self.problem.u.function_space()) == 1 or path.pop(0) == self.index:
                found.append((bc, path[0] if path and self.space.block_size > 1 else None))
        return found

    def boundary(self, component: int = 0) -> Boundary:
        """Give the boundary on which a component is prescribed."""
        return boundary_of(*(bc for bc, only in self.conditions() if only in (None, component)))

    def embed(self, expression: Any) -> Any:
        """Make a function of the whole space that is ``expression`` in this field and zero in the others."""
        spaces = self.problem.u.function_space()
        if len(spaces) == 1:
            return expression
        parts = [expression if i == self.index else ufl.zero(*space.value_shape) for i, space in enumerate(spaces)]
        return ufl.as_vector([part[at] if at else part for part in parts for at in np.ndindex(part.ufl_shape)])

    def residual(self, test: Any) -> ufl.Form:
        """Test the field's equation with a function of another space."""
        form = self._substitute(self.problem.F, test)
        # A rule that the user chose for their own test functions is one degree short.
        on_points = any(c.ufl_element().family() == "Quadrature" for c in form.coefficients())
        return form if on_points else ufl.Form([_one_degree_more(integral) for integral in form.integrals()])

    def holds(self, f: fd.Function) -> bool:
        """Tell whether a Function stands in the field's equation."""
        return f in self.residual(fd.TestFunction(self.space)).coefficients()

    def jacobian(self) -> ufl.Form:
        """Give the derivative of the field's equation with respect to the field."""
        space = fd.FunctionSpace(self.space.mesh(), self.space.ufl_element())
        return self._substitute(self.problem.J, fd.TestFunction(space), fd.TrialFunction(space))

    def _substitute(self, form: ufl.Form, *functions: Any) -> ufl.Form:
        mapping = dict(zip(form.arguments(), map(self.embed, functions), strict=True))
        return expand_derivatives(ufl.replace(form, mapping))


def _one_degree_more(integral: ufl.Integral) -> ufl.Integral:
    metadata = integral.metadata()
    if not isinstance(metadata.get("quadrature_degree"), int) or "quadrature_rule" in metadata:
        return integral
    return integral.reconstruct(metadata={**metadata, "quadrature_degree": metadata["quadrature_degree"] + 1})


def fields(problem: fd.NonlinearVariationalProblem) -> list[Field]:
    """List the fields of a problem."""
    return [Field(problem, index) for index in range(len(problem.u.function_space()))]


def dirichlet_boundary(problem: fd.NonlinearVariationalProblem, f: fd.Function) -> Boundary:
    """Find where the test functions that multiply the source vanish. In doubt, nowhere, which is always safe."""
    tested = fields(problem)
    if len(tested) > 1 and isinstance(problem.F, ufl.Form):
        tested = [field for field in tested if field.holds(f)]
    if len(tested) != 1 or tested[0].space.value_shape or tested[0].space.ufl_element() not in ufl.H1:
        return ()
    return tested[0].boundary()
