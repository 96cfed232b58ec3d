"""SciPy's own entry points, bound when optkit is imported: they may be replaced by ours later."""

import scipy.optimize

# The functions of which optkit has a namesake.
ORIGINALS = {
    name: getattr(scipy.optimize, name)
    for name in (
        *("minimize", "fmin", "fmin_powell", "fmin_cg", "fmin_bfgs", "fmin_ncg"),
        *("fmin_l_bfgs_b", "fmin_tnc", "fmin_cobyla", "fmin_slsqp"),
        *("minimize_scalar", "fminbound", "brent", "golden"),
    )
}
scipy_minimize = ORIGINALS["minimize"]
scipy_minimize_scalar = ORIGINALS["minimize_scalar"]
