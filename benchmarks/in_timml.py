"""The well field in timml, an analytic element code. It needs no Firedrake.

Reads the layout as JSON. Prints the heads and the seconds for each division of the sides and order of line sinks.
"""

import json
import sys
import time

import numpy as np
import timml


def heads(job: dict, segments: int, order: int) -> list[float]:
    """Solve, and give the heads at the piezometers and in the first well."""
    model = timml.ModelMaq(kaq=job["transmissivity"], z=[1, 0])
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * job["size"]
    along = np.linspace(0, 4, 4 * segments + 1)
    outline = np.column_stack([np.interp(along, range(5), axis) for axis in corners.T])
    timml.RiverString(model, xy=outline, hls=0, order=order)
    for (x, y), rate in zip(job["wells"], job["rates"], strict=True):
        timml.Well(model, x, y, Qw=-rate, rw=job["radius"])
    model.solve(silent=True)
    # timml's own head in a well is that at one point of its wall, and the goal is the mean.
    wall = job["wells"][0] + job["radius"] * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    found = [float(model.head(x, y)[0]) for x, y in [*job["piezometers"], *wall]]
    return [*found[:-4], float(np.mean(found[-4:]))]


if __name__ == "__main__":
    job, runs = json.load(sys.stdin), []
    heads(job, 1, 1)  # compiles timml's kernels
    for segments, order in ((1, 8), (2, 6), (2, 8), (4, 4), (4, 6), (4, 8), (8, 8)):
        started = time.process_time()
        found = heads(job, segments, order)
        runs.append({"setting": [segments, order], "heads": found, "seconds": time.process_time() - started})
    print(json.dumps(runs))
