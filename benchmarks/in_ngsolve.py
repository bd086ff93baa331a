"""The same projection in NGSolve, with static condensation and the secant iteration. It needs no Firedrake.

Reads ``{"n": ..., "points": ..., "q": ...}`` as JSON, and prints the seconds and the largest value of f_n.
"""

import json
import sys
import time
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.comp import IntegrationRuleSpace
from ngsolve.meshes import MakeStructured2DMesh


def project(mesh: Any, points: list[list[float]], q: int) -> float:
    """Project unit point sources onto P0, for q = 2 or 4."""
    space = ng.H1(mesh, order=1, orderinner=3) * ng.L2(mesh, order=0)
    (r, f), (v, g) = space.TnT()
    # A LinearForm with point terms would visit every cell.
    load, tests = ng.GridFunction(space), space.components[0]
    for x, y in points:
        where = mesh(x, y)
        cell = ng.ElementId(ng.VOL, where.nr)
        load.vec.FV().NumPy()[list(tests.GetDofNrs(cell))] += tests.GetFE(cell).CalcShape(*where.pnt).NumPy()
    inverses: dict[int, Any] = {}
    state, step = ng.GridFunction(space), ng.GridFunction(space)

    def solve(form: Any, residual: Any) -> None:
        form.Assemble()
        residual.data += form.harmonic_extension_trans * residual
        if id(form) in inverses:
            inverses[id(form)].Update()
        else:
            inverses[id(form)] = form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        step.vec.data = inverses[id(form)] * residual
        step.vec.data += form.harmonic_extension * step.vec + form.inner_solve * residual

    constraint = f * v + g * r
    linear = ng.BilinearForm((ng.grad(r) * ng.grad(v) + constraint) * ng.dx, condense=True)
    solve(linear, load.vec.CreateVector(copy=True))
    if q == 2:
        return max(step.components[1].vec)

    at_points = IntegrationRuleSpace(mesh, order=4)
    dq = ng.dx(intrules=at_points.GetIntegrationRules())
    wanted, fluxes = ([ng.GridFunction(at_points) for _ in range(2)] for _ in range(2))
    z, dz = ng.grad(state.components[0]), ng.grad(step.components[0])
    floor = ng.Parameter(0)
    slopes = [z[i] * z[i] + z[i] * wanted[i] + wanted[i] * wanted[i] + floor for i in range(2)]
    secant = sum(slopes[i] * ng.grad(r)[i] * ng.grad(v)[i] for i in range(2))
    jacobian = ng.BilinearForm((secant + constraint).Compile() * dq, condense=True)
    duality = sum(ng.grad(r)[i] * ng.grad(r)[i] * ng.grad(r)[i] * ng.grad(v)[i] for i in range(2))
    left = ng.BilinearForm(space, nonassemble=True)
    left += (duality + constraint).Compile() * dq
    for i in range(2):
        fluxes[i].Interpolate(dz[i])
    residual = load.vec.CreateVector(copy=True)
    for _ in range(50):
        for root, flux in zip(wanted, fluxes, strict=True):
            root.vec.FV().NumPy()[:] = np.cbrt(flux.vec.FV().NumPy())
        floor.Set(1e-13 * max(np.abs(root.vec.FV().NumPy()).max() for root in wanted) ** 2)
        solve(jacobian, residual)
        for i in range(2):
            fluxes[i].Interpolate((z[i] * z[i] * z[i] + slopes[i] * dz[i]).Compile())
        state.vec.data += step.vec
        left.Apply(state.vec, step.vec)
        residual.data = load.vec - step.vec
        if ng.Norm(residual) < 1e-8 * ng.Norm(load.vec):
            return max(state.components[1].vec)
    raise RuntimeError("The iteration in NGSolve did not converge.")


if __name__ == "__main__":
    job = json.load(sys.stdin)
    square = MakeStructured2DMesh(quads=False, nx=job["n"], ny=job["n"])
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        peak = project(square, job["points"], job["q"])
        seconds.append(time.perf_counter() - started)
    print(json.dumps({"seconds": min(seconds), "peak": peak}))
