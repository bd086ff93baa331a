"""The ODE with a = 0 on uniform meshes: the H^1 error follows the estimate.

Quadratic elements solve the regularized ODE exactly, so the error is that of the source alone.
"""

import firedrake as fd
import numpy as np
import ode
from experiment import BOUNDARY, ESTIMATE, Report, decay, main

import firedrake_regularize as fr


def solve(cells: int, x0: float = ode.X0) -> tuple[fd.Function, dict[str, float]]:
    """Give the regularized solution on a uniform mesh, with its estimate and its true error."""
    result = fr.regularize(fr.PointSource(x0), fd.UnitIntervalMesh(cells), 2, "P0", BOUNDARY)
    stated = ode.problem(0)(result.mesh, result.function)
    fd.LinearVariationalSolver(stated).solve()
    error = ode.h1_error(stated.u, 0, x0)
    return stated.u, {"x0": x0, "cells": cells, "estimate": result.estimate, "h1_error": error}


def run(size: int = 12) -> Report:
    """Take ``size`` meshes, from 4 cells up; the figure needs at least 4."""
    report, counts = Report.with_panels(2, 2), [4 * 2**level for level in range(size)]
    *panels, convergence = report.figure.axes
    for count in counts:
        u, row = solve(count)
        report.rows.append(row)
        if count in (4, 8, 32):
            ode.compare(u, 0, panels.pop(0), f"{count} cells")
    errors, estimates = (np.array([row[name] for row in report.rows]) for name in ("h1_error", "estimate"))
    convergence.loglog(counts, errors, "o-", label="$H^1$ error")
    convergence.loglog(counts, estimates, "s-", label=ESTIMATE)
    convergence.loglog(counts, 0.5 / np.sqrt(counts), "k:", label="rate 1/2")
    convergence.set(xlabel="cells", title="convergence")
    convergence.legend()
    # Here the quadratic test functions cannot tell the mass from a piecewise constant.
    _, blind = solve(4, x0=1 / 6)
    report.rows.append(blind)
    report.findings = {
        "rate of the H^1 error": (decay(counts, errors), 0.5),
        "rate of the estimate": (decay(counts, estimates), 0.5),
        "error / estimate, least": ((errors / estimates).min(), None),
        "error / estimate, median": (np.median(errors / estimates), None),
        "error / estimate, greatest": ((errors / estimates).max(), None),
        "x0 = 1/6 on 4 cells: estimate": (blind["estimate"], 0),
        "x0 = 1/6 on 4 cells: H^1 error": (blind["h1_error"], None),
    }
    return report


if __name__ == "__main__":
    main(run)
