"""The paper's experiments at small sizes, against theory and independent values."""

import csv
import importlib
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from domains import ode_error, unit_mesh
from pytest import approx

import firedrake_regularize as fr

SCRIPTS = Path(__file__).parents[2] / "scripts" / "paper"


@pytest.fixture
def script(monkeypatch):
    """Import a script as Python does when it runs one, with its folder first on the path."""
    monkeypatch.syspath_prepend(SCRIPTS)
    yield importlib.import_module
    plt.close("all")


def measured(report):
    return {name: value for name, (value, _) in report.findings.items()}


def test_only_the_l2_projection_of_the_hat_function_diverges(script):
    report = script("hat_function").run(6)
    # From a separate NumPy solution of the saddle system, with exact quadrature.
    expected = {
        1: (3.45901960017299, 2.208874674879868, 2.232063336971111),
        2: (8.736475394619715, 2.441149965622609, 2.3468241236665683),
        4: (36.003600360036, 2.467284690996574, 2.289980010478041),
        6: (122.49122889796408, 2.46752999962808, 2.2858722734928567),
    }
    for power, coefficients in expected.items():
        assert list(report.rows[power - 1].values()) == approx([10.0**-power, *coefficients], rel=1e-7)
    assert list(measured(report).values()) == approx([0.25, 0, 0], abs=0.02)


def test_the_projected_dirac_keeps_its_shape(script):
    found = measured(script("dirac_shape").run())
    assert found["rate of the estimate"] == approx(0.5, abs=1e-3)
    assert found["growth of the peak"] == approx(1, abs=1e-3)
    assert -0.5 < found["deepest trough / peak"] < 0


@pytest.mark.parametrize("dim, algorithm_1", [(1, False), (2, True)])
def test_rates_of_a_dirac_mass(script, dim, algorithm_1):
    report = script(f"dirac_rates_{dim}d").run(5, algorithm_1)
    for p in {row["p"] for row in report.rows}:
        rate = 1 / p if dim == 1 else 2 / p - 1
        assert report.findings[f"p = {p}: uniform rate"] == approx((rate, rate), abs=0.02)
        assert report.findings[f"p = {p}: adaptive rate in the smallest h"] == approx((rate, rate), abs=0.01)
        steps = [row for row in report.rows if (row["refinement"], row["p"]) == ("adaptive", p)]
        added = np.diff([step["dofs"] for step in steps])
        assert added[-1] <= added[3], "a step's cost must not grow, or the convergence is not exponential"
        assert all((step["oscillation"] is None) == algorithm_1 for step in steps)


def test_the_odes_error_follows_the_estimate_unless_that_is_blind(script):
    found = measured(script("ode_uniform").run())
    assert [found["rate of the H^1 error"], found["rate of the estimate"]] == approx([0.5, 0.5], abs=0.05)
    assert 1 <= found["error / estimate, least"] and found["error / estimate, greatest"] < 2.5
    assert found["x0 = 1/6 on 4 cells: estimate"] < 1e-12 and found["x0 = 1/6 on 4 cells: H^1 error"] > 0.1


def test_the_error_by_energy_agrees_with_quadrature(script):
    ode = script("ode")
    u = fr.regularize_then_solve(ode.problem(2), fr.PointSource(ode.X0), unit_mesh(1, 8)).function
    assert ode.h1_error(u, 2) == approx(ode_error(u, ode.X0, 2), rel=1e-4)


@pytest.mark.parametrize("algorithm_1", [False, True])
def test_the_odes_error_follows_the_tolerance(script, algorithm_1):
    report = script("ode_two_stage").run(4, algorithm_1)
    assert measured(report)["rate of the H^1 error in the tolerance"] == approx(1, abs=0.1)
    assert all(row["converged"] and row["h1_error"] <= 2.5 * row["tol"] for row in report.rows)


def test_the_disks_solution_approaches_greens_function(script):
    report = script("greens_function").run(9)
    rise = measured(report)["rise of the peak with each halving of h"]
    assert rise == approx(np.log(2) / (2 * np.pi), rel=0.1)
    assert report.rows[-1]["outer_error"] < 1e-3 < report.rows[0]["outer_error"]


def test_adaptivity_doubles_the_rate_of_a_line_source(script):
    found = measured(script("line_source").run(4))
    for p in (2, 1.5, 1.2):
        assert found[f"p = {p}: uniform rate"] == approx(1 / p, rel=0.1)
        assert found[f"p = {p}: adaptive rate"] == approx(2 * found[f"p = {p}: uniform rate"], rel=0.2)


def test_rates_in_3d(script):
    found = measured(script("sources_in_3d").run(16))
    for name in ("point: uniform rate", "point: adaptive rate in the smallest h", "surface: uniform rate"):
        assert found[name] == approx(0.5, abs=0.05)
    assert found["surface: adaptive rate"] > 0.75
    # The helix's estimate misses its rates of 0.5 and 1.5 at these sizes, as docs/paper.md reports.
    assert found["helix: uniform rate, with the oscillation"] == approx(0.5, abs=0.05)
    assert found["helix: adaptive rate"] > 2 * found["helix: uniform rate"] > 0.5
    assert found["helix at p = 2: uniform rate"] == approx(0, abs=0.05)


def test_the_command_line_writes_a_figure_and_a_table(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["run_all.py", "--out", str(tmp_path / "new"), "--algorithm-1"])
    script("experiment").main(script("dirac_rates_1d").run)
    assert plt.imread(tmp_path / "new" / "dirac_rates_1d.png").std() > 0
    with (tmp_path / "new" / "dirac_rates_1d.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["refinement"] for row in rows} == {"uniform", "adaptive"}
    assert not any(row["oscillation"] for row in rows)
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "p = 1.5: uniform rate" in line)
    assert [float(word) for word in line.split()[-2:]] == approx([2 / 3, 2 / 3], abs=0.01)


def test_run_all_leaves_out_no_experiment(script):
    modules = [script(file.stem) for file in SCRIPTS.glob("*.py")]
    assert set(script("run_all").EXPERIMENTS) == {module.run for module in modules if hasattr(module, "run")}
