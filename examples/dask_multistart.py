"""Search a function with many local minima from 24 starts, on a local Dask cluster."""

import numpy as np
from distributed import Client, LocalCluster

from optkit import multistart


def ripples(x):
    return np.sum(x * x / 10 - np.cos(2 * x))


if __name__ == "__main__":
    # Even without a dashboard the scheduler would claim port 8787, which may be taken.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(
        n_workers=2, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
    )
    with cluster, Client(cluster) as client:
        best = multistart(ripples, 24, bounds=[(-6, 6)] * 2, rng=0, executor=client)
    minima = sorted({round(float(result.fun), 4) for result in best.results})
    print("best point:", best.x.round(6), "values at the minima found:", minima)
