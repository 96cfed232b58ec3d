"""Blocks on threads, on processes and on a Dask cluster of this machine."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sample_batches import decay, decay_data, decay_squares, fragile

from optkit import SumOfSquares, minimize_batch

START = [1.0, 1.0, 0.0]
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")


@contextmanager
def dask_client():
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, get_context("spawn")),
    "dask": dask_client,
}


@pytest.fixture(scope="module", params=EXECUTORS)
def executor(request):
    with EXECUTORS[request.param]() as executor:
        yield executor


@pytest.mark.parametrize(
    ("fun", "method"),
    [(SumOfSquares(decay), None), (decay_squares, None), (decay_squares, "SLSQP")],
)
def test_an_executor_changes_no_answer(executor, fun, method):
    (t, y), bounds = decay_data(20), [(0, np.linspace(1, 3, 20)), (0, None), (None, None)]
    y[:, 3] = np.nan
    here = minimize_batch(fun, START, (t, y), method, bounds=bounds)
    there = minimize_batch(fun, START, (t, y), method, bounds=bounds, executor=executor)
    assert_array_equal(there.reason, here.reason)
    for field in here.keys() & {"x", "fun", "covariance"}:
        assert_allclose(there[field], here[field], rtol=1e-5, atol=1e-6)


def test_a_workers_exception_carries_what_has_been_solved(executor):
    (t, y), fit = decay_data(20), SumOfSquares(fragile)
    y[:, 18] *= 1000
    with pytest.raises(ZeroDivisionError, match="a bad pixel") as raised:
        minimize_batch(fit, START, (t, y), options={"block": 2}, executor=executor)
    result = raised.value.optkit_result
    assert result.success.any() and result.reason[18] == "callback"
    known = result.success | (np.arange(20) == 18)
    assert_allclose(result.fun[known], decay_squares(result.x, t, y)[known])


def test_each_worker_gets_a_block_and_only_its_slice_of_the_data():
    class Measuring(ThreadPoolExecutor):
        def submit(self, *task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(*task)

    sizes, (t, y) = [], decay_data(400, m=200)
    with Measuring(4) as executor:
        minimize_batch(SumOfSquares(decay), START, (t, y), executor=executor)
    assert len(sizes) == 4 and max(sizes) < 0.3 * y.nbytes
