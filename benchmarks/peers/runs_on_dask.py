"""RUNS SECONDS: prints the wall time of that many runs on two workers, with a task and a zarr write each."""

import runpy
import sys
import time

import numpy as np
import zarr
from distributed import Client, LocalCluster

simulate = runpy.run_path("model.py")["simulate"]

if __name__ == "__main__":
    runs, seconds = int(sys.argv[1]), float(sys.argv[2])
    array = zarr.create_array(
        "dask.zarr", shape=(runs, 100, 20), chunks=(1, 100, 20), dtype=float, overwrite=True
    )

    def one_run(number):
        array[number] = simulate({"seconds": seconds}, np.random.default_rng(number))["y"]

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        client.gather(client.map(one_run, range(10), pure=False))
        began = time.perf_counter()
        client.gather(client.map(one_run, range(runs), pure=False))
        print(time.perf_counter() - began)
