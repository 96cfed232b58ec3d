"""A method of your own: the gradient turned by 45 degrees, which still leads downhill."""

import numpy as np

from optkit import Solver, minimize, register


def twisted(g):
    """g turned by 45 degrees, in the plane that it spans with the axis least like it."""
    if len(g) == 1:  # a line leaves no room to turn
        return g
    axis = np.argmin(abs(g))
    across = -g[axis] / (g @ g) * g
    across[axis] += 1
    return (g + np.linalg.norm(g) / np.linalg.norm(across) * across) / np.sqrt(2)


@register("twisted-gradient")
class Twisted(Solver):
    def step(self):
        direction = -twisted(self.jac)
        while self.value(self.x + direction) > self.fun + 0.1 * self.jac @ direction:
            direction /= 2
        self.x = self.x + direction

    def converged(self):
        return np.linalg.norm(self.jac) < 1e-5


def bowl(x):
    return np.arange(1, len(x) + 1) @ (x - 1) ** 2


for n in (1, 2, 5, 20):
    result = minimize(bowl, np.zeros(n), method="twisted-gradient")
    print(f"n = {n:2}: {result.reason} after {result.nit} iterations, with f = {result.fun:.1e}")
