"""Many sources, and their near-singular correction, with errors that give the index of what is at fault."""

import numpy as np

from firedrake_regularize.estimators.goals.near_singular import NearSingular
from firedrake_regularize.messages import Message
from firedrake_regularize.sources.many import ManySources


def many(sources):
    return ManySources(sources, lambda index, error: ValueError(f"Source {index}: {error}"))


def near_singular(sources, goals, pairs, cells, frame=None):
    return NearSingular(many(sources), many(goals), np.array(pairs), cells, frame, lambda n: Message(f"Pair {n} "))


def near_singular_factors(source, goal, cells, frame=None):
    return 1 + near_singular([source], [goal], [(0, 0)], cells, frame).excess.toarray()[0]
