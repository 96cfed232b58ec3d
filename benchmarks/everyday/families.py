"""Everyday jobs as people write them: two thirds plain, one third with a usual rough edge."""

import math

import numpy as np
from scipy import integrate, optimize, signal, special

# isort: split
from jobs import INVESTED, Job, Rng, convex, daily_returns, design, family, fit, guess, solved

# --- Curve fits ---


@family(None, "Nelder-Mead")
def spectral_line(rng: Rng) -> Job:
    """A spectroscopist fits a Gaussian on a flat background, against wavelength in nm."""
    centre, width = rng.uniform(400, 700), rng.uniform(5, 25)
    height = 10 ** rng.uniform(0, 3)
    truth = np.array([height, centre, width, height * rng.uniform(0.05, 0.4)])
    nm = centre + width * np.linspace(-rng.uniform(4, 7), rng.uniform(4, 7), 120)
    x0 = guess(rng, truth)
    x0[1] = round(centre + width * rng.uniform(-0.5, 0.5))
    return fit(
        rng,
        lambda p: p[0] * np.exp(-0.5 * ((nm - p[1]) / p[2]) ** 2) + p[3],
        truth,
        0.03 * height,
        x0,
        scale=[height, width, width, height],
    )


@family(None, "L-BFGS-B", "Powell")
def exponential_decay(rng: Rng) -> Job:
    """A student fits a decay with an offset to laboratory readings."""
    height, tau = 10 ** rng.uniform(0, 2.5), 10 ** rng.uniform(-0.3, 1.7)
    truth = [height, tau, height * rng.uniform(0.05, 0.5)]
    t = np.linspace(0, tau * rng.uniform(3, 6), rng.integers(20, 80))

    def model(p):
        return p[0] * np.exp(-t / p[1]) + p[2]

    return fit(rng, model, truth, 0.02 * height, guess(rng, truth))


@family(None, "TNC")
def dose_response(rng: Rng) -> Job:
    """A pharmacologist fits a four-parameter logistic curve, within bounds."""
    dose = np.repeat(np.logspace(-2, 3, 11), 3)
    truth = [
        rng.uniform(2, 15),
        rng.uniform(85, 105),
        10 ** rng.uniform(-0.3, 1.5),
        rng.uniform(0.7, 2),
    ]

    def model(p):
        return p[0] + (p[1] - p[0]) / (1 + (dose / p[2]) ** p[3])

    return fit(
        rng,
        model,
        truth,
        3.0,
        [0, 100, guess(rng, truth)[2], 1],
        bounds=[(0, 50), (50, 150), (1e-3, 1e3), (0.1, 10)],
    )


@family(None, "Nelder-Mead")
def power_law(rng: Rng) -> Job:
    """A biologist fits metabolic rate against body mass, with error bars, from ones."""
    mass = 10 ** rng.uniform(-1, 2.5, rng.integers(20, 60))
    truth = [rng.uniform(0.5, 8), rng.uniform(0.5, 1.3)]

    def model(p):
        return p[0] * mass ** p[1]

    return fit(rng, model, truth, 0.08 * model(truth), [1, 1], weighted=True)


@family(None, "Powell", several=True)
def sinusoid(rng: Rng) -> Job:
    """An engineer fits a few cycles of a sine whose frequency was read off a plot."""
    truth = [rng.uniform(1, 5), rng.uniform(0.5, 5), rng.uniform(-1, 1), rng.uniform(-2, 2)]
    t = np.linspace(0, rng.uniform(2, 4) / truth[1], 100)
    x0 = [guess(rng, truth)[0], truth[1] * rng.uniform(0.95, 1.05), 0, 0]

    def model(p):
        return p[0] * np.sin(2 * np.pi * p[1] * t + p[2]) + p[3]

    return fit(rng, model, truth, 0.1 * truth[0], x0, scale=[truth[0], 0.2 / t[-1], 1, 1])


@family(None, "L-BFGS-B", "Nelder-Mead", rough=True)
def flare_in_julian_days(rng: Rng) -> Job:
    """An astronomer fits an outburst against raw Julian dates, full or modified."""
    day = rng.choice([59_000, 2_459_000]) + rng.uniform(0, 900)
    height, width = rng.uniform(2, 20), 10 ** rng.uniform(-1.3, 1)
    t = day + width * np.sort(rng.uniform(-5, 5, 90))
    truth = [height, day, width]
    x0 = guess(rng, truth)
    x0[1] = day + width * rng.uniform(-0.5, 0.5)
    return fit(
        rng,
        lambda p: p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2),
        truth,
        0.04 * height,
        x0,
        scale=[height, width, width],
        weighted=True,
    )


@family(None, "Nelder-Mead", rough=True)
def impedance_in_si_units(rng: Rng) -> Job:
    """An electrochemist fits two resistances in ohms and a capacitance in farads."""
    truth = [rng.uniform(10, 100), rng.uniform(300, 5000), 10 ** rng.uniform(-8, -4)]
    omega = np.logspace(-2, 2.5, 30) / (truth[1] * truth[2])

    def model(p):
        z = p[0] + p[1] / (1 + 1j * omega * p[1] * p[2])
        return np.concatenate([z.real, np.abs(z.imag)])

    return fit(rng, model, truth, 0.005 * truth[1], guess(rng, truth))


@family(None, "L-BFGS-B", rough=True)
def two_decays(rng: Rng) -> Job:
    """A chemist fits a fast and a slow decay; half the time the start is all ones, so symmetric."""
    truth = [rng.uniform(1, 5), rng.uniform(1.5, 4), rng.uniform(1, 5), rng.uniform(0.1, 0.4)]
    t = np.linspace(0, 10, 80)

    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)

    return fit(rng, model, truth, 0.03, np.ones(4) if rng.random() < 0.5 else guess(rng, truth))


# --- Likelihoods ---


@family("L-BFGS-B", "Nelder-Mead")
def weibull_lifetimes(rng: Rng) -> Job:
    """A reliability engineer fits a Weibull law to censored hours of service."""
    truth = [rng.uniform(0.8, 3.5), 10 ** rng.uniform(1, 3.5)]
    life = truth[1] * rng.weibull(truth[0], rng.integers(50, 300))
    failed, hours = life < 1.3 * truth[1], np.minimum(life, 1.3 * truth[1])

    def nll(p):
        z = hours / p[1]
        return np.sum(z ** p[0]) - np.sum(np.log(p[0] / p[1]) + (p[0] - 1) * np.log(z[failed]))

    return solved(nll, [1, hours.mean()], truth, bounds=[(1e-6, None)] * 2)


@family(None, "SLSQP")
def student_t(rng: Rng) -> Job:
    """An analyst fits a Student t to percentage returns, with bounds on scale and tails."""
    truth = [rng.uniform(-0.2, 0.2), rng.uniform(0.5, 3), rng.uniform(3, 7)]
    data = truth[0] + truth[1] * rng.standard_t(truth[2], rng.integers(300, 800))

    def nll(p):
        mu, s, nu = p
        norm = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(np.pi * nu) / 2
        return -np.sum(norm - np.log(s) - (nu + 1) / 2 * np.log1p(((data - mu) / s) ** 2 / nu))

    return solved(
        nll,
        [0, 1, 5],
        truth,
        scale=[1, *truth[1:]],
        bounds=[(None, None), (1e-6, None), (2.01, 100)],
    )


@family(None, "L-BFGS-B")
def negative_binomial(rng: Rng) -> Job:
    """An ecologist regresses overdispersed counts on a few covariates, from zeros."""
    a = design(rng, 200, rng.integers(2, 6))
    beta, size = np.r_[rng.uniform(1, 2.5), rng.normal(0, 0.3, a.shape[1] - 1)], rng.uniform(1, 5)
    y = rng.negative_binomial(size, size / (size + np.exp(a @ beta)))

    def nll(p):
        mu, r = np.exp(a @ p[:-1]), np.exp(p[-1])
        ways = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
        return -np.sum(ways + r * np.log(r / (r + mu)) + y * np.log(mu / (r + mu)))

    return solved(nll, np.zeros(beta.size + 1), [*beta, np.log(size)], scale=1)


@family(None, "Powell")
def arma(rng: Rng) -> Job:
    """A forecaster fits an ARMA(1, 1) with a mean by its conditional likelihood."""
    truth = [rng.uniform(-2, 5), rng.uniform(0.3, 0.85), rng.uniform(0.1, 0.6)]
    y = truth[0] + signal.lfilter([1, truth[2]], [1, -truth[1]], rng.normal(size=250))

    def nll(p):
        shocks = signal.lfilter([1, -p[1]], [1, p[2]], y - p[0])
        return 0.5 * y.size * np.log(np.mean(shocks**2))

    return solved(
        nll,
        [y.mean(), 0, 0],
        truth,
        scale=[1, 0.3, 0.3],
        bounds=[(None, None), (-0.99, 0.99), (-0.99, 0.99)],
    )


@family(None, "SLSQP", several=True)
def normal_mixture(rng: Rng) -> Job:
    """A data scientist fits two normal groups, starting their means at the quartiles."""
    truth = [rng.uniform(0.3, 0.7), rng.uniform(0, 5), rng.uniform(8, 12), *rng.uniform(0.7, 2, 2)]
    first = rng.random(300) < truth[0]
    y = np.where(first, rng.normal(truth[1], truth[3], 300), rng.normal(truth[2], truth[4], 300))

    def nll(p):
        one, two = (np.exp(-0.5 * ((y - p[k]) / p[k + 2]) ** 2) / p[k + 2] for k in (1, 2))
        return -np.sum(np.log((p[0] * one + (1 - p[0]) * two) / np.sqrt(2 * np.pi) + 1e-300))

    return solved(
        nll,
        [0.5, *np.percentile(y, [25, 75]), y.std(), y.std()],
        truth,
        scale=[0.3, 1, 1, 1, 1],
        bounds=[(0.01, 0.99), (None, None), (None, None), (0.05, None), (0.05, None)],
    )


@family(None, "Nelder-Mead", rough=True)
def normal_with_math_log(rng: Rng) -> Job:
    """A student's first likelihood: math.log of the spread, and no bounds."""
    spread = 10 ** rng.uniform(-0.5, 1.5)
    y = rng.normal(spread * rng.uniform(1, 5), spread, rng.integers(30, 300))
    best = [y.mean(), y.std()]

    def nll(p):
        return y.size * math.log(p[1]) + np.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)

    return Job(nll, guess(rng, best), nll(best), 0.01, spread)


@family(None, "L-BFGS-B", rough=True, several=True)
def gaussian_process(rng: Rng) -> Job:
    """A modeller tunes the log hyperparameters of a kernel; its Cholesky factor may fail."""
    t = np.sort(rng.uniform(0, 10, 25))
    squares = (t[:, None] - t) ** 2
    truth = np.log([rng.uniform(0.7, 3), rng.uniform(0.8, 2.5), 10 ** rng.uniform(-2, -0.5)])

    def factor(p):
        height, length, noise = np.exp(p)
        kernel = height**2 * np.exp(-0.5 * squares / length**2)
        return np.linalg.cholesky(kernel + noise**2 * np.eye(t.size))

    y = factor(truth) @ rng.normal(size=t.size)

    def nll(p):
        low = factor(p)
        return 0.5 * np.sum(np.linalg.solve(low, y) ** 2) + np.sum(np.log(np.diag(low)))

    return solved(nll, np.zeros(3), truth, scale=1)


@family(None, "L-BFGS-B", rough=True)
def logistic_raw_features(rng: Rng) -> Job:
    """A credit analyst fits a logit to age, income and a flag, without standardising."""
    a = np.column_stack(
        [
            np.ones(400),
            rng.uniform(18, 75, 400),
            rng.lognormal(10.6, 0.5, 400),
            rng.random(400) < 0.4,
        ]
    )
    scale = np.array([1, 0.03, 2e-5, 1])
    truth = scale * rng.uniform(0.4, 1.2, 4) * [-1, 1, -1, 1]
    y = rng.random(400) < special.expit(a @ truth)

    def nll(b):
        z = a @ b
        return np.sum(np.logaddexp(0, z) - y * z)

    return solved(nll, np.zeros(4), truth, scale=scale)


@family("L-BFGS-B", "SLSQP", rough=True)
def garch_raw_returns(rng: Rng) -> Job:
    """A quant fits GARCH(1, 1) to raw daily returns, so that omega is a few millionths."""
    alpha = rng.uniform(0.08, 0.15)
    truth = [rng.uniform(2e-6, 1e-5), alpha, rng.uniform(0.92, 0.97) - alpha]
    r, h = rng.normal(size=1000), truth[0] / (1 - truth[1] - truth[2])
    for k in range(r.size):
        r[k] *= math.sqrt(h)
        h = truth[0] + truth[1] * r[k] ** 2 + truth[2] * h
    lagged, first = np.r_[r.var(), r[:-1] ** 2], r.var()

    def nll(p):
        h = signal.lfilter([1], [1, -p[2]], p[0] + p[1] * lagged, zi=[p[2] * first])[0]
        return 0.5 * np.sum(np.log(h) + r**2 / h)

    return solved(
        nll,
        [0.1 * first, 0.1, 0.8],
        truth,
        scale=[truth[0], 0.1, 0.1],
        bounds=[(1e-9, None), (0, 1), (0, 1)],
    )


# --- Robust losses ---


@family(None, "CG")
def huber_regression(rng: Rng) -> Job:
    """A statistician fits a linear model with outliers by Huber's loss."""
    a = design(rng, 150, rng.integers(2, 9))
    truth = rng.normal(0, 3, a.shape[1])
    y = a @ truth + rng.normal(size=150) + (rng.random(150) < 0.1) * rng.normal(0, 15, 150)

    def loss(b):
        r = np.abs(y - a @ b)
        return np.mean(np.where(r < 1.35, 0.5 * r**2, 1.35 * (r - 0.675)))

    return solved(loss, np.zeros(truth.size), truth, rel=1e-3, scale=1)


@family(None, "L-BFGS-B", "Nelder-Mead", rough=True)
def quantile_regression(rng: Rng) -> Job:
    """An economist minimises the pinball loss directly."""
    a, q = design(rng, 120, rng.integers(1, 4)), rng.choice([0.25, 0.5, 0.9])
    y = a @ rng.normal(0, 2, a.shape[1]) + rng.standard_t(4, 120)
    least = -optimize.linprog(-y, A_eq=a.T, b_eq=np.zeros(a.shape[1]), bounds=(q - 1, q)).fun

    def loss(b):
        r = y - a @ b
        return np.sum(np.maximum(q * r, (q - 1) * r))

    return Job(loss, np.ones(a.shape[1]), least, 1e-3 * least)


@family(None, "L-BFGS-B", rough=True)
def hinge_classifier(rng: Rng) -> Job:
    """A student trains a linear support-vector machine on its hinge loss."""
    a, ridge = design(rng, 80, rng.integers(2, 6)), 10 ** rng.uniform(-2, -1)
    n = a.shape[1]
    signed = a * np.sign(a @ rng.normal(size=n) + rng.normal(size=80))[:, None]
    gram = signed @ signed.T / (ridge * 80)
    dual = convex(
        lambda u: ((0.5 * gram @ u - 1) @ u / 80, (gram @ u - 1) / 80),
        True,
        np.zeros(80),
        np.zeros(80),
        bounds=[(0, 1)] * 80,
    )

    def loss(w):
        return np.mean(np.maximum(0, 1 - signed @ w)) + 0.5 * ridge * w @ w

    return Job(loss, np.zeros(n), -dual.least, -1e-3 * dual.least)


# --- Portfolios ---


@family("SLSQP")
def minimum_variance(rng: Rng) -> Job:
    """An investor seeks the long-only portfolio of least annual volatility."""
    n = rng.integers(5, 25)
    cov, equal = 252 * np.cov(daily_returns(rng, n).T), np.full(n, 1 / n)

    def volatility(w):
        return np.sqrt(w @ cov @ w)

    return solved(
        volatility, equal, equal, rel=1e-3, scale=1, bounds=[(0, 1)] * n, constraints=[INVESTED]
    )


@family("SLSQP")
def maximum_sharpe(rng: Rng) -> Job:
    """An investor maximises the Sharpe ratio, with a cap on each holding."""
    n = rng.integers(5, 20)
    r, equal = daily_returns(rng, n), np.full(n, 1 / n)
    mean, cov = 252 * r.mean(axis=0), 252 * np.cov(r.T)

    def negative_sharpe(w):
        return -(w @ mean - 0.02) / np.sqrt(w @ cov @ w)

    return solved(
        negative_sharpe,
        equal,
        equal,
        rel=1e-3,
        scale=1,
        bounds=[(0, 0.4)] * n,
        constraints=[INVESTED],
    )


@family(None)
def risk_parity(rng: Rng) -> Job:
    """A fund manager equalises the shares of risk, to a tenth of a percentage point."""
    n = rng.integers(4, 12)
    cov = 252 * np.cov(daily_returns(rng, n).T)

    def imbalance(w):
        risk = w * (cov @ w)
        return np.sum((risk / risk.sum() - 1 / n) ** 2)

    return Job(
        imbalance,
        np.full(n, 1 / n),
        0.0,
        n * 1e-6,
        1 / n,
        bounds=[(0, 1)] * n,
        constraints=[INVESTED],
    )


@family("SLSQP", rough=True)
def turnover_cap(rng: Rng) -> Job:
    """A fund manager rebalances under a cap on turnover, written with abs."""
    n, cap = rng.integers(5, 13), rng.uniform(0.1, 0.5)
    cov, held = 252 * np.cov(daily_returns(rng, n).T), rng.dirichlet(np.full(n, 3))

    def risk(w):
        return w @ cov @ w

    trades = solved(
        lambda z: risk(held + z[:n] - z[n:]),
        None,
        np.zeros(2 * n),
        rel=1e-3,
        scale=1,
        bounds=[(0, 1)] * n + [(0, h) for h in held],
        constraints=[
            {"type": "eq", "fun": lambda z: z[:n].sum() - z[n:].sum()},
            {"type": "ineq", "fun": lambda z: cap - z.sum()},
        ],
    )
    limit = {"type": "ineq", "fun": lambda w: cap - np.sum(np.abs(w - held))}
    return Job(
        risk, held, trades.least, trades.slack, bounds=[(0, 1)] * n, constraints=[INVESTED, limit]
    )


@family("SLSQP", rough=True)
def minimum_cvar(rng: Rng) -> Job:
    """A risk manager minimises the mean of the worst 5% of daily losses, in percent."""
    n, days, tail = rng.integers(4, 10), 300, 15
    r = 100 * daily_returns(rng, n, days)
    least = -optimize.linprog(
        np.r_[np.zeros(days), -1],
        np.c_[r.T, np.ones(n)],
        np.zeros(n),
        [np.r_[np.ones(days), 0]],
        [1],
        [(0, 1 / tail)] * days + [(None, None)],
    ).fun

    def cvar(w):
        return -np.mean(np.sort(r @ w)[:tail])

    return Job(
        cvar, np.full(n, 1 / n), least, 1e-3 * least, bounds=[(0, 1)] * n, constraints=[INVESTED]
    )


# --- Design and allocation ---


@family("SLSQP", "trust-constr")
def tubular_column(rng: Rng) -> Job:
    """An engineer sizes the cheapest tube that neither yields nor buckles, in kgf and cm."""
    load, strength, length = rng.uniform(1500, 4000), rng.uniform(400, 700), rng.uniform(200, 350)

    def margins(p):
        d, t = p
        stress = load / (np.pi * d * t)
        buckling = np.pi**2 * 0.85e6 * (d**2 + t**2) / (8 * length**2)
        return [1 - stress / strength, 1 - stress / buckling]

    return solved(
        lambda p: 9.82 * p[0] * p[1] + 2 * p[0],
        rng.uniform([3, 0.2], [12, 0.8]),
        [7, 0.4],
        rel=1e-3,
        bounds=[(2, 14), (0.1, 0.9)],
        constraints=[{"type": "ineq", "fun": margins}],
    )


@family("SLSQP")
def economic_dispatch(rng: Rng) -> Job:
    """A power engineer shares demand and line losses among generators, in MW and dollars."""
    n = rng.integers(3, 12)
    top, linear, square = rng.uniform([100, 7, 0.002], [600, 14, 0.01], (n, 3)).T
    demand, loss = top.sum() * rng.uniform(0.45, 0.8), rng.uniform(2e-5, 1e-4, n)
    balance = {"type": "eq", "fun": lambda p: p.sum() - loss @ p**2 - demand}

    def cost(p):
        return np.sum(200 + linear * p + square * p**2)

    return solved(
        cost,
        top / 2,
        top * demand / top.sum(),
        rel=1e-4,
        bounds=[(0.15 * p, p) for p in top],
        constraints=[balance],
    )


@family("SLSQP")
def maximum_entropy(rng: Rng) -> Job:
    """A physicist seeks the flattest distribution that has two given moments."""
    n = rng.integers(6, 25)
    level = np.linspace(-1, 1, n)
    best = special.softmax(rng.uniform(-1.5, 1.5) * level - rng.uniform(0, 2) * level**2)
    moments = [{"type": "eq", "fun": lambda p, k=k: (p - best) @ level**k} for k in (1, 2)]

    def negentropy(p):
        return np.sum(p * np.log(p))

    return Job(
        negentropy,
        np.full(n, 1 / n),
        negentropy(best),
        1e-4,
        bounds=[(1e-10, 1)] * n,
        constraints=[INVESTED, *moments],
    )


# --- Geometry ---


@family(None, "Powell")
def circle_fit(rng: Rng) -> Job:
    """A metrologist fits a circle to points on an arc, starting from their centroid."""
    centre, radius = rng.uniform(-50, 50, 2), rng.uniform(3, 30)
    angle = rng.uniform(0, 6) + rng.uniform(0, rng.uniform(3, 6.3), 40)
    x, y = centre[:, None] + rng.normal(radius, 0.02 * radius, 40) * [np.cos(angle), np.sin(angle)]

    def misfit(p):
        return np.sum((np.hypot(x - p[0], y - p[1]) - p[2]) ** 2)

    return solved(
        misfit, [x.mean(), y.mean(), np.ptp(x) / 2], [*centre, radius], rel=1e-3, scale=radius
    )


@family("SLSQP", several=True)
def circle_packing(rng: Rng) -> Job:
    """A cable designer packs a few wires into the smallest sheath, from a random layout."""
    n = rng.integers(3, 7)
    radii, (i, j) = rng.uniform(0.6, 1.4, n), np.triu_indices(n, 1)

    def clearances(p):
        x, y = p[:n], p[n:-1]
        apart = np.hypot(x[i] - x[j], y[i] - y[j]) - radii[i] - radii[j]
        return np.concatenate([apart, p[-1] - radii - np.hypot(x, y)])

    ring = 3 * np.exp(2j * np.pi * np.arange(n) / n)
    return solved(
        lambda p: p[-1],
        np.r_[rng.uniform(-3, 3, 2 * n), 6],
        np.r_[ring.real, ring.imag, 4.5],
        rel=1e-3,
        scale=1,
        constraints=[{"type": "ineq", "fun": clearances}],
    )


@family(None, "L-BFGS-B", rough=True)
def trilateration_on_a_map(rng: Rng) -> Job:
    """A surveyor finds a position from ranges to beacons, in UTM metres."""
    origin, reach = rng.uniform([3e5, 4e6], [7e5, 6e6]), 10 ** rng.uniform(1.5, 3.5)
    angle = np.linspace(0, 2 * np.pi, 6, endpoint=False) + rng.uniform(-0.4, 0.4, 6)
    beacons = origin + reach * rng.uniform(0.6, 1.2, (6, 1)) * np.c_[np.cos(angle), np.sin(angle)]
    truth = origin + reach * rng.uniform(-0.4, 0.4, 2)

    def ranges(p):
        return np.linalg.norm(beacons - p, axis=1)

    return fit(rng, ranges, truth, 0.005 * reach, beacons.mean(axis=0), scale=reach, rel=1e-2)


# --- Dynamics ---


@family("L-BFGS-B", "Nelder-Mead")
def epidemic_fit(rng: Rng) -> Job:
    """An epidemiologist fits the two rates of an SIR model, solved by odeint."""
    truth, days = [rng.uniform(0.4, 0.8), rng.uniform(0.1, 0.2)], np.arange(0, 40, 2.0)

    def rates(state, _, beta, gamma):
        new = beta * state[0] * state[1] / 1000
        return -new, new - gamma * state[1]

    def infected(p):
        return integrate.odeint(rates, [990, 10], days, args=tuple(p))[:, 1]

    return fit(rng, infected, truth, 10.0, guess(rng, truth), bounds=[(0.01, 3), (0.01, 1)])


@family(None, "Nelder-Mead", rough=True)
def kinetics_by_solve_ivp(rng: Rng) -> Job:
    """A chemist fits two rate constants through solve_ivp at its loose default tolerance."""
    truth, t = [rng.uniform(0.6, 1.5), rng.uniform(0.15, 0.4)], np.linspace(0.3, 6, 15)

    def model(k, **options):
        def rates(_, c):
            return [-k[0] * c[0], k[0] * c[0] - k[1] * c[1] ** 2]

        return integrate.solve_ivp(rates, (0, 6), [2, 0], t_eval=t, **options).y.ravel()

    return fit(
        rng,
        model,
        truth,
        0.04,
        guess(rng, truth),
        bounds=[(0.01, 5)] * 2,
        rel=1e-2,
        exact=lambda k: model(k, method="LSODA", rtol=1e-8, atol=1e-10),
    )


@family("SLSQP", "L-BFGS-B")
def cart_mpc(rng: Rng) -> Job:
    """A control engineer plans the bounded thrust that brings a cart to its target."""
    n, target, speed = rng.integers(8, 21), rng.uniform(1, 6), rng.uniform(-1, 1)

    def cost(u):
        x, v, total = 0.0, speed, 0.0
        for thrust in u:
            x, v = x + 0.2 * v, v + 0.2 * (thrust - 0.1 * v * abs(v))
            total += (x - target) ** 2 + 0.1 * v**2 + 0.05 * thrust**2
        return total

    return solved(cost, np.zeros(n), np.zeros(n), rel=1e-3, scale=4, bounds=[(-2, 2)] * n)


# --- Calibration and learning ---


@family(None, "Nelder-Mead", several=True)
def nelson_siegel(rng: Rng) -> Job:
    """A rates analyst fits a Nelson-Siegel curve to yields in percent."""
    years = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
    truth = [rng.uniform(3, 6), rng.uniform(-3, -1), rng.uniform(1, 4), rng.uniform(1, 3)]

    def curve(p):
        decay = np.exp(-years / p[3])
        slope = (1 - decay) * p[3] / years
        return p[0] + p[1] * slope + p[2] * (slope - decay)

    return fit(rng, curve, truth, 0.03, [4, -1, 1, 1.5], rel=1e-2)


@family(None, "SLSQP", "Powell", several=True)
def variational_energy(rng: Rng) -> Job:
    """A quantum chemist tunes a two-qubit circuit to a ground state, from random angles."""
    x, z, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    terms = [(z, one), (one, z), (z, z), (x, x), (x, one)]
    h = sum(rng.normal(0, 0.5) * np.kron(a, b) for a, b in terms)

    def energy(angles):
        a, b, c, d = (
            np.array([[c, -s], [s, c]])
            for c, s in zip(np.cos(angles / 2), np.sin(angles / 2), strict=True)
        )
        state = (c @ (np.outer(a[:, 0], b[:, 0]) * [[1, 1], [1, -1]]) @ d.T).ravel()
        return state @ h @ state

    return Job(energy, rng.uniform(0, 2 * np.pi, 4), np.linalg.eigvalsh(h)[0], 1.6e-3)


@family("L-BFGS-B", "CG", "Newton-CG")
def softmax_regression(rng: Rng) -> Job:
    """A student of machine learning fits a penalised softmax, returning loss and gradient."""
    a, classes = design(rng, 200, rng.integers(4, 20)), rng.integers(3, 7)
    truth = rng.normal(0, 0.6, (a.shape[1], classes))
    labels = np.eye(classes)[np.argmax(a @ truth + rng.gumbel(size=(200, classes)), axis=1)]

    def loss(w):
        logs = special.log_softmax(a @ w.reshape(truth.shape), axis=1)
        gradient = (a.T @ (np.exp(logs) - labels)).ravel() + w
        return 0.5 * w @ w - np.sum(labels * logs), gradient

    return convex(loss, True, np.zeros(truth.size), truth.ravel())


@family("L-BFGS-B", "CG")
def signal_denoising(rng: Rng) -> Job:
    """An engineer cleans a stepped signal by smoothed total variation, with its gradient."""
    clean = np.repeat(rng.normal(0, 1, 8), rng.integers(12, 40))
    y, weight = rng.normal(clean, 0.2), rng.uniform(0.2, 0.8)

    def loss(u):
        return 0.5 * np.sum((u - y) ** 2) + weight * np.sum(np.sqrt(np.diff(u) ** 2 + 1e-3))

    def gradient(u):
        d = np.diff(u)
        return u - y - weight * np.diff(d / np.sqrt(d**2 + 1e-3), prepend=0, append=0)

    return convex(loss, gradient, y, clean, rel=1e-4)
