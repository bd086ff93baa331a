"""Remeshing with cells that are stretched along a source."""
