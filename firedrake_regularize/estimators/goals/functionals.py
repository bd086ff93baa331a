"""The goals on one mesh: their values and derivatives, as loads on the enriched space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse import block_diag, csr_array, eye_array, hstack, vstack
from ufl.algorithms import expand_derivatives

from ...cells.cells import cells_of
from ...cells.nodes import shaped_space
from ...parallel import reduce, total
from ...regularizers.choice import RegularizerOptions, mesh_and_degree
from ...sources.base import Source
from .defect import enriched_degree, make_defect
from .definitions import Definition, Pairs, not_evaluated
from .enriched import EnrichedProblem
from .further import FurtherGoals
from .vectors import field_starts, to_array


@dataclass(frozen=True)
class _Functional:
    """A goal J that is evaluated through a form: J(u), and J'(u) as a row.

    If the goal is a source that had to be regularized, ``missing`` is the row of what that left out of ``derivative``.
    """

    value: float
    derivative: np.ndarray
    form: ufl.Form
    missing: np.ndarray


class Functionals:
    """The goals, linearized about the solution u of an enriched problem. Making them is collective.

    The value of goal j for a function w is ``offsets[j] + weights[j] @ loads @ w``.

    Attributes
    ----------
    loads, weights
        The loads ``[generator, owned unknown]`` of a few functionals, and how each goal's derivative combines them.
    missing
        What must be added to ``loads`` to make them exact, where a goal was regularized to read a discontinuous field.
    offsets
        For each goal, J(u) - J'(u; u). That is zero if the goal is linear.
    forms
        The goals that are evaluated as forms of u, by their numbers.
    """

    def __init__(self, enriched: EnrichedProblem, pairs: Pairs) -> None:
        self._enriched, self._comm, u = enriched, enriched.mesh.comm, to_array(enriched.u)
        shapes = pairs.readings.value_shapes(enriched.mesh)
        for number, shape in zip(np.flatnonzero(pairs.reading_of >= 0), shapes, strict=True):
            self._check_shape(pairs.goal_names[number], shape)
        is_continuous = len(pairs.readings) > 0 and enriched.space[enriched.field].ufl_element() in ufl.H1
        is_load = (pairs.reading_of >= 0) & is_continuous
        rest: list[int] = np.flatnonzero(~is_load).tolist()
        others = {goal: self._evaluate(pairs.goal_names[goal], pairs.goals[goal]) for goal in rest}

        loads, readings = csr_array((0, len(u))), csr_array((0, 0))
        if is_continuous:
            loads, readings = self._loads(pairs), pairs.readings.weights
            if not readings.shape[1]:  # All of them are zero, and are then multiples of one load that is zero.
                loads, readings = csr_array((1, len(u))), csr_array((readings.shape[0], 1))
        self.loads = vstack([loads, *(csr_array(one.derivative[None]) for one in others.values())], format="csr")
        missing = (csr_array(one.missing[None]) for one in others.values())
        self.missing = vstack([csr_array(loads.shape), *missing], format="csr")
        self.weights = csr_array(block_diag([readings, eye_array(len(others))]))[
            np.argsort([*np.flatnonzero(is_load), *others])
        ]
        self.offsets = np.zeros(len(pairs.goals))
        for goal, one in others.items():
            self.offsets[goal] = one.value - total(self._comm, one.derivative * u)
        self.forms = {goal: one.form for goal, one in others.items()}

    def extend(self, further: FurtherGoals) -> csr_array:
        """Add the parts that further equations evaluate. Gives the derivatives ``[generator, further unknown]``."""
        count, before = len(further.goals), self.loads.shape[0]
        weights = csr_array((np.ones(count), (further.goals, np.arange(count))), shape=(len(self.offsets), count))
        self.offsets += weights @ (further.values - reduce(self._comm, further.loads @ to_array(self._enriched.u)))
        self.weights = hstack([self.weights, weights], format="csr")
        self.loads = vstack([self.loads, further.loads], format="csr")
        self.missing = vstack([self.missing, csr_array(further.loads.shape)], format="csr")
        return vstack([csr_array((before, further.of_border.shape[1])), further.of_border], format="csr")

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Raise `ValueError` unless a goal that is a source, with values of some shape, can read the field."""
        if (field := self._enriched.field) is None:
            cause = "A source reads the field whose equation holds f, but several do. Write it as a form."
        elif shape != (wanted := self._enriched.space[field].value_shape):
            cause = (
                f"It reads values of the shape {shape}, but the field that the source feeds has the shape "
                f"{wanted}. Give it weights of that shape, or write it as a form."
            )
        else:
            return
        raise not_evaluated(name, ValueError(cause))

    def _loads(self, pairs: Pairs) -> csr_array:
        """Load the goals that are sources on their field, in one pass."""
        whole, field = self._enriched.space, self._enriched.field
        space = whole if len(whole) == 1 else fd.FunctionSpace(self._enriched.mesh, whole[field].ufl_element())
        loads, starts = csr_array(pairs.readings.loads(space).T), field_starts(whole)
        return csr_array((loads.data, loads.indices + starts[field], loads.indptr), shape=(loads.shape[0], starts[-1]))

    def _evaluate(self, name: str, goal: Definition) -> _Functional:
        try:
            return self._regularized(goal) if isinstance(goal, Source) else self._of_form(goal)
        except ValueError as error:
            raise not_evaluated(name, error) from error

    def _regularized(self, goal: Source) -> _Functional:
        """Apply a goal to a field that may jump across facets, by integrating it against the regularized goal."""
        problem, field = self._enriched.problem, self._enriched.field
        mesh, degree = mesh_and_degree(problem.u.function_space()[field])
        options = RegularizerOptions()
        g_n = options.set_up(options.recipe(goal, mesh, degree), cells_of(mesh), ()).begin(goal).function

        def against(density: fd.Function) -> _Functional:
            return self._of_form(lambda u: fd.inner(density, u.subfunctions[field]) * fd.dx)

        broken = fd.FunctionSpace(mesh, "DG", enriched_degree(problem, self._enriched.solved.f_n, field))
        defect = make_defect(goal, g_n, fd.Function(shaped_space(broken, g_n.ufl_shape)))
        return replace(against(g_n), missing=against(defect).derivative)

    def _of_form(self, goal: Callable[[fd.Function], ufl.Form]) -> _Functional:
        """Evaluate a goal that is a function of u and returns a form."""
        enriched, form = self._enriched, stated_goal(goal, self._enriched.problem.u)
        derivative = expand_derivatives(fd.derivative(enriched.restate(form), enriched.u))
        nothing = np.zeros(field_starts(enriched.space)[-1])
        load = nothing if derivative.empty() else to_array(fd.assemble(derivative))
        return _Functional(float(fd.assemble(form)), load, form, nothing)


def stated_goal(goal: Callable[[fd.Function], ufl.Form], u: fd.Function) -> ufl.Form:
    """Give the form of a goal that is a function of u, after checking it."""
    form = goal(u)
    if not isinstance(form, ufl.Form) or form.arguments():
        kind = "form with a test or trial function" if isinstance(form, ufl.Form) else type(form).__name__
        raise ValueError(f"It must return an integral of u such as u * dx, not assembled; it returns a {kind}.")
    if any(part.ufl_domain() is not u.function_space()[0].mesh() for part in form.integrals()):
        raise ValueError("It must be an integral over the mesh of u, which is u.function_space().mesh().")
    form = ufl.replace(form, _views(u))
    if u not in form.coefficients():
        raise ValueError("Its form does not hold u. Write it with u itself, and not with a copy or a projection.")
    return form


def _views(u: fd.Function) -> dict[fd.Function, Any]:
    """Express each ``u.sub(i)`` by u. To UFL it is another Function, whose derivative with respect to u is zero."""
    several = len(u.function_space()) > 1
    views = dict(zip(u.subfunctions, fd.split(u), strict=True)) if several else {u.subfunctions[0]: u}
    for function, expression in list(views.items()):
        if function.function_space().shape and len(function.ufl_shape) == 1:
            views |= {function.sub(index): expression[index] for index in range(function.ufl_shape[0])}
    return views
