"""Both stages on the ODE with a = 2: the H^1 error against the tolerance, and the final solution."""

import firedrake as fd
import numpy as np
import ode
from experiment import Report, decay, main
from firedrake import avg, dS, dx, jump

import firedrake_regularize as fr

A = 2


def residual_indicators(u: fd.Function, f: fd.Function) -> fd.Function:
    """The standard residual estimator, which the paper uses in stage two."""
    mesh = u.function_space().mesh()
    cells, h = fd.FunctionSpace(mesh, "DG", 0), fd.CellVolume(mesh)
    w, residual = fd.TestFunction(cells), f + u.dx(0).dx(0) - A**2 * u
    squares = fd.assemble((h * residual) ** 2 * w * dx + jump(u.dx(0)) ** 2 * avg(h * w) * dS)
    return fd.Function(cells, val=np.sqrt(squares.dat.data_ro))


def run(size: int = 4, algorithm_1: bool = False) -> Report:
    """Take two tolerances in each decade from 0.1 to 10^-size, and draw the solution for 0.001."""
    report, tolerances = Report.with_panels(2), 10 ** -np.linspace(1, size, 2 * size - 1)
    left, right = report.figure.axes
    options = {"oscillation": False, "estimator": residual_indicators} if algorithm_1 else {}
    for tol in tolerances:
        solution = fr.regularize_then_solve(
            ode.problem(A), fr.PointSource(ode.X0), fd.UnitIntervalMesh(4), tol, leaps=False, progress=False, **options
        )
        error, cells = ode.h1_error(solution.function, A), solution.history[-1].cells
        report.rows.append({"tol": tol, "cells": cells, "h1_error": error, "converged": solution.converged})
        if np.isclose(tol, max(1e-3, tolerances[-1])):
            ode.compare(solution.function, A, right, f"tol = {tol:g}: {cells} cells")
    errors = np.array([row["h1_error"] for row in report.rows])
    left.loglog(tolerances, errors, "o-", label="$H^1$ error")
    left.loglog(tolerances, tolerances, "k:", label="tolerance")
    left.set(xlabel="tolerance", title="error against tolerance")
    left.legend()
    report.findings = {
        "rate of the H^1 error in the tolerance": (-decay(tolerances, errors), 1),
        "error / tolerance, least": ((errors / tolerances).min(), None),
        "error / tolerance, greatest": ((errors / tolerances).max(), None),
    }
    return report


if __name__ == "__main__":
    main(run)
