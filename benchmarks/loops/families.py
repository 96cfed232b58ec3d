"""Loops as people write them. Most start from the last answer, and half set a tolerance or cap."""

import math

import numpy as np
from scipy import signal, special

# isort: split
from loops import INVESTED, Minimize, Outcome, Rng, daily_returns, design, family, shifted

# --- Control and robotics ---


@family("SLSQP", slack=1e-4, rel=1e-3)
def mpc_lane_keeping(minimize: Minimize, rng: Rng) -> Outcome:
    """A car follows a winding lane; throttle and steering are planned eight steps ahead."""
    bend, cruise = rng.uniform(0.08, 0.14), rng.uniform(6, 9)

    def advance(state, throttle, steer):
        x, y, heading, v = state
        x, y = x + 0.2 * v * math.cos(heading), y + 0.2 * v * math.sin(heading)
        heading, v = heading + 0.2 * v / 2.7 * math.tan(steer), v + 0.2 * throttle
        miss = (y - 2 * math.sin(bend * x)) ** 2 + 0.3 * (v - cruise) ** 2
        return (x, y, heading, v), miss + 0.05 * throttle**2 + 2 * steer**2

    def cost(plan, state):
        total = 0.0
        for k in range(0, 16, 2):
            state, stage = advance(state, plan[k], plan[k + 1])
            total += stage
        return total

    state, plan, spent = (0.0, 1.0, 0.0, 4.0), np.zeros(16), 0.0
    for gust in rng.normal(0, 0.005, 40):
        plan = minimize(
            cost, plan, args=(state,), method="SLSQP", bounds=[(-3, 2), (-0.5, 0.5)] * 8
        ).x
        state, stage = advance(state, plan[0], plan[1] + gust)
        plan, spent = shifted(plan, 2), spent + stage
    return Outcome(spent, 0.01 * spent, is_loss=True)


@family("SLSQP ftol maxiter=20", breach=1e-3, capped=True)
def mpc_heating(minimize: Minimize, rng: Rng) -> Outcome:
    """A heat pump keeps a house warm enough at hourly prices, planning twelve hours ahead."""
    hours = np.arange(84)
    outside = rng.uniform(0, 6) + 4 * np.sin(2 * np.pi * (hours - 9) / 24)
    price = 0.25 + 0.1 * np.sin(2 * np.pi * (hours - 12) / 24) + rng.normal(0, 0.01, 84)

    def rooms(power, now, t):
        drive = 0.08 * outside[t : t + len(power)] + 0.5 * power
        return signal.lfilter([1], [1, -0.92], drive, zi=[0.92 * now])[0]

    def cost(power, now, t):
        bill = price[t : t + len(power)] @ (power + 0.05 * power**2)
        return bill + 0.05 * np.sum((rooms(power, now, t) - 21) ** 2)

    now, plan, spent = 20.5, np.full(12, 3.0), 0.0
    for t in range(72):
        warm = {"type": "ineq", "fun": lambda u, now=now, t=t: rooms(u, now, t) - 20}
        plan = minimize(
            cost,
            plan,
            args=(now, t),
            method="SLSQP",
            bounds=[(0, 6)] * 12,
            constraints=[warm],
            options={"maxiter": 20, "ftol": 1e-4},
        ).x
        spent += cost(plan[:1], now, t)
        now, plan = rooms(plan[:1], now, t)[0] + rng.normal(0, 0.05), shifted(plan)
    return Outcome(spent, 0.005 * spent, is_loss=True)


@family("L-BFGS-B ftol maxiter=30", slack=1e-5)
def arm_along_a_path(minimize: Minimize, rng: Rng) -> None:
    """A five-joint arm draws a circle; each pose starts from the last and should stay near it."""
    links, radius = rng.uniform(0.25, 0.45, 5), rng.uniform(0.2, 0.35)

    def miss(q, target, before):
        angles = np.cumsum(q)
        tip = np.array([links @ np.cos(angles), links @ np.sin(angles)])
        return np.sum((tip - target) ** 2) + 0.01 * np.sum((q - before) ** 2)

    q = np.array([-0.4, 0.5, 0.5, 0.5, 0.5])
    for turn in np.linspace(0, 2 * np.pi, 100):
        target = np.array([0.8 + radius * np.cos(turn), 0.5 + radius * np.sin(turn)])
        q = minimize(
            miss,
            q,
            args=(target, q),
            method="L-BFGS-B",
            bounds=[(-2, 2)] * 5,
            options={"maxiter": 30, "ftol": 1e-7},
        ).x


@family("SLSQP", slack=1e-5)
def safety_filter(minimize: Minimize, rng: Rng) -> None:
    """A robot's wanted velocity is projected on those that keep it clear of three pillars."""
    pillars = np.array([[2.0, 0.3], [4.5, -0.5], [7.0, 0.4]]) + rng.normal(0, 0.08, (3, 2))
    place, u = np.zeros(2), np.zeros(2)
    for _ in range(250):
        ahead, away = np.array([10.0, 0.0]) - place, place - pillars
        wanted = ahead / max(np.linalg.norm(ahead), 1.0)
        room = np.sum(away**2, axis=1) - 0.7**2
        clear = {"type": "ineq", "fun": lambda u, away=away, room=room: 2 * away @ u + room}
        u = minimize(
            lambda u, wanted: np.sum((u - wanted) ** 2),
            u,
            args=(wanted,),
            method="SLSQP",
            bounds=[(-1.2, 1.2)] * 2,
            constraints=[clear],
        ).x
        place = place + 0.05 * u


@family("L-BFGS-B", slack=1e-4)
def polled_set_points(minimize: Minimize, rng: Rng) -> None:
    """A plant optimiser runs on a timer; four times in five its inputs have not changed."""
    best_speed = rng.uniform(0.5, 0.9, 4)

    def power(speed, demand):
        losses = np.sum(speed**3 * (1 + 2 * (speed - best_speed) ** 2))
        return losses + 20 * (np.sum(speed) - demand) ** 2

    speed, demand = np.full(4, 0.6), 2.5
    for tick in range(150):
        if tick % 5 == 0:
            demand = 2.5 + 0.8 * (demand - 2.5) + rng.normal(0, 0.1)
        speed = minimize(power, speed, args=(demand,), bounds=[(0.2, 1.0)] * 4).x


# --- Finance ---


@family("SLSQP ftol", rel=1e-4)
def rolling_portfolio(minimize: Minimize, rng: Rng) -> None:
    """A backtest finds the long-only portfolio of least variance each week, from the held one."""
    returns, w = daily_returns(rng, 15, 550), np.full(15, 1 / 15)
    for day in range(250, 550, 5):
        covariance = 252 * np.cov(returns[day - 250 : day].T)
        w = minimize(
            lambda w, c: w @ c @ w,
            w,
            args=(covariance,),
            method="SLSQP",
            bounds=[(0, 0.25)] * 15,
            constraints=[INVESTED],
            options={"ftol": 1e-9, "maxiter": 300},
        ).x


@family("SLSQP", rel=1e-3)
def efficient_frontier(minimize: Minimize, rng: Rng) -> None:
    """An analyst traces the least volatility for fifty target returns, each from the last."""
    returns, w = daily_returns(rng, 10, 750), np.full(10, 0.1)
    mean, covariance = 252 * returns.mean(axis=0), 252 * np.cov(returns.T)
    for target in np.linspace(mean.mean(), 0.98 * mean.max(), 50):
        earns = {"type": "eq", "fun": lambda w, target=target: w @ mean - target}
        w = minimize(
            lambda w: np.sqrt(w @ covariance @ w),
            w,
            method="SLSQP",
            bounds=[(0, 1)] * 10,
            constraints=[INVESTED, earns],
        ).x


@family("L-BFGS-B", slack=1e-3)
def rolling_garch(minimize: Minimize, rng: Rng) -> None:
    """A risk desk refits GARCH(1,1) to percentage returns every day, from yesterday's fit."""
    variance, returns = 1.0, []
    for shock in rng.normal(size=810):
        returns.append(shock * math.sqrt(variance))
        variance = 0.08 + 0.12 * returns[-1] ** 2 + 0.8 * variance

    def nll(p, squares):
        first = squares.mean()
        h = signal.lfilter([1], [1, -p[2]], p[0] + p[1] * squares[:-1], zi=[p[2] * first])[0]
        return 0.5 * np.sum(np.log(h) + squares[1:] / h)

    p, squares = np.array([0.1, 0.1, 0.8]), np.square(returns)
    for day in range(750, 810):
        p = minimize(
            nll,
            p,
            args=(squares[day - 750 : day],),
            method="L-BFGS-B",
            bounds=[(1e-6, None), (0, 1), (0, 0.999)],
        ).x


@family("BFGS", rel=1e-3)
def daily_yield_curve(minimize: Minimize, rng: Rng) -> None:
    """A bank fits a Nelson-Siegel curve to each day's yields in per cent, from the day before."""
    years = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])

    def curve(p):
        z = years / p[3]
        slope = (1 - np.exp(-z)) / z
        return p[0] + p[1] * slope + p[2] * (slope - np.exp(-z))

    truth, p = np.array([4.5, -2.0, rng.uniform(2, 4), 2.0]), np.array([4.0, -1.0, 2.0, 1.5])
    for _ in range(60):
        truth = truth + rng.normal(0, [0.03, 0.03, 0.05, 0.01])
        quotes = rng.normal(curve(truth), 0.015)
        p = minimize(lambda p, y: np.sum((curve(p) - y) ** 2), p, args=(quotes,)).x


# --- Statistics ---


@family("Nelder-Mead", slack=1e-3)
def bootstrap_extremes(minimize: Minimize, rng: Rng) -> Outcome:
    """A hydrologist bootstraps a Gumbel trend in yearly floods, from the full-data estimate."""
    decades = np.linspace(-4, 4, 80)
    floods = rng.gumbel(rng.uniform(20, 60) + 0.8 * decades, rng.uniform(4, 9))

    def nll(p, t, y):
        z = (y - p[0] - p[1] * t) / np.exp(p[2])
        return np.sum(p[2] + z + np.exp(-z))

    full = minimize(
        nll,
        [floods.mean(), 0.5, np.log(floods.std())],
        args=(decades, floods),
        method="Nelder-Mead",
    ).x
    fits = [
        minimize(nll, full, args=(decades[rows], floods[rows]), method="Nelder-Mead").x
        for rows in rng.integers(0, 80, (60, 80))
    ]
    errors = np.std(fits, axis=0)
    return Outcome(errors, 0.01 * errors)


@family("BFGS tol", slack=1e-3)
def profile_likelihood(minimize: Minimize, rng: Rng) -> None:
    """An epidemiologist profiles one coefficient of a Poisson regression, outward both ways."""
    X = design(rng, 200, 6)
    y = rng.poisson(np.exp(X @ np.r_[0.7, rng.normal(0, 0.2, 6)]))

    def nll(others, held):
        eta = X[:, :-1] @ others + held * X[:, -1]
        return np.sum(np.exp(eta) - y * eta)

    full = minimize(lambda b: nll(b[:-1], b[-1]), np.zeros(7), chain="full", tol=1e-3).x
    for sign in (-1, 1):
        others = full[:-1]
        for held in full[-1] + sign * np.linspace(0, 0.15, 30):
            others = minimize(nll, others, args=(held,), tol=1e-3).x


@family("L-BFGS-B jac gtol", slack=1e-5)
def ridge_path(minimize: Minimize, rng: Rng) -> None:
    """A logistic regression is fitted along a path of weakening penalties, in three folds."""
    X = design(rng, 600, 29)
    y = rng.random(600) < special.expit(X @ rng.normal(0, 0.35, 30))

    def loss(w, X, y, penalty):
        z = X @ w
        value = np.mean(np.logaddexp(0, z) - y * z) + penalty / 2 * w @ w
        return value, X.T @ (special.expit(z) - y) / len(y) + penalty * w

    for fold in range(3):
        w, rows = np.zeros(30), np.arange(600) % 3 != fold
        for penalty in np.logspace(0, -4, 40):
            w = minimize(
                loss,
                w,
                chain=fold,
                args=(X[rows], y[rows], penalty),
                jac=True,
                method="L-BFGS-B",
                options={"maxiter": 100, "gtol": 1e-4, "ftol": 1e-14},
            ).x


@family("L-BFGS-B maxiter=5", capped=True)
def em_gamma_mixture(minimize: Minimize, rng: Rng) -> Outcome:
    """EM for the shapes and means of two gamma laws; each M-step gets five iterations."""
    y = np.r_[rng.gamma(rng.uniform(2, 3), 1.0, 300), rng.gamma(rng.uniform(8, 12), 0.9, 200)]
    log_y = np.log(y)

    def density(p):
        rate = p[0] / p[1]
        return (p[0] - 1) * log_y - rate * y + p[0] * np.log(rate) - special.gammaln(p[0])

    laws, shares = [np.array([1.0, 2.0]), np.array([4.0, 10.0])], np.array([0.5, 0.5])
    for _ in range(50):
        joint = np.log(shares)[:, None] + [density(p) for p in laws]
        weights = special.softmax(joint, axis=0)
        shares = weights.mean(axis=1)
        for k in range(2):
            laws[k] = minimize(
                lambda p, w: -w @ density(p),
                laws[k],
                chain=k,
                args=(weights[k],),
                method="L-BFGS-B",
                bounds=[(1e-3, None)] * 2,
                options={"maxiter": 5},
            ).x
    return Outcome(-special.logsumexp(joint, axis=0).sum(), 0.05, is_loss=True)


@family("L-BFGS-B jac")
def admm_consensus(minimize: Minimize, rng: Rng) -> Outcome:
    """Four sites agree on a sparse robust regression by ADMM, each from its last local answer."""
    X = design(rng, 400, 11).reshape(4, 100, 12)
    y = X @ (rng.normal(0, 1, 12) * (rng.random(12) < 0.6)) + rng.standard_t(3, (4, 100))

    def local(w, site, centre):
        r = X[site] @ w - y[site]
        root = np.sqrt(1 + r**2)
        value = root.sum() + 10 * np.sum((w - centre) ** 2)
        return value, X[site].T @ (r / root) + 20 * (w - centre)

    w, duals, z = np.zeros((4, 12)), np.zeros((4, 12)), np.zeros(12)
    for _ in range(50):
        for site in range(4):
            w[site] = minimize(
                local,
                w[site],
                chain=site,
                args=(site, z - duals[site]),
                jac=True,
                method="L-BFGS-B",
            ).x
        mean = np.mean(w + duals, axis=0)
        z = np.sign(mean) * np.fmax(np.abs(mean) - 15 / 80, 0)
        duals += w - z
    return Outcome(z, 1e-3)


# --- Science and engineering ---


@family("L-BFGS-B jac tol", slack=1e-5)
def swinging_rope(minimize: Minimize, rng: Rng) -> None:
    """A rope of twelve springs takes implicit time steps, each the minimum of an energy."""
    stiffness, dt = rng.uniform(1500, 3000), 0.02

    def energy(flat, coasting):
        x = flat.reshape(12, 2)
        edges = np.diff(x, axis=0, prepend=[[0.0, 0.0]])
        lengths = np.hypot(*edges.T)
        pull = (stiffness * (lengths - 0.25) / lengths)[:, None] * edges
        slope = (x - coasting) / dt**2 + pull
        slope[:-1] -= pull[1:]
        stored = stiffness / 2 * np.sum((lengths - 0.25) ** 2)
        return np.sum((x - coasting) ** 2) / (2 * dt**2) + stored, slope.ravel()

    x, v = np.outer(0.25 * np.arange(1, 13), [math.cos(0.4), -math.sin(0.4)]), np.zeros((12, 2))
    for _ in range(100):
        coasting = x + dt * v + dt**2 * np.array([0, -9.81])
        new = minimize(
            energy, (x + dt * v).ravel(), args=(coasting,), jac=True, method="L-BFGS-B", tol=1e-8
        ).x.reshape(12, 2)
        x, v = new, (new - x) / dt


@family("L-BFGS-B", rel=1e-3)
def relaxation_map(minimize: Minimize, rng: Rng) -> None:
    """An MRI decay is fitted in each voxel, from the first echo and one fixed time constant."""
    echoes = np.arange(10.0, 170.0, 10.0)

    def misfit(p, y):
        return np.sum((p[0] * np.exp(-echoes / p[1]) - y) ** 2)

    for density, t2 in zip(rng.uniform(600, 1200, 100), rng.uniform(40, 140, 100), strict=True):
        y = rng.normal(density * np.exp(-echoes / t2), 15)
        minimize(misfit, [y[0], 80.0], args=(y,), method="L-BFGS-B", bounds=[(0, 5000), (1, 1000)])


@family("L-BFGS-B", slack=1e-3)
def acquisition_restarts(minimize: Minimize, rng: Rng) -> None:
    """Bayesian optimisation minimises a confidence bound from ten random starts in each round."""

    def kernel(a, b):
        return np.exp(-np.sum((a[:, None] - b) ** 2, axis=2) / (2 * 0.35**2))

    def bound(x, seen, inverse, weights):
        k = kernel(x[None], seen)[0]
        return k @ weights - 2 * np.sqrt(max(1 - k @ inverse @ k, 1e-12))

    seen, centre = rng.random((12, 3)), rng.uniform(0.2, 0.8, 3)
    for _ in range(8):
        y = np.sum((seen - centre) ** 2, axis=1) + 0.1 * np.sin(7 * seen[:, 0])
        inverse = np.linalg.inv(kernel(seen, seen) + 1e-4 * np.eye(len(seen)))
        model = seen, inverse, inverse @ (y - y.mean()) / y.std()
        found = [
            minimize(bound, x, chain=object(), args=model, method="L-BFGS-B", bounds=[(0, 1)] * 3)
            for x in rng.random((10, 3))
        ]
        seen = np.vstack([seen, min(found, key=lambda result: result.fun).x])


@family("L-BFGS-B jac", slack=1e-3)
def basin_hopping(minimize: Minimize, rng: Rng) -> None:
    """A cluster of seven atoms is shaken and relaxed, and the lower shapes are kept."""

    def energy(flat):
        gaps = flat.reshape(7, 1, 3) - flat.reshape(1, 7, 3)
        squares = np.sum(gaps**2, axis=2) + np.eye(7)
        sixth = (1 - np.eye(7)) / squares**3
        force = (24 * sixth - 48 * sixth**2) / squares
        return 2 * np.sum(sixth**2 - sixth), np.sum(force[:, :, None] * gaps, axis=1).ravel()

    x, lowest = 1.1 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).ravel(), math.inf
    for _ in range(40):
        found = minimize(
            energy, x + rng.uniform(-0.3, 0.3, 21), chain=object(), jac=True, method="L-BFGS-B"
        )
        if found.fun < lowest + rng.exponential(0.8):
            x, lowest = found.x, found.fun


@family("scalar bounded")
def savings_policy(minimize: Minimize, rng: Rng) -> Outcome:
    """An economist iterates on a value function, choosing consumption at each level of wealth."""
    wealth, patience = np.linspace(0.2, 6, 30), rng.uniform(0.9, 0.96)

    def regret(eaten, have, worth):
        return -math.log(eaten) - patience * worth(math.log(2 * (have - eaten) ** 0.4))

    values = np.log(wealth)
    for _ in range(15):
        worth = np.poly1d(np.polyfit(np.log(wealth), values, 3))
        values = np.array(
            [
                -minimize.scalar(
                    regret, bounds=(1e-6, have - 1e-6), args=(have, worth), method="bounded"
                ).fun
                for have in wealth
            ]
        )
    return Outcome(values, 1e-5)
