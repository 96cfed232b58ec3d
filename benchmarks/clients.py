"""Default fits of statsmodels and scipy.stats, without and with `patch_scipy(functions="all")`.

Run it as `python benchmarks/clients.py [seed ...]`. Calls are those of the objective and of its
gradient; the gain is optkit's log-likelihood less SciPy's.
"""

import sys
import warnings
from collections import Counter
from contextlib import nullcontext
from unittest import mock

from measure import header, row, timed

# isort: split
import numpy as np
import scipy.optimize
from scipy import signal, stats
from statsmodels.discrete.discrete_model import NegativeBinomial
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

import optkit


def sarimax(rng):
    y = 50 + signal.lfilter([1, 0.4], [1, -0.6], rng.normal(0, 2, 200)).cumsum()
    return SARIMAX(y, order=(1, 1, 1)).fit(disp=False).llf


def ets(rng):
    t = np.arange(80)
    level = 100 + t / 2 + rng.normal(0, 1, 80).cumsum()
    y = level + 8 * np.sin(np.pi * t / 2) + rng.normal(0, 2, 80)
    return ETSModel(y, trend="add", seasonal="add", seasonal_periods=4).fit(disp=False).llf


def mixed_lm(rng):
    groups, X = np.repeat(np.arange(20), 8), np.vander(rng.normal(size=160), 2)
    effects = rng.normal([2, 10], [1, 2], (20, 2))
    y = (X * effects[groups]).sum(axis=1) + rng.normal(size=160)
    return MixedLM(y, X, groups, exog_re=X).fit().llf


def negative_binomial(rng):
    X = np.column_stack([np.ones(500), rng.normal(size=(500, 3))])
    counts = rng.poisson(np.exp(X @ [1, 0.5, -0.3, 0.2]) * rng.gamma(2, 0.5, 500))
    return NegativeBinomial(counts, X).fit(disp=False).llf


def t_fit(rng):
    data = 10 + 3 * rng.standard_t(5, 500)
    return stats.t.logpdf(data, *stats.t.fit(data)).sum()


def boxcox(rng):
    data = rng.gamma(3, 2, 500)
    return stats.boxcox_llf(stats.boxcox(data)[1], data)


def yeojohnson(rng):
    data = rng.gamma(3, 2, 500) - 4
    return stats.yeojohnson_llf(stats.yeojohnson(data)[1], data)


JOBS = sarimax, ets, mixed_lm, negative_binomial, t_fit, boxcox, yeojohnson
MINIMISERS = "minimize", "fmin", "fmin_bfgs", "fmin_cg", "fmin_l_bfgs_b", "brent", "fminbound"


def counting(calls):
    """A context in which the functions that go to a minimiser add their calls to a list."""

    def counted(given):
        return (lambda *args: calls.append(1) or given(*args)) if callable(given) else given

    def wrapped(minimiser):
        return lambda *args, **keywords: minimiser(
            *map(counted, args),
            **{k: counted(v) if k in ("fprime", "jac") else v for k, v in keywords.items()},
        )

    wrappers = {name: wrapped(getattr(scipy.optimize, name)) for name in MINIMISERS}
    return mock.patch.multiple(scipy.optimize, **wrappers)


def run(job, seed, patched):
    """The log-likelihood, calls, warnings and CPU seconds of one job."""
    calls = []
    with (
        optkit.patch_scipy(functions="all") if patched else nullcontext(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        with counting(calls):
            likelihood = job(np.random.default_rng(seed))
        warned = len(caught)
        seconds, _ = timed(lambda: job(np.random.default_rng(seed)))
    return Counter(likelihood=likelihood, calls=len(calls), warnings=warned, seconds=seconds)


def main(seeds):
    measures = "calls", "seconds", "warnings"
    header("Job", "Least gain", *(f"{m}, {who}" for m in measures for who in ("SciPy", "optkit")))
    totals = Counter()
    for job in JOBS:
        sums, gains = Counter(), []
        for seed in seeds:
            pair = [run(job, seed, patched) for patched in (False, True)]
            gains.append(pair[1]["likelihood"] - pair[0]["likelihood"])
            sums.update({(m, side): pair[side][m] for m in measures for side in (0, 1)})
        row(job.__name__, float(min(gains)), *sums.values())
        totals.update(sums)
    row("all", "", *totals.values())


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [0, 1, 2])
