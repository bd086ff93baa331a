"""Solver options take effect, or the user is told that they did not."""

import firedrake as fd
import pytest
from domains import on_ranks, unit_mesh
from models import linear
from pytest import approx

import firedrake_regularize as fr
from firedrake_regularize.projection.linear import warn_of_unused_options

WELL = fr.PointSource((0.52, 0.43))


@pytest.mark.parametrize(
    "key, value",
    [
        on_ranks("ksp_tpye", "gmres"),
        ("snes_rtoll", 1e-3),
        ("snes_type", "newtontr"),
        ("mat_type", "baij"),
        ("pc_gamg_threshold", 0.1),
        ("fieldsplit_2_pc_type", "lu"),
    ],
)
def test_an_option_without_effect_is_named_once(key, value):
    with pytest.warns(fr.RegularizationWarning, match=f"solver_parameters had no effect: {key}[.]") as caught:
        fr.regularize(WELL, unit_mesh(2, 4), solver_parameters={key: value, "ksp_max_it": 500})
    assert len([warning for warning in caught if warning.category is fr.RegularizationWarning]) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "cholesky", "mat_mumps_icntl_14": 50, "snes_rtol": 1e-9, "snes_max_it": 30},
        on_ranks({"pc_type": "bjacobi", "sub": {"pc_type": "icc"}, "ksp_rtol": 1e-9}),
        {"ksp_type": "gmres"},
    ],
)
def test_options_that_are_read_late_pass_without_a_warning(options):
    mesh = unit_mesh(2, 4)
    assert fr.regularize(WELL, mesh, solver_parameters=options).estimate == approx(fr.regularize(WELL, mesh).estimate)


def test_the_options_of_a_pde_that_nothing_read_are_named():
    mesh = unit_mesh(2, 4)
    sound = {"mat_type": "aij", "ksp_type": "cg", "pc_type": "bjacobi", "sub": {"pc_type": "icc"}}
    options = {**sound, "ksp": {"rtoll": 1e-3}}
    solver = fd.LinearVariationalSolver(linear(mesh, fr.regularize(WELL, mesh).function), solver_parameters=options)
    solver.solve()
    warn_of_unused_options(solver, sound)
    with pytest.warns(fr.RegularizationWarning, match="pde_solver_parameters had no effect: ksp_rtoll[.]"):
        warn_of_unused_options(solver, options)
