"""Exchanges from files and in the command, and their results saved, drawn and on the tape."""

import csv
import json
import shlex
from pathlib import Path

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from pytest import approx

import firedrake_regularize as fr
from benchmarks.boundary_elements import Reference, Site
from firedrake_regularize.cli import main

TREE = "1 0 0.2 0.5 0.5 0.03 -1\n2 0 0.5 0.5 0.5 0.01 1\n3 0 0.8 0.7 0.5 0.01 2\n4 0 0.8 0.3 0.6 0.02 2\n"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(fd.COMM_WORLD.bcast(tmp_path))


def written(name, text):
    Path(name).write_text(text)
    return name


def given(exchange):
    law = exchange.law
    return {
        key: values.read().tolist() for key, values in (law.by_piece | {"flow": law.flow}).items() if values is not None
    }


def test_a_table_of_held_and_pumped_wells():
    path = written("wells.csv", "name,x,y,rw [m],Head (m),pumping\nA,1,2,0.1,-3,\nA,3,4,,,40\n,5,6,0.3,-1,\n")
    wells = fr.read_exchanges(path, "points", "weight=-pumping", radius=0.2, conductance=7)
    assert list(wells) == ["A", "A (2)", "wells 3"]
    assert [well.site.radii.tolist() for well in wells.values()] == [[0.1], [0.2], [0.3]]
    assert [given(wells["A"]), given(wells["A (2)"])] == [
        {"level": [-3], "conductance": [7]},
        {"conductance": [7], "flow": -40},
    ]
    with pytest.raises(ValueError, match="'pumping' looks like the weight"):
        fr.read_exchanges(path, "points", radius=0.2)


def test_reaches_of_one_name_make_one_river():
    rows = [
        'Ems,2,0.5,1,"LINESTRING (0 0, 1 0, 1 1)"',
        'Aa,4,,,"LINESTRING (5 5, 6 6)"',
        'Ems,3,0.25,2,"LINESTRING (1 1, 2 1)"',
    ]
    rivers = fr.read_exchanges(written("rivers.csv", "\n".join(["name,stage,conductance,rbot,wkt", *rows])), "lines")
    assert given(rivers["Ems"]) == {"level": [2, 2, 3], "conductance": [0.5, 0.5, 0.25], "floor": [1, 1, 2]}
    assert given(rivers["Aa"]) == {"level": [4]}
    by_vertex = fr.read_exchanges(written("canal.csv", "x,y,level\n0,0,4\n1,0,3\n2,0,1\n"), "lines")
    assert given(by_vertex["canal"]) == {"level": [3.5, 2]}


def test_radii_are_read_on_request_and_for_a_site():
    wells = written("wells.csv", "x,y,radius,rate\n1,2,0.1,-3\n")
    assert type(fr.read_points(wells)) is fr.PointSource
    assert fr.read_points(wells, "radius=radius").radii.tolist() == [0.1]
    tree, radii = written("tree.swc", TREE), approx([0.02, 0.01, 0.015])
    assert fr.read_lines(tree).radii is None
    assert fr.read_lines(tree, "radius=radius").radii == radii
    assert fr.Exchange(fr.read_lines(tree), level=1).site.radii == radii
    assert fr.read_exchanges(tree, "lines", level=1)["tree"].site.radii == radii
    data = {"point_data": {"Radius": [0.1, 0.2, 0.4]}, "cell_data": {"level": [[3.0, 4.0]]}}
    meshio.write_points_cells("net.vtu", np.eye(3), [("line", [[0, 1], [1, 2]])], **data)
    net = fr.read_exchanges("net.vtu", "lines")["net"]
    assert (net.site.radii, given(net)) == (approx([0.15, 0.3]), {"level": [3, 4]})
    assert fr.read_lines("net.vtu", "radius=Radius,weight=level").radii == approx([0.15, 0.3])


@pytest.mark.parametrize(
    "text, kind, columns, message",
    [
        ("x,y,level,rate\n1,2,3,4\n", "points", None, "both a level and a flow"),
        ("x,y,level,rate\n1,2,3,\n2,2,,\n", "points", None, "'sites 2'.*neither a level nor a flow"),
        ("x,y,level,stage\n1,2,3,4\n", "points", None, "any of 'level', 'stage' could be level"),
        ("x [m],y [m],level [ft]\n1,2,3\n", "points", None, "Units are not converted"),
        ("x,y,level\n1,2,high\n", "points", None, "line 2"),
        ("x,y,level\n1,2,3\n2,2,\n", "lines", None, "all the rows of a site, or on none"),
        ("x,y,z0,z1,rate\n1,2,3,4,5\n", "lines", None, "total=rate"),
        ("x,y,q\n1,2,3\n2,2,4\n", "lines", "total=q", "flow differs"),
        ("x,y,level\n1,2,3\n", "wells", None, "kind of the sites"),
    ],
)
def test_a_doubtful_table_is_refused(text, kind, columns, message):
    with pytest.raises(ValueError, match=message):
        fr.read_exchanges(written("sites.csv", text), kind, columns)


def test_an_unknown_column_that_may_be_the_conductance_is_pointed_out():
    with pytest.warns(fr.RegularizationWarning, match="'cond' is not used.*conductance=cond"):
        fr.read_exchanges(written("river.csv", "x,y,stage,cond\n0,0,2,1\n1,0,2,1\n"), "lines")


def test_the_other_readers_do_not_drop_a_level_that_was_asked_for():
    with pytest.raises(ValueError, match="read_exchanges"):
        fr.read_points(written("wells.csv", "x,y,h\n1,2,3\n"), "level=h")


def table(name):
    with open(f"results/{name}.csv", newline="") as stream:
        return list(csv.DictReader(stream))


def test_heads_flows_and_levels_from_one_command(capfd):
    written("site.csv", 'wkt\n"POLYGON ((0 0, 2000 0, 2000 1200, 0 1200, 0 0))"\n')
    written("rivers.csv", 'name,stage,conductance,wkt\nEms,2,0.5,"LINESTRING (300 300, 900 500, 1700 400)"\n')
    written("wells.csv", "name,x,y,radius,level,rate\nA,800,700,0.1,-3,\nB,1400,800,0.2,,-600\nC,5000,0,0.1,-1,\n")
    flags = "--mesh site.csv --mesh-size 300 --lines rivers.csv --exchange --points wells.csv --exchange"
    flags += " --diffusion 250 --observe 1000,900"
    assert main(shlex.split(flags)) == 1 and "wells.csv, 'C'" in capfd.readouterr().err
    assert main(shlex.split(f"{flags} --clip")) == 0 and "left out: 'C'" in capfd.readouterr().err
    river = Site([(300, 300), (900, 500), (1700, 400)], level=2, conductance=0.5)
    exact = Reference((2000, 1200), 250, [river, Site((800, 700), 0.1, -3), Site((1400, 800), 0.2, flow=-600)])
    rows = table("exchanges")
    assert [row["name"] for row in rows] == ["Ems", "A", "B"]
    assert [float(row["flow"]) for row in rows] == approx(exact.flows, rel=1e-3)
    assert [float(row["level"]) for row in rows] == approx(exact.levels, rel=1e-3)
    assert [(float(row["flow_error"]) > 0, float(row["level_error"]) > 0) for row in rows] == [(1, 0), (1, 0), (0, 1)]
    assert float(table("observations")[0]["value"]) == approx(exact.at([1000, 900])[0], rel=1e-3)
    along = [float(row["size"]) * float(row["strength"]) for row in table("panels") if row["name"] == "Ems"]
    assert sum(along) == approx(json.loads(Path("results/summary.json").read_text())["exchanges"][0]["flow"])


def test_exchanges_that_are_typed_as_flags():
    flags = "--domain interval --point 0.25 --level 1 --conductance 2 --point 0.75 --weight -1 --exchange"
    assert main(shlex.split(flags)) == 0
    flow = (1 + 1 / 16) / (1 / 2 + 3 / 16)
    assert [float(row["level"]) for row in table("exchanges")] == approx([1, flow / 16 - 3 / 16])


def test_a_radius_in_the_command_keeps_the_head_in_a_well_finite(capfd):
    flags = "--domain cube --line 0.5,0.5,0.3 0.5,0.5,0.7 --observe 0.5,0.5,0.5 --max-steps 1"
    assert main(shlex.split(flags)) == 1 and "give --radius R after the line" in capfd.readouterr().err
    main(shlex.split(f"{flags} --tol 1".replace("--observe", "--radius 0.2 --observe")))
    # The free field on the axis, less that of the images in the six faces, whose sum is Madelung's constant.
    exact = (2 * np.arcsinh(1) - 0.4 * 1.7476) / (4 * np.pi)
    assert float(table("observations")[0]["value"]) == approx(exact, rel=0.1)


def test_a_rate_that_is_spread_over_unlike_layers_gets_a_warning():
    path, mesh = written("screens.csv", "x,y,z0,z1,rate\n280,260,10,50,-500\n"), fd.BoxMesh(3, 3, 2, 600, 500, 60)
    problem = fr.EllipticProblem(diffusion=lambda x: fd.conditional(x[2] < 30, 20.0, 2.0), dirichlet={(1, 2, 3, 4): 0})
    goal = fr.PointSource((100, 100, 20))
    with pytest.warns(fr.RegularizationWarning, match="factor of 10.*read_exchanges"):
        fr.regularize_then_solve(problem, fr.read_lines(path, "total=rate"), mesh, goal=goal)
    (screen,) = fr.read_exchanges(path, "lines", "total=rate", radius=0.1).values()
    assert fr.regularize_then_solve(problem, screen, mesh, goal=goal).exchanges["screens"].flow == approx(-500)


def well_field(stage=1.0):
    river = fr.Exchange(
        fr.LineSource([(0.1, 0.2), (0.5, 0.3), (0.9, 0.2)]), stage, conductance=2, floor=-0.1, name="river"
    )
    pipe = fr.Exchange(fr.LineSource([(0.1, 0.8), (0.9, 0.8)]), {(0.1, 0.8): 1}, conductance=1, axial=1)
    return river + pipe + fr.Exchange(fr.RingSource((0.5, 0.4), 0.01), flow=-3)


@pytest.mark.mpi
def test_profiles_are_saved_whole_and_drawn():
    solution = fr.regularize_then_solve(fr.EllipticProblem(), well_field(), fd.UnitSquareMesh(8, 8))
    solution.save("result.h5")
    loaded, river = fr.load("result.h5"), solution.exchanges["river"]
    np.testing.assert_equal(*({name: vars(one) for name, one in run.exchanges.items()} for run in (loaded, solution)))
    assert 0 < river.is_cut_off.sum() < len(river.sizes) and loaded.exchanges["exchange 2"].terminals
    along, in_place = fr.plot_exchange(loaded, name="river"), fr.plot_exchange(solution, quantity="level")
    fr.plot_overview(solution)
    if fd.COMM_WORLD.rank == 0:
        assert along.patches[0].get_data().values == approx(river.strengths)
        assert in_place.collections[1].get_array()[: len(river.sizes)].tolist() == river.levels.tolist()
    plt.close("all")


@pytest.mark.parametrize("route", ["field", "flow", "solver"])
def test_a_gradient_through_an_exchange_is_refused(route):
    mesh = fd.UnitSquareMesh(4, 4)
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            stage = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
            if route == "solver":
                u = fr.ExchangeSolver(fr.EllipticProblem(), well_field(stage), mesh).solve()
            else:
                u = (solution := fr.regularize_then_solve(fr.EllipticProblem(), well_field(stage), mesh)).function
            J = solution.exchanges["river"].flow if route == "flow" else fd.assemble(u * fd.dx)
            functional = adjoint.ReducedFunctional(J + fd.assemble(stage * fd.dx), adjoint.Control(stage))
        finally:
            adjoint.pause_annotation()
        with pytest.raises(NotImplementedError, match="strength of an Exchange"):
            functional.derivative()
