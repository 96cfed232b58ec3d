"""Swing a pendulum upright with a weak motor: a large, sparse, nonlinear problem.

The unknowns are the angle, the speed and the torque at each of 1,000 times, and the equations of
motion tie each time to the next. Sparse derivatives make an iteration cost in proportion to the
number of times.
"""

import numpy as np
import scipy.sparse as sp

from optkit import Bounds, NonlinearConstraint, Quadratic, minimize

TIMES, DURATION, STRONGEST = 1000, 12.0, 0.35
dt = DURATION / (TIMES - 1)

# The trapezoidal rule for angle' = speed and speed' = torque - sin(angle).
change = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(TIMES - 1, TIMES), format="csr")
integral = abs(change) * dt / 2
nothing = sp.csr_array((TIMES - 1, TIMES))
linear = sp.block_array([[change, -integral, nothing], [nothing, change, -integral]], format="csr")
gravity = sp.block_array([[nothing] * 3, [integral, nothing, nothing]], format="csr")
motion = NonlinearConstraint(
    lambda x: linear @ x + gravity @ np.sin(x),
    0,
    0,
    jac=lambda x: linear + gravity @ sp.diags_array(np.cos(x)),
    hess=lambda x, v: sp.diags_array(-np.sin(x) * (v @ gravity)),
)
effort = Quadratic(sp.diags_array(np.repeat([0, 0, dt], TIMES)), np.zeros(3 * TIMES))

# Equal bounds fix both ends: hanging at rest, then upright at rest.
upper = np.array([np.inf, np.inf, STRONGEST])[:, None].repeat(TIMES, axis=1)
lower = -upper
lower[:2, [0, -1]] = upper[:2, [0, -1]] = [[0, np.pi], [0, 0]]

progress = np.linspace(0, 1, TIMES)
swings = np.pi * progress * np.cos(3 * np.pi * (1 - progress))
guess = np.concatenate((swings, np.gradient(swings, dt), np.zeros(TIMES)))
result = minimize(
    effort,
    guess,
    method="interior-point",
    bounds=Bounds(lower.ravel(), upper.ravel()),
    constraints=motion,
)

angle, speed, torque = result.x.reshape(3, TIMES)
print(f"{result.reason} after {result.nit} iterations, with {result.x.size} variables")
print(f"effort {result.fun:.5f}; the equations of motion hold to {result.constr_violation:.0e}")
print(f"the motor is at its limit {np.mean(abs(torque) > 0.999 * STRONGEST):.0%} of the time")
print(" time   angle  torque")
for k in range(0, TIMES, 111):
    print(f"{k * dt:5.1f} {angle[k]:7.2f} {torque[k]:7.2f}")
