"""Refuses at once, from shapes alone, a job that cannot fit in memory."""

import math
from collections.abc import Sequence

MAX_GRAM_COLUMNS = 30_000
MAX_ELEMENTS = 2_000_000_000


def check_gram(columns: int, alternative: str | None = None) -> None:
    """Raises if a `columns` × `columns` matrix is beyond the limit."""
    if columns > MAX_GRAM_COLUMNS:
        alternative = alternative or (
            "Screen the columns first, or use a method that needs none: ridge, or lasso with "
            'solver="prox".'
        )
        raise ValueError(
            f"A Gram matrix of {columns:,} columns would take {_gigabytes(columns**2)}; the limit "
            f"is {MAX_GRAM_COLUMNS:,} columns. {alternative}"
        )


def check_size(what: str, shape: Sequence[int], alternative: str) -> None:
    """Raises if an array of `shape` is beyond the limit. `what` starts the message."""
    elements = math.prod(map(int, shape))
    if elements > MAX_ELEMENTS:
        raise ValueError(
            f"{what} would be {' x '.join(f'{size:,}' for size in shape)} and take "
            f"{_gigabytes(elements)}; the limit is {MAX_ELEMENTS:,} elements. {alternative}"
        )


def _gigabytes(elements: int) -> str:
    return f"{elements * 8 / 1e9:,.0f} GB in float64"
