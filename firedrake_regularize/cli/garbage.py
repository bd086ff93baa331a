"""Keeping Python's garbage collector away from objects that last as long as the command's process.

Importing Firedrake makes a quarter of a million objects. The collector would search through them many times while
they are made, and several times more when Python exits, which takes a quarter of the time of a small run.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def never_collected() -> Iterator[None]:
    """Pause the collector inside a with block, and exempt from later collections all that exists at its end."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if enabled:
            gc.enable()
