"""Every operator against the definition of the prox."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from optkit import prox

N = 9
_rng = np.random.default_rng(5)
A, TALL = _rng.normal(size=(3, N)), _rng.normal(size=(20, N))
CATALOGUE = [
    prox.L1(0.7),
    prox.L1(np.linspace(0, 2, N)),
    prox.L2(1.3),
    prox.SquaredL2(0.5),
    prox.LInf(2.0),
    prox.Max(1.5),
    prox.ElasticNet(0.4, 2.0),
    prox.GroupL2([[0, 4], [1, 2, 8], [5]], [1.0, 0.5, 2.0]),
    prox.GroupL2(np.arange(N).reshape(3, 3), 0.8),
    prox.NuclearNorm((3, 3), 0.9),
    prox.SpectralNorm((3, 3), 1.1),
    prox.NegLog(0.6),
    prox.ConvexQuadratic(A.T @ A, np.ones(N)),
    prox.ConvexQuadratic(sp.diags_array(np.arange(N, dtype=float))),
    prox.Box(-0.5, np.linspace(0, 1, N)),
    prox.NonNegative(),
    prox.Affine(np.vstack((A, A[0] + A[1])), [1, 2, 0, 3]),
    prox.Hyperplane(A[0], 1.0),
    prox.Halfspace(A[1], -0.5),
    prox.Polyhedron(np.vstack((A, 2 * A[0])), [-1, 0.2, 0, -2]),
    prox.Polyhedron(TALL, np.ones(20)),
    prox.Simplex(),
    prox.L1Ball(1.5),
    prox.L2Ball(0.8),
    prox.SecondOrderCone(),
    prox.PSDCone(3),
    prox.ExponentialCone(),
    prox.SublevelSet(prox.ElasticNet(1, 1), 2.0),
    prox.Epigraph(prox.L1()),
    prox.Entrywise(np.abs, np.sign),
    prox.Entrywise(np.exp, np.exp, np.exp),
    prox.Entrywise(np.cosh, np.sinh, domain=(0.1, 0.6)),
    prox.Smooth(scipy.special.logsumexp, scipy.special.softmax),
    prox.OfSingularValues(prox.L2(), (3, 3)),
    prox.OfEigenvalues(prox.NegLog(), 3),
    prox.SeparableSum([prox.L1(), None, prox.Simplex()], [3, 2, 4]),
    prox.Scaled(prox.L2Ball(), 2.0, -3.0),
    prox.Scaled(prox.L1(), 2.0, 0.5),
    prox.Translated(prox.LInf(), np.arange(N)),
    prox.Conjugate(prox.SquaredL2(2.0)),
    prox.Conjugate(prox.L1()),
    prox.Support(prox.Box(-1, 2)),
]
each_operator = pytest.mark.parametrize("h", CATALOGUE, ids=lambda h: type(h).__name__)


def test_the_catalogue_is_complete():
    assert {type(h).__name__ for h in CATALOGUE} == set(prox.__all__)


@each_operator
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), t=st.floats(0.05, 5))
def test_prox_beats_rival_points_and_is_firmly_nonexpansive(h, seed, t):
    rng = np.random.default_rng(seed)
    v = rng.normal(size=N) * rng.choice([0.3, 2])
    v.flags.writeable = False
    u = h.prox(v, t)

    def cost(x):
        return h(x) + (x - v) @ (x - v) / (2 * t)

    assert np.isfinite(cost(u))
    for spread in np.logspace(-3, 1, 9):
        w = v + spread * rng.normal(size=N)
        rival = h.prox(w, t)
        assert cost(u) <= min(cost(rival), cost(u + w - v)) + 1e-7
        assert (rival - u) @ (rival - u) <= (rival - u) @ (w - v) + 1e-7


@each_operator
def test_operator_pickles_and_refuses_a_bad_step(h, rng):
    v = rng.normal(size=N)
    assert_array_equal(h.prox(v, 0.5), pickle.loads(pickle.dumps(h)).prox(list(v), 0.5))
    with pytest.raises(ValueError, match="t must be"):
        h.prox(v, -1)


def nearest(v, slack, start):
    """The projection onto slack(u) >= 0, by SciPy."""
    return scipy.optimize.minimize(
        lambda u: (u - v) @ (u - v),
        start,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


@pytest.mark.parametrize("seed", range(10))
def test_hard_projections_agree_with_another_solver(seed):
    v = 2 * np.random.default_rng(seed).normal(size=N)
    for rows in (A, TALL):
        want = nearest(v, lambda u, rows=rows: 0.3 - rows @ u, np.zeros(N))
        assert_allclose(prox.Polyhedron(rows, np.full(len(rows), 0.3)).prox(v), want, atol=1e-5)
    want = nearest(v, lambda u: u[-1] - u[:-1] @ u[:-1] / 2, np.zeros(N))
    assert_allclose(prox.Epigraph(prox.SquaredL2()).prox(v), want, atol=1e-5)


def test_exponential_cone_agrees_with_a_search_over_its_rays(rng):
    rho = np.sinh(np.linspace(-9, 4, 100_001))
    rays = np.column_stack((rho, np.ones(len(rho)), np.exp(rho)))
    rays /= np.linalg.norm(rays, axis=1)[:, None]
    for x, y, z in rng.normal(size=(60, 3)):
        v, u = np.array([x, y, z]), prox.ExponentialCone().prox([x, y, z])
        if y > 0 and np.log(y) + x / y <= np.log(max(z, 1e-300)):
            assert_array_equal(u, v)
            continue
        longest = max((rays @ v).max(), np.hypot(min(x, 0), max(z, 0)))
        assert np.linalg.norm(u) == pytest.approx(longest, abs=1e-6)
        assert u @ (v - u) == pytest.approx(0, abs=1e-12)


def test_conjugates_have_their_known_values(rng):
    y = rng.uniform(-0.9, 0.9, N)
    assert prox.Conjugate(prox.SquaredL2(2.0))(y) == pytest.approx(y @ y / 4)
    assert prox.Conjugate(prox.L1())(y) == 0
    assert prox.Conjugate(prox.L1())(y + 2) == np.inf
    assert prox.Support(prox.L2Ball(3))(y) == pytest.approx(3 * np.linalg.norm(y))


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        (prox.L1, (-1,), "negative"),
        (prox.L2, ([1, 2],), "single"),
        (prox.L2Ball, (np.nan,), "finite"),
        (prox.Box, (1, 0), "empty"),
        (prox.Box, ([0, 0], [1, 1, 1]), "length"),
        (prox.Affine, ([[1, 1], [1, 1]], [0, 1]), "empty"),
        (prox.Hyperplane, ([0, 0], 1), "empty"),
        (prox.Halfspace, ([0, 0], -1), "empty"),
        (prox.Polyhedron, ([[1, 0, 0], [-1, 0, 0]], [0, -1]), "empty"),
        (prox.GroupL2, ([[0, 1], [1, 2]],), "overlap"),
        (prox.NuclearNorm, ((2, 0),), "shape"),
        (prox.ConvexQuadratic, ([[1, 0], [0, -1]],), "semidefinite"),
        (prox.SeparableSum, ([prox.PSDCone(2)], [3]), "fit"),
    ],
)
def test_bad_parameters_are_refused_when_built(kind, arguments, words):
    with pytest.raises(ValueError, match=words):
        kind(*arguments)


def test_polyhedron_with_orthogonal_rows_is_a_box():
    assert_array_equal(prox.Polyhedron(np.eye(2), [1, 1]).prox([3, 2]), [1, 1])
    assert_array_equal(prox.Polyhedron(np.eye(2), [0, 1e12]).prox([1e-3, 0]), [0, 0])


@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-8, 1e-10])
def test_polyhedron_finds_the_edge_of_a_thin_wedge(angle):
    wedge = prox.Polyhedron([[1, 0, 0], [-1, angle, 0]], [1, -1 - angle])
    assert_allclose(wedge.prox([0, 0, 5]), [1, -1, 5], atol=1e-15 / angle)


@pytest.mark.parametrize("shape", [(8, 3), (3, 3), (2, 5)])
def test_projection_onto_a_cone_lies_in_it_even_at_the_apex(shape, rng):
    rows = rng.normal(size=shape)
    cone = prox.Polyhedron(rows, np.zeros(len(rows)))
    for offset in np.repeat([0, 1e-12, 1e-8, 1], 10):
        v = rng.random(len(rows)) @ rows + offset * rng.normal(size=shape[1])
        polar_part = scipy.optimize.nnls(rows.T, v)[0] @ rows
        assert_allclose(cone.prox(v), v - polar_part, atol=1e-11)
        assert cone(cone.prox(v)) == 0


@pytest.mark.parametrize("kind", [prox.Halfspace, prox.Hyperplane])
def test_projection_along_the_normal_lies_in_the_set(kind, rng):
    for a in rng.normal(size=(30, 3)):
        h = kind(a, 0)
        assert h(h.prox(1.7 * a)) == 0
        assert_allclose(h.prox(1.7 * a), 0, atol=1e-14)


@each_operator
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nan_and_inf_are_refused(h, bad):
    v = np.ones(N)
    v[4] = bad
    for call in (h, h.prox):
        with pytest.raises(ValueError, match=f"must be finite; entry 4 is {bad}"):
            call(v)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize(
    "h",
    [
        prox.GroupL2([[0, 4], [1, 2, 8], [5]]),
        prox.ElasticNet(1, 0),
        prox.L2(),
        prox.LInf(),
        prox.ExponentialCone(),
        prox.SecondOrderCone(),
        prox.Polyhedron(A, np.zeros(3)),
        prox.Halfspace(1e200 * A[0], 0),
    ],
    ids=lambda h: type(h).__name__,
)
def test_homogeneous_operators_scale_without_overflow(h, scale, rng):
    v = 2 * rng.normal(size=N)
    assert_allclose(h.prox(scale * v, scale) / scale, h.prox(v), atol=1e-12)
    assert h(scale * v) / scale == pytest.approx(h(v))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e12])
def test_sublevel_set_at_the_least_value_holds_the_minimisers(scale):
    v = scale * np.array([1.0, 2.0])
    for h, level, want in [
        (prox.SquaredL2(), 0, [0, 0]),
        (prox.SquaredL2([3, 0]), 0, [0, v[1]]),
        (prox.Translated(prox.SquaredL2(), [0, 5]), 0, [0, 5]),
        (prox.ConvexQuadratic(np.diag([3, 7]), [-1, -1]), -5 / 21, [1 / 3, 1 / 7]),
    ]:
        points = prox.SublevelSet(h, level)
        assert_allclose(points.prox(v), want, rtol=1e-7)
        assert points(points.prox(v)) == 0
    for h, level in [(prox.SquaredL2(), -1e-20), (prox.Entrywise(np.exp, np.exp), 0)]:
        with pytest.raises(ValueError, match="empty"):
            prox.SublevelSet(h, level).prox(v / max(scale, 1))


@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1, 1e9, 1e30])
def test_conjugates_have_their_known_values_at_any_scale(scale):
    for h, y, want in [
        (prox.Support(prox.L2Ball(scale)), [3, 4], 5 * scale),
        (prox.Support(prox.L2Ball()), [3 * scale, 4 * scale], 5 * scale),
        (prox.Support(prox.Box(-scale, scale)), [1, -1e-6], (1 + 1e-6) * scale),
        (prox.Support(prox.Simplex(scale)), [1, 3, 2], 3 * scale),
        (prox.Conjugate(prox.SquaredL2(scale)), [1], 0.5 / scale),
        (prox.Conjugate(prox.NegLog()), [-scale], -1 - np.log(scale)),
        (prox.Conjugate(prox.NegLog(scale)), [0], np.inf),
        (prox.Conjugate(prox.L1(scale)), [1.001 * scale], np.inf),
        (prox.Support(prox.Halfspace([1, 1], scale)), [1, 2], np.inf),
    ]:
        assert h(y) == pytest.approx(want, rel=1e-8, abs=0)


def test_a_small_distant_set_contains_its_projections(rng):
    ball = prox.Translated(prox.L2Ball(1e-3), 1e6)
    assert all(ball(ball.prox(v)) == 0 for v in rng.normal(size=(50, 3)))
    assert ball([1e6, 1e6, 1e6 + 1.001e-3]) == np.inf
