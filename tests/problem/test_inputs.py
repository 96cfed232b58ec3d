"""What the caller's functions and options may be, and what is refused."""

import contextvars
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from every_method import CENTRE, START, Bowl, each
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import optkit
from optkit import NonlinearConstraint, SumOfSquares, make_solver, minimize
from optkit.problem.bounds import Box
from optkit.problem.derivatives.products import DifferencedProduct

BOWL = Bowl()


@pytest.mark.parametrize(
    "holds",
    [
        lambda x: x.sum() <= 3,
        lambda x: bool(x.sum() <= 3),
        lambda x: x <= 1,
        lambda x: [9 - x[0], x[1] <= 1],
        lambda x: 3 - x.sum() if x[0] == 0.5 else False,
    ],
)
@each(["SLSQP", "trust-constr", "COBYLA"])
def test_truth_value_is_no_constraint(name, holds):
    with pytest.raises(ValueError, match=r"constraints\[0\] returned True or False.*margin"):
        minimize(rosen, [0.5, 0.3], method=name, constraints={"type": "ineq", "fun": holds})


def rounded(function, convert=np.asarray):
    """The function with the imaginary part that terms of size 100 leave, whatever its value."""
    return lambda *args: convert(function(*args) + 1e-14j)


@pytest.mark.parametrize(
    "call",
    [
        {"fun": rounded(BOWL.fun)},
        {"jac": rounded(BOWL.jac, list)},
        {"fun": lambda x: (BOWL.fun(x) + 0j, BOWL.jac(x) + 1e-14j), "jac": True},
        {"fun": SumOfSquares(rounded(lambda x: x - CENTRE))},
        {"fun": SumOfSquares(lambda x: x - CENTRE, rounded(lambda x: np.eye(3)))},
        *(
            {"method": "trust-ncg", "jac": BOWL.jac} | second
            for second in (
                {"hess": rounded(BOWL.hess)},
                {"hess": rounded(BOWL.hess, sp.csr_array)},
                {"hess": rounded(BOWL.hess, aslinearoperator)},
                {"hessp": rounded(lambda x, p: BOWL.hess(x) @ p)},
            )
        ),
    ],
)
def test_real_values_in_a_complex_type(call):
    result = minimize(**{"fun": BOWL.fun, "x0": START} | call)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-3)


@pytest.mark.parametrize("given", [False, True])
def test_constraint_in_a_complex_type(given):
    derivatives = rounded(lambda x: 2 * x), rounded(lambda x, v: 2 * v[0] * np.eye(2))
    circle = NonlinearConstraint(rounded(lambda x: x @ x - 1), 0, 0, *derivatives[: 2 * given])
    call = {"jac": lambda x: [3, 4], "hess": lambda x: np.zeros((2, 2)), "method": "trust-constr"}
    result = minimize(lambda x: x @ [3, 4], [1, 0], constraints=circle, **call)
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        {"jac": lambda x: rosen_der(x) + 0.1j},
        {"jac": rosen_der, "hess": lambda x: 1j * np.eye(3), "method": "dogleg"},
        {"constraints": {"type": "ineq", "fun": lambda x: np.emath.sqrt(-x[0])}},
    ],
)
def test_truly_complex_values_are_refused(call):
    with pytest.raises(ValueError, match="complex numbers"):
        minimize(rosen, START, **call)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("L-BFGS-B", "maxfun", "ten"),
        ("L-BFGS-B", "maxfev", "ten"),
        ("TNC", "maxfun", [1, 2]),
        ("TNC", "eta", "small"),
        ("BFGS", "eps", "tiny"),
        ("BFGS", "line_search", 3),
        ("BFGS", "disp", np.ones(2)),
        ("BFGS", "workers", "four"),
        ("BFGS", "domain_errors", ValueError()),
        ("BFGS", "domain_errors", KeyboardInterrupt),
    ],
)
def test_option_of_the_wrong_type(method, name, value):
    with pytest.raises(TypeError, match=f"option {name} ") as caught:
        minimize(rosen, START, method=method, options={name: value})
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("box", [None, Box(START - [0, 1, 1], START + np.array([1, 0, 1]))])
def test_differenced_products_keep_to_the_bounds(scheme, box, rng):
    def gradient(x):
        assert box is None or box.contains(x.real)
        return BOWL.jac(x)

    product = DifferencedProduct(gradient, START, np.full(3, 1e-7), scheme, box)
    for p in (*rng.normal(size=(8, 3)), np.zeros(3)):
        assert_allclose(product(p), BOWL.hess(START) @ p, atol=1e-3)


@pytest.mark.parametrize("n", [5, 1000])
def test_differenced_constraint_hessian_takes_little_room(n, rng):
    c = rng.normal(size=n)
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: sp.csr_array([2 * x]), "2-point")
    call = {"jac": lambda x: 2 * (x - c), "hess": lambda x: 2 * sp.eye_array(n)}
    call |= {"constraints": sphere, "method": "trust-constr"}
    tracemalloc.start()
    try:
        result = minimize(lambda x: (x - c) @ (x - c), np.full(n, 0.5), **call)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(result.x, c / np.linalg.norm(c), atol=1e-5)
    assert result.constr_njev[0] < 200
    assert peak < 6e6


@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize("out", [np.zeros(1), [0.0]])
@pytest.mark.parametrize("wrap", [lambda fun: fun, SumOfSquares])
def test_function_may_reuse_its_output(workers, out, wrap):
    def fun(x):
        out[0] = BOWL.fun(x) + 1
        return out

    result = minimize(wrap(fun), START, options={"workers": workers})
    assert_allclose(result.x, CENTRE, atol=1e-3)


def test_one_worker_needs_no_pickling():
    assert minimize(lambda x: x @ x, START, options={"workers": np.int64(1)}).success


def test_threads_may_share_an_update_strategy():
    strategy, starts = BFGS(), ([-1.2, 1], [2, 2, 2])
    together = threading.Barrier(2, timeout=30)

    def run(x0, wait=lambda: None):
        solver = make_solver(rosen, x0, method="trust-ncg", jac=rosen_der, hess=strategy)
        for _ in range(10):
            wait()
            solver.step()
        return solver.x

    with ThreadPoolExecutor(2) as pool:
        shared = list(pool.map(run, starts, [together.wait] * 2))
    for x, x0 in zip(shared, starts, strict=True):
        assert_array_equal(x, run(x0))


@each(["BFGS", "fista", "trust-constr", "Nelder-Mead", "SLSQP"])
def test_callback_may_evaluate_through_its_solver(name):
    seen = []

    def callback(*_):
        seen.append(solver.value(CENTRE))
        assert_allclose(solver.jac, BOWL.jac(solver.x), atol=1e-4)
        assert solver.result().fun == solver.fun

    solver = make_solver(BOWL.fun, START, method=name, callback=callback)
    assert solver.run().success
    assert set(seen) == {0}


def test_objective_sees_what_the_callback_sets():
    stage, seen = contextvars.ContextVar("stage", default=0), set()

    def fun(x):
        seen.add(stage.get())
        return rosen(x)

    minimize(fun, START, callback=lambda x: stage.set(1))
    assert seen == {0, 1}


def test_lack_of_memory_is_not_called_singular(monkeypatch):
    def starved(*args, **keywords):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in memory.c")

    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        optkit.linalg.solve(sp.csr_array(np.ones((3, 3))), np.ones(3), method="lu")
    monkeypatch.setattr("optkit.linalg.superlu.splu", starved)
    for method in ("lu", "cholesky"):
        with pytest.raises(MemoryError, match="order 3"):
            optkit.linalg.solve(sp.eye_array(3, format="csr"), np.ones(3), method=method)
