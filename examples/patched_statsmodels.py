"""Make statsmodels and scipy.stats fit with optkit, though neither calls `minimize` here.

`python -m optkit --report` on a program does the same for all of it, and lists what ran.
"""

import numpy as np
from scipy import signal, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

from optkit import patch_scipy

series = signal.lfilter([1, 0.4], [1, -0.6], np.random.default_rng(0).standard_t(5, 300))


def fit(name):
    model = SARIMAX(series, order=(1, 0, 1)).fit(disp=False)
    freedom = stats.t.fit(model.resid)[0]
    print(f"{name}: log-likelihood {model.llf:.5f}, tails of {freedom:.3f} degrees of freedom")


fit("SciPy")
with patch_scipy(functions="all"):
    fit("optkit")
