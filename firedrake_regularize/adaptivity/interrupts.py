"""Ctrl-C, after which all ranks must leave a loop together."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..parallel import anywhere


def is_interrupt(error: BaseException) -> bool:
    """Tell whether an error is Ctrl-C, which PETSc wraps when it arrives inside one of its callbacks."""
    return any(isinstance(cause, KeyboardInterrupt) for cause in (error, error.__cause__, error.__context__))


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Give a collective check that raises `KeyboardInterrupt` on all ranks once any has had SIGINT.

    In serial, Ctrl-C acts at once as usual.
    """
    received: list[int] = []

    def check() -> None:
        if anywhere(comm, bool(received)):
            raise KeyboardInterrupt

    if comm.size == 1 or threading.current_thread() is not threading.main_thread():
        yield check
        return
    previous = signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, previous)
