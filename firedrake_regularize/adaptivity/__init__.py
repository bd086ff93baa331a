"""The solve-estimate-mark-refine loop, and its ways to mark."""
