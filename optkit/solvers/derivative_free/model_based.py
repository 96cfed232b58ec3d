"""The trust-region solver on interpolation models, of which COBYLA and COBYQA are two kinds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import norm
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.scales import OFFSET
from optkit.problem.structured import Structured
from optkit.steps.direct_search.first_steps import first_steps
from optkit.steps.interpolation.iteration import Iteration
from optkit.steps.interpolation.local import LocalModel
from optkit.steps.interpolation.scaling import Scaling
from optkit.steps.interpolation.sets import InterpolationSet
from optkit.steps.interpolation.stencil import Stencil, is_usable, values_at
from optkit.termination.certificate import check_divergence
from optkit.termination.criterion import (
    FEASIBLE,
    LOOSE,
    Comparison,
    Estimate,
    Measures,
    default_test,
    within,
)
from optkit.termination.family import Family
from optkit.termination.feasibility import violation
from optkit.termination.kinks import examine_kink
from optkit.termination.recovery import accept
from optkit.termination.run import Action, Outcome

# In scaled variables. It is not 1, or steps would land on zero, where many functions have a pole.
_FIRST_RADIUS = 0.9
_NARROWEST = 0.03  # on a warm start: five doublings make up for a stale result
_BALANCINGS = 3  # each takes the root of what a step is wrong by
_PERIOD = 5  # iterations for each variable between looks at the scales, which may cost 2n calls
# Under noise a restart is a fresh draw, so several must fail before the run ends.
_NOISY_RESTARTS = 3
# Steps that are this share of the way to the constraints, and still fail, will never get there.
_SHORTEST_SHARE = 1e-4


class ModelBased(Family, Solver):
    """Builds the first set, scales the variables, refines the resolution and restarts.

    Attributes
    ----------
    stencil : Stencil or None
        The new set, while it is being evaluated.
    iteration : Iteration
        The models and the radii, once there has been a set.
    before_call : callable or None
        Is given the solver before each evaluation, and may stop the run.
    """

    supports = frozenset({"bounds", "constraints"})
    large_scale_method = "interior-point"
    # A resolution may take many moves that gain next to nothing before the test can pass.
    patience = 100
    follows_kinks = True

    kind: ClassVar[type[InterpolationSet]]
    # The names of the options for the first radius and the violation; `tolerances` has the last.
    radius_option: ClassVar[str]
    violation_option: ClassVar[str]
    # The default for maxfev, for each variable.
    calls_each: ClassVar[int]

    before_call: Callable[[Any], None] | None = None
    iteration: Iteration
    stencil: Stencil | None = None
    _feasible: Point | None = None
    _least_violation = _predicted = math.inf
    _failures = 0

    def start(self) -> None:
        super().start()
        problem, options = self.problem, self.options
        box = problem.box or Box.everywhere(problem.n)
        self.free = np.flatnonzero(~box.fixed)
        if not len(self.free):
            raise SolverStopped("converged", "The bounds fix every variable.", "fixed")
        widths = (box.upper - box.lower)[self.free]
        first, last = getattr(options, self.radius_option), getattr(options, self.tolerances[0])
        by_bounds = getattr(options, "scale", False) and np.isfinite(widths).all()
        self.by_default, self.last_radius = last is None, last or 0.0
        self.adapts = options.safeguards and first is None and last is None and not by_bounds
        first = first or (_FIRST_RADIUS if self.adapts else 1.0)
        if self.last_radius > first:
            self.mend_last_radius(first)
        self.scaling = Scaling(widths / 2 if by_bounds else np.ones(len(widths)), widths, first)
        self._unsized, self._balancings = self.adapts, 0
        problem.budget.limit(self.most_calls(), options.maxtime)
        self._note(self.point)
        self._begin(self.point, first, self.kind.per_axis)

    def mend_last_radius(self, first: float) -> None:
        """Answer a last radius that is above the first."""
        raise ValueError(
            "The initial trust-region radius must be greater than or equal to the final"
            f" trust-region radius. They are {first:g} and {self.last_radius:g}."
        )

    def most_calls(self) -> float | None:
        """The limit on evaluations; the default one gives way to any limit of the caller's."""
        unlimited = self.options.maxfev is None and self.options.maxiter is None
        return self.calls_each * (self.problem.n + 1) if unlimited else self.options.maxfev

    def default_maxiter(self) -> float:
        return math.inf  # the default limit is on calls

    def feasibility_tolerance(self) -> float:
        return getattr(self.options, self.violation_option)

    def model_gradient(self) -> Array:
        """The slopes of the model of f, and NaN where there is none."""
        g = np.full(self.problem.n, np.nan)
        if self.stencil is None and len(self.free):
            g[self.free] = self.iteration.model.set.gradients[0] / self.scaling.x_scale
        return g

    def fields(self) -> dict[str, Any]:
        if not self.problem.constrained or self.stencil is not None:
            return {}
        model, of_bounds = self.iteration.model, np.full(self.problem.n, np.nan)
        of_bounds[self.free] = model.bound_multipliers() / model.x_scale
        v = self.problem.constraints.split(model.multipliers)
        return {"v": v if self.problem.bounds is None else [*v, of_bounds]}

    def learnt(self) -> dict[str, Any]:
        if self.stencil is not None or self.iteration.rough:
            return {}
        model, learnt = self.iteration.model, {"interpolation_move": self.point.x - self.problem.x0}
        if (scaled := model.hessian()) is not None and len(self.free) == self.problem.n:
            learnt["hess"] = scaled / np.outer(model.x_scale, model.x_scale)
        return learnt

    # Evaluating

    def evaluate(self, x: Array) -> Point:
        """f and then the constraints, so that they can share one simulation."""
        if self.before_call is not None:
            self._follow()
            self.before_call(self)
        point = self.problem.at(x)
        if self.problem.constrained:
            _ = point.c
            self._note(point)
        return point

    def _holds(self, point: Point, relative: float = math.inf) -> bool:
        """Whether a point is feasible, given its violation `relative` to the rows' slopes."""
        # The default tolerance has no units, so rows in small ones have to meet it in those too.
        judged = relative <= FEASIBLE or self.violation_option in self.options.given
        return not relative or violation(point) <= judged * self.feasibility_tolerance()

    def _note(self, point: Point) -> None:
        """Make a point the iterate, if it is the lowest feasible one."""
        lowest = self._feasible is None or point.f < self._feasible.f
        if lowest and is_usable(point, self.point) and self._holds(point):
            self.point = self._feasible = point

    def _follow(self) -> None:
        """Make the centre the iterate, unless it is infeasible and another point was not."""
        if self.stencil is None:
            model = self.iteration.model
            if self._holds(model.centre, model.violation):
                self._feasible = model.centre
            elif self.loop.divergence.passed(model.centre):  # so far out, no row has digits left
                self._feasible = None
            self.point = self._feasible or model.centre

    # A new set

    def _begin(self, centre: Point, radius: float, per_axis: int) -> None:
        steps = self.scaling.steps(radius)
        self.stencil = Stencil(centre, self.free, steps, per_axis)
        self._radius, self._age, self._predicted = radius, 0, math.inf

    def _complete(self, stencil: Stencil) -> None:
        """Evaluate what a stencil lacks: in one go if there are workers or vectors to be used."""
        problem, options = self.problem, self.options
        # After a structured objective's batch, the rows would need f again at each point.
        serial = problem.constrained and isinstance(problem.fun, Structured)
        while missing := stencil.missing():
            batch, left = [], problem.budget.maxfev - problem.budget.nfev
            if (options.workers or options.vectorized) and not serial and len(missing) < left:
                batch = problem.objective.values(map(np.copy, missing), len(missing)).tolist()
            for k, x in enumerate(missing):
                stencil.add(point := Point(problem, x, batch[k]) if batch else self.evaluate(x))
                self._note(point)

    def _leave_start(self, stencil: Stencil) -> Stencil:
        """Move from an x0 whose values are not finite to a point a first step away."""
        for x in Stencil(stencil.centre, self.free, stencil.steps, 2).missing():
            if is_usable(point := self.evaluate(x)):
                self.point = point
                self._note(point)
                return Stencil(point, self.free, stencil.steps, stencil.per_axis)
        raise SolverStopped("nonfinite", "f or a constraint is not finite at x0 and all round it.")

    def _size(self, stencil: Stencil) -> None:
        """Lay the first set out by what f shows, and narrower if an earlier run moved less."""
        scaling = self.scaling
        scaling.resize(first_steps(stencil.centre, self.evaluate)[self.free])
        if (move := self.earlier.get("interpolation_move")) is not None:
            near = min(max(norm(move[self.free] / scaling.x_scale), _NARROWEST), scaling.radius)
            stencil.lay_out(scaling.steps(near))
            self._complete(stencil)
            # A setting that is rounded inside f needs the wide set.
            self._radius = near if stencil.changes().any(axis=(0, 2)).all() else scaling.radius
        stencil.lay_out(scaling.steps(self._radius))
        self.interventions["rescaling"] += scaling.is_uneven()
        self._unsized, self._balancings = False, _BALANCINGS * (self._radius == scaling.radius)

    def _build(self, stencil: Stencil) -> None:
        if not is_usable(stencil.centre):
            self.stencil = stencil = self._leave_start(stencil)
        if self._unsized:
            self._size(stencil)
        self._complete(stencil)
        while self._balancings and self.scaling.balance(stencil):
            self._balancings -= 1
            self.interventions["rescaling"] += 1
            self._complete(stencil)
        former = self.iteration.model if stencil.per_axis > self.kind.per_axis else None
        model = LocalModel(self.kind, stencil, self.scaling.x_scale, self.feasibility_tolerance())
        if not self.nit and (guess := self.earlier.get("hess")) is not None:
            model.recall(guess[np.ix_(self.free, self.free)])
        self.iteration, self.stencil, self._balancings = Iteration(model, self._radius), None, 0
        if self._feasible is None and self._holds(stencil.centre, model.violations[0]):
            self._feasible = stencil.centre
        self._follow()
        if former is not None:  # linear models know no curvature, but two points on an axis do
            slopes, curvatures = stencil.derivatives()
            weights = np.append(1.0, former.multipliers)
            self._rescale(np.abs(weights) @ np.abs(slopes), weights @ curvatures)

    def _rescale(self, slopes: Array, curvatures: Array) -> None:
        scaling, f_scale = self.scaling, self.problem.scales.f_scale(self.fun)
        if self.adapts and scaling.adapt(self.point.x[self.free], slopes, curvatures, f_scale):
            self.iteration.rescale(scaling.x_scale, scaling.radius)
            self.interventions["rescaling"] += 1

    # Iterating

    def advance(self) -> bool:
        if self.stencil is not None:
            self._build(self.stencil)
        iteration, model = self.iteration, self.iteration.model
        refined, self._predicted = iteration.exhausted, math.inf
        if refined and not self._refine():
            self._predicted = self._hidden_decrease()
            return False
        due = self.adapts and self._age >= _PERIOD * len(self.free)
        if (refined or due) and (H := model.hessian()) is not None:
            self._rescale(model.slopes() / model.x_scale, H.diagonal() / model.x_scale**2)
            self._age = 0
        elif due:
            self._begin(model.centre, iteration.radius, 2)
            return self.advance()
        if not model.set.poised:
            self._begin(model.centre, max(iteration.radius, 100 * iteration.finest()), 2)
            return True
        try:
            last = iteration.resolution <= self.last_radius
            iteration.advance(self.evaluate, last, self._feasible is model.centre)
        finally:
            self._follow()
        self._age += 1
        if iteration.exhausted:
            self._predicted = self._hidden_decrease()
        return True

    def _hidden_decrease(self) -> float:
        behind = max(self.point.f - self.iteration.model.centre.f, 0.0)
        return self.iteration.hidden_decrease() + behind

    def _refine(self) -> bool:
        """Lower the resolution, unless that could show nothing that matters."""
        iteration, predicted = self.iteration, self._hidden_decrease()
        iteration.look_for_noise(self.evaluate)
        if self._feasible is None:
            useless = iteration.resolution < _SHORTEST_SHARE * iteration.model.violation
        else:
            negligible = self.negligible(self.measures(predicted, self.model_step()))
            margin = 1 if iteration.kinked else LOOSE
            useless = self.by_default and predicted * margin <= negligible
        if useless or iteration.noise or iteration.resolution <= iteration.finest():
            return False
        iteration.refine(self.last_radius)
        return True

    # Ending

    def predicted_decrease(self) -> float:
        return self._predicted if math.isfinite(self.fun) else math.nan

    def model_step(self) -> Array:
        return np.zeros(self.problem.n)  # `estimate` goes by the resolution

    def noise(self) -> float:
        return max(self.iteration.noise, self.problem.precision.noise(self.fun))

    def relative_violation(self) -> float:
        return 0.0 if self._feasible else max(self.iteration.model.violation, LOOSE * FEASIBLE)

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        iteration = self.iteration
        # A steeper slope would have been found, unless a kink hides it.
        unseen = math.inf if iteration.kinked else self._predicted / iteration.resolution
        held = iteration.model.constrained_slope()
        return Estimate(iteration.resolution, None if stalled else unseen, self.noise(), held=held)

    def requested_test(self) -> Comparison | None:
        target = self.options.f_target
        if self._feasible is None:
            return None
        if self.fun <= target or self.by_default or self._predicted == math.inf:
            return within("f", self.fun, "f_target", target)
        return within("The radius", self.iteration.resolution, self.tolerances[0], self.last_radius)

    def follow_kink(self) -> Outcome:
        """Let the bundle method follow a kink. If there is none, put the test again."""
        iteration, predicted = self.iteration, self._predicted
        noisy = iteration.rough and iteration.noise
        if noisy or not (self.by_default and self._feasible and predicted < math.inf):
            return None
        # The bundle's steps go by the problem's scales, which know of no offset yet.
        x, sizes = self.point.x, np.full(self.problem.n, np.inf)
        sizes[self.free] = self.scaling.x_scale
        if self.adapts:
            self.problem.scales.resize(x, np.where(OFFSET * sizes < np.abs(x), sizes, np.nan))
        differentiable = self.options.safeguards and self.point.has_derivatives()
        if differentiable and (outcome := examine_kink(self)):
            return outcome
        iteration.kinked = False
        return default_test(self.measures(predicted, self.model_step()), self.options.rtol)

    def restart(self) -> Outcome:
        """Begin again with a wide set, until that brings nothing."""
        monitor, iteration, f = self.monitor, self.iteration, self.fun
        if self._feasible is None:
            gained, f = violation(self.point) < self._least_violation / 2, math.inf
            self._least_violation = min(self._least_violation, violation(self.point))
        else:
            gained = monitor.reset_at - f > max(iteration.noise, self.idle_change())
        self._failures = 0 if gained else self._failures + 1
        allowed = _NOISY_RESTARTS if iteration.rough and iteration.noise else 1
        if self._failures >= allowed or not self.options.safeguards:
            monitor.calls = self.problem.budget.nfev - 2  # the last iteration tells of a wall
            return None
        monitor.reset_at = f
        self.interventions["restart"] += 1
        self.reset()
        return Action.RETRY

    def end_if_infeasible(self) -> Outcome:
        """End a run that is infeasible, be it only in the rows' own small units."""
        if self._feasible:
            return None
        rows = self.problem.constraints
        violations = rows.violations(values_at(self.point)[1:])
        row = int((self.iteration.model.weights * violations).argmax())
        raise SolverStopped(
            "infeasible",
            f"No feasible point was found; this one violates {rows.name(row)} by"
            f" {violations[row]:.3g}. Check the constraints, or if they are noisy, raise"
            f" {self.violation_option}.",
        )

    def check_roughness(self, measures: Measures | None) -> Outcome:
        """Restart if x may be in a dip of the noise, or on one step of a staircase."""
        iteration = self.iteration
        level = self.fun < self.problem.scales.f0 and not np.ptp(iteration.model.values[:, 0])
        return self.restart() if measures is not None and (iteration.rough or level) else None

    checks = (check_roughness, check_divergence)
    remedies = (follow_kink, restart, end_if_infeasible, accept)

    def reset(self) -> None:
        self._begin(self.point, 1.0 if self.adapts else self.scaling.radius, 2)

    def adopt(self, point: Point) -> None:
        self.point, self._feasible = point, self._feasible and point
