"""The sizes of x and f, and answers that depend neither on units nor on origins."""

import math

import numpy as np
import pytest
from every_method import each
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from optkit import check_derivatives, minimize, prox
from optkit.problem.calibration import learn_scales
from optkit.problem.problem import Problem
from optkit.problem.scales import Scales

OFFSETS = [(2_459_000.0, 0.02), (1.7e9, 1.0), (5.4e6, 0.04), (6.563e-7, 1e-11)]


def peak(centre, width, scatter=0.0):
    """The misfit of a Gaussian of height 5 a fifth of its width from `centre`, and its gradient."""
    t = centre + width * np.linspace(-6, 6, 80)
    y = 5 * np.exp(-0.5 * ((t - centre) / width - 0.2) ** 2)
    y += scatter * np.random.default_rng(0).normal(size=80)

    def misfit(p):
        return np.sum((p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - y) ** 2)

    def gradient(p):
        z = (t - p[1]) / p[2]
        shape = np.exp(-0.5 * z * z)
        pull = 2 * (p[0] * shape - y) * shape
        return np.array([pull.sum(), p[0] / p[2] * pull @ z, p[0] / p[2] * pull @ z**2])

    return misfit, gradient, np.array([4, centre, 1.2 * width])


def scales_after(f0, *values):
    scales = Scales(np.ones(2))
    for f in (f0, *values):
        scales.largest_f_scale(f)
    return scales


def test_f_is_its_own_scale_unless_it_is_mostly_a_constant():
    assert scales_after(100.0).f_scale(7.0) == 7
    assert scales_after(1e9 + 5).f_scale(1e9) == 5


def test_an_f_that_has_vanished_takes_its_scale_from_its_rise_and_its_fall():
    assert scales_after(1.0).f_scale(1e-14, 1e-14, 1e-7) == pytest.approx(1e-4)
    assert scales_after(1e6).f_scale(1e-14, 1e-14, 1e-7) == pytest.approx(1e-2)


def test_a_steep_start_does_not_make_f_look_vanished():
    assert scales_after(1e40).f_scale(3.0, 3.0, 0.1) == 3


@pytest.mark.parametrize(("centre", "width"), OFFSETS)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_an_offset_is_not_taken_for_a_scale(centre, width, with_gradient):
    misfit, gradient, x0 = peak(centre, width)
    problem = Problem(misfit, x0, jac=gradient if with_gradient else None)
    with np.errstate(all="ignore"):
        learn_scales(problem.at(x0))
    assert width / 30 < problem.scales.x_scale(x0)[1] < 30 * width


@each(["BFGS", "L-BFGS-B", "SLSQP", "trust-constr"])
@pytest.mark.parametrize(("centre", "width"), OFFSETS)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_an_offset_changes_neither_the_fit_nor_much_its_cost(name, centre, width, with_gradient):
    def fit(centre, width):
        misfit, gradient, x0 = peak(centre, width, 0.05)
        result = minimize(misfit, x0, jac=gradient if with_gradient else None, method=name)
        assert result.success
        return (result.x - [0, centre, 0]) / [1, width, width], result.nfev

    (near, cost), (far, far_cost) = fit(0.0, 1.0), fit(centre, width)
    assert_allclose(far, near, atol=1e-3)
    assert far_cost <= 2 * cost + 10


@pytest.mark.parametrize(("centre", "width"), OFFSETS)
def test_derivatives_are_checked_at_the_scale_of_the_peak(centre, width):
    misfit, gradient, x0 = peak(centre, width)
    assert check_derivatives(misfit, x0, jac=gradient).ok
    assert check_derivatives(misfit, [5, centre + width / 5, width], jac=gradient).ok
    (wrong,) = check_derivatives(misfit, x0, jac=lambda p: gradient(p) * [1, 1.1, 1]).wrong
    assert wrong.name == "jac[1]"
    assert wrong.estimate == pytest.approx(gradient(x0)[1], rel=1e-3)


@each(["BFGS", "L-BFGS-B"])
def test_a_positive_parameter_is_not_carried_through_zero(name, rng):
    y = rng.normal(9, 4.6, 200)

    def nll(p):
        return y.size * math.log(p[1]) + np.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)

    assert_allclose(minimize(nll, [22, 13], method=name).x, [y.mean(), y.std()], rtol=1e-4)


_COUPLING = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 1.5]])
_CENTRE, _START = np.array([1.0, -2.0, 0.5]), np.array([0.4, -0.7, 1.6])


def _bowl(z):
    d = z - _CENTRE
    return d @ _COUPLING @ d / 2 + np.sum(d**4) / 4 + 1


def _posed(kind, unit, origin, f_unit, f_origin, grouped):
    """One problem for each default method, in the variables x = unit·(z + origin)."""

    def z(x):
        return x / unit - origin

    call = {"fun": lambda x: f_unit * (_bowl(z(x)) + f_origin), "x0": unit * (_START + origin)}
    if kind == "L-BFGS-B":
        call["bounds"] = np.transpose(unit * (np.array([[-4, -1, -4], [4, 4, 4]]) + origin))
    if kind == "SLSQP":
        rows = [lambda x: 2 - z(x) @ z(x), lambda x: z(x)[1] + 1, lambda x: z(x)[2] + 3]
        functions = [lambda x: [row(x) for row in rows]] if grouped else rows
        call["constraints"] = [{"type": "ineq", "fun": fun} for fun in functions]
    if kind == "fista":
        call["prox"] = prox.Box(unit * (origin - 1), unit * (origin + 4))
    return call, z


def _triples(*choices):
    return st.lists(st.sampled_from(choices), min_size=3, max_size=3).map(np.array)


@pytest.mark.parametrize("kind", ["BFGS", "L-BFGS-B", "SLSQP", "fista"])
@given(
    unit=_triples(1.0, 1e-9, 1e-3, 1e6),
    origin=_triples(0.0, 50.0, -3e3, 2.4e6),
    f_unit=st.sampled_from([1.0, 1e-9, 1e12]),
    f_origin=st.sampled_from([0.0, -1.0, 1e5]),
    grouped=st.booleans(),
)
def test_units_origins_and_grouping_change_neither_answer_nor_verdict(
    kind, unit, origin, f_unit, f_origin, grouped
):
    plain = minimize(**_posed(kind, np.ones(3), np.zeros(3), 1.0, 0.0, False)[0])
    call, z = _posed(kind, unit, origin, f_unit, f_origin, grouped)
    result = minimize(**call)
    # A constant beside an offset looks like a start near the end, which may cost digits of f,
    # and a first-order method the proof of its answer.
    blurred = f_origin > 0 and origin.any()
    unprovable = blurred and kind == "fista"
    assert result.solver == kind
    assert result.reason in ({"converged", "stalled"} if unprovable else {"converged"})
    assert_allclose(z(result.x), plain.x, atol=2e-2 if blurred else 3e-4)


def test_a_fixed_variable_does_not_change_the_path_of_the_others():
    def reduced(x):
        return rosen(np.array([x[0], 2, x[1], -1]))

    bounds = [(0, 3), (2, 2), (-1, 2), (-1, -1)]
    whole = minimize(rosen, [0.55, 2, 0.6, -1], bounds=bounds)
    part = minimize(reduced, [0.55, 0.6], bounds=bounds[::2])
    assert whole.nfev == part.nfev
    assert_allclose(whole.x[::2], part.x, rtol=1e-7)
