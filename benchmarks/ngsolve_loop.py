"""NGSolve's adaptive loop for a point at the centre of the unit disk or ball, as its tutorial teaches it.

It has P2 elements, the exact load, and indicators from a flux that is recovered in H(div). It needs no Firedrake.
Reads ``{"dim": ..., "p": ..., "size": ..., "target": ..., "settings": [[curved, fraction, once, solver, tol], ...]}``
as JSON, and prints for each setting the unknowns, the seconds and the true error at the first step that meets the
target.
"""

import json
import sys
import time
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ

MAX_DOFS = 400_000


def run(
    dim: int, p: float, size: float, target: float, curved: bool, fraction: float, once: bool, solver: str, tol: float
) -> list[Any]:
    """Solve, estimate, mark and refine. Meshing the geometry and measuring the true error are not timed.

    With ``once`` a marked cell is cut in two, and otherwise its size is halved. ``tol`` is that of conjugate gradients.
    """
    shape = occ.Circle((0, 0), 1).Face() if dim == 2 else occ.Sphere((0, 0, 0), 1)
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=size))
    x = ng.CF((ng.x, ng.y, ng.z)[:dim])
    exact = -x / (2 * (dim - 1) * np.pi * ng.Norm(x) ** dim)
    seconds, started = 0.0, time.process_time()
    space, fluxes = ng.H1(mesh, order=2, dirichlet=".*", autoupdate=True), ng.HDiv(mesh, order=1, autoupdate=True)
    trial, test = space.TnT()
    u, recovered = ng.GridFunction(space, autoupdate=True), ng.GridFunction(fluxes, autoupdate=True)
    a = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True)
    preconditioner = None if solver == "sparsecholesky" else ng.Preconditioner(a, solver)
    while True:
        if curved:
            mesh.Curve(2)
        a.Assemble()
        load, where = u.vec.CreateVector(), mesh(*[0.0] * dim)
        cell, load[:] = ng.ElementId(ng.VOL, where.nr), 0
        load.FV().NumPy()[list(space.GetDofNrs(cell))] = space.GetFE(cell).CalcShape(*where.pnt).NumPy()
        if preconditioner:
            u.vec.data = ng.solvers.CGSolver(a.mat, preconditioner.mat, tol=tol, maxiter=1000) * load
        else:
            u.vec.data = a.mat.Inverse(space.FreeDofs(), inverse=solver) * load
        seconds += time.process_time() - started
        error = ng.Integrate(sum(ng.Norm(e) ** p for e in ng.grad(u) - exact), mesh, order=14 if dim == 2 else 8)
        if error ** (1 / p) <= target or space.ndof > MAX_DOFS:
            return [space.ndof, seconds, error ** (1 / p)]
        started = time.process_time()
        recovered.Set(ng.grad(u))
        powers = ng.Integrate(ng.Norm(ng.grad(u) - recovered) ** p, mesh, element_wise=True, order=2).NumPy()
        if dim == 3:
            mesh.ngmesh.Elements2D().NumPy()["refine"] = False
        (mesh.ngmesh.Elements2D() if dim == 2 else mesh.ngmesh.Elements3D()).NumPy()["refine"] = (
            powers > fraction * powers.max()
        )
        mesh.Refine(mark_surface_elements=False, onlyonce=once)


if __name__ == "__main__":
    job = json.load(sys.stdin)
    print(json.dumps([run(job["dim"], job["p"], job["size"], job["target"], *one) for one in job["settings"]]))
