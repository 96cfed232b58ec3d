"""Which method and options a batch runs with, in lockstep and one by one."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeWarning

from optkit.arrays import describe
from optkit.batch.bfgs import BFGS
from optkit.batch.functions import Functions
from optkit.batch.inputs import Block
from optkit.batch.levenberg_marquardt import LevenbergMarquardt
from optkit.compat.pipelines.methods import describe_method
from optkit.core.options import CommonOptions, count, option
from optkit.core.registry import key
from optkit.errors import suggestion, warn
from optkit.problem.executors import count_workers

# Beyond this many variables the arithmetic of a step outweighs the overhead that lockstep saves.
_MOST_VARIABLES = 20
# A block in lockstep has at most this many problems, and this many numbers in any array.
_MOST_PROBLEMS, _MOST_NUMBERS = 2**14, 2**20
_ONE_BY_ONE = 32  # problems in a block that does not run in lockstep: a fraction of a second
_ENGINES: dict[str, Any] = {"bfgs": BFGS, "levenberg-marquardt": LevenbergMarquardt}
_OF_THE_BATCH = {"block", "disp", "maxtime", "progress", "vectorized"}
_IN_LOCKSTEP = {"maxiter", "rtol"}


class BatchOptions(CommonOptions):
    """The options that `minimize_batch` reads itself."""

    block: int | None = option(None, "How many problems are solved together.", count)


class Plan:
    """How each block is solved.

    Attributes
    ----------
    engine, name
        The lockstep method, or None, and the result's `solver`.
    method, ordinary_options, bounded
        What `minimize` gets for a problem that is solved alone.
    deadline, most
        When `maxtime` is spent, by a clock that other processes share; and the largest block.
    """

    def __init__(self, method: Any, options: Any, is_fit: bool, n: int, bounded: bool) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict; got {describe(options)}.")
        given = {name: value for name, value in (options or {}).items() if value is not None}
        if "warm_start" in given:
            raise ValueError("A batch has no option warm_start; pass the earlier result's x as x0.")
        own = given.keys() & (_OF_THE_BATCH | _IN_LOCKSTEP)
        self.options = BatchOptions({name: given[name] for name in own})
        self.ordinary_options = {name: given[name] for name in given.keys() - _OF_THE_BATCH}
        maxtime, self.bounded = self.options.maxtime, bounded
        self.deadline = math.inf if maxtime is None else time.time() + maxtime
        self.method = ("levenberg-marquardt" if is_fit else "BFGS") if method is None else method
        self.engine = engine = _ENGINES.get(key(str(self.method)))
        if engine is LevenbergMarquardt and not is_fit:
            raise ValueError(f"Method {method} needs a SumOfSquares as fun.")
        if engine is BFGS and bounded:
            self.method = "L-BFGS-B"
        if method is None and n > _MOST_VARIABLES:
            self.engine = None
        if isinstance(self.method, str):
            self._check_options()
        name = "BFGS" if self.engine is BFGS else self.method
        self.name = getattr(name, "__name__", name)
        self.most = self.options.block or (_MOST_PROBLEMS if self.engine else _ONE_BY_ONE)

    def _check_options(self) -> None:
        """Warn once for all problems of an option that is unknown, or that rules lockstep out."""
        known = describe_method(self.method).options
        for name in [name for name in self.ordinary_options if name not in known]:
            hint = suggestion(name, [*known, "block"])
            warn(f"Unknown solver options: {name}{hint and '.'}{hint}", OptimizeWarning)
            del self.ordinary_options[name]
        if self.engine and (others := sorted(self.ordinary_options.keys() - _IN_LOCKSTEP)):
            warn(
                f"Lockstep has no option {', '.join(others)}, so the problems are solved one by"
                " one, which is far slower. It has rtol, maxiter and maxtime.",
                OptimizeWarning,
            )
            self.engine = None

    def block_size(self, functions: Functions, batch: Block, executor: Any) -> int:
        """The option `block`, or a size that bounds the memory and gives every worker a share."""
        if self.options.block or not batch.k:
            return self.most
        numbers = max(functions.numbers_per_problem(batch), 2 * batch.n**2)
        most = min(self.most, max(_MOST_NUMBERS // numbers, 1))
        workers = count_workers(executor)
        return math.ceil(batch.k / (workers * math.ceil(batch.k / most / workers)))
