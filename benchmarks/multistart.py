"""Wall-clock time of a CPU-bound multistart on one and on two worker processes."""

from measure import header, row  # isort: skip

import time
from concurrent.futures import ProcessPoolExecutor

from scipy.optimize import rosen

from optkit import multistart


def seconds_on(workers):
    with ProcessPoolExecutor(workers) as pool:
        multistart(rosen, 2 * workers, bounds=[(-2, 2)] * 2, executor=pool)  # starts the processes
        start = time.perf_counter()
        multistart(rosen, 24, bounds=[(-2, 2)] * 20, rng=0, executor=pool)
        return time.perf_counter() - start


if __name__ == "__main__":
    one, two = seconds_on(1), seconds_on(2)
    header("one worker s", "two workers s", "speed-up")
    row(one, two, one / two)
