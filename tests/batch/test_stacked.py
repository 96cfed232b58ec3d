"""Stacked linear algebra, against LAPACK and against its definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optkit.batch.stacked import bounded_step, convexified, decrease, generalised_inverse, solve
from optkit.problem.bounds import Box

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
each_size = pytest.mark.parametrize("n", [1, 2, 5])


def gram(J):
    return np.einsum("mij,mlj->ilj", J, J)


@each_size
def test_solve_agrees_with_lapack_and_tells_definiteness(n, rng):
    A = gram(rng.normal(size=(n + 2, n, 50))) - np.eye(n)[..., None]
    b, free = rng.normal(size=(n, 50)), rng.random((n, 50)) < 0.7
    d, pivots = solve(A, b, free)
    assert not d[~free].any()
    for j, rows in enumerate(free.T):
        part = A[..., j][np.ix_(rows, rows)]
        assert_allclose(d[rows, j], np.linalg.solve(part, b[rows, j]), rtol=1e-6)
        assert (pivots[:, j] > 0).all() == (np.linalg.eigvalsh(part) > 0).all()
    assert (np.linalg.eigvalsh(convexified(A, np.zeros((n, 50))).T) > 0).all()


@each_size
def test_a_bounded_step_descends_within_its_room(n, rng):
    A, g = gram(rng.normal(size=(n + 1, n, 500))), rng.normal(size=(n, 500))
    room = Box(-rng.choice([0, 0.1, np.inf], g.shape), rng.choice([0, 0.1, np.inf], g.shape))
    free = ~room.blocks(np.zeros_like(g), -g)
    step, stopped = bounded_step(A, g, room, free)
    assert room.contains(step) and (decrease(A, g, step) > 0)[free.any(axis=0)].all()
    assert ((step == room.lower) | (step == room.upper))[stopped].all()


def test_the_generalised_inverse_is_right_for_what_is_determined(rng):
    J = rng.normal(size=(9, 5, 3))
    J[:, 2, 1], J[:, 3, 2] = 3 * J[:, 0, 1], 0.0
    inverse, rank, undetermined = generalised_inverse(gram(J))
    assert_array_equal(rank, [5, 4, 4])
    assert [np.flatnonzero(column).tolist() for column in undetermined.T] == [[], [0, 2], [3]]
    for j, column in enumerate(~undetermined.T):
        known = np.ix_(column, column)
        assert_allclose(inverse[..., j][known], np.linalg.pinv(gram(J)[..., j])[known])
