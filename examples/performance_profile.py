"""optkit beside SciPy on the unconstrained test problems, with a profile in profile.png."""

from optkit import benchmark, testproblems

problems = [testproblems.get(name) for name in testproblems.names("unconstrained")]
table = benchmark(problems, ["BFGS", "scipy:BFGS", "L-BFGS-B", "scipy:L-BFGS-B"])
print(table)
table.plot("evaluations").figure.savefig("profile.png", dpi=80)
