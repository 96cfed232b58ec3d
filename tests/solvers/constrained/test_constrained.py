"""Constraints, multipliers, and the theory of the penalty methods."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from every_method import GENERAL, each, supporting
from numpy.testing import assert_allclose

from optkit import LinearConstraint, NonlinearConstraint, Quadratic, minimize, testproblems

NONLINEAR = [name for name in supporting("constraints", GENERAL) if name != "projected-gradient"]
# Minimise x + y on the circle x² + y² = 2: the minimum is (-1, -1), and the multiplier 1/2.
CIRCLE = {
    "fun": np.sum,
    "x0": [0.5, -1.5],
    "jac": np.ones_like,
    "constraints": NonlinearConstraint(lambda x: x @ x, 2, 2, lambda x: 2 * x),
}


@each(supporting("jac", NONLINEAR))
@pytest.mark.parametrize("scale", [1, 1e-9, 1e12])
def test_multipliers_match_the_closed_form(name, scale):
    problem = testproblems.get("hs43")
    fun, jac = (lambda x: scale * problem["fun"](x)), (lambda x: scale * problem.jac(x))
    result = minimize(**problem | {"fun": fun}, jac=jac, method=name)
    assert result.success
    assert_allclose(result.x, problem.x_min, atol=1e-4)
    assert_allclose(result.v[0] / scale, [-1, 0, -2], atol=1e-3)


@each(NONLINEAR)
def test_mixed_forms_without_derivatives(name):
    rows = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": [25]},
        NonlinearConstraint(lambda x: x @ x, 40, 40),
        LinearConstraint(sp.csr_matrix([[1, 1, 1, 1]]), 0, 50),
    ]
    problem = testproblems.get("hs71")
    call = problem | {"fun": problem["fun"].__call__, "constraints": rows}
    result = minimize(**call, method=name)
    assert result.success
    assert_allclose(np.concatenate(result.v), [-0.55229, 0.16147, 0, -1.08787, 0, 0, 0], atol=2e-3)


@each(NONLINEAR)
def test_an_infeasible_problem_ends_at_its_least_infeasible_point(name):
    apart = [NonlinearConstraint(lambda x: x @ x, 0, 1), LinearConstraint([1, 0], 3, np.inf)]
    result = minimize(np.sum, [2.0, 2.0], method=name, constraints=apart)
    assert (result.success, result.reason) == (False, "infeasible")
    assert "constraints[" in result.message
    assert result.constr_violation <= 7  # as it is at the start


@each(NONLINEAR)
def test_a_constraint_that_is_flat_at_the_start(name):
    ring = NonlinearConstraint(lambda x: x @ x, 25, 25, lambda x: 2 * x)
    result = minimize(
        lambda x: np.sum((x - [0.6, 0.8]) ** 2), [0, 0], method=name, constraints=ring
    )
    assert_allclose(result.x, [3, 4], atol=1e-4)


@pytest.mark.parametrize(
    "bad",
    [
        NonlinearConstraint(lambda x: x, [0, 0, 0], 1),
        NonlinearConstraint(lambda x: x[0], 1, 0),
        NonlinearConstraint(lambda x: np.nan, 0, 1),
        NonlinearConstraint(lambda x: x[0], 0, 1, jac=lambda x: np.ones(3)),
        LinearConstraint([[1, 1, 1]], 0, 1),
        {"type": "inequ", "fun": np.sum},
    ],
)
def test_a_bad_constraint_is_named(bad):
    with pytest.raises(ValueError, match=r"constraints\[1\]"):
        minimize(np.sum, [1.0, 2.0], constraints=[LinearConstraint([1, 1], 0, 9), bad])


def test_a_sparsity_pattern_groups_the_columns():
    n = 300
    pattern = sp.eye_array(n - 1, n) + sp.eye_array(n - 1, n, k=1)
    links = NonlinearConstraint(
        lambda x: x[1:] * x[:-1], 1, np.inf, finite_diff_jac_sparsity=pattern
    )
    bowl = Quadratic(sp.eye_array(n), np.zeros(n))
    result = minimize(bowl, np.full(n, 2.0), method="trust-constr", constraints=links)
    assert result.fun == pytest.approx(n / 2)
    assert sp.issparse(result.jac[0])
    assert result.constr_nfev[0] < 20 * result.nit


def test_the_quadratic_penalty_leaves_a_violation_of_the_multiplier_over_mu():
    for mu in (1e2, 1e4, 1e6):
        result = minimize(
            **CIRCLE, method="quadratic-penalty", options={"weight": mu, "maxiter": 1}
        )
        assert result.constr_violation == pytest.approx(0.5 / mu, rel=1e-2)


@pytest.mark.parametrize("form", ["unconstrained", "bound-constrained"])
def test_the_augmented_lagrangian_converges_with_a_bounded_weight(form):
    result = minimize(**CIRCLE, method="augmented-lagrangian", options={"weight": 10, "form": form})
    assert (result.success, result.weight) == (True, 10)
    assert result.constr_violation < 1e-7
    problem = testproblems.get("hs43")
    result = minimize(**problem, method="augmented-lagrangian", options={"form": form})
    assert_allclose(result.x, problem.x_min, atol=1e-5)


def test_the_l1_penalty_is_exact_above_the_multiplier():
    near = CIRCLE | {"x0": [-0.95, -1.05], "method": "l1-penalty"}
    enough, light = (minimize(**near, options={"weight": mu}) for mu in (2.0, 0.01))
    assert enough.weight == 2
    assert 0.5 < light.weight < 100
    assert max(enough.constr_violation, light.constr_violation) < 1e-8


def test_the_barrier_never_evaluates_f_outside_once_it_is_inside():
    radii = []
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, lambda x: 2 * x)

    def fun(x):
        radii.append(x @ x)
        return x.sum()

    result = minimize(fun, [3.0, 1.0], jac=np.ones_like, method="log-barrier", constraints=disc)
    assert_allclose(result.x, -1, atol=1e-6)
    assert max(radii[1:]) < 2


def test_a_weight_that_leaves_the_subproblem_unbounded_is_raised():
    saddle, line = Quadratic(np.diag([-10.0, 1]), [0, 0]), LinearConstraint([1, 0], 1, 1)
    for method in ("quadratic-penalty", "augmented-lagrangian"):
        result = minimize(saddle, [2, 1], method=method, constraints=line, options={"weight": 1})
        assert_allclose(result.x, [1, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "inner"),
    [
        ("quadratic-penalty", "BFGS"),
        ("augmented-lagrangian", "trust-exact"),
        ("log-barrier", "BFGS"),
        ("linearly-constrained-lagrangian", "interior-point"),
        ("l1-penalty", "qp-interior-point"),
    ],
)
def test_the_inner_method_can_be_changed(method, inner):
    assert_allclose(minimize(**CIRCLE, method=method, options={"inner": inner}).x, -1, atol=1e-4)


def test_the_augmented_lagrangian_needs_memory_linear_in_n():
    problem = testproblems.get("discs", 10_000)
    tracemalloc.start()
    result = minimize(**problem, method="augmented-lagrangian")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert_allclose(result.x, problem.x_min, atol=1e-4)
    assert peak < 200 * 8 * 10_000


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_the_active_set_method_agrees_with_the_interior_point(rank, rng):
    for _ in range(10):
        root, A = rng.normal(size=(rank, 8)), rng.normal(size=(6, 8))
        A[1] = A[0]
        call = {"fun": Quadratic(root.T @ root, rng.normal(size=8)), "x0": np.zeros(8)}
        call |= {"bounds": [(-1, 1)], "constraints": LinearConstraint(A, [0, 0, -1, -1, -9, -9], 0)}
        cold = minimize(**call, method="qp-active-set")
        warm = minimize(**call, method="qp-active-set", options={"active_set": cold.active_set})
        assert cold.success
        assert cold.fun == pytest.approx(minimize(**call, method="qp-interior-point").fun, abs=1e-6)
        assert warm.fun == pytest.approx(cold.fun)


def test_the_active_set_method_names_what_is_wrong():
    call = {"fun": Quadratic(np.diag([1, 0]), [0, -1]), "x0": [0, 0], "method": "qp-active-set"}
    assert minimize(**call, constraints=LinearConstraint([1, -1], -np.inf, 1)).reason == "unbounded"
    apart = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    assert minimize(**call, constraints=apart).reason == "infeasible"
    with pytest.raises(ValueError, match="convex"):
        minimize(**call | {"fun": Quadratic(-np.eye(2), [0, 0])})


@each(NONLINEAR)
@pytest.mark.parametrize("row", [1, 1e9])
def test_small_variables_that_start_at_zero(name, row):
    bowl = Quadratic(1e18 * np.eye(2), [-2e9, -1e9])
    limit = LinearConstraint([row, row], -np.inf, 2e-9 * row)
    result = minimize(bowl, [0, 0], method=name, constraints=limit)
    assert result.success
    assert_allclose(result.x, [1.5e-9, 0.5e-9], rtol=1e-4)


@each(NONLINEAR)
def test_strong_negative_curvature_across_the_constraint(name):
    line = LinearConstraint([1, 0], 1, 1)
    result = minimize(lambda x: x[1] ** 2 - 500 * x[0] ** 2, [0, 1], method=name, constraints=line)
    assert result.success
    assert_allclose(result.x, [1, 0], atol=5e-3)


@each(NONLINEAR)
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_with_a_constant_objective_any_feasible_point_will_do(name, value):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = minimize(lambda x: value, [3, 1], method=name, constraints=circle)
    assert result.success
    assert result.x @ result.x == pytest.approx(1, abs=1e-7)


@each(NONLINEAR)
@pytest.mark.parametrize(("start", "total"), [(1e-9, 2), (1e-30, 2), (0, 1e7)])
def test_a_constraint_far_beyond_the_size_of_the_start(name, start, total):
    budget, wish = LinearConstraint([1, 1], total, total), np.array([1, 0.5]) * total
    result = minimize(
        lambda x: np.sum((x - wish) ** 2), [start] * 2, method=name, constraints=budget
    )
    assert result.success
    assert_allclose(result.x / total, [0.75, 0.25], atol=1e-5)


@each(NONLINEAR)
def test_an_inactive_row_that_is_flat_at_the_start(name):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)
    result = minimize(lambda x: np.sum((x - 2) ** 2), [0, 0], method=name, constraints=disc)
    assert result.success
    assert_allclose([*result.x, *result.v[0]], 1, atol=1e-4)


@each(NONLINEAR)
@pytest.mark.parametrize(
    ("scale", "offset", "unit"),
    [(1e12, 0, 1), (1, 1e9, 1), (1, 0, 1e-9), (1, 0, [1e6, 1, 1e-6, 1])],
)
def test_units_change_nothing_from_a_corner_of_the_box(name, scale, offset, unit):
    problem, unit = testproblems.get("hs71"), np.ones(4) * unit
    rows = [
        NonlinearConstraint(lambda x: np.prod(x / unit), 25, np.inf),
        NonlinearConstraint(lambda x: np.sum((x / unit) ** 2), 40, 40),
    ]
    result = minimize(
        lambda x: scale * problem["fun"](x / unit) + offset,
        unit * [1, 5, 5, 1],
        method=name,
        bounds=np.outer(unit, [1, 5]),
        constraints=rows,
    )
    assert result.success
    assert_allclose(result.x / unit, problem.x_min, atol=5e-3)


@each(NONLINEAR)
def test_a_conflict_in_small_units_is_infeasible(name):
    apart = LinearConstraint([[1, 0], [1, 0]], [2e-9, -np.inf], [np.inf, 1e-9])
    result = minimize(lambda x: 1e18 * x @ x, [1e-9, 1e-9], method=name, constraints=apart)
    assert result.reason == "infeasible"


@each(["log-barrier", "trust-constr", "auto"])
def test_differences_stay_inside_rows_that_must_hold(name):
    budget = LinearConstraint([1, 1], -np.inf, 1, keep_feasible=True)

    def fun(x):
        assert x.sum() <= 1
        return np.sum((x - 2) ** 2)

    result = minimize(fun, [0, 0], method=name, constraints=budget)
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-5)


def test_auto_takes_a_quadratic_that_is_not_convex():
    dome, square = Quadratic(-np.eye(2), [1, 0]), LinearConstraint(np.eye(2), -1, 1)
    assert_allclose(minimize(dome, [0.1, 0.1], method="auto", constraints=square).x, [-1, 1])
