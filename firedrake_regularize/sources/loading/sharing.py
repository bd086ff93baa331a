"""Adding up, over the MPI ranks, sparse matrices whose rows belong to the nodes of a space."""

import numpy as np

from ...cells.nodes import Nodes, Space


def with_other_ranks(space: Space, nodes: np.ndarray, *data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Append to a list of entries those that other ranks have at this rank's nodes, halo included. Collective.

    Entry i lies at ``nodes[i]``, and has row i of each array in ``data``. The result is the longer ``nodes, *data``.
    """
    comm = space.comm
    if comm.size == 1:
        return nodes, *data
    layout = Nodes(space)
    numbers = layout.number(np.ones(layout.size, dtype=bool))[1]
    is_shared = layout.add(np.arange(layout.size), np.ones(layout.size)) > 1
    sent = is_shared[nodes]
    everyone = comm.allgather([numbers[nodes[sent]], *(array[sent] for array in data)])
    del everyone[comm.rank]
    theirs, *their_data = map(np.concatenate, zip(*everyone, strict=True))

    shared = np.flatnonzero(is_shared)
    shared = shared[numbers[shared].argsort()]
    here = np.isin(theirs, numbers[shared])
    received = [shared[np.searchsorted(numbers[shared], theirs[here])], *(array[here] for array in their_data)]
    return tuple(map(np.concatenate, zip([nodes, *data], received, strict=True)))
