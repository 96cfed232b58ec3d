"""The methods for f + h."""

import numpy as np
import pytest
from every_method import each, supporting
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax, xlogy
from sklearn.linear_model import ElasticNet, LogisticRegression

from optkit import LinearConstraint, Quadratic, minimize, prox

_rng = np.random.default_rng(3)
A = _rng.normal(size=(40, 60)) + _rng.normal(size=(40, 1))
B = A[:, :4] @ [3, -2, 1, 1] + 0.1 * _rng.normal(size=40)
SQUARES = Quadratic(A.T @ A / 40, -B @ A / 40, B @ B / 80)
PROXIMAL = [name for name in supporting("prox") if name != "subgradient"]
OWN_WITH_PROX = [name for name in supporting("prox") if name != "auto"]


@each(PROXIMAL)
@pytest.mark.parametrize("ratio", [1.0, 0.5])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_lasso_and_elastic_net_match_scikit_learn(name, ratio, scale):
    want = ElasticNet(0.1, l1_ratio=ratio, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, B)
    h = prox.ElasticNet(0.1 * ratio * scale, 0.1 * (1 - ratio) * scale)
    f = Quadratic(scale * SQUARES.Q, scale * SQUARES.q, scale * SQUARES.c)
    result = minimize(f, np.zeros(60), method=name, prox=h)
    assert result.success
    assert result.fun == pytest.approx(f(want.coef_) + h(want.coef_), rel=1e-8, abs=0)
    assert_array_equal(result.x == 0, want.coef_ == 0)


@pytest.mark.filterwarnings("ignore")
def test_sparse_logistic_regression_matches_scikit_learn():
    signed = np.sign(B)[:, None] * A

    def loss(w):
        return np.logaddexp(0, -signed @ w).sum(), -(1 / (1 + np.exp(signed @ w))) @ signed

    model = LogisticRegression(l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-13)
    if model.get_params().get("penalty") == "l2":
        model.set_params(penalty="l1")
    want = model.set_params(max_iter=10**5, random_state=0).fit(A, np.sign(B)).coef_[0]
    result = minimize(loss, np.zeros(60), jac=True, prox=prox.L1(1.0))
    assert result.solver == "fista"
    assert result.fun == pytest.approx(loss(want)[0] + abs(want).sum(), rel=1e-8)
    assert_array_equal(result.x == 0, want == 0)


def test_the_proven_bounds_hold():
    h, L = prox.L1(0.1), np.linalg.eigvalsh(SQUARES.Q)[-1]
    best = minimize(SQUARES, np.zeros(60), prox=h)
    k, distance = np.arange(1, 201), best.x @ best.x
    for method, bound, extra in (
        ("ista", L * distance / (2 * k), {}),
        ("fista", 2 * L * distance / (k + 1) ** 2, {"restart": False}),
    ):
        options = {"lipschitz": L, "maxiter": 200, "gtol": 0, "history": True} | extra
        history = minimize(SQUARES, np.zeros(60), method=method, prox=h, options=options).history
        assert (np.array([record.fun for record in history[1:]]) - best.fun <= bound).all()


def test_prox_with_bounds_is_exact_or_refused():
    bowl = Quadratic(np.eye(3), [-5, -0.5, 3])
    result = minimize(bowl, np.zeros(3), prox=prox.L1(1.0), bounds=[(-1, 3)])
    assert_allclose(result.x, [3, 0, -1])
    with pytest.raises(ValueError, match="entry by entry"):
        minimize(bowl, np.zeros(3), prox=prox.L2(), bounds=[(-1, 3)])
    with pytest.raises(ValueError, match="fista"):
        minimize(bowl, np.zeros(3), prox=prox.L2(), method="BFGS")


def test_any_object_with_the_two_methods_works():
    class Positive:
        def __call__(self, x):
            return bool((x >= 0).all())

        def prox(self, v, t):
            return np.maximum(v, 0, out=v)

    result = minimize(lambda x: np.sum((x - [1, -1]) ** 2), [-3.0, 2.0], prox=Positive())
    assert result.success
    assert result.fun == pytest.approx(1)


@pytest.mark.parametrize("rule", ["constant", "diminishing", "polyak"])
def test_subgradient_keeps_its_best_point_and_needs_evidence(rule):
    centre = np.array([1.0, -2.0, 0.5])
    options = {"rule": rule, "maxiter": 2000, "history": True}
    result = minimize(
        lambda x: abs(x - centre).sum(),
        [2.3, 0.4, -1.7],
        method="subgradient",
        jac=lambda x: np.sign(x - centre),
        options=options | ({"f_min": 0} if rule == "polyak" else {}),
    )
    assert (np.diff([record.fun for record in result.history]) <= 0).all()
    assert result.fun < (1e-5 if result.success else 0.05)
    assert result.success or rule != "polyak"


@each(PROXIMAL)
def test_small_variables_and_an_empty_domain(name):
    weights, want = np.array([1.0, 2, 4]), np.array([2.0, 0, -1.75])
    bowl = Quadratic(1e18 * np.diag(weights), -1e9 * weights * [3, 0.2, -2])
    assert_allclose(minimize(bowl, np.zeros(3), method=name, prox=prox.L1(1e9)).x * 1e9, want, 1e-5)
    apart = minimize(bowl, np.zeros(3), method=name, prox=prox.Box(2, 3), bounds=[(0, 1)])
    assert apart.reason == "infeasible"


@pytest.mark.parametrize("method", ["fista", "ista", "projected-gradient", "proximal-point"])
def test_a_lasso_with_one_column_in_other_units(method, rng):
    A = rng.normal(size=(50, 5))
    b = A @ [1, 1, -2, 0, 1] + rng.normal(size=50)
    units = np.array([1e6, 1, 1, 1, 1])
    plain = minimize(Quadratic(A.T @ A, -b @ A), np.zeros(5), prox=prox.L1(1 / units))
    A *= units
    result = minimize(Quadratic(A.T @ A, -b @ A), np.zeros(5), method=method, prox=prox.L1(1))
    assert result.success
    assert_allclose(result.x * units, plain.x, atol=1e-5)


@each(["fista", "projected-gradient", "proximal-point"])
def test_a_step_onto_the_edge_of_the_domain_is_taken_back(name):
    costs = np.array([0, 5, 10])
    slope = np.errstate(divide="ignore")(lambda x: np.log(x) + 1 + costs)
    call = {"jac": slope, "prox": prox.Simplex(), "method": name}
    result = minimize(lambda x: xlogy(x, x).sum() + costs @ x, np.ones(3) / 3, **call)
    assert result.success
    assert_allclose(result.x, softmax(-costs), atol=1e-7)


@each(OWN_WITH_PROX)
@pytest.mark.parametrize("h", [None, prox.L2Ball(5.0)])
def test_a_saddle_is_left(name, h):
    call = {"jac": lambda x: x[::-1] + 4 * x**3, "prox": h, "options": {"maxiter": 500}}
    result = minimize(lambda x: x[0] * x[1] + np.sum(x**4), [0.0, 0.0], method=name, **call)
    assert result.fun == pytest.approx(-1 / 8)
    assert result.interventions["saddle escape"] == 1


@each(OWN_WITH_PROX)
@pytest.mark.parametrize("maxiter", [20, 2000])
def test_history_changes_neither_counts_nor_answer(name, maxiter):
    call = {"fun": SQUARES, "x0": np.zeros(60), "method": name, "prox": prox.L1(0.1)}
    plain, watched = (
        minimize(**call, options={"history": history, "maxiter": maxiter})
        for history in (False, True)
    )
    for field in ("x", "nit", "nfev", "njev", "optimality"):
        assert_array_equal(plain[field], watched[field])


def test_no_newton_step_leaves_the_constraints():
    plane = LinearConstraint(np.ones(60), 1, 1)
    result = minimize(
        SQUARES, np.zeros(60), method="projected-gradient", constraints=plane, bounds=[(0, 1)] * 60
    )
    assert result.success and "newton step" not in result.interventions
    assert result.fun == pytest.approx(minimize(SQUARES, np.zeros(60), prox=prox.Simplex()).fun)


def test_optimality_is_measured_at_x():
    result = minimize(SQUARES, np.zeros(60), method="fista", options={"maxiter": 20})
    assert result.optimality == abs(SQUARES.jac(result.x)).max()


@each(["ista", "fista"])
def test_too_small_a_lipschitz_keeps_a_good_point(name):
    options = {"lipschitz": 1, "safeguards": False}
    result = minimize(SQUARES, np.zeros(60), method=name, prox=prox.L1(0.1), options=options)
    assert result.reason == "stalled" and "lipschitz" in result.message
    assert result.fun <= SQUARES(np.zeros(60))


@each(["fista", "ista", "projected-gradient", "proximal-point"])
def test_rtol_sets_the_gap_that_is_left(name):
    call = {"fun": SQUARES, "x0": np.zeros(60), "method": name, "prox": prox.L1(0.1)}
    loose, tight = (minimize(**call, options={"rtol": rtol}) for rtol in (1e-3, 1e-13))
    assert loose.success and tight.success and loose.nfev < tight.nfev
    assert loose.fun == pytest.approx(tight.fun, rel=1e-3)


def test_subgradient_says_when_it_borrows_the_prox():
    call = {"fun": SQUARES, "x0": np.ones(60), "method": "subgradient", "prox": prox.L1(0.1)}
    assert minimize(**call, options={"maxiter": 9}).interventions["proximal step"] == 9


def test_the_plain_subgradient_method_projects_onto_a_set():
    options = {"safeguards": False, "step": 0.3, "maxiter": 200}
    bowl, ball = Quadratic(np.eye(2), [-3, -4]), prox.L2Ball(1.0)
    result = minimize(bowl, [0.5, 0], method="subgradient", prox=ball, options=options)
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)
