"""The default test, as the pure function that it is."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optkit.termination.criterion import Measures, default_test, within

AT_A_MINIMUM = Measures(
    predicted_decrease=1e-10,
    last_decrease=1e-8,
    scaled_gradient=1e-6,
    violation=0.0,
    f_scale=1.0,
    noise=0.0,
)
powers = st.integers(-14, 2).map(lambda k: 3.0 * 10.0**k)


def test_it_returns_the_comparison_that_it_made():
    comparison = default_test(AT_A_MINIMUM._replace(f_scale=5.0), 1e-9)
    assert (comparison.value, comparison.threshold) == (1e-10, 5e-9)
    assert str(comparison) == "The predicted decrease, 1e-10, is within 1e-09 of f's scale = 5e-09."


@pytest.mark.parametrize(
    "fault",
    [
        {"predicted_decrease": 2e-9},
        {"predicted_decrease": math.inf},
        {"predicted_decrease": math.nan},
        {"last_decrease": 1e-4},
        {"scaled_gradient": 1e-4},
        {"scaled_gradient": math.nan},
        {"violation": 1e-7},
        {"f_scale": 1e-2},
    ],
    ids=str,
)
def test_each_measure_can_fail_it(fault):
    assert default_test(AT_A_MINIMUM._replace(**fault), 1e-9) is None


def test_the_error_of_f_counts_only_where_it_is_the_larger():
    noisy = AT_A_MINIMUM._replace(predicted_decrease=1e-6, noise=1e-6)
    assert "error of f" in str(default_test(noisy, 1e-9))
    assert "f's scale" in str(default_test(noisy, 1e-3))
    assert default_test(noisy._replace(noise=1e-7), 1e-9) is None


@given(powers, powers, powers, powers, st.integers(-60, 60))
def test_the_units_of_f_do_not_matter(predicted, last, gradient, noise, exponent):
    def passes(unit):
        measures = predicted * unit, last * unit, gradient * unit, 0.0, unit, noise * unit
        return default_test(Measures(*measures), 1e-9) is not None

    assert passes(1.0) == passes(4.0**exponent)


@given(powers, powers, powers, powers, powers)
def test_a_wider_tolerance_accepts_whatever_a_narrower_does(
    predicted, last, gradient, violation, rtol
):
    measures = Measures(predicted, last, gradient, violation, 1.0, 0.0)
    if default_test(measures, rtol):
        assert default_test(measures, 10 * rtol)
        assert default_test(measures, rtol, loose=True)


def test_a_tolerance_of_the_callers():
    assert within("The norm", 2.0, "gtol", None) is None
    assert within("The norm", math.nan, "gtol", 1.0) is None
    assert str(within("The norm", 1.0, "gtol", 1.0)) == "The norm, 1, is within gtol = 1."
