"""Exchanges and walls against exact solutions, and against boundary elements."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import firedrake_regularize as fr
from benchmarks import exchange_cases
from benchmarks.boundary_elements import Reference, Site

AQUIFER = (2000, 1200)
HELD = [Site((800, 600), 0.1, -3), Site((900, 640), 0.15, -4), Site((1400, 300), 0.2, -2)]
SCREEN = [(280, 260, 20), (280, 260, 40)]
LAYERED = fr.EllipticProblem(diffusion=np.diag([10, 10, 1]), dirichlet={(1, 2, 3, 4): 0})


def aquifer():
    return fd.RectangleMesh(10, 6, *AQUIFER)


def block():
    return fd.BoxMesh(6, 5, 2, 600, 500, 60)


def run(problem, source, mesh, **options):
    solution = fr.regularize_then_solve(problem, source, mesh, progress=False, **options)
    assert solution.converged
    return solution


def values(solution):
    return [goal.value for goal in solution.goals]


def test_the_reference_agrees_with_the_series():
    assert Reference(AQUIFER, 250, HELD).flows == approx([-379.36, -638.12, -359.46], abs=0.01)
    screens = [[Site(SCREEN, 0.1, flow=-500, even=even)] for even in (True, False)]
    heads = [Reference((600, 500, 60), 10, sites, vertical=0.1, count=30).levels[0] for sites in screens]
    assert heads == approx([-2.4887, -2.465], abs=6e-4)


@pytest.mark.mpi
def test_held_wells_need_no_cells_of_their_size():
    wells = [fr.Exchange(fr.RingSource(site.ends, site.radius), site.level) for site in HELD]
    solution = run(fr.EllipticProblem(diffusion=250), sum(wells), aquifer(), tol=0.2)
    assert [goal.name for goal in solution.goals] == [f"flow of exchange {n}" for n in (1, 2, 3)]
    assert values(solution) == approx([-379.36, -638.12, -359.46], abs=0.2)
    assert [profile.flow for profile in solution.exchanges.values()] == approx(values(solution))
    assert solution.history[-1].dofs < 10_000
    assert solution.regularization.total == approx(sum(values(solution)))


@pytest.mark.mpi
def test_a_leaky_river_beside_a_pumped_well():
    river = fr.Exchange(fr.LineSource([(1000, 0), (1000, 1200)]), level=2, conductance=0.5)
    goals = [river.flow * 1e-3, fr.PointSource((1000, 500)), fr.PointSource((1150, 550))]
    problem, well = fr.EllipticProblem(diffusion=250, dirichlet={(1, 2): 0}), fr.PointSource((1100, 500), -1000)
    solution = run(problem, river + well, fd.RectangleMesh(7, 5, *AQUIFER), tol=1e-3, goal=goals)
    assert values(solution) == approx([1.05, -0.25860, -0.76479], abs=1e-3)
    (profile,) = solution.exchanges.values()
    assert profile.strengths == approx(0.5 * (2 - profile.values))
    assert profile.corners[profile.strengths.argmax(), :, 1].mean() == approx(500, abs=30)


def test_a_short_drain_has_an_infinite_strength_at_its_ends():
    ends = np.array([(0.41, 0.47), (0.57, 0.59)])

    def exact(x):
        mean = sum(fd.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2) for a, b in ends) / 0.2
        return 1 + fd.ln(mean + fd.sqrt(mean**2 - 1))

    drain = fr.Exchange(fr.LineSource(ends), level=1)
    solution = run(fr.EllipticProblem(dirichlet={"on_boundary": exact}), drain, fd.UnitSquareMesh(4, 4), rtol=2e-3)
    assert values(solution) == approx([-2 * np.pi], rel=2e-3)
    strengths = solution.exchanges["exchange 1"].strengths
    assert strengths[0] < 3 * strengths[len(strengths) // 2] < 0


def test_the_head_in_a_well_in_3d():
    well = fr.LineSource(SCREEN, 1 / 20, radius=0.1)
    even = run(LAYERED, -500 * well, block(), tol=5e-3, goal=well)
    level = run(LAYERED, fr.Exchange(well, flow=-500), block(), tol=5e-3)
    assert values(even) + values(level) == approx([-2.4887, -2.4654], abs=5e-3)
    assert max(even.history[-1].dofs, level.history[-1].dofs) < 20_000
    assert level.exchanges["exchange 1"].flow == approx(-500, rel=1e-10)


def test_a_screen_at_one_head_draws_from_each_layer_as_it_allows():
    problem = fr.EllipticProblem(diffusion=lambda x: fd.conditional(x[2] < 30, 20.0, 2.0), dirichlet={(1, 2, 3, 4): 0})
    screen = fr.Exchange(fr.LineSource([(280, 260, 0), (280, 260, 60)], radius=0.1), flow=-500)
    solution = run(problem, screen, block(), rtol=5e-3)
    assert values(solution) == approx(Reference((600, 500), 660, [Site((280, 260), 0.1, flow=-500)]).levels, rel=5e-3)
    profile = solution.exchanges["exchange 1"]
    assert (profile.strengths * profile.sizes)[profile.corners[:, :, 2].mean(axis=1) < 30].sum() == approx(
        -500 / 1.1, rel=0.01
    )


@pytest.mark.mpi
def test_a_vessel_loses_what_enters_the_tissue():
    ends = (0.45, 0.55, 0), (0.45, 0.55, 0.25)
    vessel = fr.Exchange(
        fr.LineSource(ends, radius=0.01), dict(zip(ends, (2, 1), strict=True)), conductance=2, axial=0.05
    )
    solution = run(fr.EllipticProblem(dirichlet={(1, 2, 3, 4): 0}), vessel, fd.BoxMesh(4, 4, 1, 1, 1, 0.25), rtol=2e-3)
    assert values(solution) == approx([0.30406], rel=2e-3)
    assert solution.history[-1].dofs < 10_000
    terminals = solution.exchanges["exchange 1"].terminals
    assert [terminals[end].level for end in ends] == [2, 1]
    assert sum(terminal.flow for terminal in terminals.values()) == approx(solution.regularization.total, rel=1e-11)


def test_a_branching_network_follows_kirchhoffs_laws():
    inlet, fork, left, right = (0.1, 0.5), (0.5, 0.5), (0.5, 0.8), (0.9, 0.5)
    site = fr.LineSource([(inlet, fork), (left, fork), (fork, right)])
    pipes = fr.Exchange(site, {left: 1, right: 0}, flow={inlet: 3}, conductance=0, axial=[1, 0.6, 2], name="pipes")
    terminals = run(fr.EllipticProblem(), pipes, fd.UnitSquareMesh(4, 4)).exchanges["pipes"].terminals
    at_fork = (3 + 2 * 1) / (2 + 5)
    assert terminals[inlet] == approx((at_fork + 3 * 0.4, 3))
    assert [terminals[left].flow, terminals[right].flow] == approx([2 * (1 - at_fork), -5 * at_fork])


def test_a_leaky_fracture_across_a_box():
    corners = np.array([(0.4, 0, 0), (0.4, 1, 0), (0.4, 1, 1), (0.4, 0, 1)])
    sheet = fr.Exchange(fr.SurfaceSource(corners[[[0, 1, 2], [0, 2, 3]]]), level=1, conductance=3)
    solution = run(fr.EllipticProblem(dirichlet={(1, 2): 0}), sheet, fd.UnitCubeMesh(3, 2, 2), rtol=0.03)
    assert values(solution) == approx([1 / (1 / 3 + 0.4 * 0.6)], rel=0.03)


@pytest.mark.parametrize("forcing, flow", [(-8, 1.0), (0, 2 / 3), (40, -8 / 3)])
def test_a_floor_limits_what_a_bed_gives(forcing, flow):
    river = fr.Exchange(fr.PointSource(0.5), level=1, conductance=0.8, floor=-0.25)
    solution = run(fr.EllipticProblem(forcing=forcing), river, fd.UnitIntervalMesh(4))
    assert values(solution) == approx([flow])
    assert solution.exchanges["exchange 1"].is_cut_off.tolist() == [forcing < 0]


@pytest.mark.parametrize("forcing, flow", [(4, 0), (16, -4)])
def test_a_drain_without_a_conductance_only_takes(forcing, flow):
    drain = fr.Exchange(fr.PointSource(0.5), level=1, floor=1)
    assert values(run(fr.EllipticProblem(forcing=forcing), drain, fd.UnitIntervalMesh(4))) == approx([flow], abs=1e-6)


@pytest.mark.mpi
def test_a_drain_that_is_wet_over_a_small_part_of_one_panel():
    problem = fr.EllipticProblem(diffusion=250, forcing=5e-4, dirichlet={(1, 2): 0})
    drain = fr.Exchange(fr.LineSource([(100, 500), (1700, 500)]), 0.99, conductance=1e-4, floor=0.99)
    # So weak a drain leaves the mound 1 - (x / 1000 - 1)^2 as it is.
    assert values(run(problem, drain, fd.RectangleMesh(4, 3, *AQUIFER), rtol=0.01)) == approx([-4e-4 / 3], rel=0.01)


@pytest.mark.parametrize("weir", [410, 700])
def test_a_stage_that_jumps_within_a_panel(weir):
    course = fr.LineSource([(1000, 0), (1000, 1200)])
    canal = fr.Exchange(course, lambda x: fd.conditional(x[1] < weir, 2, 0), conductance=0.5)
    problem, goals = fr.EllipticProblem(diffusion=250, dirichlet={(1, 2): 0}), [canal.flow, canal.level]
    solution = run(problem, canal, fd.RectangleMesh(4, 2, *AQUIFER), rtol=1e-3, goal=goals)
    assert values(solution) == approx([weir / 2, weir / 600], rel=1e-3)


@pytest.mark.parametrize("extra, gap", [(1e-13, 0), (0, 1e-7)])
def test_rounding_does_not_break_a_network(extra, gap):
    ends = [(0.1, 0.5), (0.5, 0.5)], [(0.5, 0.5), (0.5 + extra, 0.5)], [(0.5 + extra + gap, 0.5), (0.9, 0.5)]
    pipe = fr.Exchange(fr.LineSource(ends), {(0.1, 0.5): 1, (0.9, 0.5): 0}, conductance=0, axial=2, name="pipe")
    terminals = run(fr.EllipticProblem(), pipe, fd.UnitSquareMesh(4, 4)).exchanges["pipe"].terminals
    assert [terminal.flow for terminal in terminals.values()] == approx([2.5, -2.5])


@pytest.mark.mpi
def test_a_level_fixes_a_closed_aquifer():
    problem = fr.EllipticProblem(diffusion=250, forcing=1e-3, dirichlet={})
    river = fr.Exchange(fr.LineSource([(1000, 0), (1000, 1200)]), level=2, conductance=0.5)
    solution = run(problem, river, aquifer(), tol=1e-4, goal=[river.flow, fr.PointSource((0, 100))])
    assert values(solution) == approx([-2400, 2 + 4 + 2], abs=1e-4)


def test_given_flows_in_a_closed_domain_leave_the_mean_zero():
    ends = [fr.Exchange(fr.PointSource(x), flow=flow, conductance=2) for x, flow in ((0.25, 1), (0.75, -1))]
    solution = run(fr.EllipticProblem(dirichlet={}), sum(ends), fd.UnitIntervalMesh(4))
    assert values(solution) == approx([0.75, -0.75])


def test_a_clipped_river_counts_only_inside():
    problem = fr.EllipticProblem(diffusion=250, dirichlet={(1, 2): 0})
    river = fr.Exchange(
        fr.LineSource([(1000, -900), (1000, -300), (1000, 1500)]),
        level=[
            5,
            2,
        ],
        conductance=0.5,
    )
    solution = run(problem, river.clipped(), aquifer(), tol=1e-3, goal=[river.flow, river.level])
    assert values(solution) == approx([600, 2], abs=1e-3)
    assert solution.exchanges["exchange 1"].flows == approx([0, 600])


@pytest.mark.parametrize("family", list(exchange_cases.FAMILIES)[:4])
def test_a_random_case_is_within_its_tolerance(family):
    ratio, solution = exchange_cases.true_error(family, 1)
    assert solution.converged
    assert ratio < 1
