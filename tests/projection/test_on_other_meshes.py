"""Regularizing on quadrilaterals, hexahedra, and extruded, periodic, curved and embedded meshes."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad
from pytest import approx

import firedrake_regularize as fr
from benchmarks.meshes import KINDS, SOLID, SPHERES, inf_sup, mesh_of


def source_on(kind, mesh):
    if kind in SPHERES:
        return fr.PointSource((0.48, 0.6, 0.64), 2)
    return fr.PointSource((0.53, 0.46, 0.41)[: mesh.geometric_dimension], 2)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", KINDS | SPHERES)
def test_the_local_regularizations(kind):
    mesh = mesh_of(kind)
    V, source = fd.FunctionSpace(mesh, "CG", 2), source_on(kind, mesh)
    suited, positive = (fr.regularize(source, V, positive=flag) for flag in (False, True))
    found = fd.assemble(suited.function * fd.TestFunction(V) * dx(degree=12 if kind in SPHERES else 9))
    assert found.dat.data_ro == approx(source.load(V).dat.data_ro, abs=1e-7 if kind == "cubed sphere" else 1e-11)
    assert (suited.total, positive.total) == approx((2, 2), rel=1e-7 if kind == "cubed sphere" else 1e-12)
    assert positive.function.dat.data_ro.min(initial=0) >= 0 and 0 < suited.estimate < positive.estimate
    if kind in ("quadrilaterals", "hexahedra", "prisms"):
        assert fd.assemble(positive.function * fd.SpatialCoordinate(mesh)[0] * dx(degree=9)) == approx(1.06, rel=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "kind, pair, boundary",
    [
        ("quadrilaterals", "P0", None),
        ("quadrilaterals", "P1", 1),
        ("extruded intervals", "P0", "top"),
        ("curved triangles", "P0", "on_boundary"),
        ("periodic triangles", "P1", None),
        ("hexahedra", "P0", None),
        ("prisms", "P1", None),
        ("icosahedral sphere", "P0", None),
    ],
)
def test_the_projection_solves_the_papers_equations(kind, pair, boundary):
    mesh = mesh_of(kind, 2 if kind in SOLID else 4)
    source, q = source_on(kind, mesh), 2 if kind in SOLID else 4
    found = fr.regularize(source, mesh, q / (q - 1), pair, boundary)
    r, f_n = found.residual, found.function
    v, g, measure = fd.TestFunction(r.function_space()), fd.TestFunction(f_n.function_space()), dx(degree=14)
    left = fd.assemble((sum(z ** (q - 1) * w for z, w in zip(grad(r), grad(v), strict=True)) + f_n * v) * measure)
    defects = [
        left.dat.data_ro - source.load(r.function_space()).dat.data_ro,
        fd.assemble(g * r * measure).dat.data_ro.copy(),
    ]
    for defect, space in zip(defects, (v.function_space(), g.function_space()), strict=True):
        if boundary and space.ufl_element() in fd.H1:
            nodes = fd.DirichletBC(space, 0, boundary).nodes
            defect[nodes[nodes < len(defect)]] = 0
    # On a cell that is not affine the gradient is rational, and the rule that defines the norm is not exact.
    assert np.abs(defects[0]).max(initial=0) < (1e-6 if "periodic" in kind or "sphere" in kind else 2e-3)
    assert np.abs(defects[1]).max(initial=0) < 1e-8 and (boundary or found.total == approx(2, rel=1e-12))


@pytest.mark.parametrize("kind", ["quadrilaterals", "curved triangles", "cubed sphere", "hexahedra", "prisms"])
@pytest.mark.parametrize("pair", ["P0", "P1"])
def test_the_inf_sup_constant_does_not_fall_under_refinement(kind, pair):
    coarse, fine = (inf_sup(mesh_of(kind, n), pair) for n in ((3, 5) if kind in SOLID else (4, 8)))
    assert fine > 0.97 * coarse and fine > 0.85


@pytest.mark.parametrize("kind", ["quadrilaterals", "prisms", "icosahedral sphere"])
def test_what_needs_simplices_says_so_at_once(kind):
    mesh = mesh_of(kind)
    source, steps = source_on(kind, mesh), []
    result = fr.regularize(source, mesh, positive=True)
    for attempt in (
        lambda: fr.regularize(source, mesh, rtol=0.5, progress=steps.append),
        lambda: fr.regularize_then_solve(fr.EllipticProblem(), source, mesh, 0.1),
        lambda: fr.plot_overview(result),
        lambda: result.onto(mesh),
    ):
        with pytest.raises(ValueError, match="can be refined to a tolerance.*plotted"):
            attempt()
    assert not steps


def test_a_source_on_the_dirichlet_boundary_gets_its_warning():
    mesh = mesh_of("extruded intervals")
    with pytest.warns(fr.RegularizationWarning, match="strength of 1 out of 2 lies on the Dirichlet"):
        fr.regularize(fr.PointSource([(0.3, 1), (0.3, 0)]), mesh, positive=True, dirichlet="top")


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["quadrilaterals", "periodic layers", "curved triangles", "prisms", "cubed sphere"])
def test_a_result_is_saved_and_loaded(kind, tmp_path):
    mesh, path = mesh_of(kind), fd.COMM_WORLD.bcast(tmp_path) / "result.h5"
    saved = fr.regularize(source_on(kind, mesh), fd.FunctionSpace(mesh, "CG", 1))
    saved.save(path)
    loaded = fr.load(path)
    squares = [mesh.comm.allreduce(np.sum(item.function.dat.data_ro**2)) for item in (loaded, saved)]
    assert repr(loaded) == repr(saved) and loaded.total == approx(saved.total) and squares[0] == approx(squares[1])
    assert fr.regularize(source_on(kind, mesh), loaded.function.function_space(), positive=True).total == approx(2)
