"""The resistivity survey in pyGIMLi. It needs no Firedrake.

Reads the survey and a list of settings as JSON. Prints the readings and the seconds for each setting.

It uses singularity removal, pyGIMLi's mixed condition on the far boundary, and quadratic elements on prisms. Linear
elements, hexahedra and TetGen's tetrahedra take longer for the same accuracy.
"""

import itertools
import json
import sys
import time

import numpy as np
import pygimli as pg
from pygimli import meshtools
from pygimli.physics import ert


def prisms(job: dict, division: int, angle: float, margin: float, slices: int, growth: float) -> pg.Mesh:
    """Triangulate the surface, and extrude it downwards.

    Around the electrodes, the vertices are ``division`` times as close as they are. No triangle has an angle below
    ``angle``. The mesh reaches beyond the electrodes by ``margin`` times the survey's length. The upper layer has
    ``slices`` cells from top to bottom. Below it, the first is 0.7 times as thick as that layer, and each further one
    ``growth`` times as thick as the last.
    """
    places, step, thickness = np.array(job["electrodes"])[:, :2], job["spacing"] / division, job["thickness"]
    lower, upper = places.min(axis=0), places.max(axis=0)
    reach = margin * (upper - lower).max()
    surface = meshtools.createRectangle(start=lower - reach, end=upper + reach)
    for vertex in itertools.product(*map(np.arange, lower - step, upper + 1.5 * step, [step] * 2)):
        surface.createNode(vertex)
    depths, height = list(np.linspace(0, thickness, slices + 1)), 0.7 * thickness
    while depths[-1] < thickness + reach:
        depths.append(depths[-1] + height)
        height *= growth
    # pyGIMLi calls the first level the top, and here that is the deepest. The sides take the outline's markers.
    far, insulating = pg.core.MARKER_BOUND_MIXED, pg.core.MARKER_BOUND_HOMOGEN_NEUMANN
    for side in surface.boundaries():
        side.setMarker(far)
    triangles = meshtools.createMesh(surface, quality=angle)
    return meshtools.extrudeMesh(triangles, -np.flip(depths), topMarker=far, bottomMarker=insulating).createP2()


def readings(job: dict, mesh: pg.Mesh) -> list[float]:
    """Give the voltage of each reading, for a unit current."""
    scheme = pg.DataContainerERT()
    scheme.setSensorPositions(job["electrodes"])
    scheme.resize(len(job["readings"]))
    for name, electrodes in zip("abmn", np.transpose(job["readings"]), strict=True):
        scheme[name] = electrodes
    scheme["valid"], scheme["k"] = 1, pg.core.geometricFactors(scheme, 3)
    resistivity = np.where(np.array(mesh.cellCenters())[:, 2] > -job["thickness"], *job["resistivities"])
    data = ert.simulate(mesh, scheme, resistivity, sr=True, calcOnly=True, verbose=False)
    return list(data["r"])


if __name__ == "__main__":
    job, runs = json.load(sys.stdin), []
    for setting in job["settings"]:
        started = time.process_time()
        mesh = prisms(job, *setting)
        meshing = time.process_time() - started
        found = readings(job, mesh)
        seconds = time.process_time() - started
        runs.append(
            {"setting": setting, "values": found, "seconds": seconds, "meshing": meshing, "unknowns": mesh.nodeCount()}
        )
    print(json.dumps(runs))
