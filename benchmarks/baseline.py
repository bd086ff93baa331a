"""What the package is compared with: the paper's method typed directly in Firedrake, and a Poisson solve."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import firedrake_regularize as fr

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def mixed_newton(source: fr.Source, mesh: fd.MeshGeometry, q: int) -> fd.Function:
    """Project with a mixed space, Newton with continuation in p in steps of 0.1, and MUMPS.

    The load is this package's, which is faster than making a VertexOnlyMesh.
    """
    cell, dim = mesh.ufl_cell(), mesh.geometric_dimension
    V = fd.FunctionSpace(mesh, fd.FiniteElement("CG", cell, 1) + fd.FiniteElement("Bubble", cell, dim + 1))
    W = V * fd.FunctionSpace(mesh, "DG", 0)
    w, load, exponent = fd.Function(W), fd.Cofunction(W.dual()), fd.Constant(2.0)
    load.sub(0).assign(source.load(V))
    (r, f_n), (v, g) = fd.split(w), fd.TestFunctions(W)
    # Without the small term, Newton's matrix is singular where the gradient vanishes.
    flux = grad(r) if q == 2 else fd.as_vector([(z * z + 1e-14) ** (exponent / 2 - 1) * z for z in grad(r)])
    F = inner(flux, grad(v)) * dx(degree=q * dim) + (f_n * v + g * r) * dx - load
    options = {**MUMPS, "snes_linesearch_type": "bt", "snes_max_it": 200, "snes_atol": 1e-8, "snes_rtol": 1e-8}
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, w), solver_parameters=options)
    target = q / (q - 1)
    for p in [*np.arange(2, target, -0.1), target]:
        exponent.assign(p / (p - 1))
        # The steps on the way need only give the next one a start.
        solver.snes.setTolerances(rtol=1e-8 if p == target else 1e-3)
        solver.solve()
    return w.subfunctions[1]


def poisson(mesh: fd.MeshGeometry) -> None:
    """Solve Poisson's equation with P1 elements and GAMG."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
    bc = fd.DirichletBC(V, 0, "on_boundary")
    fd.solve(inner(grad(u), grad(v)) * dx == v * dx, fd.Function(V), bcs=bc, solver_parameters=options)
