"""Choosing the exponent p for a source, and checking that it holds the source."""

from firedrake import MeshGeometry

from ..sources.base import Source


def default_p(source: Source, mesh: MeshGeometry) -> float:
    """Take q = 2k for the codimension k, so that the error falls like h^(1/2)."""
    k = source.codimension(mesh)
    # Nothing is rougher than a point, which therefore stands in for an unknown source.
    q = 2 * max(1, round(mesh.geometric_dimension if k is None else k))
    return q / (q - 1)


def convergence_rate(source: Source, mesh: MeshGeometry, q: float) -> float:
    """Give the power of h with which the error falls, or raise `ValueError` if it does not."""
    k = source.codimension(mesh)
    if k is None:
        return 0.5
    if q <= k * (1 + 1e-9):
        raise ValueError(
            f"With p = {q / (q - 1):.6g} the error of this source is infinite, so no mesh can reach a tolerance: "
            f"its codimension is {k:.4g}, and q = p / (p - 1) must be greater. Take 1 < p < {k / (k - 1):.4g}, "
            f"for example the default, p = {default_p(source, mesh):.4g}."
        )
    return 1 - k / q
