"""Checking that the responses to several sources add up, which they do for a linear problem and linear goals."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..estimators.forms import check_plain
from ..estimators.goals.definitions import Pairs, about, not_evaluated
from ..estimators.goals.functionals import stated_goal
from ..estimators.goals.vectors import to_array
from ..messages import Message, message_of
from ..parallel import largest
from ..problems.elliptic import EllipticProblem
from ..sources.base import Source
from .model import DryRun, Model

ONE_AT_A_TIME = "so the responses to several sources do not add up. Call regularize_then_solve for each source."
#: Two loads count as the same if they differ by less than this fraction of their largest entry.
SAME = 1e-8


class NoSource(Source):
    """The source that is zero, with values of some shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def load(self, V: Any) -> fd.Cofunction:
        return fd.Cofunction(V.dual())

    def value_shape(self, mesh: fd.MeshGeometry) -> tuple[int, ...]:
        return self._shape


def state_without_source(model: Model, pairs: Pairs, mesh: fd.MeshGeometry) -> DryRun:
    """State a problem with f = 0, after checking that all sources have one shape. Collective."""
    shapes = pairs.sources.value_shapes(mesh)
    for name, shape in zip(pairs.source_names, shapes, strict=True):
        if shape != shapes[0]:
            first = pairs.source_names[0]
            raise ValueError(f"The source {name!r} has the shape {shape}, but {first!r} has {shapes[0]}.")
    try:
        return model.dry_run(NoSource(shapes[0]), mesh)
    except ValueError as error:
        _with_first_source(model, pairs, mesh)  # If that fails too, the lack of a source is not the cause.
        cause = "Each response is added to the solution without any source, and this problem has none. "
        raise ValueError(Message(cause, message_of(error))) from error


def _with_first_source(model: Model, pairs: Pairs, mesh: fd.MeshGeometry) -> DryRun:
    return model.dry_run(pairs.sources.sources[pairs.indices[0, 0]], mesh)


def check_linear(model: Model, stated: DryRun, pairs: Pairs) -> None:
    """Raise `ValueError` unless a problem is linear in u and f together, and each goal is linear in u. Collective."""
    check_plain(stated.problem, "Responses cannot be found for")
    form, u, f = stated.problem.F, stated.problem.u_restrict, stated.f
    if any(space.boundary_set for space in stated.problem.u.function_space()):
        raise ValueError(
            "Responses are not found on a RestrictedFunctionSpace. Give the problem restrict=True instead."
        )
    if f not in form.coefficients():
        raise ValueError("The form must hold f itself, as in f * v * dx, so that each source can take its place.")
    if u in _in_derivative(form, u):
        raise ValueError(f"The problem is nonlinear, {ONE_AT_A_TIME}")
    if f in _in_derivative(form, u) | _in_derivative(form, f):
        raise ValueError(f"The problem is nonlinear in the source, as f * u and f * f are, {ONE_AT_A_TIME}")
    for name, goal in zip(pairs.goal_names, pairs.goals, strict=True):
        if not isinstance(goal, Source):
            try:
                of_goal = stated_goal(goal, stated.problem.u)
            except ValueError as error:
                raise not_evaluated(name, error) from error
            if stated.problem.u in _in_derivative(of_goal, stated.problem.u):
                raise ValueError(about(name, f"is nonlinear in u, {ONE_AT_A_TIME}"))
    if not isinstance(model.problem, EllipticProblem):
        _check_only_f_changes(model, stated, pairs)


def _in_derivative(form: ufl.Form, function: fd.Function) -> set[fd.Function]:
    """Give the Functions on which the derivative of a form with respect to one of them depends.

    UFL takes the derivative of a step to be zero, so that one counts too if a condition holds it.
    """
    items = (item for part in form.integrals() for item in unique_pre_traversal(part.integrand()))
    steps = (item for item in items if isinstance(item, ufl.classes.Condition))
    found = set(expand_derivatives(ufl.derivative(form, function)).coefficients())
    return found | {function for step in steps if function in extract_coefficients(step)}


def _check_only_f_changes(model: Model, stated: DryRun, pairs: Pairs) -> None:
    """Refuse a model that computes other data from the values of f. Those would stay as they are without a source."""
    mesh = stated.f.function_space().mesh()
    try:
        other = _with_first_source(model, pairs, mesh)
    except ValueError:
        return  # The run will say what is wrong with that source, and name it.
    same = {stated.f: other.f, stated.problem.u_restrict: fd.Function(stated.problem.u_restrict.function_space())}
    zero = {other.problem.u_restrict: fd.Function(other.problem.u_restrict.function_space())}
    first, second = (
        to_array(
            fd.assemble(ufl.replace(problem.F, mapping), form_compiler_parameters=problem.form_compiler_parameters)
        )
        for problem, mapping in ((stated.problem, same), (other.problem, zero))
    )
    if largest(mesh.comm, np.abs(first - second)) > SAME * largest(mesh.comm, np.abs(second)):
        raise ValueError(
            "problem(mesh, f) computes data from the values of f, such as its total or a copy of it. The problem is "
            "stated once for all sources, so f may enter only through the form itself, as in f * v * dx."
        )
