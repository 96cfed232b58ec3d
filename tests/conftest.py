import numpy as np
import pytest
from hypothesis import settings
from last_bits import disturb_objectives

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--disturb", type=int, metavar="SEED", help="disturb the last bit of the objectives"
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    seed = item.config.getoption("--disturb")
    with pytest.MonkeyPatch.context() as patch:
        if seed is not None and not item.get_closest_marker("undisturbed"):
            disturb_objectives(patch, seed)
        return (yield)


@pytest.fixture
def rng():
    return np.random.default_rng(2718)
