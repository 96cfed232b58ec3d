"""A method of your own: the gradient turned by 45 degrees, which still leads downhill."""

import numpy as np

from optkit import Solver, minimize, register


@register("twisted-gradient")
class Twisted(Solver):
    def step(self):
        direction = -np.array([[1, -1], [1, 1]]) @ self.jac / np.sqrt(2)
        while self.value(self.x + direction) > self.fun + 0.1 * self.jac @ direction:
            direction /= 2
        self.x = self.x + direction

    def converged(self):
        return np.linalg.norm(self.jac) < 1e-5


print(minimize(lambda x: (x[0] - 1) ** 2 + 4 * (x[1] + 2) ** 2, [0, 0], method="twisted-gradient"))
