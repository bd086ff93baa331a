"""Wells and rivers in timflow, an analytic element code. It needs no Firedrake.

Reads the layout and a list of settings as JSON. Prints the values and the seconds for each setting.
"""

import json
import sys
import time

import numpy as np
from timflow import steady


def aquifer(job: dict, long: int, short: int, order: int) -> steady.ModelMaq:
    """Make the rectangle, with so many line sinks of some order on a long and on a short side."""
    model = steady.ModelMaq(kaq=job["transmissivity"], z=[1, 0])
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * job["size"]
    sides = [np.linspace(*corners[k : k + 2], count, endpoint=False) for k, count in enumerate([long, short] * 2)]
    steady.RiverString(model, xy=np.vstack([*sides, corners[0]]), hls=0, order=order)
    # A reference head outside does not change the exact answer inside, but lets lower orders reach it.
    steady.Constant(model, -5 * job["size"][0], job["size"][1] / 2, 0)
    return model


def flows(job: dict, long: int, short: int, order: int, parts: int, river_order: int) -> list[float]:
    """Give the flows of held wells and of rivers. Each reach is divided into parts that are graded towards its ends."""
    model, elements = aquifer(job, long, short, order), []
    for site in job["sites"]:
        if site["radius"]:
            elements.append(steady.HeadWell(model, *site["ends"], hw=site["level"], rw=site["radius"]))
        else:
            ends, steps = np.array(site["ends"]), (1 - np.cos(np.pi * np.arange(parts) / parts)) / 2
            points = (ends[:-1, None] + steps[:, None] * np.diff(ends, axis=0)[:, None]).reshape(-1, 2)
            bed = {"res": 1 / site["conductance"], "wh": 1} if site["conductance"] else {}
            elements.append(
                steady.RiverString(model, np.vstack([points, ends[-1]]), site["level"], order=river_order, **bed)
            )
    model.solve(silent=True)
    return [-float(np.sum(element.discharge())) for element in elements]


def heads(job: dict, long: int, short: int, order: int) -> list[float]:
    """Give the heads that are our goals, in a field of pumped wells."""
    model = aquifer(job, long, short, order)
    for (x, y), rate in zip(job["wells"], job["rates"], strict=True):
        steady.Well(model, x, y, Qw=-rate, rw=job["radius"])
    model.solve(silent=True)
    # timflow's own head in a well is that at one point of its wall, and the goal is the mean.
    wall = job["wells"][0] + job["radius"] * np.array([(1, 0), (-1, 0)])
    found = [float(model.head(x, y)[0]) for x, y in [*job["piezometers"], *wall]]
    return [*found[:-2], float(np.mean(found[-2:]))]


if __name__ == "__main__":
    job, runs = json.load(sys.stdin), []
    values = flows if "sites" in job else heads
    values(job, *job["settings"][0])  # compiles timflow's kernels
    for setting in job["settings"]:
        started = time.process_time()
        found = values(job, *setting)
        runs.append({"setting": setting, "values": found, "seconds": time.process_time() - started})
    print(json.dumps(runs))
