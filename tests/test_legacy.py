"""SciPy's older functions, side by side with SciPy's."""

import inspect
import pickle

import numpy as np
import pytest
import scipy.optimize
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

import optkit
from optkit.compat.originals import ORIGINALS

NAMES = [name for name in ORIGINALS if not name.startswith("minimize")]
UNCONSTRAINED = ["fmin", "fmin_powell", "fmin_cg", "fmin_bfgs", "fmin_ncg"]
CENTRE, X0 = np.array([1.0, 2.0]), [3.0, -1.0]


def bowl(x, centre=CENTRE, weight=1.0):
    return weight * np.sum(np.cosh(x - centre) * [1, 3])


def slope(x, centre=CENTRE, weight=1.0):
    return weight * np.sinh(x - centre) * [1, 3]


def valley(x, centre=2.0):
    return np.cosh(x - centre)


def both(name, *args, **keywords):
    return [getattr(home, name)(*args, **keywords) for home in (optkit, scipy.optimize)]


def unconstrained(home, name, x0=X0, **keywords):
    gradient = () if name in ("fmin", "fmin_powell") else (slope,)
    return getattr(home, name)(bowl, x0, *gradient, **{"disp": False} | keywords)


def layout(returned):
    """The shapes and kinds of number in what a function returned."""
    if isinstance(returned, dict):
        return {name: layout(value) for name, value in returned.items()}
    if isinstance(returned, tuple):
        return tuple(map(layout, returned))
    if isinstance(returned, list):
        return list, layout(returned[0])
    return np.shape(returned), np.asarray(returned).dtype.kind


@pytest.mark.parametrize("name", NAMES)
def test_parameters_are_those_of_the_installed_scipy(name):
    ours, theirs = (
        [(p.name, p.kind, p.default is p.empty) for p in inspect.signature(f).parameters.values()]
        for f in (getattr(optkit, name), ORIGINALS[name])
    )
    assert ours == theirs
    assert pickle.loads(pickle.dumps(getattr(optkit, name))) is getattr(optkit, name)


@pytest.mark.parametrize("retall", [0, 1])
@pytest.mark.parametrize("full_output", [0, 1])
@pytest.mark.parametrize("name", UNCONSTRAINED)
def test_unconstrained_functions_return_what_scipys_do(name, full_output, retall):
    ours, theirs = (
        unconstrained(home, name, full_output=full_output, retall=retall)
        for home in (optkit, scipy.optimize)
    )
    assert layout(ours) == layout(theirs)
    assert_allclose(ours[0] if full_output or retall else ours, CENTRE, atol=1e-3)
    if full_output:
        assert ours[1] == but_for_last_bit(bowl(ours[0])) and ours[-1 - retall] == 0


@pytest.mark.parametrize(
    ("name", "place"),
    [("fmin", 3), ("fmin_powell", 4), ("fmin_cg", 2), ("fmin_bfgs", 4), ("fmin_ncg", 2)],
)
def test_counts_callbacks_and_iterates(name, place):
    calls, seen = [], []
    gradient = (slope,) if name == "fmin_ncg" else ()
    full = getattr(optkit, name)(
        *(lambda x: calls.append(x) or bowl(x), X0, *gradient),
        full_output=True,
        retall=True,
        disp=False,
        callback=seen.append,
    )
    assert full[place] == len(calls)
    assert_array_equal(full[-1][1:], seen)


@pytest.mark.parametrize("name", UNCONSTRAINED)
def test_a_limit_gives_scipys_flag_and_warning(name, capsys):
    ours, theirs = (
        unconstrained(home, name, maxiter=2, full_output=True) for home in (optkit, scipy.optimize)
    )
    assert ours[-1] == theirs[-1] != 0
    assert not capsys.readouterr().out
    with pytest.warns(RuntimeWarning if name in UNCONSTRAINED[:2] else OptimizeWarning) as caught:
        unconstrained(optkit, name, maxiter=2, disp=True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", UNCONSTRAINED)
def test_a_start_of_any_shape_and_args_as_a_list(name):
    x = unconstrained(optkit, name, [[3], [-1]], args=[CENTRE + 1, 2.0])
    assert_allclose(x, CENTRE + 1, atol=1e-3)


def test_a_tolerance_left_out_is_relative_and_one_passed_is_scipys():
    tiny = {"args": (CENTRE, 1e-9), "disp": False}
    assert_allclose(optkit.fmin_bfgs(bowl, X0, slope, **tiny), CENTRE, atol=1e-3)
    assert_array_equal(*both("fmin_bfgs", bowl, X0, slope, gtol=1e-5, **tiny))
    loose, tight = (optkit.fmin_l_bfgs_b(bowl, X0, slope, factr=f)[2] for f in (1e14, 10))
    assert loose["nit"] < tight["nit"]


@pytest.mark.parametrize("name", ["fmin_l_bfgs_b", "fmin_tnc"])
@pytest.mark.parametrize(
    "given",
    [
        {"func": bowl, "fprime": slope},
        {"func": bowl, "approx_grad": True, "epsilon": 1e-7},
        {"func": lambda x: (bowl(x), slope(x))},
    ],
)
def test_bounded_functions_take_the_gradient_in_three_ways(name, given):
    quiet = {"disp": 0} if name == "fmin_tnc" else {}
    ours, theirs = both(name, x0=[3, 0], bounds=[(2, None), (None, None)], **given, **quiet)
    assert layout(ours) == layout(theirs)
    assert_allclose(ours[0], [2, 2], atol=1e-3)


def test_tncs_maxfun_counts_a_differenced_gradient_with_its_value():
    call = {"approx_grad": True, "maxfun": 10, "disp": 0}
    for _, nfev, status in both("fmin_tnc", scipy.optimize.rosen, [-1.2, 1], **call):
        assert 20 < nfev <= 33 and status == 3


def test_what_is_printed_by_default(capsys):
    optkit.fmin_l_bfgs_b(bowl, X0, slope)
    optkit.fminbound(valley, 0, 5)
    optkit.fmin_tnc(bowl, X0, slope, messages=0)
    assert capsys.readouterr() == ("", "")
    optkit.fmin_tnc(bowl, X0, slope)
    out, err = capsys.readouterr()
    assert not out and err.startswith("tnc: ")
    for function in (optkit.fmin, optkit.fmin_slsqp):
        function(bowl, X0)
        assert capsys.readouterr().out.startswith("Optimization terminated successfully")
    with pytest.warns(OptimizeWarning, match="Maximum number of function"):
        assert optkit.fminbound(valley, 0, 5, maxfun=3, full_output=True)[2:] == (1, 3)


def test_slsqp_passes_args_to_every_form_of_constraint():
    def bowl_of_four(x, a):
        return (x - a) @ (x - a)

    rows = {"eqcons": [lambda x, a: x[0] - a - 1], "ieqcons": [lambda x, a: x[1] - a - 2]}
    rows |= {"f_eqcons": lambda x, a: [x[2] - a - 3], "fprime_eqcons": lambda *_: [[0, 0, 1, 0]]}
    rows |= {"f_ieqcons": lambda x, a: [x[3] - a - 4]}
    ours, theirs = both(
        "fmin_slsqp", bowl_of_four, [0] * 4, **rows, args=(1,), disp=0, full_output=1
    )
    assert_allclose(ours[0], [2, 3, 4, 5], atol=1e-5)
    assert layout(ours) == layout(theirs) and ours[3:] == theirs[3:]


def test_cobyla_gives_consargs_to_the_constraints():
    x = optkit.fmin_cobyla(bowl, X0, lambda x, least: x[0] - least, (CENTRE,), (2,), rhoend=1e-6)
    assert_allclose(x, [2, 2], atol=1e-3)
    with pytest.raises(TypeError, match="cons must be"):
        optkit.fmin_cobyla(bowl, X0, [1])


@pytest.mark.parametrize("name", ["fminbound", "brent", "golden"])
def test_functions_of_one_variable(name):
    interval = (0, 5) if name == "fminbound" else ()
    ours, theirs = both(name, valley, *interval, args=(3,), full_output=True)
    assert layout(ours) == layout(theirs)
    assert ours[0] == pytest.approx(3, abs=1e-4)
    assert getattr(optkit, name)(valley, *interval, args=(3,)) == ours[0]


@pytest.mark.parametrize("name", ["brent", "golden"])
@pytest.mark.parametrize("fun", [lambda x: 1.0, lambda x: np.nan], ids=["flat", "nan"])
def test_no_bracket_is_an_error(name, fun):
    for home in (optkit, scipy.optimize):
        with pytest.raises(RuntimeError, match="valid bracket"):
            getattr(home, name)(fun)


@pytest.mark.parametrize("name", ["fmin", "fmin_powell", "fmin_cg", "fmin_bfgs", "fmin_ncg"])
def test_flag_after_a_callback_has_stopped_the_run(name):
    call = (bowl, X0, slope) if name == "fmin_ncg" else (bowl, X0)
    ours, theirs = both(name, *call, callback=stop, full_output=True, disp=False)
    assert ours[-1] == theirs[-1]


def test_warnflag_after_a_callback_has_stopped_the_run():
    ours, theirs = both("fmin_l_bfgs_b", bowl, X0, slope, callback=stop)
    assert ours[2]["warnflag"] == theirs[2]["warnflag"] == 2


def stop(x):
    raise StopIteration


def test_fminbound_only_warns_of_a_failure(capsys):
    with pytest.warns(OptimizeWarning):
        optkit.fminbound(np.cos, 0, 5, maxfun=3)
    assert not capsys.readouterr().out


def test_slsqp_takes_anything_false_for_an_absent_function():
    x = optkit.fmin_slsqp(bowl, X0, f_eqcons=[], f_ieqcons=(), fprime_eqcons=[], iprint=0)
    assert_allclose(x, CENTRE, atol=1e-3)
