"""Noticing a kink, and following it with the bundle method to a minimum or as far as it goes."""

from __future__ import annotations

import numpy as np

from optkit.arrays import TINY, Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.scales import ALIKE, typical_sizes
from optkit.steps.bundle import Bundle
from optkit.termination.criterion import FEASIBLE, Comparison
from optkit.termination.run import Action, Outcome, Run

_LARGEST = 100  # variables; the method solves some 10n dense QPs
_ATTEMPTS = 3  # bundles that a run may begin
# Each digit costs about n more gradients on a kink, so two thirds of rtol's digits are asked for.
_DIGITS = 2 / 3
# Relative to x: how near a kink a run stalls, and how near the bundle method ends. Over steps
# beyond the last, smooth functions look kinked too.
_STALLED, _ENDED, _LONGEST = 1e-5, 1e-3, 0.1
# A parabola's tangents cross halfway, and there it is half as high above them as its chord.
_LOPSIDED, _FLAT = 0.15, 0.1


def meets_kink(run: Run) -> bool:
    """Begin to follow the run's first kink, if the last step has crossed it."""
    if not run.monitor.bundles and run.follows_kinks and _crossed_kink(run):
        _begin(run, _bundle(run))
    return run.monitor.bundle is not None


def examine_kink(run: Run) -> Outcome:
    """On a kink, take a step of the bundle method or accept the iterate by its cuts."""
    monitor, stalled = run.monitor, run.monitor.bundle is None
    if (
        stalled
        and _may_begin(run)
        and any(map((new := _bundle(run)).is_on_kink, (_STALLED, _ENDED)))
    ):
        _begin(run, new)
    if (bundle := monitor.bundle) is None:
        return None
    # The centre is ahead of the iterate if the last step was interrupted.
    if bundle.centre.x is not run.point.x or bundle.advance():
        run.adopt(bundle.centre)
        run.interventions["kink step"] += 1
        if max_norm(_x_scale(run) / bundle.x_scale) > 30:
            _begin(run, _bundle(run))
        return Action.MOVED
    # A smooth minimum goes back to the method for its remaining digits, but only once.
    if bundle.minimal and (stalled or monitor.bundles > 1 or bundle.is_on_kink(_ENDED)):
        if (v := run.multipliers()) is not None:
            v[:] = bundle.multipliers()
        what = "On a kink, the decrease that the gradients round x leave"
        return Comparison(what, bundle.error, "the tolerance for kinks", bundle.tolerance, "kink")
    monitor.bundle = None
    # A kink that does not show over a longer step is roughness, which the remedy for noise handles.
    if stalled and not (bundle.misled or run.problem.constrained) and bundle.is_on_kink(_ENDED):
        # The curvature across a kink is so high that Newton's model would see nothing to gain.
        message = "x is on a kink that can be neither left nor shown to be a minimum; smooth it."
        raise SolverStopped("stalled", message)
    if stalled or bundle.misled:
        monitor.bundles = _ATTEMPTS
    if stalled:
        return None
    run.reset()
    return Action.RETRY


def _may_begin(run: Run) -> bool:
    problem = run.problem
    if not (run.follows_kinks and run.options.safeguards and run.point.has_gradient):
        return False
    if problem.constrained and (
        problem.constraints.m > 10 * _LARGEST or problem.constraints.keep_feasible.any()
    ):
        return False
    return (
        problem.n <= _LARGEST and problem.domain is problem.box and run.monitor.bundles < _ATTEMPTS
    )


def _bundle(run: Run) -> Bundle:
    return Bundle(run.point, _x_scale(run), run.options.rtol**_DIGITS, FEASIBLE)


def _begin(run: Run, bundle: Bundle) -> None:
    monitor = run.monitor
    bundle.seed(point for point in monitor.recent if point.has_gradient and point.has_jacobian)
    monitor.bundle, monitor.bundles = bundle, monitor.bundles + 1


def _x_scale(run: Run) -> Array:
    """The sizes of the variables less any offsets, from slopes alone: kinks distort curvature."""
    x, f, x0 = run.point.x, run.point.f, run.problem.scales.x0
    earlier = (point.g for point in run.monitor.recent if point.has_gradient)
    slopes = np.abs([run.point.g, *earlier])
    slopes = slopes.max(axis=0, initial=0.0, where=slopes < np.inf)
    lengths = np.maximum(abs(f) / (slopes + TINY), np.maximum(np.abs(x - x0), 1.0))
    scales = run.problem.scales
    known = np.maximum(scales.x_scale(x), run.monitor.first_scales)
    offset = False if scales.origin is None else scales.origin
    lengths = np.minimum(lengths, np.where(offset, scales.x_scale(x), ALIKE * known))
    return np.minimum(typical_sizes(np.maximum(np.abs(x), np.abs(x0)), slopes, f), lengths)


def _crossed_kink(run: Run) -> bool:
    """Whether the Lagrangian follows its two tangents over the last step. Doubt costs one value."""
    if len(recent := run.monitor.recent) < 2 or not (
        recent[-2].has_gradient and recent[-1].has_gradient
    ):
        return False
    old, new = recent[-2], recent[-1]
    s = new.x - old.x
    rise, before, after = new.f - old.f, dot(old.g, s), dot(new.g, s)
    if (v := run.multipliers()) is not None:
        rise += dot(v, new.c - old.c)
        before, after = before + dot(v, old.J @ s), after + dot(v, new.J @ s)
    t = (after - rise) / (after - before) if after > before else 0.0  # where the tangents cross
    if not (_LOPSIDED < abs(t - 0.5) < 0.5 and _may_begin(run)):
        return False
    chord = t * (rise - before)
    if not (chord > 1e3 * run.noise() and _STALLED / 10 < max_norm(s / _x_scale(run)) < _LONGEST):
        return False
    for u in (t, t / 2, (1 + t) / 2):
        tangent = run.value_at(old) + max(u * before, rise - (1 - u) * after)
        if not abs(run.value_at(run.problem.at(old.x + u * s)) - tangent) < _FLAT * chord:
            return False
    return True
