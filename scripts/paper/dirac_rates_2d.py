"""The Dirac mass in the unit disk: rate 2/p - 1 under uniform refinement, and exponential under adaptive."""

import firedrake as fd
from experiment import Report, main, point_rates
from netgen.occ import Circle, Glue, OCCGeometry, Pnt, Vertex

import firedrake_regularize as fr

CENTRE = (0, 0)


def disk(size: float) -> fd.MeshGeometry:
    """Mesh the unit disk with a vertex at the centre, so that every refinement sees the mass alike."""
    shape = Glue([Circle(CENTRE, 1).Face(), Vertex(Pnt(*CENTRE, 0))])
    return fd.Mesh(OCCGeometry(shape, dim=2).GenerateMesh(maxh=size))


def run(size: int = 5, algorithm_1: bool = False) -> Report:
    """Take ``size`` uniform meshes and three times as many adaptive ones."""
    meshes = [disk(0.4)]
    while len(meshes) < size:
        everywhere = fd.Function(fd.FunctionSpace(meshes[-1], "DG", 0)).assign(1)
        meshes.append(fr.NetgenRefiner()(meshes[-1], everywhere))
    return point_rates(CENTRE, meshes, (1.9, 1.7, 1.5, 1.2), 3 * size, algorithm_1)


if __name__ == "__main__":
    main(run)
