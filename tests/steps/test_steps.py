"""The parts that methods are made of, each against its definition."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

from optkit.steps.hessian.inverse import BFGSInverse, DFPInverse
from optkit.steps.hessian.limited_memory import CompactForm, ProductForm
from optkit.steps.line_search.searches import SEARCHES, Rule
from optkit.steps.trust_region import subproblems

seeds = st.integers(0, 10**6)


class ScalarLine:
    bent, longest, limit = False, math.inf, math.inf

    def __init__(self, phi, slope, offset=0.0):
        self.phi, self.derivative, self.offset = phi, slope, offset
        self.slope0, self.noise = slope(0.0), 4e-16 * offset

    def value(self, t):
        self.t = t
        return (self.phi(t) + self.offset) - (self.phi(0.0) + self.offset)

    def linear(self):
        return self.t * self.slope0

    def slope(self):
        return self.derivative(self.t)

    def keep(self):
        self.kept = self.t

    def shorten(self, t, failed):
        return t


def wall(t):
    return math.exp(min(t, 50)) - 3 * t


def wall_slope(t):
    return math.exp(min(t, 50)) - 3


@pytest.mark.parametrize("name", ["backtracking", "goldstein", "wolfe", "strong-wolfe", "exact"])
@given(first=st.floats(1e-6, 40))
def test_search_meets_its_conditions(name, first):
    line = ScalarLine(wall, wall_slope)
    assert SEARCHES[name](line, first, Rule(1e-4, 0.3))
    t, fall = line.kept, wall(line.kept) - wall(0)
    assert fall <= 1e-4 * t * line.slope0
    assert {
        "backtracking": t <= first,
        "goldstein": 0.9 * t * line.slope0 <= fall <= 0.1 * t * line.slope0,
        "wolfe": wall_slope(t) >= 0.3 * line.slope0,
        "strong-wolfe": abs(wall_slope(t)) <= -0.3 * line.slope0,
        "exact": abs(t - math.log(3)) < 1e-6,
    }[name]


def test_strong_wolfe_works_where_values_are_lost_in_rounding():
    line = ScalarLine(wall, wall_slope, offset=1e20)
    assert SEARCHES["strong-wolfe"](line, 0.01, Rule(1e-4, 0.1))
    assert abs(wall_slope(line.kept)) <= 0.2


def curvature_pairs(rng, n, count):
    root = rng.normal(size=(n, n))
    H = root @ root.T + np.eye(n)
    return [(s, H @ s + 0.01 * s**3) for s in rng.normal(size=(count, n))]


@pytest.mark.parametrize("rule", [BFGSInverse, DFPInverse])
@pytest.mark.parametrize("shortfall", [1.0, np.inf])
@given(seeds)
def test_update_satisfies_the_secant_equation(rule, shortfall, seed):
    H = rule(5)
    H.reset(np.ones(5))
    for s, y in curvature_pairs(np.random.default_rng(seed), 5, 7):
        H.update(s, y, s @ y, shortfall)
        assert_allclose(H.full() @ y, s, atol=1e-9)
        assert np.linalg.eigvalsh(H.full()).min() > 0


@pytest.mark.parametrize("n", [6, 250])
@pytest.mark.parametrize("form", [ProductForm, CompactForm])
def test_limited_memory_is_bfgs_on_its_last_pairs(n, form, rng):
    memory, g = form(n, 3), rng.normal(size=n)
    for s, y in curvature_pairs(rng, n, 8):
        old, g = g, g + y
        memory.add(s.copy(), y.copy(), (old, g))
        H = memory.gamma * np.eye(n)
        for a, b in zip(*memory.in_order(), strict=True):
            V = np.eye(n) - np.outer(b, a) / (a @ b)
            H = V.T @ H @ V + np.outer(a, a) / (a @ b)
        assert_allclose(memory.descent(g), -H @ g, atol=1e-9)
        assert_allclose(H @ b, a, atol=1e-9)
        assert_allclose(H @ y, s, atol=0.02)  # as exactly as f is quadratic


def random_model(seed, hard):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    values, slopes = np.sort(rng.normal(rng.choice([0, 3]), 1, n)), rng.normal(size=n)
    if hard and n > 1:
        slopes[0] = 0.0
    return Q @ slopes, (Q * values) @ Q.T, 10 ** rng.uniform(-2, 2)


@pytest.mark.parametrize("kind", ["Dogleg", "Exact", "Subspace", "Steihaug", "Lanczos"])
@given(seeds, st.booleans())
def test_trust_region_step_does_as_well_as_the_cauchy_point(kind, seed, hard):
    g, H, radius = random_model(seed, hard)
    arguments = (H.dot, 1e-8) if kind in ("Steihaug", "Lanczos") else (H,)
    step = getattr(subproblems, kind)(g, *arguments).solve(radius)
    assert norm(step.p) <= radius * (1 + 1e-9)
    assert step.gain == pytest.approx(-g @ step.p - step.p @ H @ step.p / 2, rel=1e-6)
    assert step.gain >= subproblems.Cauchy(g, H.dot).solve(radius).gain * (1 - 1e-9)


@given(seeds, st.booleans())
def test_exact_step_reaches_the_dual_bound(seed, hard):
    g, H, radius = random_model(seed, hard)
    values, vectors = np.linalg.eigh(H)
    shifts = max(-values[0], 0) + np.logspace(-9, 5, 20_000)
    bounds = ((g @ vectors) ** 2 / (values + shifts[:, None])).sum(1) + shifts * radius**2
    assert subproblems.Exact(g, H).solve(radius).gain == pytest.approx(bounds.min() / 2, rel=1e-3)
