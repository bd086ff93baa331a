"""Sending rows of arrays between ranks, and finding the ranks that hold the same vertex, edge or face."""

import numpy as np
from mpi4py import MPI


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find one of each row of non-negative integers, and say which of these each row is.

    This is several times faster than ``numpy.unique`` along an axis.
    """
    groups = rows[:, 0].astype(np.int64)
    for index, column in enumerate(rows.T[1:]):
        if index:
            groups = np.unique(groups, return_inverse=True)[1]
        groups = groups * (int(column.max(initial=0)) + 1) + column
    values, groups = np.unique(groups, return_inverse=True)
    examples = np.empty(len(values), dtype=int)
    examples[groups] = np.arange(len(groups))
    return examples, groups


class Route:
    """The way of each row of an array to a rank, and back. All methods are collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Give the rows that come to this rank, in the order of their senders."""
        return self._move(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that came to this rank, and give the answers to its own."""
        moved = self._move(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(moved)
        answers[self._order] = moved
        return answers

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        moved, width = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv((rows, sent * width), (moved, received * width))
        return moved


class Meeting:
    """Entities that several ranks may hold, each named by a row of global vertex numbers. Collective.

    The holders of an entity meet on a rank that its name decides, so none needs to know its neighbours.
    """

    def __init__(self, comm: MPI.Comm, names: np.ndarray) -> None:
        self._comm, self._route = comm, Route(comm, names.sum(axis=1) % comm.size)
        examples, self._groups = distinct(self._route.send(names))
        self._count = len(examples)

    def combine(self, values: np.ndarray, operation: np.ufunc = np.maximum) -> np.ndarray:
        """Combine the non-negative integers that the holders of each entity give."""
        return self._route.reply(self._combined(values, operation)[self._groups])

    def number(self, flags: np.ndarray, first: int) -> tuple[np.ndarray, int]:
        """Number the flagged entities of all ranks from ``first``, and give the first number that is left."""
        flagged = self._combined(flags, np.maximum)
        count = int(flagged.sum())
        numbers = first + (self._comm.exscan(count) or 0) + np.cumsum(flagged) - 1
        return self._route.reply(numbers[self._groups]), first + self._comm.allreduce(count)

    def _combined(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        combined = np.zeros(self._count, dtype=np.int64)
        operation.at(combined, self._groups, self._route.send(values.astype(np.int64)))
        return combined
