"""Steer a car into its lane by model-predictive control, with and without `warm_start`."""

import numpy as np

from optkit import minimize

HORIZON, PERIODS = 12, 40
SPEED, WHEELBASE, PERIOD = 10.0, 2.7, 0.1  # in metres and seconds
MOST_STEERING, MOST_HEADING = 0.3, 0.25  # in radians


def advance(state, steering):
    """The distance from the lane's centre and the heading, one period later."""
    offset, heading = state
    turn = SPEED / WHEELBASE * np.tan(steering)
    return offset + PERIOD * SPEED * np.sin(heading), heading + PERIOD * turn


def predict(plan, state):
    return np.array([state := advance(state, steering) for steering in plan]).T


def cost(plan, state):
    offsets, headings = predict(plan, state)
    return offsets @ offsets + 5 * headings @ headings + 10 * plan @ plan


def heading_margins(plan, state):
    headings = predict(plan, state)[1]
    return np.concatenate((MOST_HEADING - headings, MOST_HEADING + headings))


def drive(warm):
    """Plan over the horizon, steer by the plan's first entry, and plan again."""
    gusts = np.random.default_rng(0).normal(0, [0.02, 0.005], (PERIODS, 2))
    state, plan, result, calls = np.array([3.0, 0.0]), np.zeros(HORIZON), None, 0
    for gust in gusts:
        result = minimize(
            cost,
            plan,
            args=(state,),
            method="SLSQP",
            bounds=[(-MOST_STEERING, MOST_STEERING)] * HORIZON,
            constraints={"type": "ineq", "fun": heading_margins, "args": (state,)},
            options={"warm_start": result if warm else None},
        )
        if not result.success:
            raise RuntimeError(result.message)
        state = advance(state, result.x[0]) + gust
        plan = np.append(result.x[1:], result.x[-1])  # the rest of the plan is the next start
        calls += result.nfev
    return state[0], calls


for label, warm in (("from the last plan", False), ("and with warm_start", True)):
    offset, calls = drive(warm)
    print(f"{label:20} {calls / PERIODS:4.0f} calls a period; ends {offset:.4f} m off centre")
