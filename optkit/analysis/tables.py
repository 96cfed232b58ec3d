"""Rows of results as text, as HTML and as a DataFrame."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from html import escape
from typing import Any

from optkit.errors import import_extra


class Table(ABC):
    """A result that shows itself as a table. A subclass writes `_rows`."""

    @abstractmethod
    def _rows(self) -> list[dict[str, Any]]: ...

    def _cells(self) -> list[list[str]]:
        rows = self._rows()
        return [list(rows[0]), *([_format(*cell) for cell in row.items()] for row in rows)]

    def __repr__(self) -> str:
        cells, first = self._cells(), self._rows()[0].values()
        aligners = [str.ljust if isinstance(value, str) else str.rjust for value in first]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join(
                align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True)
            ).rstrip()
            for row in cells
        )

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
        lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        # Without these classes, a notebook would typeset what lies between two dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'

    def to_pandas(self) -> Any:
        """The table as a pandas DataFrame, with its first column as the index."""
        rows = self._rows()
        return import_extra("pandas", "test").DataFrame(rows).set_index(next(iter(rows[0])))


def _format(column: str, value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return format(value, {"f": ".9g", "time": ".4f"}.get(column, ".1e"))
    return one_line(str(value))


def one_line(text: str) -> str:
    """The text with a space for each run of line breaks, tabs and other control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
