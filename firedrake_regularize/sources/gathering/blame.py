"""Telling which of many sources has caused an error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ..base import Source


@dataclass(frozen=True)
class Blame:
    """Some sources, and ``error_for(i, error)``, which makes the error to raise from that of ``sources[i]``."""

    sources: Sequence[Source]
    error_for: Callable[[int, ValueError], ValueError]

    @contextmanager
    def on(self, index: int) -> Iterator[None]:
        """Blame one source for a `ValueError` in the block."""
        try:
            yield
        except ValueError as error:
            raise self.error_for(int(index), error) from error

    @contextmanager
    def among(self, suspects: Iterable[int], alone: Callable[[Source], object]) -> Iterator[None]:
        """After a `ValueError` in the block, blame the first suspect for which ``alone(source)`` raises one too.

        If none does, a Constant has changed since it was read. The first suspect then gets the error of the block.
        """
        try:
            yield
        except ValueError as error:
            indices = [int(index) for index in suspects]
            for index in indices:
                with self.on(index):
                    alone(self.sources[index])
            raise self.error_for(indices[0], error) from error
