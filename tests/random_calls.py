"""Seeded random calls of every method: problems, units, options, and functions that misbehave."""

import time
import zlib
from collections import Counter

import numpy as np
import scipy.sparse as sp
from every_method import METHODS

import optkit
from optkit import Bounds, LinearConstraint, NonlinearConstraint

MOST_ITERATIONS = 150  # keeps the slow textbook methods from taking all the time
CONVEX = ("quadratic", "quartic", "cosh")
SHAPES = (*CONVEX, *CONVEX, "valley", "valley", "kink", "linear", "constant", "saddle", "log")
BAD_VALUES = (np.nan, np.nan, np.inf, np.inf, -np.inf, 1e300, 1e155, 1.7e308)
TOLERANCES = (0.0, 1e-14, 1e-8, 1e-3, 10.0)
CHOICES = {
    **dict.fromkeys(("gtol", "ftol", "xtol", "xatol", "fatol", "tol"), TOLERANCES),
    **dict.fromkeys(("history", "adaptive", "return_all", "check_derivatives"), (True,)),
    **dict.fromkeys(("safeguards", "restart", "inexact"), (False,)),
    **dict.fromkeys(("initial_trust_radius", "initial_tr_radius", "rhobeg"), (1e-6, 1.0, 1e3)),
    "rtol": (0.0, 1e-14, 1e-4),
    "eps": (1e-10, 1e-6, 1e-2),
    "finite_diff_rel_step": (1e-7, 1e-3),
    "line_search": ("wolfe", "goldstein", "backtracking", "exact", "fixed"),
    "maxls": (1, 3),
    "maxcor": (1, 2, 50),
    "maxCGit": (0, 1),
    "norm": (1, 2, -np.inf),
    "weight": (1e-3, 1e3),
    "form": ("bound-constrained",),
    "initial_hessian": ("identity", "scaled-identity", "differenced"),
    "initial_barrier_parameter": (1e-6, 10.0),
    "final_tr_radius": (0.0, 1e-7),
}


class Interruption(Exception):
    """Raised by the objective, as a lost connection would be."""


def pick(rng, items):
    return items[rng.integers(len(items))]


class Spoiler:
    """Replaces a share of a function's values. It goes by x, so that a run can be repeated."""

    def __init__(self, rng, chance):
        self.share = pick(rng, (0.02, 0.1, 0.4)) if rng.random() < chance else 0.0
        self.value, self.salt, self.spared = pick(rng, BAD_VALUES), int(rng.integers(2**31)), ()

    def __call__(self, x, value):
        hit = zlib.crc32((x + 0.0).tobytes(), self.salt) % 1000 < 1000 * self.share
        if not hit or any(np.array_equal(x, start) for start in self.spared):
            return value
        spoilt = np.array(value, float)
        spoilt.flat[:1] = self.value
        return spoilt[()]

    def __repr__(self):
        return f"{self.share:.0%} {self.value}" if self.share else "none"


class Watch:
    """Sees every point that the caller's functions get, and plays the tricks of one run."""

    def __init__(self, low, high):
        self.low, self.high, self.calls = low, high, Counter()
        self.outside = self.raise_at = self.sleep_at = None
        self.scribble = False

    def see(self, name, x):
        self.calls[name] += 1
        if name == "fun" and self.calls[name] == self.raise_at:
            raise Interruption
        if name == "fun" and self.calls[name] == self.sleep_at:
            time.sleep(0.06)
        own = np.array(x, float)
        if not np.all((self.low <= own) & (own <= self.high)):  # NaN is outside too
            self.outside = f"{name} at {own}"
        if self.scribble:
            x[...] = np.nan
        return own


class Objective:
    """unit * g(A (x - centre) / length) + offset, for one of several shapes g."""

    def __init__(self, rng, n, length, shape):
        self.shape, self.length, self.centre = shape, length, length * rng.normal(size=n)
        turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.A = np.geomspace(1, pick(rng, (1, 3, 30)), n)[:, None] * turn / length
        self.unit, self.offset = pick(rng, (1, 1, 1, 1e-9, 1e12)), pick(rng, (0, 0, 1, -1e4))
        self.offset *= self.unit
        self.spoil = {name: Spoiler(rng, p) for name, p in [("f", 0.2), ("g", 0.06), ("H", 0.06)]}
        self.watch = None

    def _terms(self, x):
        """The terms of g, and their first and second derivatives."""
        z, one = self.A @ (x - self.centre), np.ones(len(x))
        signs = np.where(np.arange(len(x)) % 2, -1.0, 1.0)
        return {
            "quadratic": lambda: (z**2 / 2, z, one),
            "quartic": lambda: (z**4 + z**2, 4 * z**3 + 2 * z, 12 * z**2 + 2),
            "cosh": lambda: (np.cosh(z / 9), np.sinh(z / 9) / 9, np.cosh(z / 9) / 81),
            "valley": lambda: ((z**2 - 1) ** 2, 4 * z * (z**2 - 1), 12 * z**2 - 4),
            "kink": lambda: (np.abs(z), np.sign(z), 0 * one),
            "linear": lambda: (z, one, 0 * one),
            "constant": lambda: (0 * one, 0 * one, 0 * one),
            "saddle": lambda: (signs * z**2, 2 * signs * z, 2 * signs),
            "log": lambda: (z - 2 * np.log(z + 3), 1 - 2 / (z + 3), 2 / (z + 3) ** 2),
        }[self.shape]()

    @np.errstate(all="ignore")
    def exact(self, x):
        return self.spoil["f"](x, self.unit * self._terms(x)[0].sum() + self.offset)

    def fun(self, x):
        if x.ndim == 2:
            return np.array([self.fun(column) for column in x.T])
        return self.exact(self.watch.see("fun", x))

    @np.errstate(all="ignore")
    def gradient(self, x):
        return self.spoil["g"](x, self.unit * self._terms(x)[1] @ self.A)

    def jac(self, x):
        return self.gradient(self.watch.see("jac", x))

    def both(self, x):
        x = self.watch.see("fun", x)
        return self.exact(x), self.gradient(x)

    @np.errstate(all="ignore")
    def hess(self, x):
        x = self.watch.see("hess", x)
        return self.spoil["H"](x, self.unit * (self.A.T * self._terms(x)[2]) @ self.A)

    def sparse_hess(self, x):
        return sp.csr_array(self.hess(x))

    @np.errstate(all="ignore")
    def hessp(self, x, p):
        return self.hess(x) @ p

    @np.errstate(all="ignore")
    def residuals(self, x):
        x = self.watch.see("residuals", x)
        return self.spoil["f"](x, self.unit**0.5 * self._terms(x)[1])

    @np.errstate(all="ignore")
    def element(self, rows):
        z = rows / self.length
        return self.unit * ((z[:, 0] - 1) ** 2 + (z[:, 1] - z[:, 0] ** 2) ** 2)


class Rows:
    """A x + curvature * |x|² in units of the length, for any number of rows, zero included."""

    def __init__(self, rng, n, length, curved):
        m = pick(rng, (0, 1, 1, 1, 2, 3))
        self.A, self.watch = rng.normal(size=(m, n)) / length, None
        if m and rng.random() < 0.2:
            self.A[-1] = pick(rng, (0, 1)) * self.A[0]  # a row of zeros, or one that is repeated
        self.curvature = curved * rng.random(m) / length**2
        self.spoil = Spoiler(rng, 0.1 * curved)
        middle = self.exact(length * rng.normal(size=n))
        kind = pick(rng, ("upper", "upper", "equal", "range", "lower"))
        self.low = middle - {"upper": np.inf, "equal": 0}.get(kind, 0.5)
        self.high = middle + {"lower": np.inf, "equal": 0}.get(kind, 0.5)
        self.kind = kind

    @np.errstate(all="ignore")
    def exact(self, x):
        return self.A @ x + self.curvature * (x @ x)

    def fun(self, x):
        x = self.watch.see("constraint", x)
        return self.spoil(x, self.exact(x))

    @np.errstate(all="ignore")
    def margin(self, x):
        return self.fun(x) - self.low if self.kind == "lower" else self.high - self.fun(x)

    @np.errstate(all="ignore")
    def jac(self, x):
        return self.A + 2 * np.outer(self.curvature, self.watch.see("constraint jac", x))

    @np.errstate(all="ignore")
    def violation(self, x):
        values = self.spoil(x, self.exact(x))
        excess = np.maximum(self.low - values, values - self.high)
        return np.max(excess / (1 + np.abs(self.A) @ np.abs(x)), initial=0)


class Case:
    """One random call. The same seed and index give the same call, with new objects."""

    def __init__(self, seed, index):
        self.rng = rng = np.random.default_rng([seed, index])
        self.method = list(METHODS)[index % len(METHODS)]
        if rng.random() < 0.25:
            self.method = pick(rng, [m for m in METHODS if "constraints" in METHODS[m].supports])
        self.info = METHODS[self.method]
        self.n = n = pick(rng, (1, 2) if "lipschitz" in self.info.needs else (1, 2, 2, 3, 4, 7))
        self.length = pick(rng, (1, 1, 1, 1e-6, 1e5))
        self.f = Objective(rng, n, self.length, pick(rng, SHAPES))
        x0 = pick(rng, (*(self.length * rng.normal(size=(4, n))), np.zeros(n), self.f.centre))
        self.call = {"x0": x0.copy(), "method": self.method}
        for add in (self._bounds, self._objective, self._constraints, self._options):
            add(rng)
        takes = "bounds" in self.info.supports
        self.watch = Watch(*((self.low, self.high) if takes else (-np.inf, np.inf)))
        for part in (self.f, *self.rows):
            part.watch = self.watch
        self.spoilers = [*self.f.spoil.values(), *(rows.spoil for rows in self.rows)]
        for spoiler in self.spoilers:
            spoiler.spared = x0.copy(), np.clip(x0, self.low, self.high)

    def _bounds(self, rng):
        n, needed = self.n, "bounds" in self.info.needs
        self.low, self.high = np.full(n, -np.inf), np.full(n, np.inf)
        if not needed and rng.random() > (0.6 if "bounds" in self.info.supports else 0.05):
            return
        low = self.length * (rng.normal(size=n) - 1)
        widths = rng.choice([3, 3, 3, 1, 1e-9, 0], n) * (rng.random() > 0.07)
        self.low, self.high = low, low + self.length * widths
        if not needed and widths.any():
            self.low = np.where(rng.random(n) < 0.2, -np.inf, self.low)
            self.high = np.where(rng.random(n) < 0.2, np.inf, self.high)
        pairs = np.column_stack([self.low, self.high])
        self.call["bounds"] = pick(rng, (pairs, Bounds(self.low.copy(), self.high.copy())))

    def _objective(self, rng):
        f, call, needs, supports = self.f, self.call, self.info.needs, self.info.supports
        kinds = ("Quadratic", "SumOfSquares", "PartiallySeparable")
        wanted = [kind for kind in kinds if kind in needs]
        self.kind = wanted[0] if wanted else pick(rng, ("plain",) * 17 + kinds)
        if self.kind == "Quadratic":
            A = f.A[: pick(rng, (self.n, self.n, self.n - 1, 0))]
            Q = f.unit * A.T @ A
            call["fun"] = optkit.Quadratic(pick(rng, (Q, sp.csr_array(Q))), -Q @ f.centre)
        elif self.kind == "SumOfSquares":
            call["fun"] = optkit.SumOfSquares(f.residuals)
        elif self.kind == "PartiallySeparable":
            ring = [[i, (i + 1) % self.n] for i in range(self.n)]
            call["fun"] = optkit.PartiallySeparable(f.element, ring)
        else:
            call["fun"], given = f.fun, (f.jac, f.jac, True)
            if "jac" in supports:
                exact = "jac" in needs or self.method == "subgradient"
                call["jac"] = pick(rng, given if exact else (*given, None, None, None, "3-point"))
                call["fun"] = f.both if call["jac"] is True else f.fun
            if "hess" in needs or ("hess" in supports and rng.random() < 0.5):
                name = "hessp" if "hessp" in supports and rng.random() < 0.3 else "hess"
                call[name] = f.hessp if name == "hessp" else pick(rng, (f.hess, f.sparse_hess))
        self.penalty = 0.0
        if "prox" in supports and rng.random() < 0.4:
            self.penalty = 0.3 * f.unit / self.length
            call["prox"] = optkit.prox.L1(self.penalty)

    def _constraints(self, rng):
        self.rows, given = [], []
        if "prox" in self.call or rng.random() > (
            0.8 if "constraints" in self.info.supports else 0.03
        ):
            return
        linear_only = self.method.startswith(("qp-", "projected"))
        for _ in range(pick(rng, (1, 1, 2))):
            curved = not linear_only and rng.random() < 0.6
            self.rows.append(rows := Rows(rng, self.n, self.length, curved))
            limits = rows.low.copy(), rows.high.copy()
            if not curved:
                A = pick(rng, (rows.A.copy(), sp.csr_array(rows.A)))
                given.append(LinearConstraint(A, *limits))
            elif rows.kind == "range" or rng.random() < 0.5:
                jac = pick(rng, (rows.jac, "2-point"))
                given.append(NonlinearConstraint(rows.fun, *limits, jac=jac))
            else:
                given.append({"type": "eq" if rows.kind == "equal" else "ineq", "fun": rows.margin})
        self.call["constraints"] = given

    def _options(self, rng):
        share = pick(rng, (0, 0, 0.1, 0.25))
        names = [name for name in CHOICES if name in self.info.options and rng.random() < share]
        options = {name: pick(rng, CHOICES[name]) for name in names}
        self.tuned = bool(options)
        options["maxiter"] = pick(rng, (MOST_ITERATIONS,) * 12 + (0, 1, 2, 5))
        options["maxfev"] = pick(rng, (3000,) * 8 + (int(rng.integers(60)), int(rng.integers(4))))
        if "lipschitz" in self.info.needs:
            options |= {"lipschitz": 1e3 * self.f.unit / self.length, "gap": 100 * self.f.unit}
        self.call["options"] = options

    @property
    def smooth(self):
        """Whether every sound run must end at the same value."""
        clean = not any(spoiler.share for spoiler in self.spoilers)
        convex = self.f.shape in CONVEX and not any(rows.curvature.any() for rows in self.rows)
        return clean and convex and self.kind == "plain" and not self.tuned

    def solver(self, **options):
        return optkit.make_solver(**self.call | {"options": self.call["options"] | options})

    def data(self):
        """The caller's arrays and options, as bytes."""
        call, parts = self.call, [self.call.get("bounds"), *self.call.get("constraints", ())]
        held = [getattr(part, name, None) for part in parts for name in ("A", "lb", "ub")]
        held = [item.toarray() if sp.issparse(item) else item for item in (*held, parts[0])]
        arrays = [item.tobytes() for item in (call["x0"], *held) if isinstance(item, np.ndarray)]
        return arrays, dict(call["options"]), [list(p) for p in parts if isinstance(p, dict)]

    def __str__(self):
        call = {name: getattr(value, "__name__", value) for name, value in self.call.items()}
        f, rows = self.f, [(rows.kind, rows.A.shape, rows.spoil) for rows in self.rows]
        return (
            f"{self.kind} {f.shape}, n={self.n}, length={self.length:g}, unit={f.unit:g},"
            f" offset={f.offset:g}, spoilt={f.spoil}, rows={rows}\n{call}"
        )
