"""The parts of `ManySources`: gathering many sources by kind, and choosing their generators."""
