"""Poisson's equation as users write it."""

import firedrake as fd
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump


def linear(mesh, f):
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    return fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, fd.Function(V), bc, restrict=True)


def rod(mesh, f):
    """Linear elements, the cheapest model with which to watch the loop."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bc = fd.DirichletBC(V, 0, "on_boundary")
    return fd.LinearVariationalProblem(inner(grad(u), grad(v)) * dx, f * v * dx, fd.Function(V), bc)


def nonlinear(mesh, f):
    """Kirchhoff's transform exp(u) - 1 of the solution is Green's function."""
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = fd.exp(u) * inner(grad(u), grad(v)) * dx(degree=4) - f * v * dx
    return fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))


def darcy(mesh, f, conductivity=1.0):
    W = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (flux, head), (tau, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (dot(flux, tau) / fd.Constant(conductivity) - head * div(tau) + div(flux) * v) * dx
    return fd.LinearVariationalProblem(a, f * v * dx, fd.Function(W))


def interior_penalty(mesh, f):
    V = fd.FunctionSpace(mesh, "DG", 2)
    u, v, n, penalty = (fd.TrialFunction(V), fd.TestFunction(V), fd.FacetNormal(mesh), 40 / fd.CellDiameter(mesh))
    a = inner(grad(u), grad(v)) * dx + (penalty * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    a += (avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
    return fd.LinearVariationalProblem(a, f * v * dx, fd.Function(V))
