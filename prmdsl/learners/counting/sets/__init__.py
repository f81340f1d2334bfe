"""Confidence sets for one row. A new set is one module here, and a line in `learning/table.py`."""

from collections.abc import Callable
from typing import NamedTuple

from prmdsl.learners.counting.rows import Rows
from prmdsl.learners.counting.values import Scratch, Values


class ConfidenceSet(NamedTuple):
    """Two `@helper` functions, called only for a row that has been visited and is not exact.

    `fit(rows, row)` works out the set from the counts. It may return False if the set still
    allows everything, as it did before the first visit. `maximum(rows, row, values, vector,
    scratch)` is the greatest expectation of that vector over the set, or an upper bound on it.
    """

    name: str
    fit: Callable[[Rows, int], bool]
    maximum: Callable[[Rows, int, Values, int, Scratch], float]
    needs_ranks: bool = False
