"""Make scikit-learn fit with optkit, without changing it."""

from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression

from optkit import patch_scipy

X, y = make_classification(1000, 30, random_state=0)
theirs = LogisticRegression(tol=1e-8).fit(X, y)
with patch_scipy():
    ours = LogisticRegression(tol=1e-8).fit(X, y)
print(f"iterations: {theirs.n_iter_[0]} with SciPy, {ours.n_iter_[0]} with optkit")
print(f"the coefficients differ by at most {abs(ours.coef_ - theirs.coef_).max():.0e}")
