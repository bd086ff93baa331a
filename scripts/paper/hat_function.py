"""The L2 projection of a rough source diverges, while its H^-1 projections stay bounded.

The source is v -> int x^(-1/4) v', and the space is the span of one hat function with its peak at epsilon.
"""

import firedrake as fd
import numpy as np
from experiment import BOUNDARY, Report, decay, main

import firedrake_regularize as fr

SOURCE = fr.FluxSource(lambda x: x[0] ** -0.25, singular_at=[0])
#: The square of the hat function's L2 norm, wherever its peak is.
HAT_MASS = 1 / 3


def coefficients(epsilon: float) -> dict[str, float]:
    """Give the multiple of the hat function that each projection chooses."""
    mesh = fd.UnitIntervalMesh(2)
    nodes = mesh.coordinates.dat.data
    peak = np.argsort(nodes)[1]
    nodes[peak] = epsilon

    def projected(test_degree: int) -> float:
        result = fr.regularize(SOURCE, mesh, 2, "P1", BOUNDARY, test_degree=test_degree)
        return float(result.function.dat.data_ro[peak])

    load = SOURCE.load(fd.FunctionSpace(mesh, "CG", 1)).dat.data_ro[peak]
    # The hat function's Riesz representative is piecewise cubic, so cubic tests give the exact projection.
    return {"l2": load / HAT_MASS, "exact": projected(3), "discrete_P1_P2": projected(2)}


def run(size: int = 8) -> Report:
    """Take epsilon from 0.1 down to 10^-size."""
    report, epsilons = Report.with_panels(1), 10.0 ** -np.arange(1, size + 1)
    report.rows = [{"epsilon": epsilon, **coefficients(epsilon)} for epsilon in epsilons]
    (axes,) = report.figure.axes
    for name, label, style, theory in (
        ("l2", "L2 projection", "o-", 0.25),
        ("exact", "exact H^-1 projection", "s-", 0),
        ("discrete_P1_P2", "discrete H^-1 projection", "x--", 0),
    ):
        norms = np.sqrt(HAT_MASS) * np.array([row[name] for row in report.rows])
        axes.loglog(epsilons, norms, style, label=label.replace("H^-1", "$H^{-1}$").replace("L2", "$L^2$"))
        report.findings[f"{label}: growth in 1/epsilon"] = decay(epsilons[-3:], norms[-3:]), theory
    axes.set(xlabel=r"$\epsilon$", ylabel="$L^2$ norm of the projection")
    axes.legend()
    return report


if __name__ == "__main__":
    main(run)
