"""The safeguards of the secant iteration, each on an input that needs it."""

import firedrake as fd
import numpy as np
import pytest
from domains import unit_mesh
from pytest import approx

import firedrake_regularize as fr
from firedrake_regularize.projection.duality import duality_map

WELL = fr.PointSource((0.52, 0.43))


def test_a_flux_that_underflows_far_from_the_source_does_no_harm():
    # The residual is local, so the estimate falls like h^(1/p) if the point keeps its place in its cell.
    short, long = (fr.regularize(fr.PointSource(0.5 + 0.3 / n), unit_mesh(1, n), 4 / 3, "P1") for n in (40, 400))
    assert long.estimate == approx(short.estimate / 10**0.75, rel=1e-5)


@pytest.mark.parametrize("norm", ["componentwise", "euclidean"])
def test_full_steps_that_would_overflow_are_shortened(norm):
    source = WELL + fr.LineSource([(0, 0.5), (1, 0.5)])
    result = fr.regularize(source, unit_mesh(2, 8), 1.02, norm=norm)
    # For v = r the equations say that f(r) = ||r||^q, which is the estimate to the power p.
    work = source.load(result.residual.function_space()).dat.data_ro @ result.residual.dat.data_ro
    assert work == approx(result.estimate**1.02, rel=1e-6) and len(result.iterations) < 20


def test_flat_cells_take_no_more_steps_than_round_ones():
    flat, round_ = (fr.regularize(WELL, fd.UnitSquareMesh(4, rows)) for rows in (120, 4))
    assert len(flat.iterations) <= len(round_.iterations) + 2


@pytest.mark.parametrize("pair", ["P0", "P1"])
def test_a_faint_well_in_a_uniform_source_is_solved_for_as_far_as_rounding_allows(pair):
    mesh = unit_mesh(2, 6)
    alone, faint = (fr.regularize(source, mesh, pair=pair) for source in (WELL, fr.VolumeSource(1) + 1e-11 * WELL))
    assert faint.estimate == approx(1e-11 * alone.estimate, rel=1e-2, abs=0)
    assert len(faint.iterations) < len(alone.iterations)


def test_cells_of_very_different_shapes_do_not_stall_the_mixed_method():
    mesh, source = unit_mesh(2, 12), fr.PointSource((1e-9, 1e-9))
    mesh.coordinates.dat.data[:] **= 10
    direct = fr.regularize(source, mesh, pair="P1", solver_parameters={"pc_type": "lu"})
    assert fr.regularize(source, mesh, pair="P1").estimate == approx(direct.estimate, rel=1e-6)


def test_rounding_does_not_hide_an_even_q():
    assert [duality_map(p, 2, "componentwise").q for p in np.array([4, 6, 8]) / [3, 5, 7]] == [4, 6, 8]
