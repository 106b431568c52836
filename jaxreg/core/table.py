"""Shows a result in a terminal or a notebook, and converts it to a data frame."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg.runtime import import_extra
from jaxreg.shapes import Frame, PyTree

_MAX_ROWS = 12
_MAX_COLUMNS = 9
_MAX_LABEL = 40


class Table(NamedTuple):
    """Columns of equal length, with a header for each and a label for each row."""

    headers: Sequence[str]
    columns: Sequence[Any]
    labels: Sequence[Any]

    def cells(self, notes: Sequence[tuple[int, str]] = ()) -> list[list[str]]:
        """The header row and the body as text, with the middle of a large table left out."""
        # Rows with names are terms, which a reader wants in full; numbered rows are a path.
        max_rows = 5 * _MAX_ROWS if isinstance(self.labels[0], str) else _MAX_ROWS
        columns = _ends(len(self.headers), _MAX_COLUMNS, tail=2)
        lines = [["", *("..." if j is None else _label(self.headers[j]) for j in columns)]]
        for i in self._shown_rows(max_rows, {row for row, _ in notes}):
            cells = [
                "..." if i is None or j is None else _text(self.columns[j][i]) for j in columns
            ]
            words = [word for row, word in notes if row == i]
            label = "..." if i is None else " ".join([_label(self.labels[i]), *words])
            lines.append([label, *cells])
        return lines

    def _shown_rows(self, max_rows: int, noted: set[int]) -> list[int | None]:
        """The ends and the rows with notes, with None for each gap."""
        ends = _ends(len(self.labels), max_rows, tail=max_rows // 2)
        rows = sorted({i for i in ends if i is not None} | noted)
        shown: list[int | None] = []
        for before, row in zip([-1, *rows], rows, strict=False):
            shown += [row] if row == before + 1 else [None, row]
        return shown


class Tabular:
    """Gives a result pytree its `repr`, its notebook display and `to_frame`."""

    def _title(self) -> str:
        raise NotImplementedError

    def _table(self) -> Table:
        raise NotImplementedError

    def _notes(self) -> Sequence[tuple[int, str]]:
        """Rows that a display never leaves out, each with a word to put beside its label."""
        return ()

    def to_frame(self) -> Frame:
        """The whole table as a pandas data frame."""
        pandas = import_extra("pandas", extra="pandas")
        table = self._table()
        frame = pandas.DataFrame(dict(enumerate(map(np.asarray, table.columns))))
        return frame.set_axis(list(table.headers), axis=1).set_axis(list(table.labels), axis=0)

    def __repr__(self) -> str:
        if not self._has_values():
            return f"{type(self).__name__}(<abstract>)"
        return f"{self._title()}\n{aligned(self._cells())}"

    def _repr_html_(self) -> str | None:
        if not self._has_values():
            return None
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line)
            for i, line in enumerate(self._cells())
            for tag in ["td" if i else "th"]
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><b>{html.escape(self._title())}</b></p><table>{body}</table>"

    def _cells(self) -> list[list[str]]:
        return self._table().cells(self._notes())

    def _has_values(self) -> bool:
        return has_values(self)


def aligned(lines: list[list[str]]) -> str:
    """Cells as text: labels to the left, and the other columns to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )


def has_values(tree: PyTree) -> bool:
    """Whether the leaves are arrays that can be read, and not tracers, shapes or axis numbers."""
    leaves = jax.tree.leaves(tree)
    return bool(leaves) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def _ends(count: int, limit: int, tail: int) -> list[int | None]:
    if count <= limit:
        return list(range(count))
    return [*range(limit - tail - 1), None, *range(count - tail, count)]


def _label(value: object) -> str:
    """One line of bounded length, whatever a column was named."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    return text if len(text) <= _MAX_LABEL else f"{text[: _MAX_LABEL - 13]}...{text[-10:]}"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{float(value) + 0.0:.4g}"
