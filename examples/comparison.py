"""Compare methods on Rosenbrock's valley, and draw them in comparison.png."""

import matplotlib.pyplot as plt

from optkit import compare, testproblems

problem = testproblems.get("rosenbrock")
table = compare(**problem, methods=["BFGS", "scipy:BFGS", "CG", "trust-exact", "Nelder-Mead"])
print(table)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
table.plot(against="evaluations", ax=left)
table.plot(fun=problem["fun"], ax=right)
right.get_legend().remove()
figure.savefig("comparison.png", dpi=80)
