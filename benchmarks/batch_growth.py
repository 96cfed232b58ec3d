"""How the time and the memory of minimize_batch grow with the number, length and size of fits."""

import tracemalloc

from measure import header, row, timed  # isort: skip

import numpy as np

from optkit import SumOfSquares, minimize_batch


def decay(p, t, y):
    return p[0] * np.exp(-p[1] * t) - y


def decays(k, m):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, m)[:, None]
    y = decay(rng.uniform(0.5, 2, (2, k)), t, rng.normal(0, 0.02, (m, k)))
    return SumOfSquares(decay), [1, 1], (t, y)


def regressions(k, n):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(10 * n, n))

    def logistic(weights, labels):
        scores = features @ weights
        return np.sum(np.logaddexp(0, scores) - labels * scores, axis=0)

    return logistic, np.zeros(n), (rng.random((10 * n, k)) < 0.5,)


def microseconds(batch, method=None):
    """CPU time for each problem."""
    seconds, result = timed(minimize_batch, *batch, method)
    return 1e6 * seconds / len(result.fun)


def megabytes(batch):
    """The peak of memory beyond the data and the result."""
    tracemalloc.start()
    result = minimize_batch(*batch)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.success.all()
    return (peak - held) / 1e6


def main():
    header("Fits of 2 parameters to 12 points", "µs each", "MB beyond data and result")
    for k in (10**4, 10**5, 10**6):
        batch = decays(k, 12)
        row(k, microseconds(batch), megabytes(batch))
    print()
    header("Points in a fit", "µs each in lockstep", "µs each one by one")
    for m in (10, 100, 1000, 10_000):
        alone = microseconds(decays(20, m), "gauss-newton")
        row(m, microseconds(decays(10**6 // (m + 100), m)), alone)
    print()
    header("Variables of a likelihood", "µs each in lockstep", "µs each one by one")
    for n in (2, 5, 10, 20, 40):
        alone = microseconds(regressions(10, n), "L-BFGS-B")
        row(n, microseconds(regressions(4000 // n**2 + 30, n), "BFGS"), alone)


if __name__ == "__main__":
    main()
