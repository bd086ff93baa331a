"""The well field in timflow, an analytic element code. It needs no Firedrake.

Reads the layout and a list of settings as JSON. Prints the heads and the seconds for each setting.
"""

import json
import sys
import time

import numpy as np
from timflow import steady


def heads(job: dict, long: int, short: int, order: int) -> list[float]:
    """Solve with so many line sinks on a long and a short side. Give the heads that are our goals."""
    model = steady.ModelMaq(kaq=job["transmissivity"], z=[1, 0])
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * job["size"]
    sides = [np.linspace(*corners[k : k + 2], count, endpoint=False) for k, count in enumerate([long, short] * 2)]
    steady.RiverString(model, xy=np.vstack([*sides, corners[0]]), hls=0, order=order)
    # A reference head outside does not change the exact answer inside, but lets lower orders reach it.
    steady.Constant(model, -5 * job["size"][0], job["size"][1] / 2, 0)
    for (x, y), rate in zip(job["wells"], job["rates"], strict=True):
        steady.Well(model, x, y, Qw=-rate, rw=job["radius"])
    model.solve(silent=True)
    # timflow's own head in a well is that at one point of its wall, and the goal is the mean.
    wall = job["wells"][0] + job["radius"] * np.array([(1, 0), (-1, 0)])
    found = [float(model.head(x, y)[0]) for x, y in [*job["piezometers"], *wall]]
    return [*found[:-2], float(np.mean(found[-2:]))]


if __name__ == "__main__":
    job, runs = json.load(sys.stdin), []
    heads(job, *job["settings"][0])  # compiles timflow's kernels
    for setting in job["settings"]:
        started = time.process_time()
        found = heads(job, *setting)
        runs.append({"setting": setting, "values": found, "seconds": time.process_time() - started})
    print(json.dumps(runs))
