"""Without safeguards a name is the textbook's iteration; with them, the result says what they did.

Each iteration is written out here as plainly as it can be, and the solver must follow it.
"""

from itertools import islice

import numpy as np
import pytest
from every_method import CENTRE, GENERAL, OWN, SPECIAL, Bowl, each, special_call, supporting
from numpy.linalg import eigvalsh, lstsq, norm, solve
from numpy.testing import assert_allclose
from scipy.optimize import brentq, rosen, rosen_der, rosen_hess
from scipy.special import expit

from optkit import OptimizeWarning, Quadratic, SumOfSquares, compare, make_solver, minimize, prox

# A strongly convex f, from a start whose entries are so unlike that the safeguards would rescale.
A = np.random.default_rng(1).normal(size=(30, 4)) * [1, 2, 3, 0.5]
L, PULL = norm(A, 2) ** 2 / 4 + 1, np.array([3.0, 0, 0, 0])
X0, EYE = np.array([0.01, 2, -1, 15]), np.eye(4)
PLAIN = {"safeguards": False}
ARMIJO = {"line_search": "backtracking", "step": 0.7, "shrink": 0.3, "c1": 0.1}


def f(x):
    return np.logaddexp(0, A @ x).sum() + x @ x / 2 - PULL @ x


def g(x):
    return A.T @ expit(A @ x) + x - PULL


def h(x):
    return A.T * (expit(A @ x) * expit(-A @ x)) @ A + EYE


CONVEX = {"fun": f, "x0": X0, "jac": g}
VALLEY = {"fun": rosen, "x0": np.array([-1.2, 1, 0.001, 2]), "jac": rosen_der}


def assert_follows(iteration, count, method, call=CONVEX, atol=1e-9, **options):
    never_met = {"ftol" if method == "subgradient" else "gtol": 0}
    solver = make_solver(**call, method=method, options=PLAIN | never_met | options)
    for x in islice(iteration, count):
        solver.step()
        assert_allclose(solver.x, x, atol=atol, rtol=0, err_msg=f"iteration {solver.nit}")
    assert (solver.nit, solver.result().interventions) == (count, {})


def armijo(x, d, f=f, g=g):
    t = 0.7
    while f(x + t * d) > f(x) + 0.1 * t * g(x) @ d:
        t *= 0.3
    return x + t * d


def exact(x, d):
    return x + brentq(lambda t: g(x + t * d) @ d, 0, 100 / norm(d), xtol=1e-15) * d


def descent(direction, search, x=X0):
    while True:
        yield (x := search(x, direction(x)))


@pytest.mark.parametrize(
    ("search", "options", "atol"),
    [
        (armijo, ARMIJO, 1e-9),
        (exact, {"line_search": "exact"}, 1e-5),
        (lambda x, d: x + d / L, {"line_search": "fixed", "step": 1 / L}, 1e-9),
    ],
)
def test_gradient_descent(search, options, atol):
    assert_follows(descent(lambda x: -g(x), search), 8, "gradient-descent", atol=atol, **options)


def test_backtracking_takes_its_parameters_with_safeguards_too():
    assert_follows(
        descent(lambda x: -g(x), armijo), 8, "gradient-descent", safeguards=True, **ARMIJO
    )


def test_backtracking_on_a_quadratic_and_with_a_slow_shrink():
    bowl = Quadratic(np.diag([1.0, 1000]), np.zeros(2))
    options = PLAIN | {"line_search": "backtracking", "shrink": 0.9, "c1": 0.5, "maxiter": 1}
    result = minimize(bowl, [0.0, 1.0], method="gradient-descent", options=options)
    assert result.x[1] == pytest.approx(1 - 1000 * 0.9**66)  # the first power below 1/1000


def accelerated(momentum, step, look_ahead, x=X0):
    before = x
    for k in range(100):
        y = x + momentum(k) * (x - before)
        before, x = x, y - step * g(y if look_ahead else x)
        yield x


def growing(k):
    return max(k - 1, 0) / (k + 2)


ROOT = L**-0.5
KNOWN = {"lipschitz": L, "strong_convexity": 1}


@pytest.mark.parametrize(
    ("method", "options", "momentum", "step"),
    [
        ("nesterov", {"lipschitz": L}, growing, 1 / L),
        ("nesterov", {"lipschitz": L, "restart": 7}, lambda k: growing(k % 7), 1 / L),
        ("nesterov", KNOWN, lambda k: (1 - ROOT) / (1 + ROOT), 1 / L),
        ("heavy-ball", {"step": 1 / L, "momentum": 0.6}, lambda k: 0.6, 1 / L),
        ("heavy-ball", {"step": 1 / L, "momentum": 0}, lambda k: 0, 1 / L),
        ("heavy-ball", {"lipschitz": L}, lambda k: 0.9, 1 / L),
        ("heavy-ball", KNOWN, lambda k: ((1 - ROOT) / (1 + ROOT)) ** 2, 4 / L / (1 + ROOT) ** 2),
    ],
)
def test_momentum(method, options, momentum, step):
    assert_follows(accelerated(momentum, step, method == "nesterov"), 60, method, **options)


def conjugate_gradients(beta, period, x=X0):
    d = -g(x)
    for k in range(1, 100):
        old, x = g(x), exact(x, d)
        d = -g(x) + (beta(g(x), old) * d if k % period else 0)
        yield x


@pytest.mark.parametrize("period", [None, 3])
@pytest.mark.parametrize(
    ("method", "beta"),
    [
        ("cg-fr", lambda new, old: new @ new / (old @ old)),
        ("cg-pr", lambda new, old: max(new @ (new - old) / (old @ old), 0)),
    ],
)
def test_conjugate_gradients(method, beta, period):
    iteration = conjugate_gradients(beta, period or np.inf)
    assert_follows(iteration, 7, method, atol=1e-5, line_search="exact", restart=period)


def test_linear_conjugate_gradients_minimise_over_krylov_spaces():
    Q, x0 = h(np.zeros(4)), X0
    r = PULL - Q @ x0
    krylov = np.column_stack([np.linalg.matrix_power(Q, k) @ r for k in range(3)])
    bases = (np.linalg.qr(krylov[:, :k])[0] for k in (1, 2, 3))
    iteration = (x0 + V @ solve(V.T @ Q @ V, V.T @ r) for V in bases)
    assert_follows(iteration, 3, "linear-cg", {"fun": Quadratic(Q, -PULL), "x0": x0})


@pytest.mark.parametrize(
    ("search", "options"), [(armijo, ARMIJO), (np.add, {"line_search": "fixed"})]
)
def test_newton(search, options):
    iteration = descent(lambda x: -solve(h(x), g(x)), search)
    assert_follows(iteration, 4, "newton", CONVEX | {"hess": h}, **options)


def test_newton_shifts_an_indefinite_hessian_by_a_multiple_of_the_identity():
    x0 = VALLEY["x0"]
    result = minimize(**VALLEY, hess=rosen_hess, method="newton", options=PLAIN | {"maxiter": 1})
    H, slope, s = rosen_hess(x0), rosen_der(x0), result.x - x0
    (shift, _), misfit = lstsq(np.column_stack((s, slope)), -H @ s)[:2]
    assert shift > -eigvalsh(H)[0] > 0 and misfit < 1e-12


def to_boundary(z, d, radius):
    return z + max(np.roots([d @ d, 2 * z @ d, z @ z - radius**2])) * d


def steihaug(g, B, radius=None):
    z, r, d = 0 * g, g, -g
    while norm(r) >= min(0.5, norm(g) ** 0.5) * norm(g):
        alpha = r @ r / (d @ B @ d)
        if radius and (alpha < 0 or norm(z + alpha * d) >= radius):
            return to_boundary(z, d, radius)
        if alpha < 0:
            return z if z.any() else -g
        z, r, old = z + alpha * d, r + alpha * B @ d, r
        d = -r + r @ r / (old @ old) * d
    return z


@pytest.mark.parametrize("x0", [VALLEY["x0"], np.array([0.0, 1, 1, 1]), np.array([0.1, 0.5, 0, 0])])
def test_newton_cg(x0):
    iteration = descent(
        lambda x: steihaug(rosen_der(x), rosen_hess(x)),
        lambda x, d: armijo(x, d, rosen, rosen_der),
        x0,
    )
    assert_follows(iteration, 12, "Newton-CG", VALLEY | {"hess": rosen_hess, "x0": x0}, **ARMIJO)


def bfgs(H, s, y):
    V = EYE - np.outer(s, y) / (y @ s)
    return V @ H @ V.T + np.outer(s, s) / (y @ s)


def dfp(H, s, y):
    return H - np.outer(H @ y, H @ y) / (y @ H @ y) + np.outer(s, s) / (y @ s)


def quasi_newton(update, memory, x=X0):
    pairs, H = [], EYE
    while True:
        old, x = x, armijo(x, -H @ g(x))
        pairs.append((s := x - old, y := g(x) - g(old)))
        H = s @ y / (y @ y) * EYE if memory else EYE
        for pair in pairs[-memory:]:
            H = update(H, *pair)
        yield x


@pytest.mark.parametrize(
    ("method", "update", "memory"), [("BFGS", bfgs, 0), ("dfp", dfp, 0), ("l-bfgs", bfgs, 3)]
)
def test_quasi_newton(method, update, memory):
    options = ARMIJO | ({"maxcor": memory} if memory else {})
    assert_follows(quasi_newton(update, memory), 14, method, **options)


def cauchy(g, B, radius):
    share = min(norm(g) ** 3 / (radius * g @ B @ g), 1) if g @ B @ g > 0 else 1
    return -share * radius / norm(g) * g


def dogleg(g, B, radius):
    near, far = -(g @ g) / (g @ B @ g) * g, -solve(B, g)
    if norm(far) <= radius:
        return far
    return cauchy(g, B, radius) if norm(near) >= radius else to_boundary(near, far - near, radius)


def secular(g, B, radius):
    def step(shift):
        return -solve(B + shift * np.eye(len(g)), g)

    least = max(1e-9 - eigvalsh(B)[0], 0)
    if norm(step(least)) <= radius:
        return step(least)
    return step(brentq(lambda shift: norm(step(shift)) - radius, least, 1e9, xtol=1e-14))


def in_plane(g, B, radius):
    V = np.linalg.qr(np.column_stack((g, solve(B, g))))[0]
    return V @ secular(g @ V, V.T @ B @ V, radius)


def trust_region(subproblem, hessian, radius, fun, x0, jac):
    """With no `hessian`, the model is the SR1 update of the identity."""
    x, B = x0, np.eye(len(x0))
    while True:
        B = hessian(x) if hessian else B
        p = subproblem(jac(x), B, radius)
        ratio = (fun(x) - fun(x + p)) / -(jac(x) @ p + p @ B @ p / 2)
        if not hessian:
            misfit = jac(x + p) - jac(x) - B @ p
            B = B + np.outer(misfit, misfit) / (misfit @ p)
        if ratio < 1 / 4:
            radius /= 4
        elif ratio > 3 / 4 and np.isclose(norm(p), radius):
            radius *= 2
        yield (x := x + p if ratio > 0.15 else x)


@pytest.mark.parametrize("radius", [0.3, 50])
@pytest.mark.parametrize(
    ("method", "subproblem", "hessian", "call", "count"),
    [
        ("trust-cauchy", cauchy, h, CONVEX, 15),
        ("dogleg", dogleg, h, CONVEX, 7),
        ("trust-subspace", in_plane, h, CONVEX, 7),
        ("trust-exact", secular, rosen_hess, VALLEY, 15),
        ("trust-ncg", steihaug, rosen_hess, VALLEY, 15),
        ("trust-sr1", secular, None, CONVEX, 10),
    ],
)
def test_trust_regions(method, subproblem, hessian, call, count, radius):
    iteration = trust_region(subproblem, hessian, radius, **call)
    call = call | {"hess": hessian}
    assert_follows(iteration, count, method, call, 1e-4, initial_trust_radius=radius)


TIMES = np.linspace(0, 30, 12)
FIT_START = np.array([40.0, 0.3])


def residuals(x):
    return x[0] * np.exp(-x[1] * TIMES) - 100 * np.exp(-0.1 * TIMES) - np.cos(TIMES)


def jacobian(x):
    return np.exp(-x[1] * TIMES)[:, None] * np.column_stack((np.ones(12), -x[0] * TIMES))


def fit_gradient(x):
    return residuals(x) @ jacobian(x)


FIT = SumOfSquares(residuals, jacobian)


def test_gauss_newton():
    iteration = descent(
        lambda x: lstsq(jacobian(x), -residuals(x))[0],
        lambda x, d: armijo(x, d, FIT, fit_gradient),
        FIT_START,
    )
    assert_follows(iteration, 8, "gauss-newton", {"fun": FIT, "x0": FIT_START}, **ARMIJO)


def test_levenberg_marquardt():
    def hessian(x):
        return jacobian(x).T @ jacobian(x)

    iteration = trust_region(secular, hessian, 1.0, FIT, FIT_START, fit_gradient)
    call = {"fun": FIT, "x0": FIT_START}
    assert_follows(iteration, 10, "levenberg-marquardt", call, 1e-4, initial_trust_radius=1.0)


def shrunk(v, t):
    return np.sign(v) * np.maximum(abs(v) - t, 0)


LASSO = CONVEX | {"prox": prox.L1()}


def test_ista():
    iteration = descent(g, lambda x, d: shrunk(x - d / L, 1 / L))
    assert_follows(iteration, 30, "ista", LASSO, lipschitz=L)


def test_fista_is_beck_and_teboulles():
    def iteration(x=X0, y=X0, t=1.0):
        while True:
            new, t_new = shrunk(y - g(y) / L, 1 / L), (1 + np.sqrt(1 + 4 * t * t)) / 2
            x, y, t = new, new + (t - 1) / t_new * (new - x), t_new
            yield x

    assert_follows(iteration(), 80, "fista", LASSO, lipschitz=L)


def test_projected_gradient():
    iteration = descent(g, lambda x, d: np.clip(x - d / L, -1, 15))
    call = CONVEX | {"bounds": [(-1, 15)] * 4}
    assert_follows(iteration, 30, "projected-gradient", call, lipschitz=L)


def test_proximal_point():
    Q = h(np.zeros(4))
    iteration = descent(lambda x: x, lambda x, _: solve(EYE + 0.1 * Q, x + 0.1 * PULL))
    call = {"fun": Quadratic(Q, -PULL), "x0": X0}
    assert_follows(iteration, 5, "proximal-point", call, 1e-4, step=0.1)


@pytest.mark.parametrize("rule", ["constant", "diminishing"])
def test_subgradient_steps_along_a_subgradient_of_the_sum(rule):
    def iteration(x=X0):
        for k in range(1, 100):
            x = x - 0.02 / (k**0.5 if rule == "diminishing" else 1) * (g(x) + 5 * np.sign(x))
            yield x

    call = CONVEX | {"prox": prox.L1(5.0)}
    assert_follows(iteration(), 60, "subgradient", call, 1e-6, rule=rule, step=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "gradient-descent",
        "trust-cauchy",
        "nesterov",
        "heavy-ball",
        "CG",
        "BFGS",
        "L-BFGS-B",
        "ista",
        "fista",
        "subgradient",
    ],
)
def test_the_first_step_follows_the_gradient(name):
    bowl, x0 = Quadratic(np.diag([1, 1e6]), np.zeros(2)), np.array([1e3, 1.0])
    solver = make_solver(bowl, x0, method=name, options=PLAIN)
    downhill = -solver.jac
    solver.step()
    step = solver.x - x0
    assert step @ downhill > 0.999 * norm(step) * norm(downhill)


@each([name for name in OWN if name != "subgradient"])
def test_every_method_solves_an_easy_problem_without_safeguards(name):
    call = special_call(name) if name in SPECIAL else Bowl().call(name)
    needed = {"lipschitz": 400, "gap": 100} if name == "lipschitz-grid" else {}
    result = minimize(**call, options=PLAIN | needed)
    assert result.success and result.interventions == {}
    assert needed or norm(result.x - CENTRE) < 1e-3


TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
NARROW = TURN * [1, 1e10] @ TURN.T
HARD = {
    "fun": lambda x: (x - [2, 3]) @ NARROW @ (x - [2, 3]) / 2,
    "jac": lambda x: NARROW @ (x - [2, 3]),
    "x0": [1.0, 1.0],
}


@each(supporting("jac", GENERAL))
def test_without_safeguards_the_verdict_is_still_true(name):
    call, options = {"method": name}, PLAIN | {"maxiter": 300}
    hess = {"hess": lambda x: NARROW} if name in supporting("hess") else {}
    result = minimize(**HARD, **call, **hess, options=options)
    assert result.interventions == {}
    # Whether a plain method gets along this valley may rest on rounding, but its verdict may not.
    arrived = np.allclose(result.x, [2, 3], atol=1e-3)
    assert result.reason in (("converged",) if arrived else ("stalled", "maxiter"))

    hess = {"hess": lambda x: np.diag(12 * x**2) + np.eye(2)[::-1]} if hess else {}
    call |= {"fun": lambda x: x[0] * x[1] + np.sum(x**4), "jac": lambda x: x[::-1] + 4 * x**3}
    result = minimize(**call, **hess, x0=[0.0, 0.0], options=options)
    assert result.interventions == {}
    if name in ("auto", "proximal-point", "trust-exact", "trust-subspace"):  # they leave a saddle
        assert (result.reason, result.fun) == ("converged", pytest.approx(-1 / 8))
    else:
        assert (result.reason, result.fun) == ("maxiter" if name == "subgradient" else "stalled", 0)


@each(["gradient-descent", "nesterov", "heavy-ball", "trust-cauchy", "ista", "fista"])
@pytest.mark.parametrize("safeguards", [True, False])
def test_a_flat_valley_among_steep_directions_is_no_success(name, safeguards, rng):
    turn, centre = np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=30)
    Q = turn * np.r_[np.full(20, 1e4), np.logspace(-4, -3, 10)] @ turn.T
    call = {"jac": lambda x: Q @ (x - centre), "method": name}
    call["options"] = {"safeguards": safeguards, "maxiter": 400}
    result = minimize(lambda x: 1 + (x - centre) @ Q @ (x - centre) / 2, np.zeros(30), **call)
    assert result.reason == "maxiter"
    assert result.fun > 1 + 1e-7


def test_help_from_another_method_is_shown():
    helped = minimize(**HARD, method="gradient-descent")
    assert helped.success and helped.interventions
    table = str(compare(**HARD, methods=["gradient-descent"]))
    assert any(name in table for name in helped.interventions)


@pytest.mark.parametrize(
    ("method", "options", "unused"),
    [
        ("gradient-descent", {"step": 0.1}, "step"),
        ("BFGS", {"shrink": 0.5, "line_search": "wolfe"}, "shrink"),
        ("CG", {"c2": 0.3, "line_search": "backtracking"}, "c2"),
        ("CG", {"c1": 0.1, "line_search": "exact"}, "c1"),
        ("BFGS", {"hess_inv0": EYE, "initial_hessian": "differenced"}, "initial_hessian"),
        ("nesterov", {"step": 0.01, "lipschitz": L}, "lipschitz"),
        ("heavy-ball", KNOWN | {"step": 0.01, "momentum": 0.5}, "lipschitz|strong_convexity"),
        ("proximal-point", {"step": 1, "lipschitz": L}, "lipschitz"),
        ("subgradient", {"f_min": 0, "step": 1}, "step"),
    ],
)
def test_an_option_without_effect_warns(method, options, unused):
    with pytest.warns(OptimizeWarning, match=f"option ({unused}) has no effect with"):
        minimize(**CONVEX, method=method, options=options | {"maxiter": 1})


@each(["ista", "fista", "projected-gradient"])
def test_a_backtracked_step_does_not_grow_once_it_has_met_the_curvature(name):
    options = {"safeguards": False, "maxiter": 100}
    result = minimize(
        Quadratic(np.diag([1, 1e10]), np.zeros(2)), [1, 1], method=name, options=options
    )
    assert result.reason == "maxiter"
    assert result.x[0] > 0.999
