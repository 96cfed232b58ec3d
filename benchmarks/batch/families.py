"""Batches as people meet them: scales that differ widely, rough starts, and some hopeless data.

Unless a family says otherwise, one function serves for a single problem and for many, since it
sums along axis 0 and its shared data come as columns.
"""

import numpy as np
from scipy import special

# isort: split
from jobs import Array, Batch, Rng, family, fit, spoil, spread

# --- Fits ---


@family()
def t2_per_voxel(rng: Rng, k: int) -> Batch:
    """A radiologist maps T2 in ms from twelve echoes. In fluid it runs into its upper bound."""
    echo = 10.0 * np.arange(1, 13)[:, None]
    t2 = np.where(rng.random(k) < 0.1, spread(rng, 800, 2000, k), spread(rng, 25, 200, k))
    truth = np.array([spread(rng, 30, 30_000, k), t2])

    def model(te: Array, s0: Array, t2: Array) -> Array:
        return s0 * np.exp(-te / t2)

    signal = rng.normal(model(echo, *truth), truth[0] / spread(rng, 20, 150, k))
    return fit(
        model, echo, spoil(rng, np.abs(signal)), [1000, 80], truth, bounds=[(0, None), (1, 1000)]
    )


@family()
def line_per_pixel(rng: Rng, k: int) -> Batch:
    """An astronomer fits an emission line across a cube, in nm and cgs flux, without bounds."""
    nm = np.linspace(654.5, 658.1, 48)[:, None]
    height, width = spread(rng, 1e-18, 1e-14, k), rng.uniform(0.1, 0.35, k)
    truth = np.array([height, rng.normal(656.3, 0.2, k), width, height * rng.uniform(0, 0.5, k)])

    def model(nm: Array, height: Array, centre: Array, width: Array, floor: Array) -> Array:
        return height * np.exp(-0.5 * ((nm - centre) / width) ** 2) + floor

    flux = spoil(rng, rng.normal(model(nm, *truth), height / spread(rng, 8, 100, k)))
    floor = np.median(flux, axis=0)
    x0 = np.array([flux.max(axis=0) - floor, nm[flux.argmax(axis=0), 0], np.full(k, 0.2), floor])
    return fit(model, nm, flux, x0, truth, scale=np.array([height, width, width, height]))


@family()
def dose_response_per_compound(rng: Rng, k: int) -> Batch:
    """A screening laboratory fits four-parameter curves to viability, from one shared start."""
    log_molar = np.repeat(np.linspace(-9.5, -4.5, 10), 2)[:, None]
    truth = np.array(
        [
            np.fmax(rng.uniform(-15, 40, k), 0),
            rng.normal(100, 6, k),
            rng.uniform(-8.5, -5.3, k),
            spread(rng, 0.6, 2.5, k),
        ]
    )

    def model(dose: Array, bottom: Array, top: Array, log_ic50: Array, hill: Array) -> Array:
        return bottom + (top - bottom) / (1 + 10 ** (hill * (dose - log_ic50)))

    viability = rng.normal(model(log_molar, *truth), spread(rng, 1, 7, k))
    return fit(
        model,
        log_molar,
        spoil(rng, viability),
        [10, 100, -7, 1],
        truth,
        scale=[[30], [30], [1], [1]],
        bounds=[(0, 60), (60, 140), (-11, -3), (0.3, 5)],
    )


@family()
def position_per_tag(rng: Rng, k: int) -> Batch:
    """A surveyor locates tags in UTM metres from ranges to six anchors, starting amid them."""
    reach = spread(rng, 5, 2000, k)
    site = np.array([rng.uniform(3e5, 7e5, k), rng.uniform(4e6, 6e6, k)])
    bearing = (np.arange(6)[:, None] + rng.uniform(-0.4, 0.4, (6, k))) * np.pi / 3
    offsets = reach * rng.uniform(0.6, 1, (6, k)) * np.array([np.cos(bearing), np.sin(bearing)])
    anchors, truth = site[:, None] + offsets, site + reach * rng.uniform(-0.6, 0.6, (2, k))

    def model(anchors: Array, east: Array, north: Array) -> Array:
        return np.sqrt((anchors[0] - east) ** 2 + (anchors[1] - north) ** 2)

    ranges = rng.normal(model(anchors, *truth), reach * spread(rng, 1e-3, 2e-2, k))
    return fit(
        model,
        anchors,
        spoil(rng, ranges),
        anchors.mean(axis=1),
        truth,
        scale=np.array([reach, reach]),
    )


# --- Likelihoods ---


@family()
def counts_per_gene(rng: Rng, k: int) -> Batch:
    """A biologist fits a negative binomial to two groups of eight libraries, from zeros."""
    treated, depth = np.repeat([0.0, 1.0], 8)[:, None], rng.uniform(0.6, 1.6, (16, 1))
    truth = np.array(
        [
            np.log(spread(rng, 5, 50_000, k)),
            rng.normal(0, 0.7, k),
            np.log(spread(rng, 1e-3, 0.8, k)),
        ]
    )
    size, mean = np.exp(-truth[2]), depth * np.exp(truth[0] + truth[1] * treated)
    counts = rng.negative_binomial(size, size / (size + mean))

    def nll(p: Array, treated: Array, depth: Array, y: Array) -> Array:
        mu, r = depth * np.exp(p[0] + p[1] * treated), np.exp(-p[2])
        ways = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
        return -np.sum(ways + r * np.log(r / (r + mu)) + y * np.log(mu / (r + mu)), axis=0)

    return Batch(
        nll,
        [0, 0, 0],
        (treated, depth, spoil(rng, counts)),
        truth,
        np.ones((3, 1)),
        bounds=[(None, None), (-10, 10), (-7, 3)],
    )


@family()
def weibull_per_site(rng: Rng, k: int) -> Batch:
    """An engineer fits censored hours to failure at each site, with a shape of at least 1."""
    truth = np.array([rng.uniform(0.9, 4, k), spread(rng, 50, 50_000, k)])
    life = truth[1] * rng.weibull(truth[0], (40, k))
    cutoff = truth[1] * rng.uniform(1, 2, k)

    def nll(p: Array, failed: Array, hours: Array) -> Array:
        log_z = np.log(hours / p[1])
        hazard = np.log(p[0] / p[1]) + (p[0] - 1) * log_z
        return np.sum(np.exp(p[0] * log_z) - failed * hazard, axis=0)

    return Batch(
        nll,
        [1.5, 1000],
        (life < cutoff, spoil(rng, np.fmin(life, cutoff))),
        truth,
        truth,
        bounds=[(1, 20), (1e-3, None)],
    )


# --- Others ---


@family(several=True)
def smoothing_per_series(rng: Rng, k: int) -> Batch:
    """A retailer tunes Holt's two weights for each product, on four years of monthly sales."""
    truth = np.array([rng.uniform(0.1, 0.9, k), np.fmax(rng.uniform(-0.2, 0.4, k), 0)])
    level = spread(rng, 1, 1e6, k)
    shocks, trend = level * rng.normal(0, 0.03, (48, k)), level * rng.normal(0, 0.005, k)
    sales = np.empty((48, k))
    for month, shock in enumerate(shocks):
        sales[month] = level + trend + shock
        level, trend = level + trend + truth[0] * shock, trend + truth[0] * truth[1] * shock

    def squares(p: Array | list[float], y: Array | list[float]) -> Array | float:
        (alpha, beta), level, trend, total = p, y[0], 0.0, 0.0
        for seen in y[1:]:
            error = seen - level - trend
            level, trend = level + trend + alpha * error, trend + alpha * beta * error
            total = total + error * error
        return total

    def single(p: Array, y: Array) -> Array | float:
        return squares(p.tolist(), y.tolist())  # Python's floats are faster than NumPy's scalars.

    return Batch(
        squares,
        [0.5, 0.1],
        (spoil(rng, sales),),
        truth,
        [[0.3], [0.3]],
        slack=0.0,
        rel=1e-4,
        bounds=[(0, 1), (0, 1)],
        single=single,
    )


@family(several=True)
def starts_on_a_surrogate(rng: Rng, k: int) -> Batch:
    """A designer descends a kernel model of six settings from many starts, with its gradient."""
    centres, weights = rng.random((30, 6)), rng.normal(size=30)
    norms, sharpness = np.sum(centres**2, axis=1), 4.0
    starts = rng.random((6, k))

    def bumps(x: Array) -> Array:
        distances = norms - 2 * x.T @ centres.T + np.sum(x * x, axis=0)[..., None]
        return weights * np.exp(-sharpness * distances)

    def fun(x: Array) -> Array:
        return bumps(x).sum(axis=-1)

    def jac(x: Array) -> Array:
        heights = bumps(x)
        return 2 * sharpness * ((heights @ centres).T - x * heights.sum(axis=-1))

    return Batch(
        fun, starts, (), starts, np.full((6, 1), 0.2), slack=1e-5, bounds=[(0, 1)] * 6, jac=jac
    )
