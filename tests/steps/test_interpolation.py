"""Interpolation sets and composite steps, against their definitions."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from optkit.steps.interpolation.composite import Region, active_set_step, normal_step
from optkit.steps.interpolation.sets import LinearSet, QuadraticSet

seeds = pytest.mark.parametrize("seed", range(12))
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # solvers run with these off


def functions(y):
    return np.array([np.exp(y[0]) + y @ y + y[0] * y[-1], np.sin(y).sum()])


def first_set(kind, n):
    y = np.vstack([np.zeros(n), np.eye(n), -np.eye(n)][: 1 + kind.per_axis]) / 2
    return kind(y, np.array([functions(point) for point in y]))


def replace_one(models, origin, rng):
    """Put a random step in its best place. Returns that, and where the step ends."""
    d = rng.normal(size=len(origin)) / 3
    scores = np.abs(models.denominators(d))
    scores[models.centre] = 0
    k = int(scores.argmax())
    models.replace(k, d, functions(origin + d))
    return k, origin + d


def system(kind, y):
    X = np.column_stack([np.ones(len(y)), y])
    if kind is LinearSet:
        return X
    return np.block([[(y @ y.T) ** 2 / 2, X], [X.T, np.zeros((X.shape[1],) * 2)]])


@pytest.mark.parametrize("kind", [LinearSet, QuadraticSet])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_updated_models_interpolate(kind, n, rng, monkeypatch):
    models, origin, inversions = first_set(kind, n), np.zeros(n), []
    factorise = models.factorise
    monkeypatch.setattr(models, "factorise", lambda: inversions.append(factorise()))
    for _ in range(60):
        k, end = replace_one(models, origin, rng)
        if rng.random() < 0.3:
            models.move_centre(k)
            origin = end
        for point, values in zip(models.y - models.y[models.centre], models.values, strict=True):
            assert_allclose(values, functions(origin + point), atol=1e-12)
            assert_allclose(models.changes(point), values - functions(origin), atol=1e-6)
    assert len(inversions) < 15


@pytest.mark.parametrize("kind", [LinearSet, QuadraticSet])
def test_denominators_are_ratios_of_determinants(kind, rng):
    models = first_set(kind, 3)
    for _ in range(5):
        replace_one(models, np.zeros(3), rng)
    d, power = rng.normal(size=3), 2 if kind is LinearSet else 1
    for k, denominator in enumerate(models.denominators(d)):
        y = models.y.copy()
        y[k] = d
        ratio = np.linalg.det(system(kind, y)) / np.linalg.det(system(kind, models.y))
        assert denominator == pytest.approx(ratio**power, rel=1e-6)


def test_hessian_changes_least_in_frobenius_norm(rng):
    models = first_set(QuadraticSet, 3)
    for _ in range(8):
        before = models.hessians[0].copy()
        replace_one(models, np.zeros(3), rng)
        # The change is orthogonal to every Hessian that could be added without losing a value.
        y = models.y
        terms = np.column_stack([np.ones(7), y, np.einsum("ki,kj->kij", y, y).reshape(7, 9)])
        harmless = scipy.linalg.null_space(terms)[4:]
        assert_allclose((models.hessians[0] - before).ravel() @ harmless, 0, atol=1e-8)


def test_rescaling_keeps_the_models(rng):
    models, factors, d = first_set(QuadraticSet, 3), np.array([0.1, 1, 7]), rng.normal(size=3)
    replace_one(models, np.zeros(3), rng)
    before = models.changes(d)
    models.rescale(factors)
    assert_allclose(models.changes(d / factors), before)


def polyhedron(rng, n, m, shift=0.0):
    rows = rng.normal(size=(m, n))
    normals = np.vstack([np.eye(n), rows / np.linalg.norm(rows, axis=1)[:, None]])
    lower, upper = (rng.choice([0, 0.3, 0.8, np.inf], n + m) * sign for sign in (-1, 1))
    shifts = np.append(np.zeros(n), shift * rng.normal(size=m))
    return Region(normals, lower + shifts, upper + shifts)


def least(fun, region, radius, rows=None):
    """By SciPy's SLSQP."""
    normals, lower, upper = (part[:rows] for part in region)
    lower, upper = np.maximum(lower, -9), np.minimum(upper, 9)
    margins = {
        "type": "ineq",
        "fun": lambda d: np.r_[normals @ d - lower, upper - normals @ d, radius**2 - d @ d],
    }
    start = np.zeros(normals.shape[1])
    return scipy.optimize.minimize(fun, start, method="SLSQP", constraints=margins, tol=1e-12).fun


@seeds
@pytest.mark.parametrize("curved", [False, True])
def test_step_on_a_convex_model_is_the_minimum(seed, curved):
    rng = np.random.default_rng(seed)
    region, g, root = polyhedron(rng, 5, 3), rng.normal(size=5), rng.normal(size=(3, 5))
    H = curved * root.T @ root
    guess = rng.choice([-1.0, 0.0, 1.0], 8)
    d, _ = active_set_step(g, H if curved else None, region, 1.0, np.zeros(5), guess)
    assert np.abs(region.violations(d)).max() < 1e-10
    assert d @ d <= 1 + 1e-10
    best = least(lambda d: g @ d + d @ H @ d / 2, region, 1.0)
    assert g @ d + d @ H @ d / 2 <= best + 1e-3 * abs(best) + 1e-9


@seeds
@pytest.mark.parametrize("shift", [0.2, 3.0])
def test_normal_step_has_the_least_violation(seed, shift):
    rng = np.random.default_rng(seed)
    region, weights = polyhedron(rng, 4, 3, shift), rng.uniform(0.5, 2, 7)

    def violation(d):
        return np.sum((weights * region.violations(d)) ** 2)

    d = normal_step(region, weights, 1.0)
    assert np.abs(region.violations(d)[:4]).max() < 1e-10
    assert d @ d <= 0.8**2 + 1e-10
    assert violation(d) <= least(violation, region, 0.8, rows=4) + 1e-2 * violation(0 * d) + 1e-12
