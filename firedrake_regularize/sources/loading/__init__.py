"""The cutting and the quadrature that load a source exactly."""
