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


def pytest_configure(config):
    if (seed := config.getoption("--disturb")) is not None:
        patch = pytest.MonkeyPatch()
        disturb_objectives(patch, seed)
        config.add_cleanup(patch.undo)


@pytest.fixture
def rng():
    return np.random.default_rng(2718)
