"""What `vectorized` and `jac="jax"` save over SciPy's differences, on a call with no `jac`.

Each line has the same objective, start and method on both sides, with default options, except
that SciPy's limit on evaluations is lifted. JAX's time includes tracing and compiling, but not
its import.
"""

from measure import header, row, timed  # isort: skip

import numpy as np
import scipy.optimize

import optkit


def bowl(x, xp=np):
    """A quadratic with a quartic term; x is one point, or one in each column."""
    squares = (x.T - 1) ** 2
    return squares @ np.linspace(1, 10, len(x)) + xp.sum(squares, axis=-1) ** 2 / len(x)


def chain(x, xp=np):
    """A robust loss with coupled neighbours, which costs more for each point."""
    d = x.T - np.sin(np.arange(len(x)))
    return xp.sum(xp.sqrt(1 + d * d), axis=-1) + xp.sum(xp.diff(d) ** 2, axis=-1) - len(x)


def compare(how, fun, n, method, xp=np, **cheaper):
    x0 = np.full(n, 2.0)
    options = {"maxfun": 10**7} if method == "L-BFGS-B" else {}
    their_time, theirs = timed(scipy.optimize.minimize, fun, x0, method=method, options=options)
    our_time, ours = timed(optkit.minimize, fun, x0, (xp,), method, **cheaper)
    assert ours.success
    times = their_time, our_time, their_time / our_time
    row(how, fun.__name__, method, n, theirs.fun, ours.fun, *times)


if __name__ == "__main__":
    import jax.numpy as jnp

    header("with", "f", "method", "n", "SciPy f", "optkit f", "SciPy s", "optkit s", "speed-up")
    for fun in (bowl, chain):
        for method in ("BFGS", "L-BFGS-B"):
            compare("vectorized", fun, 200, method, options={"vectorized": True})
    for fun in (bowl, chain):
        compare('jac="jax"', fun, 2000, "L-BFGS-B", jnp, jac="jax")
