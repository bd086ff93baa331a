"""Starts PETSc in the processes that run tests, and in no other."""

import importlib
import sys


def pytest_collectstart():
    # PETSc would read pytest's arguments as its own options. Workers that are started
    # after MPI would take themselves for part of its job, so this cannot be done on import.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    importlib.import_module("firedrake")
    sys.argv = arguments


def pytest_collection_modifyitems(items):
    # The ranks need both cores, and by the end they find their kernels compiled.
    items.sort(key=lambda item: item.name == "test_on_several_ranks")
