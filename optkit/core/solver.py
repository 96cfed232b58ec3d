"""The base class of every method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

from scipy.optimize import OptimizeResult

from optkit.arrays import Array, as_vector
from optkit.core.options import CommonOptions, DifferenceOptions
from optkit.core.warm_start import inherited
from optkit.errors import SolverStopped
from optkit.linalg.vectors import is_finite, max_norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.termination.criterion import Comparison


class Solver(ABC):
    """A minimisation that is under way. Get one from `make_solver`.

    To write a method, subclass this, define `step` and `converged`, and `register` the class.
    Counting, limits, callbacks, history and the check of a claimed success come with the base
    class.

    Attributes
    ----------
    x : ndarray
        A copy of the current point. Inside your own `step`, assigning to it evaluates f there and
        moves the solver. From outside, it makes the method begin again there, as from `x0`.
    fun : float
        f at `x`.
    jac : ndarray
        A copy of the gradient at `x`, differenced if none was given.
    nit : int
        The iterations done so far.
    options : object
        The options as attributes. A subclass adds its own as the attributes of a nested
        ``class Options(Solver.Options)``.
    supports : frozenset of str
        Class attribute: which of ``"jac"``, ``"hess"``, ``"hessp"``, ``"bounds"``,
        ``"constraints"`` and ``"prox"`` the method uses.

    Examples
    --------
    >>> from optkit import make_solver
    >>> solver = make_solver(lambda x: (x[0] - 2) ** 2, [0.0], jac=lambda x: 2 * (x - 2))
    >>> while not solver.converged():
    ...     solver.step()
    >>> solver.x.round(6), solver.result().reason
    (array([2.]), 'converged')
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac"})
    # What the method cannot run without: "bounds", a structured objective's name, or an option.
    needs: ClassVar[frozenset[str]] = frozenset()
    # Whether the constraints that it supports must be linear.
    linear_only: ClassVar[bool] = False
    # The options that `tol` fills.
    tolerances: ClassVar[tuple[str, ...]] = ()
    # For a method that stores n-by-n matrices, the one to use when n is too large for that.
    large_scale_method: ClassVar[str | None] = None
    # Whether each value of f is followed by its given gradient, as clients of the name expect.
    pairs_gradients: ClassVar[bool] = False
    # Whether the method belongs to minimize_scalar.
    scalar: ClassVar[bool] = False
    # The default for maxiter is 200n, but at least this.
    least_maxiter: ClassVar[int] = 3000
    # Whether `step` may assign to x. optkit's own methods keep state that belongs to their point.
    movable: ClassVar[bool] = True
    # What the method's test of convergence has found, for the result's message.
    evidence: Comparison | str | None = None

    # These outlast a new beginning. All else is the method's state, which is thus one object.
    __slots__ = (
        "__dict__",
        "__weakref__",
        "earlier",
        "interventions",
        "loop",
        "nit",
        "options",
        "point",
        "problem",
    )

    class Options(DifferenceOptions):
        pass

    options: Any

    def __init__(self, problem: Problem, options: CommonOptions, loop: Any) -> None:
        self.problem = problem
        self.options = options
        # What the run behind the option `warm_start` has `learnt`. That may have been another
        # method on another problem, so it may guide the steps but never proves a point optimal.
        self.earlier = inherited(options.warm_start, problem.n)
        self.point = Point(problem, problem.x0, math.nan)
        self.nit = 0
        self.interventions: Counter[str] = Counter()
        self.loop = loop  # the `Loop` that drives it
        loop.begin(self)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # A method's own `step` and `converged` hold only mathematics; whoever calls them, the
        # loop gets to do the bookkeeping.
        for name in ("step", "converged"):
            method = getattr(cls, name)
            if not hasattr(method, "unmanaged") and not hasattr(method, "__isabstractmethod__"):
                setattr(cls, name, _through_loop(method, name))

    @abstractmethod
    def step(self) -> None:
        """Do one iteration, or raise `SolverStopped` if none is possible."""

    @abstractmethod
    def converged(self) -> bool:
        """Whether the current point is a solution."""

    def run(self) -> OptimizeResult:
        """Iterate until the method converges or stops, and return the result."""
        return self.loop.run(self)

    def result(self) -> OptimizeResult:
        """The result as it stands; the solver can go on afterwards."""
        return self.loop.result(self)

    @property
    def x(self) -> Array:
        return self.point.x.copy()

    @x.setter
    def x(self, x: Any) -> None:
        x, loop = as_vector(x, self.problem.n, "x"), self.loop
        if not loop.inside:
            if not is_finite(x):
                raise ValueError("x must be finite; it holds NaN or inf.")
            loop.enter(self, loop.restart, self, x)
            return
        if not self.movable:
            raise RuntimeError("x cannot be assigned during a step; assign it between steps.")
        point = self.problem.at(x)
        if not (math.isfinite(point.f) and is_finite(point.x)):
            raise SolverStopped("nonfinite", "A step led to a point where f is not finite.")
        self.point = point

    @property
    def fun(self) -> float:
        return self.point.f

    @property
    def jac(self) -> Array:
        return self.point.g.copy()

    def value(self, x: Any) -> float:
        """f at any point, counted, without moving there."""
        return self.problem.at(as_vector(x, self.problem.n, "x")).f

    def gradient(self, x: Any) -> Array:
        """The gradient at any point, counted, without moving there."""
        return self.problem.at(as_vector(x, self.problem.n, "x")).g.copy()

    # What follows are hooks for optkit's own methods.

    def start(self) -> None:
        """Set up the method's state. `point` holds the start, where f and g are finite."""

    def assess(self) -> None:
        """Do the evaluations that `converged` needs. This follows `start` and each `step`."""

    def first_point(self) -> Point:
        """Evaluate the start; a method overrides this to begin somewhere else than x0."""
        return self.problem.at(self.problem.x0)

    def default_maxiter(self) -> float:
        """The limit on iterations when the caller sets none."""
        return max(200 * self.problem.n, self.least_maxiter)

    def fields(self) -> dict[str, Any]:
        """The result's fields that are particular to the method, as copies."""
        return {}

    def learnt(self) -> dict[str, Any]:
        """What a later run may find in `earlier`: numbers, and arrays that no longer change."""
        return {}

    def optimality(self) -> float:
        """The max norm of the projected gradient; NaN without a gradient."""
        if "jac" not in self.supports:
            return math.nan
        point, box = self.point, self.problem.box
        g = point.g if box is None else box.projected_gradient(point.x, point.g)
        return max_norm(g) if is_finite(g) else float(abs(g).max())

    def feasibility_tolerance(self) -> float:
        """An absolute violation that the caller's options allow a success to have."""
        return 0.0


def _through_loop(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Solver) -> Any:
        loop = self.loop
        return method(self) if loop.inside else loop.enter(self, getattr(loop, name), self)

    call.unmanaged = method  # type: ignore[attr-defined]
    return call
