"""Search a function with many local minima from 24 starts, on a local Dask cluster."""

import numpy as np
from distributed import Client, LocalCluster

from optkit import multistart


def ripples(x):
    return np.sum(x * x / 10 - np.cos(2 * x))


if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        best = multistart(ripples, 24, bounds=[(-6, 6)] * 2, rng=0, executor=client)
    minima = sorted({round(float(result.fun), 4) for result in best.results})
    print("best point:", best.x.round(6), "values at the minima found:", minima)
