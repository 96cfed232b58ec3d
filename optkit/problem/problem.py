"""The problem as every solver sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import FLOAT, Array, as_floats, describe, retain_pages
from optkit.errors import InputError
from optkit.linalg.vectors import largest, max_norm, scattered, smallest
from optkit.problem.batches import Batches
from optkit.problem.blocks import NonlinearBlock, is_kept, listed, read_constraint
from optkit.problem.bounds import Box, read_bounds
from optkit.problem.budget import Budget
from optkit.problem.constraints import Constraints
from optkit.problem.derivatives.differences import SCHEMES, Setting, forward_targets
from optkit.problem.derivatives.gradients import DifferencedGradient
from optkit.problem.derivatives.hessians import read_hessian
from optkit.problem.objective import Objective
from optkit.problem.point import Point
from optkit.problem.returns import DomainErrors
from optkit.problem.scales import Scales
from optkit.problem.squares import ResidualObjective
from optkit.problem.structured import Structured
from optkit.problem.workers import read_workers

_LONG = 4096


def read_start(x0: Any) -> Array:
    """x0 as a finite float64 vector of its own."""
    x = x0.copy() if type(x0) is np.ndarray and x0.dtype is FLOAT else as_floats(x0, "x0")
    if x.ndim > 1:
        raise ValueError(f"'x0' must only have one dimension. It has shape {x.shape}.")
    x = x.reshape(-1)
    if not len(x):
        raise ValueError("x0 must have at least one entry; it is empty.")
    if not (math.isfinite(largest(x)) and math.isfinite(smallest(x))):
        i = int(np.isfinite(x).argmin())
        raise ValueError(f"x0 must be finite; x0[{i}] is {x[i]}.")
    return x


class Problem:
    """The caller's functions, bounds and constraints, behind one interface.

    The arguments are those of `minimize`, and also:

    Parameters
    ----------
    use_bounds : bool
        False for a method that cannot handle bounds. They are then only checked at the end,
        except that f counts as infinite outside those marked `keep_feasible`.
    use_constraints : bool
        False for a method that cannot handle constraints, which are then never differenced.
    use_hessian : bool
        Whether differences of a given gradient are the method's staple, and so go without fun.
    paired : bool
        Whether each value of f is to be followed by its given gradient.
    has_state : bool
        False to ask the other functions about a point without calling fun there first.
    eps, finite_diff_rel_step, workers, vectorized, domain_errors
        The options of those names. A subproblem leaves `domain_errors` out.

    Attributes
    ----------
    x0 : ndarray
        The start, moved into `box`.
    bounds : Box or None
        The bounds that were passed.
    box : Box or None
        The bounds that the solver must keep to; None if none is finite.
    shares_stencil : bool
        Whether the constraints' Jacobian is taken along with each differenced gradient.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = None,
        prox: Any = None,
        *,
        use_bounds: bool = True,
        use_constraints: bool = True,
        use_hessian: bool = True,
        paired: bool = False,
        has_state: bool = True,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        workers: Any = None,
        vectorized: bool = False,
        domain_errors: tuple[type[Exception], ...] | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable; got {describe(fun)}.")
        self.x0 = read_start(x0)
        self.n = n = len(self.x0)
        if n >= _LONG:
            retain_pages(8 * n)
        self.fun = fun
        self.prox = prox
        self.budget = Budget()
        self._read_bounds(bounds, use_bounds)
        self.scales = Scales(self.x0)
        if domain_errors is not None:
            self.budget.domain_errors = DomainErrors(domain_errors, self.x0)
        self.objective = Objective(fun, jac, args, self.budget, read_workers(workers))
        self.objective.paired, self.objective.has_state = paired and callable(jac), has_state
        self.objective.probes_alone = use_hessian
        self.precision = self.objective.precision
        self._setting = self._read_setting(jac, eps, finite_diff_rel_step)
        if not (callable(jac) or jac is True):
            self.objective.differences = DifferencedGradient(self._setting, self.precision)
        self.hessian = read_hessian(self.objective, hess, hessp, self._setting)
        self._constraints: Constraints | None = None
        self._key, self._structured = b"", False
        self._last: Any = None
        if isinstance(fun, Structured) and (
            self.objective.differences is not None or jac == fun.derivatives().get("jac")
        ):
            self.use_structure()
        # Of the structured objectives, only a sum of squares hands batches on, to its residuals.
        plain = jac is not True and not isinstance(fun, Structured)
        if vectorized and (plain or isinstance(self.objective, ResidualObjective)):
            self.objective.batches = Batches(self.budget, n)
        self.constrained = self.shares_stencil = False
        if given := listed(constraints):
            self._read_constraints(given, use_constraints)

    def _read_constraints(self, given: list[Any], used: bool) -> None:
        """Check the constraints, and evaluate the nonlinear ones at x0 to learn their sizes."""
        makers = [read_constraint(*numbered) for numbered in enumerate(given)]
        if not any(map(is_kept, given)) and any(maker.func is NonlinearBlock for maker in makers):
            self.objective.visit(self.x0)
        rows = Constraints([make(self._setting) for make in makers], self.n, self.objective)
        self._constraints, self.constrained = rows, rows.m > 0
        differenced = self.objective.differences is not None
        self.shares_stencil = used and differenced and not rows.all_linear
        if self.shares_stencil and rows.differenced:  # the curvature of f cannot unbias the rows
            self.objective.differences.always_central = True

    def use_structure(self) -> Any:
        """Let a structured objective evaluate itself and its gradient; returns what does that."""
        if isinstance(self.fun, Structured) and not self._structured:
            self.objective = self.fun.objective(self.objective, self._setting)
            self.hessian.objective = self.objective
            if self._constraints is not None:
                self._constraints.objective = self.objective
            self._key, self._structured = b"", True
        return self.objective

    def _read_setting(self, jac: Any, eps: Any, finite_diff_rel_step: Any) -> Setting:
        named = isinstance(jac, str) and jac in SCHEMES
        # As in SciPy, a named scheme takes the relative step and the default one the absolute.
        absolute = None if named else _step(eps, self.n, "eps")
        relative = _step(finite_diff_rel_step, self.n, "finite_diff_rel_step")
        scheme = jac if named else "2-point"
        return Setting(self.x0, self.domain, self.budget, scheme, absolute, relative, self.scales)

    def _read_bounds(self, bounds: Any, use_bounds: bool) -> None:
        self.box: Box | None = None
        self.bounds = kept = None
        if bounds is not None:
            self.bounds = bounds if isinstance(bounds, Box) else read_bounds(bounds, self.n)
            if not use_bounds:
                kept = self.bounds.kept()
            elif self.bounds.restricts():
                self.box = self.bounds
        self.domain = self.box or kept  # where the functions may be called
        self._allows: Callable[[Array], bool] | None = None if kept is None else kept.contains
        given = self.x0
        self.x0 = given if self.domain is None else self.domain.project(given)
        self.started_outside = self.x0 is not given and self.x0.tobytes() != given.tobytes()

    @property
    def constraints(self) -> Constraints:
        """The constraint rows, of which there may be none."""
        if self._constraints is None:
            self._constraints = Constraints([], self.n, self.objective)
        return self._constraints

    def at(self, x: Array) -> Point:
        """Evaluate f at the float64 vector x, which the point keeps: do not change it later."""
        key = x.tobytes() if self.n < _LONG else self._key_of(x)
        if key == self._key and (self.n < _LONG or np.array_equal(x, self._last.x)):
            return self._last
        objective = self.objective
        if self._allows is not None and not self._allows(x):
            objective.last_nonfinite = (self.budget.nfev, math.inf)
            return Point(self, x, math.inf, np.full(self.n, np.nan))
        visited = self._constraints is not None and objective.is_at(x)
        f, g = objective.found if visited else objective.evaluate(x)
        self._key = key
        self._last = point = Point(self, x, f, g)
        return point

    def confine(self, allows: Callable[[Array], bool] | None) -> None:
        """From now on evaluate f, differences included, only at points that pass a test."""
        self._allows = self.objective.allows = allows
        if self.objective.differences is not None:
            self.objective.differences.allows = allows

    def restart_at(self, point: Point) -> None:
        """Make an evaluated point the start, for another solver that shares this problem."""
        self.x0, self._key, self._last = point.x, self._key_of(point.x), point

    def _key_of(self, x: Array) -> bytes:
        # A sample of a long vector tells nearly all points apart at a fraction of the cost.
        return x.tobytes() if self.n < _LONG else x[::61].tobytes()

    def forward_error(self, x: Array) -> float:
        """The longest step of any forward differences, relative to its variable; 0 if none."""
        blocks: Any = self.constraints.blocks if self.constrained else ()
        for part in (self.objective, *blocks):
            if part.differences is not None and part.differences.scheme == "2-point":
                ratio = math.sqrt(self.precision.relative)
                if self.scales.origin is None and self._setting.absolute is None:
                    return ratio
                steps = self._setting.absolute
                steps = self.scales.difference_steps(x, ratio) if steps is None else steps
                return max_norm(steps / self.scales.x_scale(x))
        return 0.0

    def sharpen(self, point: Point | None = None) -> bool:
        """Climb the ladder of derivatives by one rung; False if there is none to climb.

        Forward differences turn central. After that, given a point, the noise of f is measured
        there, once for each size of f, and the steps are chosen to suit it. Points keep the
        derivatives that they have: use `Point.redone` for better ones.
        """
        differences, self._key = self.objective.differences, b""
        turned = differences is not None and differences.refine()
        if (self.constrained and self.constraints.refine()) or turned:
            return True
        if point is None or self.precision.is_measured_at(point.f):
            return False
        noisy = self.measure_noise(point, wide=differences is not None)
        if noisy and isinstance(differences, DifferencedGradient):
            differences.adapt_to_noise()
        return noisy and differences is not None

    def measure_noise(self, point: Point, wide: bool = False) -> bool:
        """Measure the noise in f near a point; True if it is far above what was assumed.

        `wide` also counts as noise an oscillation that is smooth over the shortest distances.
        """
        x = point.x
        direction = scattered(self.n) * np.maximum(
            self.scales.magnitudes(x), 1e-3 * self.scales.typical
        )
        allows = self.objective.allows
        if allows is not None and not allows(forward_targets(x, 1e-6 * direction, self.domain)):
            direction = -direction
        direction = (forward_targets(x, 1e-2 * direction, self.domain) - x) * 1e2

        def values_along(distances: Array) -> Array:
            probes = (x + t * direction for t in distances)
            return self.objective.values(probes, len(distances)).real

        self._key = b""
        return self.precision.measure(values_along, point.f, wide)

    def release(self, keep_point: bool = False) -> None:
        """Drop the cached point and end any worker processes. The problem stays usable."""
        if not keep_point:
            self._key, self._last, self.objective.latest = b"", None, None
        if self.objective.workers is not None:
            self.objective.workers.close()


def _step(step: Any, n: int, name: str) -> Array | None:
    if step is None:
        return None
    steps = as_floats(step, f"The option {name}").ravel()
    if len(steps) not in (1, n) or not np.isfinite(steps).all():
        raise InputError(
            f"The option {name} must be 1 or {n} finite numbers; got {describe(step)}."
        )
    return steps
