"""Errors and warnings begin with the installed SciPy's words, which filters and callers match."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

import optkit

X0 = [-1.2, 1.0]
EXACT = {"jac": rosen_der, "hess": rosen_hess}
REGIONS = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
FEW = {"maxiter": 2, "disp": True}


def margin(x):
    return 1 - x[0]


def rows(method, constraints):
    return {"method": method, "constraints": constraints}


def kept(**keywords):
    return NonlinearConstraint(margin, 0, 1, **keywords)


MINIMIZE = [
    {"method": "downhill"},
    {"x0": [[1, 2]]},
    {"fun": lambda x: x},
    {"fun": lambda x: x, "method": "Nelder-Mead"},
    {"jac": rosen_der, "method": "Powell"},
    {"hess": rosen_hess},
    {"hessp": rosen_hess},
    {"bounds": [(0, 1)] * 2, "method": "CG"},
    {"bounds": [(0, 1)] * 2, "method": "cg"},
    rows("BFGS", {"type": "eq", "fun": margin}),
    {"options": {"gtoll": 1, "colour": 2}},
    {"method": "TNC", "options": {"return_all": True}},
    {"bounds": [(1, 0)] * 2},
    {"bounds": [(0, 1)] * 3},
    {"options": {"hess_inv0": -np.eye(2)}},
    {"options": {"c1": 0.9, "c2": 0.1}},
    {"method": "L-BFGS-B", "options": {"maxls": 0}},
    {"method": "Nelder-Mead", "bounds": [(0, 1)] * 2},
    {"method": "Powell", "bounds": [(0, 1)] * 2},
    *({"method": name, "options": FEW} for name in ("BFGS", "CG", "Nelder-Mead", "Powell")),
    *({"method": name, "options": FEW, **EXACT} for name in ("Newton-CG", "trust-ncg")),
    *({"method": name, "hess": rosen_hess} for name in ("Newton-CG", *REGIONS)),
    *({"method": name, "jac": rosen_der} for name in REGIONS),
    *(
        {"method": "dogleg", "options": options, **EXACT}
        for options in (
            {"eta": 0.5},
            {"max_trust_radius": 0},
            {"initial_trust_radius": 0},
            {"initial_trust_radius": 2, "max_trust_radius": 1},
        )
    ),
    {"method": "trust-constr", "jac": rosen_der, "hess": "exact"},
    {"method": "trust-constr", "hess": "2-point"},
    rows("trust-constr", kept(keep_feasible=True)),
    rows("trust-constr", kept(jac="exact")),
    rows("trust-constr", kept(hess="exact")),
    *(
        rows(name, constraints)
        for name in ("SLSQP", "trust-constr")
        for constraints in (
            {"fun": margin},
            {"type": "eq"},
            {"type": 1, "fun": margin},
            {"type": "less", "fun": margin},
        )
    ),
    rows("SLSQP", [margin]),
    {"method": "Nelder-Mead", "options": {"initial_simplex": np.eye(2)}},
    {"method": "Nelder-Mead", "options": {"initial_simplex": np.eye(4, 3)}},
    {"method": "Powell", "options": {"direc": np.ones((2, 2))}},
]
SCALAR = [
    {"method": "downhill"},
    {"method": "brent", "bounds": (0, 1)},
    {"method": "Golden", "bounds": (0, 1)},
    {"method": "bounded"},
    {"bounds": (0, 1), "tol": 1e-3},
    {"bounds": (0, 1, 2)},
    {"bounds": (0, np.inf)},
    {"bounds": (1, 0)},
    {"tol": -1},
    {"options": {"xtol": -1}},
    {"bracket": (0, 1, 2, 3)},
    {"bracket": (0, 2, 1)},
    {"bracket": (3, 4, 5)},
    {"options": {"colour": 1}},
    {"options": FEW},
    {"options": FEW, "method": "golden"},
    {"options": FEW, "bounds": (0, 5)},
]
OLDER = [
    ("fmin", (rosen, X0), {"maxiter": 2}),
    ("fmin", (rosen, X0), {"maxfun": 5}),
    ("fmin_powell", (rosen, X0), {"maxfun": 5}),
    ("fmin_bfgs", (rosen, X0), {"maxiter": 2}),
    ("fmin_cg", (rosen, X0), {"maxiter": 2}),
    ("fmin_ncg", (rosen, X0, rosen_der), {"maxiter": 2}),
    ("fmin_ncg", (rosen, X0, None), {}),
    ("fmin_l_bfgs_b", (rosen, X0, rosen_der), {"bounds": [(0, 1)] * 3}),
    ("fmin_l_bfgs_b", (rosen, X0, rosen_der), {"bounds": [(1, 0)] * 2}),
    ("fmin_tnc", (rosen, X0, rosen_der), {"bounds": [(0, 1)] * 3}),
    ("fmin_cobyla", (rosen, X0, [1]), {}),
    ("fminbound", (np.cos, 0, 5), {"maxfun": 3}),
    ("fminbound", (np.cos, 5, 0), {}),
    ("brent", (lambda x: 1.0,), {}),
    ("golden", (lambda x: 1.0,), {}),
]


def complaint(function, *args, **keywords):
    """The first warning or error of a call."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(Exception) as caught:
            function(*args, **keywords)
    return caught.value


def assert_same_start(name, *args, **keywords):
    theirs, ours = (complaint(getattr(home, name), *args, **keywords) for home in HOMES)
    words = theirs.args[0].rstrip(". \n")
    public = next(kind for kind in type(theirs).__mro__ if kind.__name__ != "BracketError")
    assert ours.args[0].startswith(words), f"{words!r} <> {ours.args[0]!r}"
    assert isinstance(ours, public)


HOMES = scipy.optimize, optkit


@pytest.mark.parametrize("call", MINIMIZE)
def test_minimize(call):
    assert_same_start("minimize", **{"fun": rosen, "x0": X0} | call)


@pytest.mark.parametrize("call", SCALAR)
def test_minimize_scalar(call):
    assert_same_start("minimize_scalar", lambda x: np.cosh(x - 2), **call)


@pytest.mark.parametrize(("name", "args", "keywords"), OLDER)
def test_older_functions(name, args, keywords):
    assert_same_start(name, *args, **keywords)
