"""Every method that takes nonlinear constraints, on Hock and Schittkowski's problem 71."""

from optkit import compare, testproblems

table = compare(**testproblems.get("hs71"))
print(table)
print("\nMultipliers of the equality and the inequality:")
for method, result in table.items():
    if "v" in result:
        print(f"{method:32} {result.v[0][0]:9.5f} {result.v[1][0]:9.5f}")
