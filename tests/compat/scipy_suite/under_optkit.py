"""A pytest plugin that runs SciPy's own tests with optkit in the place of its minimisers."""

from contextlib import ExitStack

import pytest
import scipy

import optkit

# These hold only for SciPy's own steps, or ask for what optkit's rules forbid; the page of
# differences has the reasons.
DIFFERENCES = (
    "test_cg",
    "test_bfgs",
    "test_bfgs_c1",
    "test_l_bfgs_b",
    "test_solver_concordance",
    "test_gh20665_too_many_constraints",
    "test_bfgs_infinite",
    "test_bfgs_nan",
    "test_bfgs_nan_return",
    "test_bounded_powell_outsidebounds",
    "test_issue_18882",
)
if scipy.__version__.startswith("1.15."):
    DIFFERENCES += (
        "test_parameters_stay_within_bounds",
        "test_minimize_callback_copies_array[cobyla]",
        "test_minimize_simple",
        "test_minimize_constraint_violation",
    )


def pytest_configure(config):
    stack = ExitStack()
    stack.enter_context(optkit.patch_scipy(functions="all"))
    config.add_cleanup(stack.close)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in DIFFERENCES:
            item.add_marker(pytest.mark.xfail(reason="a documented difference"))
