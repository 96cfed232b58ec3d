"""Fixed costs beside SciPy's: importing, the first call, and minimize_scalar on a trivial f."""

from measure import header, row, timed  # isort: skip

import os
import subprocess
import sys
import tempfile
from functools import partial

import scipy.optimize

import optkit

CALLS = 20
SCIPY = "import scipy.optimize"
FIRST_USE = "{}.minimize(lambda x: x @ x, [1.0, 2.0])"


def fresh_milliseconds(setup, statement, repeats=5):
    """The least wall-clock time of a statement, each time in a new interpreter."""
    clock = "time.perf_counter()"
    code = f"import time; {setup}; start = {clock}; {statement}; print({clock} - start)"
    command = [sys.executable, "-c", code]
    return 1e3 * min(float(subprocess.check_output(command)) for _ in range(repeats))


def call_microseconds(libraries, repeats=40, **keywords):
    """The least time and the nfev of each library; they take turns, so that load hits all alike."""

    def calls(library):
        for _ in range(CALLS):
            result = library.minimize_scalar(lambda x: (x - 2) ** 2 + 1, **keywords)
        return result.nfev

    rounds = [
        [timed(partial(calls, each), repeats=1) for each in libraries] for _ in range(repeats)
    ]
    return [(1e6 * seconds / CALLS, nfev) for seconds, nfev in map(min, zip(*rounds, strict=True))]


# An installed package has its bytecode, which a checkout may lack. The first repeat writes it.
cache = tempfile.TemporaryDirectory()
os.environ.update(PYTHONPYCACHEPREFIX=cache.name, PYTHONDONTWRITEBYTECODE="")

header("in a fresh process", "ms", "share of importing scipy.optimize")
baseline = fresh_milliseconds("pass", SCIPY)
row(SCIPY, round(baseline), 1.0)
for title, setup, statement in [
    ("import optkit", "pass", "import optkit"),
    ("import optkit, after scipy.optimize", SCIPY, "import optkit"),
    ("first optkit.minimize", f"{SCIPY}, optkit", FIRST_USE.format("optkit")),
    ("first scipy.optimize.minimize", SCIPY, FIRST_USE.format("scipy.optimize")),
]:
    milliseconds = fresh_milliseconds(setup, statement)
    row(title, f"{milliseconds:.1f}", milliseconds / baseline)
cache.cleanup()

print()
header("minimize_scalar", "SciPy us", "optkit us", "speed-up", "SciPy nfev", "optkit nfev")
for method, bounds in [("brent", None), ("bounded", (0, 5)), ("golden", None)]:
    timings = call_microseconds([scipy.optimize, optkit], method=method, bounds=bounds)
    (theirs, their_nfev), (ours, our_nfev) = timings
    row(method, round(theirs), round(ours), theirs / ours, their_nfev, our_nfev)
