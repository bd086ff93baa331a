"""Firedrake meshes and spaces as arrays: cells, bases, labels and curved geometry."""
