"""The PDE of stage two."""
