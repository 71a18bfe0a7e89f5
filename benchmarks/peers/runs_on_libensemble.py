"""RUNS SECONDS: prints the wall time of that many runs on two local workers, with one final save."""

import runpy
import sys
import time

import numpy as np
from libensemble.alloc_funcs.give_pregenerated_work import give_pregenerated_sim_work
from libensemble.libE import libE

simulate = runpy.run_path("model.py")["simulate"]
runs, seconds = int(sys.argv[1]), float(sys.argv[2])


def one_run(rows, persistent, specs, _):
    out = np.zeros(1, dtype=specs["out"])
    out["y"] = simulate({"seconds": seconds}, np.random.default_rng(int(rows["x"][0])))["y"]
    return out, persistent


if __name__ == "__main__":
    planned = np.zeros(runs, dtype=[("x", float), ("sim_id", int), ("sim_started", bool)])
    planned["x"] = planned["sim_id"] = np.arange(runs)
    history, _, _ = libE(
        {"sim_f": one_run, "in": ["x"], "out": [("y", float, (100, 20))]},
        {},
        {"sim_max": runs},
        alloc_specs={"alloc_f": give_pregenerated_sim_work},
        libE_specs={
            "comms": "local",
            "nworkers": 2,
            "disable_log_files": True,
            "disable_resource_manager": True,
        },
        H0=planned,
    )
    np.save("history.npy", history)
    print(time.time() - history["sim_started_time"].min())
