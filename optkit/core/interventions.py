"""The safeguards that `result.interventions` counts, under their plain names.

A method counts one with ``self.interventions[name] += 1``. None acts with `safeguards=False`.
"""

from __future__ import annotations

import sys
from typing import Any

# These borrow another method's step or change the metric, and so bear on a comparison.
NOTABLE = {
    "rescaling": "The variables were given units of their own.",
    "newton step": "A step came from the true curvature, not from the method.",
    "saddle escape": "A step followed negative curvature, or crossed a plateau.",
    "valley step": "A step went on along the floor of a valley that the run had been following.",
    "kink step": "A step followed a kink, by the gradients on both its sides.",
    "spectral step": "A step along the gradient had Barzilai and Borwein's length.",
    "proximal step": "The subgradient method took the prox of h in place of a subgradient.",
}
INTERVENTIONS = NOTABLE | {
    "change of method": "`auto` went on with a method of another family.",
    "restart": "The method dropped its memory or its momentum.",
    "step limit": "A trial step was cut to a few times the longest so far.",
    "second-order correction": "A step of a fit was bent to follow its residuals.",
}


class Counts(dict[str, int]):
    """The dict in a result. SciPy cannot print a result that holds a plain empty one."""

    def keys(self) -> Any:
        # Its formatter takes the longest key, and must find one. No other caller is told so.
        printing = not self and sys._getframe(1).f_code.co_name == "_dict_formatter"
        return [""] if printing else super().keys()
