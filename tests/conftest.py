"""Starts PETSc before Firedrake does, so that it does not read pytest's arguments as its own options."""

import sys

arguments, sys.argv = sys.argv, sys.argv[:1]
import firedrake  # noqa: E402, F401

sys.argv = arguments
