"""The numbers that a user asks for, and their values and derivatives at a solution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from ..sources.base import Source, as_source, checked_load
from .integrals import pair
from .richer import RicherProblem

#: What defines a goal: a source, which is applied to u, or a function of u that returns a form.
Definition = Source | Callable[[fd.Function], ufl.Form]


def named_goals(given: Any) -> dict[str, Definition]:
    """Bring one goal, or a list or a dictionary of them, to a dictionary."""
    if isinstance(given, Mapping):
        goals = dict(given)
    elif isinstance(given, list | tuple):
        goals = {f"goal {number}": goal for number, goal in enumerate(given, start=1)}
    else:
        goals = {"goal": given}
    if not goals:
        raise ValueError("There is no goal in goal=; give at least one, or leave it out.")
    for name, goal in goals.items():
        if not isinstance(name, str):
            raise ValueError(f"The name of a goal must be a string, not {name!r}.")
        if hasattr(goal, "load") and not isinstance(goal, type):
            goals[name] = as_source(goal)
        elif not callable(goal) or isinstance(goal, type | ufl.BaseForm | ufl.core.expr.Expr):
            raise ValueError(
                "A goal must be a source, such as PointSource((0.3, 0.4)) for the value there, or a function such "
                f"as lambda u: u * dx, since it is stated anew on each mesh; {name!r} is a {type(goal).__name__}."
            )
    return goals


@dataclass(frozen=True)
class Functional:
    """A goal on one mesh: its value, its derivative on the richer space, and its form of u if it has one."""

    value: float
    derivative: fd.Cofunction
    form: ufl.Form
    #: What the value lacks because the goal was regularized.
    defect: float = 0.0


def of_load(source: Source, richer: RicherProblem, field: int) -> Functional:
    """Apply a source to a continuous field."""
    derivative, space = fd.Cofunction(richer.space.dual()), richer.space[field]
    derivative.dat[field].data_wo[:] = checked_load(source, fd.FunctionSpace(richer.mesh, space.ufl_element()))
    return Functional(pair(derivative, richer.u), derivative, ufl.Form([]))


def of_density(density: fd.Function, richer: RicherProblem, field: int) -> Functional:
    """Integrate a field against a Function."""
    return of_form(lambda u: fd.inner(density, u.subfunctions[field]) * fd.dx, richer)


def of_form(goal: Callable[[fd.Function], ufl.Form], richer: RicherProblem) -> Functional:
    """Evaluate and differentiate the form that a function of u returns."""
    u = richer.problem.u
    form = goal(u)
    if not isinstance(form, ufl.Form) or form.arguments():
        kind = "form with a test or trial function" if isinstance(form, ufl.Form) else type(form).__name__
        raise ValueError(f"It must return an integral of u such as u * dx, not assembled; it returns a {kind}.")
    if any(part.ufl_domain() is not richer.mesh for part in form.integrals()):
        raise ValueError("It must be an integral over the mesh of u, which is u.function_space().mesh().")
    form = ufl.replace(form, _views(u))
    if u not in form.coefficients():
        raise ValueError("Its form does not hold u. Write it with u itself, and not with a copy or a projection.")
    derivative = expand_derivatives(fd.derivative(richer.restate(form), richer.u))
    load = fd.Cofunction(richer.space.dual()) if derivative.empty() else fd.assemble(derivative)
    return Functional(float(fd.assemble(form)), load, form)


def _views(u: fd.Function) -> dict[fd.Function, Any]:
    """Express ``u.sub(i)`` by u. To UFL it is another Function, on which u has no effect."""
    several = len(u.function_space()) > 1
    views = dict(zip(u.subfunctions, fd.split(u), strict=True)) if several else {u.subfunctions[0]: u}
    for function, expression in list(views.items()):
        if function.function_space().shape and len(function.ufl_shape) == 1:
            views |= {function.sub(index): expression[index] for index in range(function.ufl_shape[0])}
    return views
