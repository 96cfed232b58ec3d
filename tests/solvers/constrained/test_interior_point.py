"""The nonlinear interior-point method, and trust-constr on top of it."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import SR1, OptimizeWarning, rosen, rosen_der, rosen_hess
from test_qp_interior_point import planted

from optkit import Bounds, LinearConstraint, NonlinearConstraint, Quadratic, make_solver, minimize

ORDERS = pytest.mark.parametrize("order", [0, 1, 2], ids=["f", "jac", "hess"])


def solve(fun, x0, **keywords):
    return minimize(fun, x0, **{"method": "interior-point"} | keywords)


def assert_at(result, x, atol=1e-6):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol, rtol=0)


def derivatives(order, jac, hess):
    return dict([("jac", jac), ("hess", hess)][:order])


def ball(order, low, high, unit=1.0, scale=1.0, **keywords):
    """low <= |x/unit|² <= high, with the row multiplied by `scale`."""
    k = scale / unit**2
    given = derivatives(order, lambda x: 2 * k * x, lambda x, v: 2 * k * v[0] * np.eye(len(x)))
    return NonlinearConstraint(lambda x: k * x @ x, scale * low, scale * high, **given, **keywords)


def distance(order, centre, unit=1.0, scale=1.0, offset=0.0):
    """The keywords for scale·|x/unit - centre|² + offset."""
    return {"fun": lambda x: scale * np.sum((x / unit - centre) ** 2) + offset} | derivatives(
        order,
        lambda x: 2 * scale * (x / unit - centre) / unit,
        lambda x: 2 * scale / unit**2 * np.eye(len(x)),
    )


@ORDERS
@pytest.mark.parametrize("low", [-np.inf, 1, 25], ids=["one-sided", "two-sided", "equation"])
def test_point_and_multipliers(order, low):
    # The nearest point of the ball to (6, 8, -5) with x[2] >= 0, and x[3] fixed.
    bounds = [(None, None), (-9, 9), (0, None), (0, 0)]
    call = distance(order, [6, 8, -5, 2])
    result = solve(**call, x0=[1, -1, 1, 0], bounds=bounds, constraints=ball(order, low, 25))
    assert_at(result, [3, 4, 0, 0])
    assert_allclose(result.v[0], [1], atol=1e-5)
    assert_allclose(result.v[1][:3], [0, 0, -10], atol=1e-5)
    assert result.optimality < 1e-4
    if order:
        assert result.v[1][3] == pytest.approx(4)


@ORDERS
@pytest.mark.parametrize(
    "change",
    [{"scale": 1e-9}, {"scale": 1e12}, {"offset": 1e9}, {"unit": 1e-9}, {"unit": 1e10}],
    ids=str,
)
@pytest.mark.parametrize("row_scale", [1e-8, 1.0, 1e8])
def test_units_do_not_matter(order, change, row_scale):
    unit = change.get("unit", 1.0)
    result = solve(
        **distance(order, [6, 8, -5], **change),
        x0=unit * np.array([1.0, 2, 1]),
        bounds=Bounds(0, np.inf),
        constraints=ball(order, -np.inf, 25, unit, row_scale),
    )
    assert result.success, result.message
    assert_allclose(result.x / unit, [3, 4, 0], atol=5e-3 if "offset" in change else 1e-5)


@ORDERS
def test_start_from_which_line_searches_jam(order):
    """Wächter and Biegler's example: only restoration reaches the feasible set."""
    given = derivatives(
        order, lambda x: [[2 * x[0], -1, 0], [1, 0, -1]], lambda x, v: np.diag([2 * v[0], 0, 0])
    )
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0, **given)
    linear = derivatives(order, lambda x: [1, 0, 0], lambda x: np.zeros((3, 3)))
    bounds = Bounds([-np.inf, 0, 0], np.inf)
    result = solve(lambda x: x[0], [-2, 3, 1], **linear, bounds=bounds, constraints=rows)
    assert_at(result, [1, 0, 0.5])


def test_full_steps_along_a_curved_constraint():
    """Powell's example, in which a Newton step raises both f and the violation."""
    result = solve(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.5), np.sin(0.5)],
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
        constraints=ball(2, 1, 1),
    )
    assert_at(result, [1, 0], 1e-8)
    assert result.nit <= 5


@ORDERS
def test_start_where_objective_and_constraint_are_flat(order):
    result = solve(**distance(order, [0, 0]), x0=[0.0, 0.0], constraints=ball(order, 4, 4))
    assert result.success, result.message
    assert result.fun == pytest.approx(4)


def test_maximum_along_the_constraint_is_left():
    height = {"jac": lambda x: [0, 1], "hess": lambda x: np.zeros((2, 2))}
    assert_at(solve(lambda x: x[1], [0.0, 1.0], **height, constraints=ball(2, 1, 1)), [0, -1])


@ORDERS
def test_repeated_and_limitless_rows(order):
    rows = [ball(order, 25, 25), ball(order, 25, 25, scale=3), ball(order, -np.inf, np.inf)]
    results = [solve(**distance(order, [6, 8]), x0=[x, 0.0], constraints=rows) for x in range(1, 6)]
    # The Newton matrix is singular, so rounding may cost a run its last digits.
    assert sum(r.success and np.abs(r.x - [3, 4]).max() < 1e-5 for r in results) >= 3
    assert all(result.v[2] == 0 for result in results)


@pytest.mark.parametrize("seed", range(8))
def test_differences_do_not_hide_a_redundant_equation(seed):
    rng = np.random.default_rng(seed)
    table, goal = rng.uniform(1, 5, (2, 3, 4))

    def totals(x):
        gap = x.reshape(3, 4) - table
        return np.append(gap.sum(axis=0), gap.sum(axis=1))

    gap = goal - table
    nearest = table + gap - gap.mean(axis=0) - gap.mean(axis=1)[:, None] + gap.mean()
    call = distance(seed % 3, goal.ravel()) | {"x0": rng.uniform(1, 5, 12)}
    assert_at(solve(**call, constraints={"type": "eq", "fun": totals}), nearest.ravel(), 1e-5)


@ORDERS
def test_infeasible_run_ends_at_the_least_violation(order):
    rows = [ball(order, -np.inf, 1)]
    result = solve(**distance(order, [0, 5]), x0=[3, 3], bounds=[(2, 9), (-9, 9)], constraints=rows)
    assert result.reason == "infeasible"
    assert "constraints[0] by 3" in result.message
    assert_allclose(result.x, [2, 0], atol=1e-3)
    assert result.fun == but_for_last_bit(np.sum((result.x - [0, 5]) ** 2))


@pytest.mark.parametrize("n", [2, 400])
@pytest.mark.parametrize("order", [1, 2])
def test_unbounded_along_the_constraints(n, order):
    chain = LinearConstraint(sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1), 0, 0)
    linear = derivatives(order, lambda x: -np.ones(n), lambda x: sp.csr_array((n, n)))
    result = solve(lambda x: -x.sum(), np.ones(n), **linear, constraints=chain)
    assert result.reason == "unbounded"


@pytest.mark.parametrize("x0", [[0.0, 0.0], [5.0, 0.0]], ids=["inside", "on the edge"])
def test_objective_is_called_only_where_kept_rows_hold(x0):
    def fun(x):
        assert x @ x <= 25
        return np.sum((x - [-6, 8]) ** 2)

    kept = ball(1, -np.inf, 25, keep_feasible=True)
    assert_at(solve(fun, x0, jac=lambda x: 2 * (x - [-6, 8]), constraints=kept), [-3, 4])
    with pytest.raises(ValueError, match=r"infeasible with respect to .*constraints\[0\]"):
        solve(np.sum, [9.0, 0.0], constraints=kept)


def test_row_that_fixed_variables_meet_only_to_rounding():
    row = LinearConstraint([0, 0.1, 0.2], 0.3, 0.3)
    bounds = [(0, 9), (1, 1), (1, 1)]
    assert_at(
        solve(**distance(2, [4, 0, 0]), x0=[1, 1, 1], bounds=bounds, constraints=row), [4, 1, 1]
    )


@pytest.mark.parametrize("seed", [102, 106, 118])
def test_degenerate_programme_with_no_interior(seed):
    Q, q, rows, bounds, x = planted(seed, 160, 220, 0, sparse=True)
    result = solve(Quadratic(Q, q), np.zeros(160), bounds=bounds, constraints=rows)
    assert result.success, result.message
    assert result.fun == pytest.approx(q @ x, rel=1e-6)


def test_every_variable_fixed():
    call = distance(1, [6, 8]) | {"x0": [0, 0], "bounds": [(3, 3), (4, 4)]}
    assert_at(solve(**call, constraints=ball(1, 0, 25)), [3, 4], 0)
    assert solve(**call, constraints=ball(1, 0, 9)).reason == "infeasible"


@ORDERS
def test_start_at_the_answer(order):
    assert_at(solve(**distance(order, [0.7, 12]), x0=[0.7, 12]), [0.7, 12])


def test_objective_in_single_precision():
    def fun(x):
        return np.sum((x.astype(np.float32) - np.float32([6, 8])) ** 2)

    assert_at(solve(fun, [1.0, 1.0], constraints=ball(1, -np.inf, 25)), [3, 4], 1e-2)


def test_wrong_jacobian_is_named():
    wrong = NonlinearConstraint(lambda x: x @ x, 25, 25, jac=lambda x: -2 * x)
    result = solve(**distance(1, [6, 8]), x0=[1.0, 2.0], constraints=wrong)
    assert result.reason == "bad-derivative"
    assert "constraints[0]" in result.message


class Circles:
    """Pairs of variables, each kept within the unit circle and drawn to a point outside it."""

    def __init__(self, pairs):
        angles = np.arange(pairs)
        self.answer = np.column_stack((np.cos(angles), np.sin(angles))).ravel()
        self.goal = self.answer * np.repeat(2 + np.sin(3 * angles) / 2, 2)
        self.sums = sp.kron(sp.eye_array(pairs), [[1.0, 1.0]], format="csr")

    def fun(self, x):
        return np.sum((x - self.goal) ** 2)

    def jac(self, x):
        return 2 * (x - self.goal)

    def hess(self, x):
        return 2 * sp.eye_array(len(x))

    def hessp(self, x, p):
        return 2 * p

    def rows(self, x):
        return self.sums @ x**2

    def rows_jac(self, x):
        return self.sums @ sp.diags_array(2 * x)

    def rows_hess(self, x, v):
        return sp.diags_array(2 * v @ self.sums)


@pytest.mark.parametrize("pairs", [5, 2000])
@pytest.mark.parametrize("given", ["", "hess", "hessp", "hess rows_hess"])
def test_sparse_problem_with_any_second_derivatives(pairs, given):
    p = Circles(pairs)
    given = {name: getattr(p, name) for name in given.split()}
    rows = NonlinearConstraint(p.rows, -np.inf, 1, p.rows_jac, given.pop("rows_hess", None))
    solver = make_solver(
        p.fun, np.zeros(2 * pairs), method="interior-point", jac=p.jac, **given, constraints=rows
    )
    solver.step()
    solver.converged()
    result = pickle.loads(pickle.dumps(solver)).run()
    assert_at(result, p.answer, 1e-4)
    assert result.nit < 60


def test_run_goes_on_after_an_exception_at_any_call():
    for fatal in range(2, 25):
        calls = iter(range(10**6))

        def row(x, calls=calls, fatal=fatal):
            if next(calls) == fatal + 5:
                raise RuntimeError
            return x @ x

        rows = NonlinearConstraint(row, 25, 25)
        solver = make_solver(
            **distance(1, [6, 8]), x0=[1.0, -1.0], method="interior-point", constraints=rows
        )
        with pytest.raises(RuntimeError):
            solver.run()
        assert_at(solver.run(), [3, 4])


@pytest.mark.parametrize("seed", range(3))
@ORDERS
def test_origin_of_the_variables_does_not_matter(order, seed):
    origin = np.array([2.459e6, 0, 5.4e6]) * np.random.default_rng(seed).uniform(0.5, 1, 3)
    given = derivatives(order, lambda x: 2 * (x - origin), lambda x, v: 2 * v[0] * np.eye(3))
    row = NonlinearConstraint(lambda x: np.sum((x - origin) ** 2), -np.inf, 25, **given)
    call = distance(order, np.add(origin, [6, 8, -5])) | {"bounds": Bounds(origin, np.inf)}
    assert_at(
        solve(**call, x0=np.add(origin, [1, 2, 0]), constraints=row),
        np.add(origin, [3, 4, 0]),
        1e-4,
    )


def test_rtol_sets_the_accuracy():
    call = distance(2, [6, 8]) | {"x0": [1.0, 1.0], "constraints": ball(2, -np.inf, 25)}
    coarse, fine = (solve(**call, options={"rtol": rtol}) for rtol in (1e-2, 1e-13))
    assert coarse.nit < fine.nit
    assert abs(coarse.fun - 25) < 0.5
    assert abs(fine.fun - 25) < 1e-11
    assert "1e-13 of f's scale" in fine.message


def test_without_safeguards_nothing_intervenes_and_the_verdict_is_true():
    plain = {"options": {"safeguards": False}}
    call = distance(2, [6, 8]) | {"x0": [1e-3, 1.0], "constraints": ball(2, -np.inf, 25)}
    assert_at(result := solve(**call, **plain), [3, 4])
    assert not result.interventions
    height = {"jac": lambda x: [0, 1], "hess": lambda x: np.zeros((2, 2))}
    summit = {"fun": lambda x: x[1], "x0": [0.0, 1.0], "constraints": ball(2, 1, 1), **height}
    assert solve(**summit).interventions["saddle escape"] >= 1
    assert solve(**summit, **plain).reason == "stalled"


# trust-constr


def trust_constr(**keywords):
    rows = [ball(2, -np.inf, 25), LinearConstraint([[1, 1], [1, -1]], -9, 9)]
    call = distance(2, [6, 8]) | {"x0": [1.0, 1.0], "bounds": Bounds(0, 9), "constraints": rows}
    return minimize(**call | keywords, method="trust-constr")


def test_fields_follow_scipy():
    result = trust_constr()
    assert_at(result, [3, 4])
    assert (result.status, result.method, result.niter) == (1, "tr_interior_point", result.nit)
    assert result.grad == but_for_last_bit(2 * (result.x - [6, 8]))
    assert [J.shape for J in result.jac] == [(1, 2), (2, 2), (2, 2)]
    assert_allclose(np.concatenate(result.constr), [25, 7, -1, 3, 4], atol=1e-6)
    pull = sum(v @ J for v, J in zip(result.v, result.jac, strict=True))
    assert_allclose(result.lagrangian_grad, result.grad + pull, atol=1e-14)
    assert result.optimality == np.abs(result.lagrangian_grad).max() < 1e-8
    assert result.constr_violation == 0
    assert result.barrier_parameter < 1e-8
    assert result.constr_nfev[0] > result.constr_nfev[1] == result.constr_nfev[2] == 0
    assert all(map(sp.issparse, trust_constr(options={"sparse_jacobian": True}).jac))


def test_statuses_and_tolerances():
    assert trust_constr(options={"maxiter": 2}).status == 0
    assert trust_constr(bounds=Bounds(6, 9)).status == 4
    coarse, fine = (trust_constr(options={"gtol": gtol}) for gtol in (1e-2, 1e-12))
    assert coarse.nit < fine.nit
    assert (fine.status, fine.optimality < 1e-12) == (1, True)
    by_step = trust_constr(options={"gtol": 1e-300, "xtol": 1e-2, "barrier_tol": 1e-2})
    assert by_step.status == 2
    assert 0 < by_step.tr_radius < 1e-2
    assert by_step.nit < fine.nit


def test_callbacks_see_the_start_and_may_end_the_run():
    seen = []

    def callback(x, state):
        seen.append((x, state.nit))
        return state.nit == 3

    result = trust_constr(callback=callback, options={"initial_tr_radius": 0.1})
    assert (result.status, result.nit, [nit for _, nit in seen]) == (3, 3, [1, 2, 3])
    assert_array_equal(seen[0][0], [1, 1])
    assert np.linalg.norm(seen[1][0] - 1) == pytest.approx(0.1)
    assert trust_constr(callback=lambda intermediate_result: "v" in intermediate_result).nit == 1


def test_verbose_prints_a_row_for_each_iteration(capsys):
    result = trust_constr(options={"verbose": 3, "factorization_method": "QRFactorization"})
    lines = capsys.readouterr().out.splitlines()
    assert "barrier_parameter" in lines[0]
    assert lines[result.nit + 1] == result.message


def test_update_strategy_is_driven():
    strategy = SR1()
    assert_at(minimize(rosen, [-1.2, 1], method="trust-constr", jac=rosen_der, hess=strategy), 1)
    assert_allclose(strategy.get_matrix(), rosen_hess(np.ones(2)), rtol=0.05)


def test_what_scipy_refuses():
    with pytest.raises(ValueError, match=r"infeasible with respect to the bounds of x\[1\]"):
        trust_constr(x0=[1.0, -1.0], bounds=Bounds(0, 9, keep_feasible=True))
    with pytest.raises(ValueError, match="Whenever the gradient is estimated"):
        trust_constr(jac=None, hess="2-point")


@pytest.mark.parametrize(
    ("origin", "shape", "slope"),
    [
        (2.459e6, lambda z: np.exp(-z * z / 2), lambda z: -z * np.exp(-z * z / 2)),
        (5.4e6, lambda z: 1 / (1 + z * z), lambda z: -2 * z / (1 + z * z) ** 2),
    ],
    ids=["Julian date", "northing"],
)
def test_narrow_peak_far_from_zero(origin, shape, slope):
    t = origin + np.linspace(-0.12, 0.12, 80)
    y = 5 * shape((t - origin - 0.004) / 0.02)

    def misfit(p):
        z = (t - p[1]) / p[2]
        miss = p[0] * shape(z) - y
        shift = -2 * p[0] / p[2] * miss * slope(z)
        return miss @ miss, np.array([2 * miss @ shape(z), shift.sum(), shift @ z])

    result = minimize(misfit, [4, origin, 0.024], jac=True, method="trust-constr")
    assert_at(result, [5, origin + 0.004, 0.02], 1e-4)
    assert result.nfev < 100


@pytest.mark.parametrize("shape", [(2,), (1, 2)])
def test_a_hessian_of_one_row_is_estimated_instead(shape):
    weights, centre = np.array([1.0, 2.0]), np.array([1.0, -2.0])
    call = {"jac": lambda x: 2 * weights * (x - centre), "method": "trust-constr"}
    call |= {"fun": lambda x: weights @ (x - centre) ** 2, "x0": [0, 0]}
    with pytest.warns(OptimizeWarning, match="estimated instead") as caught:
        result = minimize(**call, hess=lambda x: 2 * weights.reshape(shape))
    assert result.success and len(caught) == 1
    assert_allclose(result.x, centre, atol=1e-6)
    assert minimize(**call, hess=lambda x: np.diag(2 * weights)[None]).success


@pytest.mark.parametrize("stages", [60, 150])
def test_a_start_at_rest_does_not_jam_the_barrier(stages):
    """A train must cover a distance from rest. Its work has no slope at the start, and the
    multipliers must grow by orders of magnitude."""
    h, eye = 1.5 / stages, sp.eye_array(stages, format="csr")
    behind = sp.eye_array(stages, k=-1, format="csr")
    # The unknowns are the speeds, the thrusts and the braking forces.
    motion = sp.hstack([(1 + 0.3 * h) * eye - behind, -h * eye, h * eye])
    distance = sp.hstack([np.full((1, stages), h), sp.csr_array((1, 2 * stages))])
    targets = np.append(np.zeros(stages), 2.0)
    H = h * sp.block_array([[None, eye, None], [eye, None, None], [None, None, 0 * eye]]).tocsr()
    upper = np.repeat([np.inf, 10.0, 2.0], stages)
    upper[stages - 1] = 0.0
    result = minimize(
        lambda x: x @ (H @ x) / 2,
        np.zeros(3 * stages),
        jac=lambda x: H @ x,
        hess=lambda x: H,
        bounds=np.column_stack([np.zeros(3 * stages), upper]),
        constraints=LinearConstraint(sp.vstack([motion, distance]), targets, targets),
        method="interior-point",
    )
    assert result.success and result.nit <= 60, result.nit
