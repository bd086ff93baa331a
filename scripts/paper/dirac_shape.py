"""The Dirac mass at x = 1/2, projected onto continuous piecewise linears with p = 2."""

import firedrake as fd
from experiment import BOUNDARY, Report, decay, main

import firedrake_regularize as fr


def run(size: int = 16) -> Report:
    """Project on meshes of ``size`` cells, twice as many and four times as many."""
    report, counts = Report.with_panels(3), [size, 2 * size, 4 * size]
    for count, axes in zip(counts, report.figure.axes, strict=True):
        result = fr.regularize(fr.PointSource(0.5), fd.UnitIntervalMesh(count), 2, "P1", BOUNDARY)
        values = result.function.dat.data_ro
        report.rows.append({"cells": count, "estimate": result.estimate, "peak": values.max(), "trough": values.min()})
        fr.plot_function(result, axes).set(title=f"{count} cells", ylabel=r"$\delta_n$")
    estimates, peaks = ([row[name] for row in report.rows] for name in ("estimate", "peak"))
    report.findings = {
        "rate of the estimate": (decay(counts, estimates), 0.5),
        "growth of the peak": (-decay(counts, peaks), 1),
        "deepest trough / peak": (values.min() / values.max(), None),
    }
    return report


if __name__ == "__main__":
    main(run)
