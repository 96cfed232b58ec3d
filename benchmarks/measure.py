"""What the benchmarks share. Import it first: it limits BLAS to one thread."""

import os
import time
import tracemalloc

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


def timed(function, *args, repeats=3, **keywords):
    """The least CPU seconds of a few calls (of one, if it is slow), and what the call returned."""
    times = []
    while len(times) < repeats and sum(times) < 2:
        start = time.process_time()
        returned = function(*args, **keywords)
        times.append(time.process_time() - start)
    return min(times), returned


def peak_megabytes(function, *args, **keywords):
    """The most memory that Python and NumPy hold during a call."""
    tracemalloc.start()
    function(*args, **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )
