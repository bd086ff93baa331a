"""Recording the package's array work on pyadjoint's tape, or recording that it has no derivative."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating

from .parallel import anywhere

#: Takes the inputs' values, the number of one input, and a tangent of that input or an adjoint of the output.
Derivative = Callable[[list[Any], int, Any], Any]


class _Step(Block):
    """One output of some inputs, with the functions that replay and differentiate it."""

    def __init__(self, replay: Callable[[list[Any]], Any], tangent: Derivative, adjoint: Derivative) -> None:
        super().__init__()
        self._replay, self._tangent, self._adjoint = replay, tangent, adjoint

    def recompute_component(self, inputs: list[Any], *_: Any) -> Any:
        with stop_annotating():
            return self._replay(inputs)

    def evaluate_tlm_component(self, inputs: list[Any], tangents: list[Any], *_: Any) -> Any:
        first, *others = (self._tangent(inputs, i, change) for i, change in enumerate(tangents) if change is not None)
        for other in others:
            first.dat += other.dat
        return first

    def evaluate_adj_component(self, inputs: list[Any], adjoints: list[Any], _: Any, index: int, *__: Any) -> Any:
        return self._adjoint(inputs, index, adjoints[0])

    def evaluate_hessian_component(self, *_: Any) -> NoReturn:
        raise NotImplementedError("Sources and their regularizations have first derivatives only, and no Hessian.")


def record(
    output: Any, inputs: Sequence[Any], replay: Callable[[list[Any]], Any], tangent: Derivative, adjoint: Derivative
) -> None:
    """Put on the tape, if it is recording, how a Function or a Cofunction came from some inputs."""
    if annotate_tape() and inputs:
        step = _Step(replay, tangent, adjoint)
        for given in inputs:
            step.add_dependency(given)
        get_working_tape().add_block(step)
        step.add_output(output.create_block_variable())


def record_linear(output: Any, given: Any, apply: Callable[[Any], Any], transpose: Callable[[Any], Any]) -> None:
    """Record a linear map of one input."""
    record(output, [given], lambda x: apply(x[0]), lambda x, i, change: apply(change), lambda x, i, z: transpose(z))


def record_refusal(output: fd.Function, given: Any, reason: str) -> None:
    """Record that an output depends on an input in a way that the tape cannot follow.

    That is an error only once the input turns out to depend on a control.
    """
    if not annotate_tape():
        return

    def numbers(item: Any) -> np.ndarray:
        return np.concatenate([part.dat.data_ro.ravel() for part in item.subfunctions])

    before = numbers(given)

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(f"The adjoint cannot replay or differentiate this: {reason}")

    def replay(inputs: list[Any]) -> None:
        if anywhere(output.comm, np.abs(numbers(inputs[0]) - before) > 1e-12 * np.abs(before).max(initial=0)):
            refuse()

    record(output, [given], replay, refuse, refuse)
    output.block_variable.save_output()


def with_values(space: Any, values: np.ndarray, name: str | None = None) -> Any:
    """Make the Function or the Cofunction with these owned values."""
    made = fd.Function(space, name=name)
    made.dat.data_wo[...] = values.reshape(made.dat.data_ro.shape)
    return made
