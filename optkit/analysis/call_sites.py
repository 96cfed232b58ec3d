"""What a program has asked of a patched SciPy, by the line that asked."""

from __future__ import annotations

import threading
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from optkit.analysis.tables import Table
from optkit.errors import outside_caller


class CallSites(Table):
    """A tally with a row for each line, function and method. It keeps no results."""

    def __init__(self) -> None:
        self._reasons: defaultdict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
        self._costs: Counter[Any] = Counter()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._reasons)

    def observe(self, name: str, run: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        """Make a call for the function of this name, and take note of how it ended."""
        site, started, result = _call_site(), perf_counter(), None
        try:
            result = run(*args, **keywords)
            reason = getattr(result, "reason", "unknown")  # a custom method may return anything
            return result
        except BaseException as error:
            result, reason = getattr(error, "optkit_result", None), type(error).__name__
            raise
        finally:
            row = site, name, getattr(result, "solver", "-")
            with self._lock:
                self._reasons[row][reason] += 1
                self._costs[row, "evaluations"] += getattr(result, "nfev", 0)
                self._costs[row, "time"] += perf_counter() - started  # type: ignore[assignment]

    def _rows(self) -> list[dict[str, Any]]:
        return [
            dict(zip(("call site", "function", "method"), row, strict=True))
            | {"calls": reasons.total()}
            | {cost: self._costs[row, cost] for cost in ("evaluations", "time")}
            | {"reasons": ", ".join(f"{n} {reason}" for reason, n in reasons.most_common())}
            for row, reasons in list(self._reasons.items())
        ]


def _call_site() -> str:
    """The innermost line outside optkit, with its path from the top of its package."""
    frame = outside_caller()[0]
    package = frame.f_globals.get("__package__") or ""
    path = Path(*package.split("."), Path(frame.f_code.co_filename).name)
    return f"{path}:{frame.f_lineno}"
