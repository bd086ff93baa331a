"""Green's function of the unit disk, by linear elements on three meshes of the run with p = 1.9."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from dirac_rates_2d import CENTRE, disk
from experiment import BOUNDARY, Report, adaptive, main

import firedrake_regularize as fr

P = 1.9


def green(radius: np.ndarray) -> np.ndarray:
    """Evaluate the exact solution."""
    return -np.log(radius) / (2 * np.pi)


def run(size: int = 15, algorithm_1: bool = False) -> Report:
    """Take ``size`` adaptive meshes, and solve on the first, the last, and the one a third of the way."""
    source, report = fr.PointSource(CENTRE), Report(plt.figure(figsize=(10, 8.4), layout="constrained"))
    steps, meshes = adaptive(source, disk(0.2), P, algorithm_1, max_steps=size)
    stages, profile = (0, size // 3, size - 1), report.figure.add_subplot(2, 2, 4)
    for panel, stage in enumerate(stages, start=1):
        f_n = fr.regularize(source, meshes[stage], P, dirichlet=BOUNDARY).function
        stated = fr.EllipticProblem(degree=1)(meshes[stage], f_n)
        fd.LinearVariationalSolver(stated).solve()
        (x, y), u = meshes[stage].coordinates.dat.data_ro.T, stated.u.dat.data_ro
        radii, title = np.hypot(x, y), f"mesh {stage + 1}: {steps[stage].cells} cells"
        away = radii > 1e-12
        report.rows.append(
            {
                "mesh": stage + 1,
                "cells": steps[stage].cells,
                "estimate": steps[stage].estimate,
                "peak": u.max(),
                "outer_error": np.abs(u[radii > 0.5] - green(radii[radii > 0.5])).max(),
            }
        )
        axes = report.figure.add_subplot(2, 2, panel, projection="3d")
        triangles = stated.u.cell_node_map().values
        axes.plot_trisurf(x, y, triangles, u, cmap="viridis", vmax=0.5, edgecolor="0.2", linewidth=0.15)
        axes.set(title=title, zlim=(0, green(2.0**-size / 20)), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axes.view_init(elev=15)
        profile.semilogx(radii[away], u[away], "o", markersize=11 - 3 * panel, label=title)
    radii = np.geomspace(radii[away].min(), 1)
    profile.plot(radii, green(radii), "k", linewidth=0.8, label="exact")
    profile.set(xlabel="distance from the centre", ylabel="u at the vertices")
    profile.legend()
    _, middle, last = report.rows
    rise = (last["peak"] - middle["peak"]) / (last["mesh"] - middle["mesh"])
    report.findings = {
        "rise of the peak with each halving of h": (rise, green(0.5)),
        "largest error at vertices beyond radius 1/2": (last["outer_error"], None),
    }
    return report


if __name__ == "__main__":
    main(run)
